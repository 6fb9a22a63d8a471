package webhdfs

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/http"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/client"
	"github.com/hdfsraid/hdfsraid/internal/serve/token"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

const (
	apiToken = "a-token-only-for-this-test"
	read     = "/data/a b+ü"

	fsspecScript = `
import sys, fsspec
host, port = sys.argv[1].split(":")
fs = fsspec.filesystem("webhdfs", host=host, port=int(port), user="alice")
fs.session.headers["Authorization"] = "Bearer " + sys.argv[3]
assert sys.argv[2] in fs.ls("/data") and fs.home_directory() == "/user/alice" and not fs.exists("/data/none")
assert fs.ukey(sys.argv[2])["length"] == 28 and fs.content_summary(sys.argv[2])["fileCount"] == 1
with fs.open(sys.argv[2], block_size=1 << 20) as f:
    f.seek(1000)
    rest = f.read()
    f.seek(0)
    sys.stdout.buffer.write(f.read(1000) + rest)
`
)

func TestSimpleCluster(t *testing.T) {
	s := newScene(t, testcluster.Options{Conf: map[string]string{
		"hadoop.user.group.static.mapping.overrides": "alice=;bob=;dr.who=;carol=supergroup",
	}})
	s.sub("the usage of a bundle", (*scene).usageOfABundle)
	data := s.raid(read)
	s.sub("paths are private by default", (*scene).pathsArePrivate)
	follower, leader := s.startGroup()

	s.sub("nothing is told without the token", func(s *scene) {
		for _, op := range []string{"OPEN", "LISTSTATUS", "LISTSTATUS_BATCH", "GETFILESTATUS", "GETRAIDSTATUS", "GETRAIDUSAGE"} {
			s.wantRefusal(s.get(address(follower, read, "user.name=alice&op="+op)), http.StatusUnauthorized, "SecurityException")
		}
	})
	s.bearer = token.ForWebHDFS(apiToken)
	s.sub("owners see their usage", func(s *scene) { s.ownersSeeTheirUsage(follower) })
	s.sub("each user gets what the NameNode gives", func(s *scene) { s.compareWithNameNode(follower) })
	s.sub("metadata is the NameNode's", func(s *scene) { s.compareMetadata(follower) })
	s.sub("a refusal is not taken for the answer that its path quotes", func(s *scene) {
		const path = "/At least one of the attributes provided was not found/private"
		s.put(path, 100, "alice", 0o600)
		s.wantRefusal(s.get(address(follower, path, "op=OPEN&user.name=bob")), http.StatusForbidden, "AccessControlException")
	})

	checksum := s.wantSame(follower, "alice", read, "GETFILECHECKSUM")
	victim := s.holder(read)
	rack := slices.DeleteFunc(s.cluster.Rack(victim.Rack), func(node string) bool { return node == victim.UUID })
	before, err := s.cluster.Stat(read)
	s.must(err)
	s.sub("a read at a follower ends the grace", func(s *scene) {
		s.must(s.cluster.Stop(victim.UUID))
		s.awaitRepairs(leader, repairs{Waiting: 1})
		s.wantBytes("the read", s.get(address(follower, read, "op=OPEN&user.name=alice")).body, data)
		s.awaitRepairs(leader, repairs{Queued: 1})
	})
	s.sub("a rack is stopped", func(s *scene) {
		s.must(s.cluster.Stop(rack...))
		target := address(follower, read, "op=OPEN&user.name=alice")
		authorization := "-HAuthorization: Bearer " + s.bearer
		s.wantBytes("curl", s.curl(nil, authorization, target).body, data)
		s.wantBytes("curl", s.curl(nil, authorization, target+"&offset=1048570&length=20").body, data[1048570:][:20])
		s.wantBytes("fsspec", s.output("scripts/need-tools fsspec requests", nil, python(), "-c", fsspecScript, follower, read, s.bearer), data)
		s.wantBytes("by a raw path", s.get(address(leader, "/.reserved/raw"+read, "op=OPEN&user.name=alice")).body, data)
		s.wantRefusal(s.get(address(follower, read, "op=OPEN&user.name=bob")), http.StatusForbidden, "AccessControlException")
		s.wantBytes("the checksum", s.get(address(follower, read, "op=GETFILECHECKSUM&user.name=alice")).body, checksum.body)
		s.readFromGo(follower, data)

		metrics, err := try("http://"+follower+"/metrics", apiToken)
		s.must(err)
		if !regexp.MustCompile(`(?m)^hdfsraid_webhdfs_decoded_bytes_total [1-9]`).Match(metrics.body) {
			s.Error("no decoded bytes were counted")
		}
		// The access time is the same too.
		if after, err := s.cluster.Stat(read); err != nil || !reflect.DeepEqual(after, before) {
			s.Errorf("with repair paused, %+v became %+v: %v", before, after, err)
		}
	})
}

// readFromGo reads around the lost rack as Alice, with the Go client and with raidshell.
func (s *scene) readFromGo(raidNode string, want []byte) {
	readWith := func(tokenFile string) ([]byte, error) {
		c, err := client.Dial(s.Context(), client.Options{
			NameNodes: []string{s.cluster.NameNode()}, User: "alice", RaidNodes: []string{"http://" + raidNode}, TokenFile: tokenFile,
		})
		s.must(err)
		defer c.Close()
		return fs.ReadFile(c.FS(s.Context()), read[1:])
	}
	got, err := readWith(s.write(s.bearer))
	s.must(err)
	s.wantBytes("the Go client", got, want)
	for _, tokenFile := range []string{"", filepath.Join(s.TempDir(), "missing")} {
		if _, err := readWith(tokenFile); !errors.Is(err, fs.ErrPermission) || !strings.Contains(err.Error(), "raidshell webhdfs-token") {
			s.Errorf("with the token file %q: got %v", tokenFile, err)
		}
	}
	config := fmt.Sprintf("cluster: {namenodes: [%q], user: alice}\nweb: {url: %q, token_file: %q}\npolicies: []\n",
		s.cluster.NameNode(), "http://"+raidNode, s.write(apiToken))
	s.wantBytes("raidshell cat", rig.Shell(s, s.write(config), 0, "cat", read).Stdout.Bytes(), want)
}

type repairs struct{ Waiting, Queued int }

func (s *scene) awaitRepairs(host string, want repairs) {
	s.Helper()
	rig.Await(s, time.Minute, func() string {
		var status struct{ Repair repairs }
		a, err := try("http://"+host+"/api/v1/status", apiToken)
		s.must(err)
		s.must(json.Unmarshal(a.body, &status))
		if status.Repair != want {
			return fmt.Sprintf("the queue is %+v, want %+v", status.Repair, want)
		}
		return ""
	})
}

func (s *scene) startGroup() (follower, leader string) {
	hosts := []string{ports.Address(s), ports.Address(s)}
	var members []string
	for i, host := range hosts {
		members = append(members, fmt.Sprintf("{id: m%d, address: %q, url: %q}", i, ports.Address(s), "http://"+host))
	}
	tokenFile := s.write(apiToken)
	for i, host := range hosts {
		s.start(host, fmt.Sprintf("web: {token_file: %q}\nraft: {id: m%d, members: [%s]}\n", tokenFile, i, strings.Join(members, ", ")))
	}
	var group struct{ Leader string }
	rig.Await(s, rig.WaitLimit, func() string {
		a, err := try("http://"+hosts[0]+"/api/v1/members", apiToken)
		s.must(err)
		s.must(json.Unmarshal(a.body, &group))
		if group.Leader == "" {
			return "there is no leader"
		}
		return ""
	})
	if group.Leader == "m0" {
		slices.Reverse(hosts)
	}
	return hosts[0], hosts[1]
}

// python prefers the one on the PATH, but apt installs fsspec for the system's.
func python() string {
	if exec.Command("python3", "-c", "import fsspec, requests").Run() == nil {
		return "python3"
	}
	return "/usr/bin/python3"
}

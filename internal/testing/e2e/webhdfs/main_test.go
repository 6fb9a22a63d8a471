// Package webhdfs tests the built raidnode's WebHDFS on real HDFS, with the clients that people use.
package webhdfs

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

const fileSize = 3<<20 + 500_001 // One stripe of the small code.

func TestMain(m *testing.M) { os.Exit(rig.Run(m)) }

// A scene is a cluster where a stripe of the small code survives the loss of a rack.
type scene struct {
	*testing.T
	cluster *testcluster.Cluster
	// settings is the part of the config that all RaidNodes and raidshell share.
	settings string
	// bearer goes with each get.
	bearer string
}

func newScene(t *testing.T, opts testcluster.Options) *scene {
	rig.BinDir(t)
	opts.Racks = rig.SmallRacks()
	s := &scene{T: t, cluster: testcluster.Start(t, opts)}
	login := "user: " + s.cluster.Superuser()
	if opts.Kerberos {
		login = fmt.Sprintf("keytab: %q, krb5_conf: %q", s.cluster.Keytab(s.cluster.Superuser()), s.cluster.Krb5Conf())
		s.settings = fmt.Sprintf("webhdfs: {keytab: %q}\n", s.cluster.Keytab(testcluster.HTTP))
	}
	s.settings += fmt.Sprintf(`cluster: {hadoop_conf_dir: %q, %s}
placement: {settle: 0s}
repair: {grace: 1h}
codes: {small: {family: rs, data: 4, parity: 2}}
policies: [{paths: [/none]}]
`, s.cluster.ConfDir(), login)
	return s
}

func (s *scene) must(err error) {
	s.Helper()
	rig.Must(s, err)
}

func (s *scene) sub(name string, body func(s *scene)) {
	s.Run(name, func(t *testing.T) { body(&scene{t, s.cluster, s.settings, s.bearer}) })
}

func (s *scene) write(text string) string {
	name := filepath.Join(s.TempDir(), "file")
	s.must(os.WriteFile(name, []byte(text), 0o600))
	return name
}

// shell runs raidshell by itself, with no RaidNode to hand its work to.
func (s *scene) shell(args ...string) *rig.Process {
	s.Helper()
	return rig.Shell(s, s.write(s.settings+rig.Isolation(ports.Address(s), s.TempDir())), 0, args...)
}

// raid writes a file of Alice's that only she may read, raids it, and pauses repair.
func (s *scene) raid(path string) []byte {
	data := s.put(path, fileSize, testcluster.Alice, 0o600)
	out := s.shell("raid", "--code", "small", path)
	if info, err := s.cluster.Stat(path); err != nil || info.Replication != 1 {
		s.Fatalf("%s was not raided: %v\n%s%s", path, err, &out.Stdout, &out.Stderr)
	}
	s.shell("pause", "repair")
	return data
}

// start runs a RaidNode, and returns once its WebHDFS has a cluster.
func (s *scene) start(listen, more string) (p *rig.Process) {
	s.Cleanup(func() {
		if s.Failed() && p != nil {
			s.Logf("the log of %s:\n%s", listen, &p.Stderr)
		}
	})
	p = rig.Start(s, 2*rig.WaitLimit, "raidnode", s.write(s.settings+more+rig.Isolation(listen, s.TempDir())))
	rig.Await(s, rig.WaitLimit, func() string {
		if p.Ended() {
			s.Fatal("the RaidNode has ended")
		}
		if a, err := try("http://"+listen+"/readyz", ""); err != nil || a.status != http.StatusOK {
			return fmt.Sprint("it is not ready: ", err)
		}
		return ""
	})
	return p
}

func (s *scene) put(path string, size int, owner string, mode int) []byte {
	data := rig.Content(s, path, size)
	s.must(s.cluster.Put(path, data, testcluster.PutOptions{}))
	s.must(s.cluster.SetOwner(path, owner))
	s.must(s.cluster.SetMode(path, mode))
	return data
}

// holder returns a node with the first block of a file.
func (s *scene) holder(path string) testcluster.Node {
	info, err := s.cluster.Stat(path)
	s.must(err)
	for _, n := range s.cluster.Nodes() {
		if n.UUID == info.Blocks[0].Nodes[0] {
			return n
		}
	}
	s.Fatalf("no node holds %s", path)
	return testcluster.Node{}
}

func address(host, path, query string) string {
	return (&url.URL{Scheme: "http", Host: host, Path: "/webhdfs/v1" + path, RawQuery: query}).String()
}

type answer struct {
	status int
	body   []byte
}

// exception is empty unless the answer is a RemoteException.
func (a answer) exception() string {
	var parsed struct{ RemoteException struct{ Exception string } }
	_ = json.Unmarshal(a.body, &parsed) // A file's bytes are not JSON.
	return parsed.RemoteException.Exception
}

func (a answer) String() string { return fmt.Sprintf("%d %.300q", a.status, a.body) }

func try(target, bearer string) (answer, error) {
	request, err := http.NewRequest(http.MethodGet, target, nil)
	if err != nil {
		return answer{}, err
	}
	if bearer != "" {
		request.Header.Set("Authorization", "Bearer "+bearer)
	}
	client := http.Client{Timeout: time.Minute, CheckRedirect: func(next *http.Request, _ []*http.Request) error {
		next.URL.Host = "127.0.0.1:" + next.URL.Port() // The DataNodes' host names are made up.
		return nil
	}}
	response, err := client.Do(request)
	if err != nil {
		return answer{}, err
	}
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	return answer{response.StatusCode, body}, err
}

func (s *scene) get(target string) answer {
	s.Helper()
	a, err := try(target, s.bearer)
	s.must(err)
	return a
}

func (s *scene) wantRefusal(a answer, status int, exception string) {
	s.Helper()
	if a.status != status || a.exception() != exception {
		s.Errorf("got %v, want %d %s", a, status, exception)
	}
}

func (s *scene) wantBytes(what string, got, want []byte) {
	s.Helper()
	if !bytes.Equal(got, want) {
		s.Errorf("%s: got %d bytes, which are not the %d wanted: %.200q", what, len(got), len(want), got)
	}
}

// output runs a program, which advice says how to get.
func (s *scene) output(advice string, env []string, program string, args ...string) []byte {
	s.Helper()
	var complaints strings.Builder
	cmd := exec.CommandContext(s.Context(), program, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), env...), &complaints
	out, err := cmd.Output()
	if err != nil {
		s.Fatalf("%s: %v\n%s\nIf something is missing: %s", program, err, &complaints, advice)
	}
	return out
}

func (s *scene) curl(env []string, args ...string) answer {
	s.Helper()
	out := s.output("apt-get install curl", env, "curl", append([]string{"-qsS", "--noproxy", "*", "-w", "%{http_code}"}, args...)...)
	a := answer{body: out[:len(out)-3]}
	_, err := fmt.Sscan(string(out[len(out)-3:]), &a.status)
	s.must(err)
	return a
}

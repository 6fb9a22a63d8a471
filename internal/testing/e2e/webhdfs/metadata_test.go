package webhdfs

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

var users = []string{"alice", "bob", "carol"} // The owner, a stranger and a superuser.

// canonical drops from an answer what differs between two looks: the order of replicas and of trash
// roots, and the nodes' figures.
func canonical(name string, value any) any {
	switch v := value.(type) {
	case map[string]any:
		for key := range v {
			v[key] = canonical(key, v[key])
		}
	case []any:
		for i := range v {
			v[i] = canonical("", v[i])
		}
		if slices.Contains([]string{"hosts", "names", "topologyPaths", "locations", "Paths"}, name) {
			slices.SortFunc(v, func(a, b any) int { return strings.Compare(fmt.Sprint(a), fmt.Sprint(b)) })
		}
	case json.Number:
		if slices.Contains([]string{"capacity", "used", "remaining", "dfsUsed", "blockPoolUsed", "xceiverCount"}, name) ||
			strings.HasPrefix(name, "lastUpdate") || strings.HasPrefix(name, "lastBlockReport") {
			return "a number"
		}
	}
	return value
}

// gist is the status and the JSON, or of a refusal its class.
func (a answer) gist() string {
	var body any
	decoder := json.NewDecoder(bytes.NewReader(a.body))
	decoder.UseNumber()
	if decoder.Decode(&body) != nil {
		return a.String()
	}
	if a.exception() != "" {
		body = body.(map[string]any)["RemoteException"].(map[string]any)["javaClassName"]
	}
	text, _ := json.Marshal(canonical("", body)) // It came from JSON.
	return fmt.Sprintf("%d %s", a.status, text)
}

// wantSame puts a question to a RaidNode and to the NameNode's own WebHDFS, and returns the first's answer.
func (s *scene) wantSame(raidNode, user, path, op string) answer {
	s.Helper()
	query := "user.name=" + user + "&op=" + op
	ours := s.get(address(raidNode, path, query))
	theirs, err := try(address(s.cluster.WebAddress(), path, query), "")
	s.must(err)
	if bytes.Contains(theirs.body, []byte("is not a valid GET operation")) { // This release of Hadoop lacks the operation.
		return ours
	}
	if ours.gist() != theirs.gist() {
		s.Errorf("%s of %s as %s:\n got %.2000s\nwant %.2000s", op, path, user, ours.gist(), theirs.gist())
	}
	return ours
}

// change has the NameNode's WebHDFS do something as the superuser.
func (s *scene) change(path, op string) {
	s.Helper()
	if a := s.curl(nil, "-XPUT", address(s.cluster.WebAddress(), path, "user.name=carol&op="+op)); a.status != http.StatusOK {
		s.Fatalf("%s of %s: %v", op, path, a)
	}
}

func (s *scene) compareMetadata(raidNode string) {
	c := s.cluster
	s.must(errors.Join(
		c.Mkdir("/m/coded"), c.SetErasureCoding("/m/coded", testcluster.PolicyXOR), c.Mkdir("/m/closed"), c.SetMode("/m/closed", 0o700),
		c.Mkdir("/user/alice/.Trash"), c.Mkdir("/user/bob"), c.SetOwner("/m", "alice"), c.SetSpaceQuota("/m", 1<<40),
		c.Put("/m/coded/f", rig.Content(s, "coded", 5<<20+7), testcluster.PutOptions{BlockSize: 2 << 20}),
	))
	for path, size := range map[string]int{"/m/f": 2<<20 + 5, "/m/empty": 0, "/m/old": 1, "/m/gone": 1, "/m/coded/short": 1000} {
		s.put(path, size, "alice", 0o640)
	}
	s.must(errors.Join(
		c.SetXAttr("/m/f", "user.a", []byte("é\"")), c.SetXAttr("/m/f", "user.bare", nil), c.SetXAttr("/m/f", "trusted.b", []byte("x")),
		c.SetStoragePolicy("/m/closed", "COLD"), c.AllowSnapshot("/m"), c.CreateSnapshot("/m", "1"),
		c.Rename("/m/old", "/m/closed/new"), c.Delete("/m/gone"), c.Mkdir("/m/made"), c.CreateSnapshot("/m", "2"),
	))
	s.change("/m/closed", "MODIFYACLENTRIES&aclspec=user:bob:--x,default:group:staff:r-x")
	s.change("/m", "SETQUOTABYSTORAGETYPE&storagetype=SSD&storagespacequota=1000")
	old := time.UnixMilli(1e12)
	s.must(c.SetTimes("/m/f", time.Time{}, old))
	for _, op := range []string{"GETFILEBLOCKLOCATIONS", "GET_BLOCK_LOCATIONS", "GETFILECHECKSUM"} {
		s.get(address(raidNode, "/m/f", "user.name=alice&op="+op))
	}
	if a := s.wantSame(raidNode, "alice", "/m/f", "GETFILESTATUS"); !bytes.Contains(a.body, []byte(`"accessTime":1000000000000`)) {
		s.Errorf("the access time has changed: %v", a)
	}

	const diff = "&oldsnapshotname=1&snapshotname=2"
	for _, group := range []struct{ paths, ops string }{
		{"/m /m/f /m/closed /m/coded /m/coded/f /m/none", "GETFILESTATUS LISTSTATUS LISTSTATUS_BATCH&startafter=e GETCONTENTSUMMARY GETQUOTAUSAGE " +
			"GETACLSTATUS LISTXATTRS GETXATTRS&encoding=text CHECKACCESS&fsaction=r-- GETSTORAGEPOLICY GETECPOLICY GETTRASHROOT " +
			"GETFILEBLOCKLOCATIONS GET_BLOCK_LOCATIONS"},
		{"/m/f", "GETXATTRS&encoding=hex&xattr.name=user.a&xattr.name=user.bare GETXATTRS&encoding=base64&xattr.name=trusted.b " +
			"GETXATTRS&encoding=hex&xattr.name=user.none CHECKACCESS&fsaction=rwx GETFILEBLOCKLOCATIONS&offset=1048576&length=1048576 " +
			"GETFILEBLOCKLOCATIONS&offset=1048575&length=2 GETFILEBLOCKLOCATIONS&offset=5&length=0 GETFILEBLOCKLOCATIONS&offset=9999999"},
		{"/m/f/below", "GETFILESTATUS LISTSTATUS"},
		{"/m/f /m/none", "GETFILELINKSTATUS GETLINKTARGET"},
		{"/m /m/closed", "GETSNAPSHOTLIST GETSNAPSHOTDIFF" + diff + " GETSNAPSHOTDIFFLISTING" + diff + " GETSNAPSHOTDIFF&oldsnapshotname=0&snapshotname=2"},
		{"/", "GETHOMEDIRECTORY GETSTATUS GETSERVERDEFAULTS GETALLSTORAGEPOLICY GETECPOLICIES GETECCODECS GETSNAPSHOTTABLEDIRECTORYLIST GETTRASHROOTS"},
	} {
		for path := range strings.FieldsSeq(group.paths) {
			for op := range strings.FieldsSeq(group.ops) {
				for _, user := range users {
					s.wantSame(raidNode, user, path, op)
				}
			}
		}
	}
	for _, path := range []string{"/m/f", "/m/empty", "/m/coded/f", "/m/coded/short", "/m/.snapshot/1/old"} {
		if a := s.wantSame(raidNode, "alice", path, "GETFILECHECKSUM"); a.status != http.StatusOK {
			s.Errorf("the checksum of %s: %v", path, a)
		}
	}
	s.wantRefusal(s.get(address(raidNode, "/m/f", "user.name=bob&op=GETFILECHECKSUM")), http.StatusForbidden, "AccessControlException")
	everyones := s.get(address(raidNode, "/", "user.name=carol&op=GETTRASHROOTS&allusers=true"))
	if !bytes.Contains(everyones.body, []byte(`"/user/alice/.Trash"`)) || bytes.Contains(everyones.body, []byte("/user/bob")) {
		s.Errorf("everyone's trash: %v", everyones)
	}
	s.must(errors.Join(c.DeleteSnapshot("/m", "1"), c.DeleteSnapshot("/m", "2"), c.Delete("/m")))
}

package webhdfs

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"

	peer "github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

// compareWithNameNode takes reads from Hadoop's own client, and the rest from the NameNode's WebHDFS.
func (s *scene) compareWithNameNode(raidNode string) {
	paths, statuses := s.plant(), map[int]int{}
	for _, user := range users {
		for _, path := range paths {
			ours := s.get(address(raidNode, path, "op=OPEN&user.name="+user))
			statuses[ours.status]++
			sum, err := s.cluster.As(user).SHA256(path)
			if (err == nil) != (ours.status == http.StatusOK) || err == nil && sum != fmt.Sprintf("%x", sha256.Sum256(ours.body)) {
				s.Errorf("OPEN of %s as %s: got %v, but the stock client got %q and %.300v", path, user, ours, sum, err)
			}
			if a := s.get(address(raidNode, path, "op=GET_BLOCK_LOCATIONS&user.name="+user)); a.status != ours.status {
				s.Errorf("the blocks of %s as %s: got %v, but OPEN got %v", path, user, a, ours)
			}
			s.wantSame(raidNode, user, path, "GETFILESTATUS")
			s.wantSame(raidNode, user, path, "LISTSTATUS")
		}
	}
	s.Logf("answers by status: %v", statuses)
	if len(statuses) != 3 {
		s.Error("the table should give 200, 403 and 404")
	}
}

func (s *scene) peer(user string) *peer.Client {
	client, err := peer.NewClient(peer.ClientOptions{Addresses: []string{s.cluster.NameNode()}, User: user})
	s.must(err)
	s.Cleanup(func() { client.Close() })
	return client
}

// plant makes files of Alice's, and returns every way to name them, and some other paths.
func (s *scene) plant() (paths []string) {
	c := s.cluster
	modes := map[string]int{
		"/t/public": 0o644, "/t/private": 0o600, "/t/all-but-alice": 0o044, "/t/acl": 0o600,
		"/t/hidden-from-root": 0o644, "/t/closed/public": 0o644, "/t/unlisted/public": 0o644,
	}
	for path, mode := range modes {
		s.put(path, 100, "alice", mode)
		info, err := c.Stat(path)
		s.must(err)
		paths = append(paths, path, "/t/.snapshot/s"+path[2:], "/.reserved/raw"+path, fmt.Sprint("/.reserved/.inodes/", info.Inode))
	}
	s.change("/t/acl", "MODIFYACLENTRIES&aclspec=user:bob:r--")
	s.must(errors.Join(
		c.SetMode("/t/closed", 0o700), c.SetMode("/t/unlisted", 0o1711),
		c.SetXAttr("/t/hidden-from-root", "security.hdfs.unreadable.by.superuser", nil),
		c.AllowSnapshot("/t"), c.CreateSnapshot("/t", "s"),
		c.SetMode("/t/private", 0o644), c.SetMode("/t/public", 0o600), // The snapshot keeps the old modes.
	))
	return append(paths, "/t", "/t/.snapshot", "/t/closed", "/t/unlisted", "/t/none", "/t/closed/none",
		"/raid/parity", rig.ParityFiles(s, rig.Dial(s, c), "/raid")[0])
}

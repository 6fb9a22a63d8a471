package standin

import (
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

// group has three members stand in, and then one that is left without a leader.
func (s *plain) group(t *testing.T) {
	s.stop(t)
	if all, err := s.HDFS.StandIns(t.Context()); err != nil || len(all) > 0 {
		t.Fatalf("after its RaidNode has stopped, the NameNode lists %+v, %v", all, err)
	}
	dir, ids := t.TempDir(), []string{"a", "b", "c"}
	token := filepath.Join(dir, "token")
	rig.Must(t, os.WriteFile(token, []byte("the-token-of-this-test"), 0o600))
	listens, members := map[string]string{}, ""
	for _, id := range ids {
		listens[id] = ports.Address(t)
		members += fmt.Sprintf("{id: %s, address: %q, url: %q}, ", id, ports.Address(t), "http://"+listens[id])
	}
	var config string
	var processes []*rig.Process
	for _, id := range ids {
		member := rig.Small{Cluster: s.Cluster, Listen: listens[id], StateDir: t.TempDir()}
		member.Config = member.WriteConfig(t, fmt.Sprintf("user: %q", s.Cluster.Superuser()),
			fmt.Sprintf("%sstand_in: {listen: %q}\nweb: {token_file: %q}\nraft: {id: %s, members: [%s]}", bundling, ports.Address(t), token, id, members))
		config, processes = member.Config, append(processes, member.StartDaemon(t))
	}
	s.awaitListed(t, len(ids))
	rig.Shell(t, config, 0, "pause", "repair")
	first, second := s.holder(t, s.odd, 0), s.holder(t, s.odd, 1)
	rig.Must(t, s.Cluster.Stop(first))
	s.awaitOffers(t, len(ids), first)
	rig.Must(t, s.Cluster.Restart(first))
	s.awaitOffers(t, len(ids))

	// One of the two stays listed, since it has no time to leave.
	rig.Must(t, processes[0].Cmd.Process.Signal(syscall.SIGKILL))
	rig.Must(t, processes[1].Cmd.Process.Signal(syscall.SIGTERM))
	processes[1].WantExit(t, 0)
	rig.Must(t, s.Cluster.Stop(second))
	s.java.wantRead(t, "read", s.odd)
	s.awaitOffers(t, 1, second)
	rig.Must(t, s.Cluster.Restart(second))
	s.awaitOffers(t, 1)

	f := s.files[0]
	b := s.Stat(t, f.Path).Blocks[2]
	rig.Must(t, s.Cluster.FlipBit(b.Nodes[0], b.ID, 0))
	if _, err := s.Cluster.SHA256(f.Path); err == nil {
		t.Fatal("the first reader did not meet the rot")
	}
	s.awaitOffers(t, 1)
	s.java.wantRead(t, "read", f)
	if _, err := s.HDFS.Stat(t.Context(), fmt.Sprint("/raid/losses/", s.Stat(t, f.Path).Inode)); err != nil {
		t.Errorf("no word of the loss awaits the next leader: %v", err)
	}
}

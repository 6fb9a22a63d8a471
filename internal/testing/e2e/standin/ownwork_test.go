package standin

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

// ownWork has blocks on offer whose nodes are up, so the NameNode may choose the stand-in for anything.
func (s *plain) ownWork(t *testing.T) {
	c, kept := s.Cluster, s.files
	var victims []rig.File
	for i := range 8 {
		victims = append(victims, rig.Put(t, c, fmt.Sprint("/data/victim", i), rig.SmallStripe-1000))
	}
	s.files = slices.Concat(kept, victims)
	s.AwaitRaided(t, s.files...)
	s.awaitCalm(t)
	offerLast := func(f rig.File) string {
		node := s.holder(t, f, 3)
		rig.Shell(t, s.Config, 0, "stand-in", "--release")
		// It refuses while the file that was changed last has a block with no second replica yet.
		rig.Await(t, rig.WaitLimit, func() string {
			if p := rig.Start(t, rig.WaitLimit, "raidshell", s.Config, "stand-in", "--node", node); p.Wait() != 0 {
				return p.Stdout.String() + p.Stderr.String()
			}
			return ""
		})
		return node
	}

	// The stand-in comes first or second in a pipeline by chance.
	for _, f := range victims[:3] {
		offerLast(f)
		rig.Must(t, c.Append(f.Path, []byte("more")))
		rig.WantStockRead(t, c, f.Path, append(slices.Clone(f.Data), "more"...))
	}
	// The NameNode gives a recovery to the holder that it has heard from last, which this makes the stand-in.
	for i, f := range victims[3:5] {
		node := offerLast(f)
		if i == 0 {
			rig.Must(t, c.PauseHeartbeats(node))
			s.awaitHeartbeat(t, node)
		}
		rig.Must(t, c.StartTruncate(f.Path, int64(len(f.Data)-5000)))
		rig.Must(t, c.ResumeHeartbeats(node))
		rig.Await(t, rig.WaitLimit/3, func() string {
			if now, err := s.HDFS.Stat(t.Context(), f.Path); err != nil || now.Open {
				return fmt.Sprintf("the truncate has not ended: %+v, %v", now, err)
			}
			return ""
		})
		rig.WantStockRead(t, c, f.Path, f.Data[:len(f.Data)-5000])
	}
	f := victims[5]
	offerLast(f)
	rig.Must(t, c.OpenForAppend(f.Path, false))
	rig.Must(t, c.Sync(f.Path, []byte("synced")))
	rig.Must(t, c.RecoverLease(f.Path))
	rig.WantStockRead(t, c, f.Path, append(slices.Clone(f.Data), "synced"...))

	leaving := offerLast(victims[6])
	rig.Must(t, c.Mkdir("/native"))
	rig.Must(t, c.SetErasureCoding("/native", "RS-3-2-1024k"))
	for _, path := range []string{"/native/file", "/fresh"} {
		written := rig.Put(t, c, path, 9<<20)
		if slices.ContainsFunc(s.Stat(t, path).Blocks, func(b testcluster.Block) bool { return standIns(b) > 0 }) {
			t.Errorf("%s was written to the stand-in: %+v", path, s.Stat(t, path))
		}
		defer rig.WantStockRead(t, c, path, written.Data)
	}
	// The NameNode sends a WebHDFS writer of an empty file to any node at all.
	for range 30 {
		rig.Must(t, c.Put("/empty", nil, testcluster.PutOptions{}))
		if got := s.java.ask(t, "webAppend", "/empty", c.WebAddress()); got != "1" {
			t.Fatalf("the file has %s bytes", got)
		}
	}
	rig.Must(t, c.Balance())
	rig.Must(t, c.Decommission(leaving))
	rig.Must(t, c.AwaitDecommissioned(leaving))
	rig.Must(t, c.Stop(leaving))
	s.files = slices.Concat(kept, victims[6:])
	s.wantStockReads(t)
	rig.Must(t, c.Restart(leaving))
	rig.Must(t, c.Recommission(leaving))

	rig.Shell(t, s.Config, 0, "stand-in", "--release")
	for _, f := range victims {
		rig.Must(t, c.Delete(f.Path))
	}
	s.files = kept
	s.awaitCalm(t)
}

// awaitHeartbeat waits until the stand-in is sure to have been heard from later than a silent node.
func (s *plain) awaitHeartbeat(t *testing.T, silent string) {
	rig.Await(t, rig.WaitLimit/3, func() string {
		nodes, err := s.HDFS.Nodes(t.Context())
		rig.Must(t, err)
		for _, n := range nodes {
			if string(n.ID) == silent && n.Silence.Seconds() > 12 {
				return ""
			}
		}
		return "the node is still heard"
	})
}

// wrongRack has a second stand-in at a name that the topology does not know.
func (s *plain) wrongRack(t *testing.T) {
	other := rig.NewSmall(t, s.Cluster, fmt.Sprintf("user: %q", s.Cluster.Superuser()),
		fmt.Sprintf("stand_in: {listen: %q}", strings.Replace(ports.Address(t), "127.0.0.1", "localhost", 1)))
	other.StartDaemon(t)
	rig.Await(t, rig.WaitLimit/3, func() string {
		now := statusAt(t, other.Listen).StandIn
		if len(now.NameNodes) == 0 || now.NameNodes[0].Registered || !strings.Contains(now.NameNodes[0].Problem, "/default-rack, which has no live DataNode") {
			return fmt.Sprintf("its status is %+v", now)
		}
		return ""
	})
	if all, err := s.HDFS.StandIns(t.Context()); err != nil || len(all) != 1 {
		t.Errorf("the NameNode lists %+v, %v", all, err)
	}

	// One at a DataNode's port would evict it.
	clash := s.WriteConfig(t, fmt.Sprintf("user: %q", s.Cluster.Superuser()), fmt.Sprintf("stand_in: {listen: %q}", s.Cluster.Nodes()[0].Addr))
	if out := rig.Shell(t, clash, 1, "doctor").Stdout.String(); !strings.Contains(out, "one that no DataNode has") {
		t.Errorf("doctor says:\n%s", out)
	}
}

package raidnode_test

import (
	"bytes"
	"context"
	"fmt"
	"path"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const checkpoint = "/user/ann/.Trash/Current"

// drop moves a directory to the trash, and returns its files' new paths.
func (r *rig) drop(dir string) (paths []string) {
	for _, f := range r.Under(dir) {
		paths = append(paths, checkpoint+f.Path)
		r.Files[checkpoint+f.Path] = r.Files[f.Path]
		delete(r.Files, f.Path)
	}
	r.Must(r.Move(dir, checkpoint+dir))
	return paths
}

func (r *rig) checkGuards(want int) {
	r.t.Helper()
	if guards := r.guards(); len(guards) != want {
		r.t.Fatalf("the guards are %v, want %d", guards, want)
	}
}

func TestATableInTheTrash(t *testing.T) {
	t.Parallel()
	dropped := func(name string, body func(r *rig, trashed []string)) {
		scenario(t, name, func(r *rig) {
			r.writeSmall(40)
			r.pass()
			body(r, r.drop("/data/t/p0"))
		})
	}
	dropped("keeps its guard and its size while users change it", func(r *rig, trashed []string) {
		r.pass()
		r.pass()
		r.checkGuards(2)
		r.checkOverhead(1.5)
		for _, path := range trashed[:12] {
			r.Remove(path)
		}
		r.Cut(trashed[12], 0)
		r.Relocate(trashed[13], "/data/restored")
		r.Cut("/data/restored", 0)
		r.loseRack(0)
	})
	scenario(t, "of split files keeps its guard too", func(r *rig) {
		r.writeLarge(10)
		r.pass()
		trashed := r.drop("/data/t")
		r.pass()
		r.checkSplit(trashed...)
		for _, path := range trashed[:7] {
			r.Remove(path)
		}
		r.loseRack(0)
	})
	dropped("lets its guard go when it expires", func(r *rig, trashed []string) {
		r.pass()
		for _, path := range trashed {
			r.Remove(path)
		}
		r.pass()
		r.checkGuards(1)
		r.checkOverhead(1.5)
	})
	dropped("gets replicas once its guard holds back more than they take", func(r *rig, trashed []string) {
		others := r.Under("/data/t/p1")
		for _, f := range others[:10] {
			r.Remove(f.Path)
		}
		r.pass()
		r.checkBundled(trashed...)
		for _, f := range others[10:] {
			r.Remove(f.Path)
		}
		before := r.UsedBytes()
		r.pass()
		r.checkGuards(1)
		r.CheckReplicas(trashed[0], 3)
		if after := r.UsedBytes(); after > before {
			r.t.Errorf("the roll took the cluster from %d bytes to %d", before, after)
		}
	})
	dropped("is not blamed for what a user's snapshot holds back too", func(r *rig, trashed []string) {
		r.Must(r.TakeSnapshot("/data", "mine"))
		for _, f := range r.Under("/data/t/p1") {
			r.Remove(f.Path)
		}
		r.pass()
		r.checkBundled(trashed...)
	})
	dropped("makes a daemon roll no sooner, unless its guard is deleted", func(r *rig, trashed []string) {
		r.yaml = "{scan: {interval: 10m}, " + r.yaml + "}"
		r.daemon()
		time.Sleep(5 * time.Minute)
		guards := r.guards()
		time.Sleep(time.Hour)
		if now := r.guards(); len(now) != 2 || !slices.Equal(now, guards) {
			r.t.Fatalf("the guards went from %v to %v", guards, now)
		}
		r.Must(r.ExpireSnapshot("/data", path.Base(guards[0])))
		restored := func(path string) bool { return r.replicated(path)() }
		r.within(10*time.Second, "restoring the first", func() bool { return slices.ContainsFunc(trashed, restored) })
		r.within(2*time.Minute, "restoring the others", r.replicated(trashed[0]))
	})
}

// HDFS takes the blocks from the guard too if the file has left the directory by itself.
func TestATruncateOutsideTheGuardedDirectory(t *testing.T) {
	t.Parallel()
	gut := func(r *rig) {
		r.Relocate("/data/t0/f0", "/outside")
		r.Cut("/outside", 0)
	}
	scenario(t, "a daemon raises the other files at once", func(r *rig) {
		writeSix(r)
		r.pass()
		r.daemon()
		time.Sleep(5 * time.Minute)
		gut(r)
		r.within(20*time.Second, "restoring", r.replicated("/data/t0/f1"))
	})
	scenario(t, "a pass bundles them again", func(r *rig) {
		writeSix(r)
		r.pass()
		gut(r)
		r.pass()
		r.checkGuards(1)
		r.checkHealthy()
		r.loseRack(0)
	})
}

// gatherOn has the Balancer put a replica of each block on one node, and makes that the one whose
// replicas the NameNode keeps.
func (r *rig) gatherOn(node store.NodeID, blocks []store.Block) {
	for _, b := range blocks {
		if !b.On(node) {
			r.Must(r.MoveReplica(r.t.Context(), b, store.Move{From: b.Replicas[0].Node, To: store.Replica{Node: node}}))
		}
	}
	nodes, err := r.Nodes(r.t.Context())
	r.Must(err)
	for _, n := range nodes {
		for _, v := range n.Volumes {
			if n.ID != node {
				r.Must(r.UseSpace(v.ID, v.Free/4*3))
			}
		}
	}
	time.Sleep(time.Minute)
	r.Must(r.Flush())
}

// checkSurvivesEachRack decodes a file, or a snapshot's copy, without each rack in turn.
func (r *rig) checkSurvivesEachRack(path string, want []byte) {
	r.t.Helper()
	racks, _ := r.Racks()
	for rack, nodes := range racks {
		r.Must(r.Stop(nodes...))
		if got, err := r.decoded(path); err != nil || !bytes.Equal(got, want) {
			r.t.Errorf("without %s: %v", rack, err)
		}
		r.Must(r.Restart(nodes...))
	}
}

func TestDeletingAGuardKeepsThePromiseOfADeletedFile(t *testing.T) {
	t.Parallel()
	for name, blocks := range map[string]int{"bundled": 7, "large": 10} {
		scenario(t, name, func(r *rig) {
			const file, copied = "/data/t/a", "/data/.snapshot/mine/t/a"
			r.writeSmall(3)
			r.WriteWith(file, blocks*smallBlock, local.PutOptions{BlockSize: smallBlock})
			r.pass()
			want := r.Files[file]
			r.Must(r.TakeSnapshot("/data", "mine"))
			r.unraid(file)
			r.pass()
			r.gatherOn(r.File(file).Blocks[0].Replicas[0].Node, r.File(file).Blocks)
			r.Remove(file)
			var deleted atomic.Bool
			r.intercept(func(_ context.Context, c faulty.Call) error {
				if deleted.Load() {
					return errKilled
				}
				deleted.Store(c.Op == "DeleteSnapshot")
				return nil
			})
			_ = r.node().Purge(r.t.Context(), func(raidnode.Outcome) {})
			r.via = r.Cluster
			r.Must(r.Flush())
			r.CheckReplicas(copied, 1)
			r.checkSurvivesEachRack(copied, want)

			r.pass()
			r.pass()
			r.checkHealthy()
			r.checkSurvivesEachRack(copied, want)
			if stored := len(slices.DeleteFunc(r.Parity(), func(p store.File) bool {
				name, _ := parity.Root("/raid").NameOf(p.Path)
				return name.Inode != r.File(copied).Inode
			})); stored != 1 {
				r.t.Errorf("the copy is left with %d parity files", stored)
			}
		})
	}
}

func TestAFormerMemberMovesNoBlockOfItsBundle(t *testing.T) {
	t.Parallel()
	scenario(t, "when a quota has it encoded again", func(r *rig) {
		const file = "/data/t/p1/f01"
		r.writeSmall(20)
		r.pass()
		shared := r.File(file).Blocks
		if to := shared[0].Replicas[0]; !shared[1].On(to.Node) { // In a stripe of its own, one of them would have to move.
			r.Must(r.MoveReplica(r.t.Context(), shared[1], store.Move{From: shared[1].Replicas[0].Node, To: to}))
			r.Must(r.Flush())
		}
		r.Grow(file, smallBlock)
		r.Must(r.SetQuota("/data", 1))
		r.count("MoveReplica", func(c faulty.Call) {
			if c.Block.ID == shared[0].ID || c.Block.ID == shared[1].ID {
				r.t.Errorf("%v is moved", c.Block)
			}
		})
		r.repair()
		r.repair()
		if m := r.Marker(file); !m.Active() || m.Bundled() {
			r.t.Fatalf("got the marker %+v", m)
		}
		r.checkSurvivesEachRack(file, r.Files[file])

		r.via = r.Cluster
		r.pass()
		r.checkHealthy()
		if m := r.Marker(file); m.State != parity.Raided {
			r.t.Errorf("once its bundle is gone, it has the marker %+v", m)
		}
	})
}

func TestPurgingForABundleRaisesOnlyTheFileThatChanged(t *testing.T) {
	t.Parallel()
	scenario(t, "", func(r *rig) {
		writeSix(r)
		// The pass is killed when the bundles are finished but for their temporary parity.
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if _, isParity := parity.Root("/raid").NameOf(c.Path); isParity && c.Op == "Delete" {
				return errKilled
			}
			return nil
		})
		_, _, _ = r.tryPass()
		bundle, before := r.Marker("/data/t0/f0").Bundle, len(r.Parity())
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if _, isParity := parity.Root("/raid").NameOf(c.Path); isParity && c.Op == "Delete" {
				r.Grow("/data/t0/f0", world.BlockSize)
			}
			return nil
		})
		r.Must(r.node().PurgeInode(r.t.Context(), bundle, func(raidnode.Outcome) {}))
		r.checkParityFiles(before - 1)
		if changed, other := r.File("/data/t0/f0"), r.File("/data/t0/f1"); changed.Replication != 3 || other.Replication != 1 {
			r.t.Errorf("the changed file has replication %d, and another %d", changed.Replication, other.Replication)
		}
	})
}

func TestARollLooksAtABrokenBundleOnce(t *testing.T) {
	t.Parallel()
	scenario(t, "", func(r *rig) {
		writeSix(r)
		r.pass()
		gone := r.File("/data/t0/f0").Inode
		r.Remove("/data/t0/f0")
		var looks atomic.Int64
		var released atomic.Bool
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "StatInode" && c.Inode == gone && !released.Load() {
				looks.Add(1)
			} else if c.Op == "Create" { // Encoding looks for itself.
				released.Store(true)
			}
			return nil
		})
		r.Must(r.node().Purge(r.t.Context(), func(raidnode.Outcome) {}))
		if looks.Load() > 0 {
			r.t.Errorf("the deleted file was looked for %d times before its mates were bundled again", looks.Load())
		}
	})
}

func TestOneDeletedFileSaysNothingOfTheRestOfItsBundle(t *testing.T) {
	t.Parallel()
	scenario(t, "", func(r *rig) {
		r.policy("code: auto, bundle: true")
		var paths []string
		for i := range 10 {
			paths = append(paths, fmt.Sprint("/data/t/f", i))
			r.WriteWith(paths[i], smallBlock-i, local.PutOptions{BlockSize: smallBlock})
		}
		r.Must(r.AllowSnapshot("/data"))
		r.pass()
		r.deleteGuard()
		r.Remove(paths[0])
		r.Must(r.TakeSnapshot("/data", "mine"))
		for _, path := range paths[1:6] {
			r.Remove(path)
		}
		time.Sleep(time.Minute)
		r.Lose(r.File(paths[9]).Blocks...)
		if got, err := r.decoded(paths[9]); err != nil || !bytes.Equal(got, r.Files[paths[9]]) {
			r.t.Errorf("the user's snapshot has enough of its stripe: %v", err)
		}
		r.repair()
		r.CheckBytes()
	}, 4, 4, 4, 4, 4)
}

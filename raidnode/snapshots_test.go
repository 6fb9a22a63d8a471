package raidnode_test

import (
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

// snapshot also remembers what the copies should hold.
func (r *rig) snapshot(dir, name string) {
	r.t.Helper()
	r.Must(r.TakeSnapshot(dir, name))
	for at, data := range maps.Clone(r.Files) {
		rest, below := strings.CutPrefix(at, strings.TrimSuffix(dir, "/")+"/")
		if below && !strings.Contains(at, "/.snapshot/") {
			r.Files[path.Join(dir, ".snapshot", name, rest)] = data
		}
	}
}

func (r *rig) deleteSnapshot(dir, name string) {
	r.t.Helper()
	r.Must(r.ExpireSnapshot(dir, name))
	maps.DeleteFunc(r.Files, func(at string, _ []byte) bool { return strings.HasPrefix(at, path.Join(dir, ".snapshot", name)+"/") })
}

func (r *rig) passes(n int) {
	r.t.Helper()
	for range n {
		r.pass()
		r.Must(r.Flush())
	}
}

// forget has the NameNode restart, which lowers a deleted file to what its snapshots recorded.
func (r *rig) forget() {
	r.t.Helper()
	r.RestartNameNode()
	r.Must(r.Flush())
}

func permutations(steps []string) [][]string {
	if len(steps) < 2 {
		return [][]string{steps}
	}
	var all [][]string
	for i, first := range steps {
		for _, rest := range permutations(slices.Concat(steps[:i], steps[i+1:])) {
			all = append(all, append([]string{first}, rest...))
		}
	}
	return all
}

func TestASnapshotsOnlyCopyInEveryOrder(t *testing.T) {
	t.Parallel()
	sets := [][]string{{"snapshot", "trash"}, {"snapshot", "append", "a pass"}, {"snapshot", "rename", "rename its directory", "unraid"}}
	if !testing.Short() {
		sets = append(sets, []string{"snapshot", "rename", "trash", "unraid"}, []string{"snapshot", "trash", "append", "unraid"}, []string{"snapshot", "truncate", "append"})
	}
	for _, set := range sets {
		for _, order := range permutations(set) {
			scenario(t, strings.Join(order, ", "), func(r *rig) { r.followOrder(order) })
		}
	}
}

// followOrder ends with the file deleted, and tries what its snapshot's copy survives.
func (r *rig) followOrder(order []string) {
	at := "/data/dir/a"
	r.Write(at, 10)
	r.pass()
	for _, step := range order {
		from := at
		switch step {
		case "snapshot":
			r.snapshot("/data", "s")
		case "rename":
			at = from + "-renamed"
			r.Relocate(from, at)
		case "trash":
			at = "/user/u/.Trash/Current" + from
			r.Relocate(from, at)
		case "rename its directory":
			at = path.Join(path.Dir(from)+"-renamed", path.Base(from))
			r.Must(r.Move(path.Dir(from), path.Dir(at)))
			r.Files[at] = r.Files[from]
			delete(r.Files, from)
		case "unraid":
			r.unraid(at)
		case "append":
			r.Grow(at, world.BlockSize)
		case "truncate":
			r.Cut(at, 5*world.BlockSize+1)
		case "a pass":
			r.passes(2)
		}
	}
	r.passes(2)
	r.Remove(at)
	r.passes(1)
	r.forget()
	r.passes(2)
	if len(r.Parity()) > 1 {
		r.t.Errorf("there are %d parity files, want no more than one", len(r.Parity()))
	}
	for copied := range r.Files {
		blocks := r.File(copied).Blocks
		if r.File(copied).Replication == 1 {
			r.Must(r.Alter(blocks[0], blocks[0].Replicas[0].Node, 7))
			scrubbed, err := r.node().Fixer().Scrub(r.t.Context(), blockfixer.ScrubOptions{})
			r.Must(err)
			if len(scrubbed.BadReplicas) != 1 {
				r.t.Fatalf("the scrub found %+v, want one bad replica", scrubbed.BadReplicas)
			}
			r.checkDamage(nil, []string{copied})
			if got := paths(r.fsck("/data").Degraded); !slices.Equal(got, []string{copied}) {
				r.t.Errorf("a check of its directory finds %v degraded", got)
			}
			r.repair()
		}
		r.Must(r.Kill(blocks[len(blocks)-1].Replicas[0].Node, blocks[1].Replicas[0].Node))
		r.repair()
		r.checkHealthy()
	}
	r.deleteSnapshot("/data", "s")
	r.passes(2)
	r.checkParityFiles(0)
}

func TestASnapshotsOnlyCopyThatLosesAllItsParity(t *testing.T) {
	scenario(t, "is encoded again", func(r *rig) {
		r.Write("/data/a", 10)
		r.pass()
		r.snapshot("/data", "s")
		r.Remove("/data/a")
		r.Lose(r.Parity()[0].Blocks...)
		r.checkDamage(nil, []string{"/data/.snapshot/s/a"})
		r.repair()
		r.checkDamage(nil, nil)
		r.passes(2)
		r.Lose(r.File("/data/.snapshot/s/a").Blocks[:4]...)
		r.repair()
		r.checkHealthy()
	})
}

func TestASnapshotsOnlyCopyWhoseParityIsDeleted(t *testing.T) {
	const copied = "/data/.snapshot/s/a"
	deleteFile := func(r *rig) {
		r.snapshot("/data", "s")
		r.Remove("/data/a")
	}
	survives := func(r *rig) {
		r.Lose(r.File(copied).Blocks[:4]...)
		r.repair()
		r.checkHealthy()
	}
	for name, doomed := range map[string]func(r *rig) string{
		"its own": func(r *rig) string { return r.Parity()[0].Path },
		"all":     func(*rig) string { return "/raid/parity" },
	} {
		scenario(t, name+", with no daemon", func(r *rig) {
			r.Write("/data/a", 10)
			r.pass()
			r.putBytes("/data/never raided", r.Bytes(100), 1)
			deleteFile(r)
			r.Remove("/data/never raided")
			r.Must(r.Delete(r.t.Context(), doomed(r)))
			for _, under := range [][]string{nil, {"/data"}, {copied}} {
				if got := paths(r.fsck(under...).Damaged()); !slices.Equal(got, []string{copied}) {
					r.t.Errorf("a check of %v finds %v damaged", under, got)
				}
			}
			r.passes(2)
			r.checkDamage(nil, nil)
			r.checkParityFiles(1)
			r.CheckBytes()
		})
		scenario(t, name+", under a daemon", func(r *rig) {
			r.Write("/data/a", 10)
			d, _ := r.daemon()
			deleteFile(r)
			time.Sleep(time.Minute)
			r.SetFull(true)
			r.Must(r.Delete(r.t.Context(), doomed(r)))
			time.Sleep(20 * time.Second)
			r.agrees(d, 0, health.Degraded)
			r.SetFull(false)
			r.agrees(d, time.Minute, health.Healthy)
			survives(r)
		})
	}
	scenario(t, "and a daemon walks each snapshot once", func(r *rig) {
		const snapshots = 20
		r.yaml = "{scan: {interval: 1m}, policies: [{paths: [/data], min_age: 0s}]}"
		r.Write("/data/a", 10)
		r.pass()
		r.putBytes("/data/never raided", r.Bytes(100), 1)
		for i := range snapshots {
			r.snapshot("/data", strconv.Itoa(i))
		}
		r.Remove("/data/never raided")
		var lists, looks atomic.Int32
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "List" && strings.Contains(c.Path, "/.snapshot/") {
				lists.Add(1)
			} else if strings.HasSuffix(c.Path, "/never raided") {
				looks.Add(1)
			}
			return nil
		})
		d, _ := r.daemon()
		time.Sleep(10 * time.Minute)
		if walks := int32(d.Status().Rounds["walk"].Completed); lists.Load() != snapshots || looks.Load() > 2*walks {
			r.t.Errorf("%d walks listed snapshots %d times, and looked at the deleted file %d times", walks, lists.Load(), looks.Load())
		}
	})
}

func TestASnapshotOfTheParityRoot(t *testing.T) {
	scenario(t, "raises no alarm", func(r *rig) {
		r.Write("/data/a", 10)
		r.pass()
		purged := r.File(r.Marker("/data/a").Parity)
		r.Must(r.TakeSnapshot("/", "s"))
		r.raid("lrc", "/data/a")
		r.checkParityFiles(1)
		r.Must(r.Kill(world.Holders(purged.Blocks[0])...))
		r.repair()
		if report := r.fsck(); len(report.Damaged()) > 0 {
			r.t.Errorf("fsck finds %+v", report.Damaged())
		}
	})
	scenario(t, "fails no encoding", func(r *rig) {
		r.Write("/data/a", 10)
		snapshot := sync.OnceValue(func() error { return r.TakeSnapshot("/", "s") })
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "Concat" {
				return snapshot()
			}
			return nil
		})
		r.policy("trial: true") // The snapshot would keep it from being thinned.
		r.pass()
		r.checkParityFiles(1)
	})
}

// listsAs gives the lost blocks that only a snapshot has under a path, as HDFS does unless their
// file was renamed.
type listsAs struct {
	store.Cluster
	path string
}

func (l listsAs) CorruptFiles(ctx context.Context, limit int) ([]string, error) {
	paths, err := l.Cluster.CorruptFiles(ctx, limit)
	if at := slices.Index(paths, store.Nameless(1)); at >= 0 {
		paths[at] = l.path
	}
	return paths, err
}

func TestDaemonHearsOfRotThatOnlyASnapshotHas(t *testing.T) {
	for name, listed := range map[string]string{"with no path": store.Nameless(1), "under another file's path": "/data/a"} {
		scenario(t, name, func(r *rig) {
			r.via = listsAs{r.Cluster, listed}
			r.Write("/data/a", 10)
			r.daemon()
			r.snapshot("/data", "s")
			r.WriteWith("/data/a", 1, local.PutOptions{})
			time.Sleep(10 * time.Minute)
			b := r.File("/data/.snapshot/s/a").Blocks[3]
			r.Must(r.ReportCorrupt(r.t.Context(), b, b.Replicas[0].Node))
			r.within(20*time.Second, "the repair", func() bool { return !r.File("/data/.snapshot/s/a").Blocks[3].Corrupt })
			r.checkHealthy()
		})
	}
}

// The NameNode's list only counts such blocks, so it looks the same before and after.
func TestDaemonHearsOfASnapshotsLossThatTakesThePlaceOfAnother(t *testing.T) {
	scenario(t, "lost during the other's repair", func(r *rig) {
		var second store.Block
		var once sync.Once
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{After: func(ctx context.Context, c faulty.Call) (err error) {
			if c.Op == "Commit" && c.Path == "" {
				once.Do(func() { err = errors.Join(r.ReportCorrupt(ctx, second, second.Replicas[0].Node), r.Flush()) })
			}
			return err
		}})
		r.Write("/data/a", 10)
		r.Write("/data/b", 10)
		d, _ := r.daemon()
		r.snapshot("/data", "s")
		r.Remove("/data/a")
		r.Remove("/data/b")
		time.Sleep(5 * time.Minute)
		first := r.File("/data/.snapshot/s/a").Blocks[3]
		second = r.File("/data/.snapshot/s/b").Blocks[3]
		r.Must(r.ReportCorrupt(r.t.Context(), first, first.Replicas[0].Node))
		r.within(time.Minute, "both repairs", func() bool { return d.Status().Repair.BlocksRepaired == 2 })
		r.checkHealthy()
	})
}

func TestDaemonSheltersACopyAsSoonAsItsFileIsDeleted(t *testing.T) {
	for name, change := range map[string]func(r *rig){
		"append":   func(r *rig) { r.Grow("/data/a", 10) },
		"truncate": func(r *rig) { r.Cut("/data/a", 5*world.BlockSize+1) },
	} {
		scenario(t, name, func(r *rig) {
			r.WriteWith("/data/a", 10*world.BlockSize-100, local.PutOptions{})
			d, _ := r.daemon()
			r.snapshot("/data", "s")
			change(r)
			time.Sleep(5 * time.Minute)
			r.Remove("/data/a")
			time.Sleep(20 * time.Second)
			r.agrees(d, 0, health.Healthy)
			r.forget()
			blocks := r.File("/data/.snapshot/s/a").Blocks
			r.Lose(blocks[len(blocks)-1])
			r.within(10*time.Minute, "the repair", r.readable("/data/.snapshot/s/a"))
			r.CheckBytes()
		})
	}
}

func TestCopiesThatAreAlikeAreExaminedOnce(t *testing.T) {
	scenario(t, "", func(r *rig) {
		const snapshots = 20
		r.Write("/data/a", 10)
		r.pass()
		for i := range snapshots {
			r.snapshot("/data", strconv.Itoa(i))
		}
		r.Remove("/data/a")
		var reads atomic.Int32
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "ReadReplica" {
				reads.Add(1)
			}
			return nil
		})
		var o outcomes
		r.Must(r.node().Tend(r.t.Context(), o.add))
		if len(o) > 0 || reads.Load() >= snapshots {
			r.t.Errorf("it made %d reads, and did %+v", reads.Load(), o)
		}
	})
}

func TestACopyOfATruncatedFileWhoseParityIsAway(t *testing.T) {
	scenario(t, "is not called safe", func(r *rig) {
		r.Write("/data/a", 10)
		r.pass()
		r.snapshot("/data", "monday")
		parityFile := r.Parity()[0]
		r.Cut("/data/a", world.BlockSize)
		r.repair()
		r.Must(r.Stop(world.Holders(parityFile.Blocks...)...))
		if got := r.fsck(); !slices.ContainsFunc(got.Degraded, func(h blockfixer.FileHealth) bool { return h.Path == "/data/.snapshot/monday/a" }) {
			r.t.Errorf("got %+v", got)
		}
	})
}

func TestACopyWhoseOwnBlocksHaveTwoReplicasAndNoUsableParity(t *testing.T) {
	const copied = "/data/.snapshot/monday/a"
	for name, c := range map[string]struct {
		harm  func(r *rig, parityFile store.File)
		under []string
	}{
		"since it is lost":    {harm: func(r *rig, p store.File) { r.Lose(p.Blocks...) }},
		"since it is deleted": {harm: func(r *rig, p store.File) { r.Must(r.Delete(r.t.Context(), p.Path)) }, under: []string{copied}},
	} {
		scenario(t, name, func(r *rig) {
			r.policy("code: rs, replication: 2")
			r.Write("/data/a", 10)
			r.pass()
			r.snapshot("/data", "monday")
			parityFile := r.Parity()[0]
			r.Cut("/data/a", world.BlockSize)
			r.repair()
			c.harm(r, parityFile)
			if got := paths(r.fsck(c.under...).Misplaced); !slices.Contains(got, copied) {
				r.t.Errorf("got %+v", r.fsck(c.under...))
			}
		})
	}
}

func TestACopyWhoseReplicasNeverCameAndWhoseParityIsAway(t *testing.T) {
	scenario(t, "is not called safe", func(r *rig) {
		r.Write("/data/a", 10)
		r.pass()
		r.SetBacklogged(true)
		r.Must(r.SetReplication(r.t.Context(), r.File("/data/a").Inode, 3))
		r.snapshot("/data", "monday")
		r.Remove("/data/a")
		r.Must(r.Stop(world.Holders(r.Parity()[0].Blocks...)...))
		if got := r.fsck(); got.Verdict() != health.Degraded {
			r.t.Errorf("got %+v", got)
		}
	})
}

// The snapshot has the file at one replica, which its later code was not meant for.
func TestACopyThatOnlyItsEarlierParityKeepsThePromiseFor(t *testing.T) {
	const copied = "/data/.snapshot/monday/a"
	for name, c := range map[string]struct{ width, racks int }{
		"with stripes alike": {3, 3}, "with wider later stripes": {6, 3}, "with room to spread both": {3, 10},
	} {
		scenario(t, name, func(r *rig) {
			width := c.width
			r.yaml = "codes: {weak: {family: xor, data: " + strconv.Itoa(width) + "}}"
			r.Write("/data/a", 6)
			r.raid("rs-3-2", "/data/a")
			earlier := r.Parity()[0].Path
			r.snapshot("/data", "monday")
			r.raid("weak", "/data/a")
			r.Remove("/data/a")
			r.forget()
			keepsPromise := func() bool {
				data, parityBlocks := r.File(copied).Blocks, r.File(earlier).Blocks
				for i := range 2 {
					onNode, inRack := map[store.NodeID]int{}, map[string]int{}
					racks, _ := r.Racks()
					for _, b := range slices.Concat(data[3*i:][:3], parityBlocks[2*i:][:2]) {
						onNode[b.Replicas[0].Node]++
					}
					for rack, nodes := range racks {
						for _, node := range nodes {
							inRack[rack] += onNode[node]
						}
					}
					if len(onNode) < 5 || slices.Max(slices.Collect(maps.Values(inRack))) > 2 {
						return false
					}
				}
				return true
			}
			for round := range 12 {
				// The Balancer spoils the spread of the later parity alone.
				later := r.Parity()[1].Blocks
				b, to := later[round%len(later)], r.File(copied).Blocks[round%len(later)*width+round/2%width].Replicas[0]
				if from := b.Replicas[0].Node; !b.On(to.Node) {
					r.Must(r.MoveReplica(r.t.Context(), b, store.Move{From: from, Via: from, To: to}))
					r.Must(r.Flush())
				}
				kept := keepsPromise()
				_, _, _ = r.tryPass() // It may find no safe move.
				r.Must(r.Flush())
				time.Sleep(48 * time.Hour) // Longer than a purge waits.
				_, _, _ = r.tryPass()
				r.Must(r.Flush())
				r.checkParityFiles(2)
				if kept && !keepsPromise() {
					r.t.Fatalf("pass %d has broken the promise", round)
				}
			}
			if !keepsPromise() {
				r.t.Error("the earlier parity has not been spread")
			}
			r.CheckBytes()
		}, slices.Repeat([]int{3}, c.racks)...)
	}
}

package raidnode_test

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// writeLarge fills a snapshottable /data with files of one full stripe and one to three blocks more.
func (r *rig) writeLarge(count int) (paths []string) {
	r.policy("code: auto, bundle: true")
	for i := range count {
		paths = append(paths, fmt.Sprintf("/data/t/f%02d", i))
		r.WriteWith(paths[i], (11+i%3)*smallBlock-1-r.Rand.IntN(smallBlock/10), local.PutOptions{BlockSize: smallBlock})
	}
	r.Must(r.AllowSnapshot("/data"))
	return paths
}

// checkSplit returns the inodes of the files' own parity.
func (r *rig) checkSplit(paths ...string) map[string]uint64 {
	r.t.Helper()
	own := map[string]uint64{}
	for _, path := range paths {
		m := r.Marker(path)
		if !m.Split() {
			r.t.Fatalf("%s has the marker %+v", path, m)
		}
		parityFile := r.File(m.Parity)
		if len(parityFile.Blocks) != m.Terms.Code.Parity {
			r.t.Errorf("%s has %d parity blocks of its own", path, len(parityFile.Blocks))
		}
		r.CheckReplicas(path, 1)
		own[path] = parityFile.Inode
	}
	return own
}

func (r *rig) checkAtRest() {
	r.t.Helper()
	for _, one := range r.pass() {
		if one.Result != raidnode.Unchanged {
			r.t.Errorf("a further pass says %+v", one)
		}
	}
}

func TestRemainders(t *testing.T) {
	racks := []int{4, 4, 4, 4, 4}
	scenario(t, "they share stripes", func(r *rig) {
		paths := r.writeLarge(10)
		estimate, err := r.node().Estimate(r.t.Context(), []string{"/data"})
		r.Must(err)
		r.pass()
		r.checkSplit(paths...)
		r.checkOverhead(1.44) // By themselves they take 1.5x.
		r.checkHealthy()
		r.checkAtRest()
		used := r.UsedBytes()
		if after := estimate.StoredBytes - estimate.Policies.Total.BytesSaved; max(after-used, used-after) > used/100 {
			r.t.Errorf("estimated %d bytes, and they take %d", after, used)
		}
		for _, under := range [][]string{nil, {"/data"}} {
			report := r.fsck(under...)
			if report.RaidedFiles != len(paths) || max(report.StoredBytes-used, used-report.StoredBytes) > 10 || report.RaidedBytes != estimate.StoredBytes/3 {
				r.t.Errorf("under %v, with %d bytes used: %+v", under, used, report)
			}
		}
		r.loseRack(0)
	}, racks...)

	scenario(t, "one pass does it under a guard too", func(r *rig) {
		r.writeSmall(10)
		r.pass()
		paths := r.writeLarge(5)
		r.pass()
		r.checkSplit(paths...)
		r.checkHealthy()
		r.checkAtRest()
	}, racks...)

	scenario(t, "a loss in the shared stripe shows in each file's verdict", func(r *rig) {
		paths := r.writeLarge(4)
		r.pass()
		r.checkSplit(paths...)
		r.Lose(r.File(paths[0]).Blocks[10])
		for _, under := range [][]string{nil, {"/data"}} {
			if report := r.fsck(under...); len(report.Degraded) != len(paths) || report.Verdict() != health.Degraded {
				r.t.Errorf("under %v: %+v", under, report)
			}
		}
		r.repair()
		r.CheckBytes()
	}, racks...)

	scenario(t, "deletes cost the others no full stripe, and a user's snapshot nothing", func(r *rig) {
		paths := r.writeLarge(10)
		r.pass()
		before := r.checkSplit(paths[4:]...)
		r.Must(r.TakeSnapshot("/data", "mine"))
		inSnapshot := r.Files[paths[0]]
		r.Remove(paths[0])
		r.Remove(paths[1])
		r.Cut(paths[2], 3*smallBlock)
		r.Relocate(paths[3], "/outside")
		r.loseRack(1)
		r.pass()
		r.checkHealthy()
		if after := r.checkSplit(paths[4:]...); !maps.Equal(before, after) {
			r.t.Errorf("their own parity went from %v to %v", before, after)
		}
		r.CheckRaided("/outside", "auto")
		r.loseRack(2)
		if got, err := r.ReadFile("/data/.snapshot/mine" + strings.TrimPrefix(paths[0], "/data")); err != nil || !bytes.Equal(got, inSnapshot) {
			r.t.Errorf("the user's snapshot: %v", err)
		}
	}, racks...)

	scenario(t, "they take another code, by policy or by hand", func(r *rig) {
		paths := r.writeLarge(4)
		r.pass()
		r.policy("code: rs-6-3, bundle: true")
		r.pass()
		for _, path := range paths {
			if m := r.Marker(path); m.Terms.CodeID != "rs-6-3" {
				r.t.Errorf("%s has the marker %+v", path, m)
			}
		}
		r.checkHealthy()
		r.pass() // Their older parity had to be purged first.
		if !r.Marker(paths[2]).Split() {
			r.t.Fatalf("got %+v", r.Marker(paths[2]))
		}
		r.raid("rs", paths[2])
		r.CheckRaided(paths[2], "rs")
		r.checkHealthy()
		r.loseRack(0)
	}, racks...)

	scenario(t, "a copy of one is recognised", func(r *rig) {
		paths := r.writeLarge(4)
		r.pass()
		r.checkSplit(paths...)
		r.Must(r.Put("/copy", bytes.NewReader(r.Files[paths[0]]), local.PutOptions{BlockSize: smallBlock, Replication: 1}))
		r.pass()
		r.CheckReplicas("/copy", 3)
	}, racks...)

	scenario(t, "deleted ones that a user's snapshot has count once", func(r *rig) {
		paths := r.writeLarge(4)
		r.pass()
		want := r.fsck()
		r.Must(r.TakeSnapshot("/data", "mine"))
		for _, path := range paths {
			r.Remove(path)
			if got := r.fsck(); got.RaidedFiles != len(paths) || got.RaidedBytes != want.RaidedBytes || got.StoredBytes != want.StoredBytes {
				r.t.Errorf("without %s: got %+v, want %+v", path, got, want)
			}
		}
	}, racks...)

	scenario(t, "one whose moves are undone gets temporary parity", func(r *rig) {
		paths := r.writeLarge(4)
		r.pass()
		r.setrep(r.Marker(paths[0]).Parity, 3)
		time.Sleep(time.Minute)
		r.crowd(paths[0], 10)
		crowded := r.File(paths[0]).Blocks[0].Replicas[0]
		var wrote atomic.Bool
		r.intercept(func(ctx context.Context, c faulty.Call) error {
			wrote.Store(wrote.Load() || c.Op == "Create")
			for _, b := range r.File(paths[0]).Blocks[:10] {
				if from := b.Replicas[0].Node; c.Op == "MoveReplica" && !wrote.Load() {
					_ = r.MoveReplica(ctx, b, store.Move{From: from, Via: from, To: crowded}) // It may be there already.
				}
			}
			return nil
		})
		r.pass()
		if !wrote.Load() {
			r.t.Error("no parity was written")
		}
		r.checkSplit(paths...)
		r.checkHealthy()
	}, racks...)

	scenario(t, "one that is split while it gets another code leaves the shared blocks in place", func(r *rig) {
		paths := r.writeLarge(4)
		r.policy("code: auto")
		r.pass()
		r.policy("code: auto, bundle: true")
		roller := r.node()
		rolled := make(chan error, 1)
		var shared store.Block
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "Concat" && shared.ID == 0 {
				go func() {
					_, err := roller.Pass(r.t.Context(), func(raidnode.Outcome) {})
					rolled <- err
				}()
				time.Sleep(10 * time.Minute)
				shared = r.File(paths[2]).Blocks[12]
			}
			return nil
		})
		r.raid("rs-3-2", paths[2])
		r.Must(<-rolled)
		r.checkSplit(paths[0])
		r.Must(r.Flush())
		if m := r.Marker(paths[2]); m.LastBundle() != r.Marker(paths[0]).Bundle || !r.File(paths[2]).Blocks[12].On(shared.Replicas[0].Node) {
			r.t.Errorf("it has the marker %+v, and the blocks %v", m, r.File(paths[2]).Blocks)
		}
		r.checkHealthy()
	}, racks...)

	scenario(t, "one is unraided", func(r *rig) {
		paths := r.writeLarge(4)
		r.pass()
		r.unraid(paths[0])
		r.pass()
		r.CheckReplicas(paths[0], 3)
		r.checkSplit(paths[1:]...)
		r.checkHealthy()
		r.loseRack(0)
	}, racks...)

	scenario(t, "they get their replicas back if the shared parity is deleted", func(r *rig) {
		paths := r.writeLarge(4)
		r.pass()
		for _, f := range r.Parity() {
			if strings.HasSuffix(f.Path, fmt.Sprintf("/%d.1", r.Marker(paths[0]).Bundle)) {
				r.Must(r.Delete(r.t.Context(), f.Path))
			}
		}
		if report := r.fsck(); len(report.Degraded) != len(paths) {
			r.t.Errorf("got %+v", report)
		}
		r.pass()
		r.checkHealthy()
		r.loseRack(0)
	}, racks...)
}

func TestADaemonKeepsRemainders(t *testing.T) {
	start := func(r *rig) (*raidnode.Daemon, []string) {
		paths := r.writeLarge(4)
		d, _ := r.daemon()
		time.Sleep(10 * time.Minute)
		r.checkSplit(paths...)
		return d, paths
	}
	startLate := func(r *rig) (*raidnode.Daemon, []string) {
		paths := r.writeLarge(4)
		r.pass()
		d, _ := r.daemon()
		time.Sleep(30 * time.Minute)
		return d, paths
	}
	racks := []int{4, 4, 4, 4, 4}
	scenario(t, "it counts them once, and its rounds pass over them", func(r *rig) {
		calls := r.nameNodeCalls()
		d, paths := start(r)
		r.within(5*time.Minute, "the status agrees with fsck", func() bool {
			s, report := d.Status(), r.fsck()
			return s.RaidedFiles == len(paths) && s.SavedBytes == report.ReplicatedBytes-report.StoredBytes
		})
		time.Sleep(time.Hour)
		calls.Store(0)
		time.Sleep(3 * time.Hour)
		if calls.Load() > 0 {
			r.t.Errorf("%d calls at rest", calls.Load())
		}
	}, racks...)

	scenario(t, "it judges them as fsck does after a user has asked for a second replica", func(r *rig) {
		d, paths := startLate(r)
		for _, path := range paths {
			r.setrep(path, 2)
		}
		time.Sleep(2 * time.Minute)
		r.agrees(d, time.Second, r.fsck().Verdict())
	}, racks...)

	scenario(t, "it repairs a shared block", func(r *rig) {
		d, paths := start(r)
		r.Lose(r.File(paths[0]).Blocks[10])
		r.within(5*time.Minute, "all is well", func() bool {
			return r.fsck().Verdict() == health.Healthy && d.Status().Health.Verdict == health.Healthy
		})
		r.CheckBytes()
	}, racks...)

	scenario(t, "bytes that are appended to a shared block outlive its node", func(r *rig) {
		_, paths := start(r)
		more := r.Bytes(100)
		r.Must(r.OpenForAppend(paths[0], false))
		r.Must(r.Sync(paths[0], more))
		time.Sleep(promised)
		r.Must(r.Destroy(r.File(paths[0]).Blocks[10].Replicas[0].Node))
		time.Sleep(regrown)
		if got, err := r.ReadFile(paths[0]); err != nil || !bytes.Equal(got, slices.Concat(r.Files[paths[0]], more)) {
			r.t.Errorf("got %d bytes, %v", len(got), err)
		}
	}, racks...)

	scenario(t, "it sees what an append to one does to the others", func(r *rig) {
		d, paths := startLate(r)
		r.Grow(paths[0], 10)
		time.Sleep(time.Minute)
		r.agrees(d, 5*time.Minute, health.Healthy)
	}, racks...)

	scenario(t, "it is healthy again once they have replicas in place of the shared parity", func(r *rig) {
		d, paths := startLate(r)
		r.Must(r.Delete(r.t.Context(), parity.Root("/raid").Path(parity.Name{Inode: r.Marker(paths[0]).Bundle, Generation: 1})))
		time.Sleep(time.Minute)
		r.agrees(d, 5*time.Minute, health.Healthy)
	}, racks...)

	scenario(t, "it finds that their bundle is gone, record and all", func(r *rig) {
		paths := r.writeLarge(4)
		r.pass()
		bundle := parity.Name{Inode: r.Marker(paths[0]).Bundle, Generation: 1}
		r.daemon()
		time.Sleep(time.Hour)
		r.Must(r.Delete(r.t.Context(), "/raid/bundles"))
		r.Must(r.Delete(r.t.Context(), parity.Root("/raid").Path(bundle)))
		r.within(time.Minute, "they are protected again", func() bool {
			return !slices.ContainsFunc(paths, func(path string) bool { return r.Marker(path).Split() && r.Marker(path).Bundle == bundle.Inode })
		})
	}, racks...)
}

package raidnode_test

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// bundled makes two bundles, and returns the files of the one with two stripes.
func (r *rig) bundled() (paths []string) {
	all := r.writeSmall(20)
	r.pass()
	r.Must(r.Flush())
	paths = slices.DeleteFunc(all, func(path string) bool { return len(r.File(path).Blocks) != 2 })
	r.CheckBundled(paths...)
	slices.Sort(paths)
	return paths
}

func (r *rig) recordOf(path string) string {
	return parity.Root("/raid").Record(r.File("/data").Inode, r.Marker(path).Bundle)
}

func (r *rig) deleteGuard() {
	r.Must(r.ExpireSnapshot("/data", strings.TrimPrefix(r.guards()[0], "/data/.snapshot/")))
}

// wantFindings also checks that a look at each file by itself gives what fsck does.
func (r *rig) wantFindings(want map[health.Verdict][]string) {
	r.t.Helper()
	report, got := r.fsck(), map[health.Verdict][]string{}
	for _, h := range slices.Concat(report.Unrecoverable, report.Degraded, report.Misplaced) {
		got[h.Verdict] = append(got[h.Verdict], h.Path)
		byPath := r.fsck(h.Path)
		listed := slices.Concat(byPath.Damaged(), byPath.Misplaced)
		if alone := r.health(h.Path).File; fmt.Sprint(alone) != fmt.Sprint(h.File) || len(listed) != 1 || fmt.Sprint(listed[0].File) != fmt.Sprint(h.File) {
			r.t.Errorf("fsck says %+v, stat says %+v, and fsck by path says %+v", h.File, alone, listed)
		}
	}
	if !maps.EqualFunc(got, want, slices.Equal) {
		r.t.Fatalf("got %v, want %v", got, want)
	}
}

func (r *rig) wantTotals(files int, stored int64) {
	r.t.Helper()
	var length int64
	for path, content := range r.Files {
		if !survey.InSnapshot(path) {
			length += int64(len(content))
		}
	}
	if got := r.fsck(); got.RaidedFiles != files || got.RaidedBytes != length || got.ReplicatedBytes != 3*length || got.StoredBytes != stored {
		r.t.Errorf("got %+v, want %d files of %d bytes that take %d", got, files, length, stored)
	}
}

// nameNodeCalls counts those that are about one file.
func (r *rig) nameNodeCalls() *atomic.Int64 {
	calls := new(atomic.Int64)
	r.intercept(func(_ context.Context, c faulty.Call) error {
		if c.Inode != 0 || (c.Op == "Stat" || c.Op == "AttrAt") && (strings.Contains(c.Path, "/f") || strings.HasPrefix(c.Path, "/raid/parity")) {
			calls.Add(1)
		}
		return nil
	})
	return calls
}

func TestVerdictsOnBundledFiles(t *testing.T) {
	scenario(t, "totals count each file and byte once", func(r *rig) {
		paths := r.bundled()
		stored := r.UsedBytes()
		r.wantTotals(20, stored)
		whole, first, second := r.fsck(), r.fsck("/data/t/p0"), r.fsck(paths...)
		if first.RaidedFiles != 10 || first.StoredBytes+second.StoredBytes != stored || first.Stripes+second.Stripes != 3 || whole.Stripes != 3 {
			r.t.Errorf("got %+v and %+v of %+v", first, second, whole)
		}
		if one := r.fsck(paths[0]); one.RaidedFiles != 1 || one.StoredBytes > 3*one.RaidedBytes/2 {
			r.t.Errorf("got %+v", one)
		}
		r.Remove(paths[0])
		r.wantTotals(19, stored)
	})

	scenario(t, "a lost block is told of under each file's present path", func(r *rig) {
		paths := r.bundled()
		r.Relocate(paths[0], "/data/moved")
		paths[0] = "/data/moved"
		r.Lose(r.File(paths[0]).Blocks[0])
		r.wantFindings(map[health.Verdict][]string{health.Degraded: paths})
		if own, other := r.health(paths[0]), r.health(paths[1]); own.LostData != 1 || own.LostParity != 0 || other.LostData != 0 || other.Margin != 3 {
			r.t.Errorf("got %+v and %+v", own.File, other.File)
		}
		if done := r.repair(); len(done.Blocks) != 1 || done.Blocks[0].Path != paths[0] {
			r.t.Errorf("got %+v", done.Repairs)
		}
		r.checkHealthy()
	})

	scenario(t, "what only the guard has is repaired, and is no user's loss", func(r *rig) {
		paths := r.bundled()
		first, last := r.File(paths[0]).Blocks[0], r.File(paths[9]).Blocks[0]
		r.Remove(paths[0])
		r.Lose(first)
		r.wantFindings(map[health.Verdict][]string{health.Degraded: paths[1:]})
		r.repair()
		r.checkHealthy()
		for _, path := range paths[1:] {
			r.Remove(path)
		}
		r.Lose(last)
		r.wantFindings(nil)
		r.repair()
		r.checkHealthy()
	})

	scenario(t, "nor is the guard's copy of a large file", func(r *rig) {
		r.Write("/data/large", 12)
		r.bundled()
		lost := r.File("/data/large").Blocks[0]
		r.Remove("/data/large")
		r.Lose(lost)
		r.wantFindings(nil)
		r.repair()
		r.checkHealthy()
	})

	scenario(t, "a user's snapshot is", func(r *rig) {
		paths := r.bundled()
		r.snapshot("/data", "mine")
		lost := r.File(paths[0]).Blocks[0]
		r.Remove(paths[0])
		r.Lose(lost)
		paths[0] = "/data/.snapshot/mine" + strings.TrimPrefix(paths[0], "/data")
		r.wantFindings(map[health.Verdict][]string{health.Degraded: paths})
		if got := r.fsck(); got.RaidedFiles != 20 || got.FilesByState[health.Orphaned] != 1 {
			r.t.Errorf("got %+v", got)
		}
		if done := r.repair(); len(done.Blocks) != 1 {
			r.t.Errorf("got %+v", done.Repairs)
		}
		r.checkHealthy()
	})

	scenario(t, "a block in two bundles and a user's snapshot is rebuilt once", func(r *rig) {
		paths := r.bundled()
		r.snapshot("/data", "mine")
		r.Remove(paths[0])
		r.yaml += "\npurge: {delay: 10h}"
		_, stop := r.daemon()
		time.Sleep(5 * time.Minute)
		stop()
		lost := []store.Block{r.File(paths[1]).Blocks[0], r.File("/data/.snapshot/mine" + strings.TrimPrefix(paths[0], "/data")).Blocks[0]}
		r.Lose(append(lost, r.File(paths[2]).Blocks[0])...)
		r.intercept(func(_ context.Context, c faulty.Call) error {
			if c.Op == "WriteReplica" {
				time.Sleep(time.Second)
			}
			return nil
		})
		if done := r.repair(); len(done.Blocks) != 3 {
			r.t.Errorf("got %+v", done.Blocks)
		}
		r.checkHealthy()
	})

	scenario(t, "a stripe beyond repair costs only its lost files, and the others get replicas", func(r *rig) {
		paths := r.bundled()
		for _, path := range paths[:5] {
			r.Lose(r.File(path).Blocks[0])
		}
		r.wantFindings(map[health.Verdict][]string{health.Unrecoverable: paths[:5], health.Degraded: paths[5:]})
		_, _ = r.node().Repair(r.t.Context(), nil, func(raidnode.Outcome) {}) // It fails for the lost ones.
		r.wantFindings(map[health.Verdict][]string{health.Unrecoverable: paths[:5]})
		r.CheckReplicas(paths[5], 3)
	})

	scenario(t, "whatif names the files on the nodes", func(r *rig) {
		paths := r.bundled()
		var stopped []store.NodeID
		for _, path := range paths[:5] {
			stopped = append(stopped, r.holderOf(path, 0))
		}
		got := r.whatif(stopped...)
		for _, h := range got.Unrecoverable {
			if r.Files[h.Path] == nil || h.LostData == 0 {
				r.t.Errorf("got %+v", h.File)
			}
		}
		if len(got.Unrecoverable) < 5 || len(r.whatif(stopped[:4]...).Unrecoverable) > 0 {
			r.t.Errorf("got %+v", got)
		}
	})

	for name, change := range map[string]func(r *rig, path string){
		"appended to": func(r *rig, path string) { r.Grow(path, 10) },
		"truncated":   func(r *rig, path string) { r.Cut(path, 100) },
	} {
		scenario(t, "a file that was "+name+" is unprotected by itself", func(r *rig) {
			paths := r.bundled()
			change(r, paths[0])
			r.checkDamage(nil, paths[:1])
			r.repair()
			r.CheckReplicas(paths[0], 3)
			r.checkBundled(paths[1:]...)
			r.checkHealthy()
		})
	}

	for name, harm := range map[string]func(r *rig, paths []string) []string{
		"its record": func(r *rig, paths []string) []string {
			r.Must(r.Delete(r.t.Context(), r.recordOf(paths[0])))
			return paths
		},
		"its parity": func(r *rig, paths []string) []string {
			r.Must(r.Delete(r.t.Context(), r.Marker(paths[0]).Parity))
			return paths
		},
		"a file while it had no guard": func(r *rig, paths []string) []string {
			r.deleteGuard()
			r.Remove(paths[0])
			r.Must(r.CreateSnapshot(r.t.Context(), "/data", "hdfsraid-guard-20000101-000000.000"))
			return paths[1:]
		},
		"five blocks to appends": func(r *rig, paths []string) []string {
			for _, path := range paths[:5] {
				r.Grow(path, 1)
			}
			return paths
		},
	} {
		scenario(t, "a bundle that has lost "+name+" is not healthy", func(r *rig) {
			paths := harm(r, r.bundled())
			r.wantFindings(map[health.Verdict][]string{health.Degraded: paths})
			if got := r.fsck().RaidedFiles; got != 10+len(paths) && name != "its parity" {
				r.t.Errorf("got %d raided files", got)
			}
			r.repair()
			for _, path := range paths {
				r.CheckReplicas(path, 3)
			}
			r.checkHealthy()
		})
	}

	scenario(t, "bundles without a guard are at risk until a repair takes one", func(r *rig) {
		r.bundled()
		r.deleteGuard()
		r.wantFindings(map[health.Verdict][]string{health.Degraded: slices.Sorted(maps.Keys(r.Files))})
		if left := r.repair().Degraded; len(left) > 0 || len(r.guards()) != 1 {
			r.t.Errorf("got %+v and the guards %v", left, r.guards())
		}
	})

	scenario(t, "a pending bundle is healthy, and counts its pinned replicas", func(r *rig) {
		paths := r.writeSmall(20)
		r.snapshot("/data", "mine")
		r.pass()
		r.Must(r.Flush())
		r.wantFindings(nil)
		r.wantTotals(20, r.UsedBytes())
		if got := r.fsck(); got.FilesByState[health.Pending] != 20 || got.PendingBytes < 2*got.RaidedBytes {
			r.t.Errorf("got %+v", got)
		}
		if d, err := r.node().Describe(r.t.Context(), paths[0]); err != nil || d.State != health.Pending {
			r.t.Errorf("got %+v, %v", d, err)
		}
	})

	scenario(t, "a check shares one look at each bundle", func(r *rig) {
		r.writeSmall(100)
		r.pass()
		r.snapshot("/data", "mine")
		calls := r.nameNodeCalls()
		for _, paths := range [][]string{nil, {"/data"}} {
			calls.Store(0)
			r.fsck(paths...)
			if calls.Load() > 350 {
				r.t.Errorf("%d calls for 100 files under %v", calls.Load(), paths)
			}
		}
	})

	scenario(t, "a scrub reads each replica once, and names the file that has rotted", func(r *rig) {
		paths := r.bundled()
		b := r.File(paths[3]).Blocks[1]
		r.Must(r.FlipBit(b, b.Replicas[0].Node, 5))
		got, err := r.node().Fixer().Scrub(r.t.Context(), blockfixer.ScrubOptions{})
		r.Must(err)
		if got.Replicas > 3*14 || len(got.BadReplicas) != 1 || got.BadReplicas[0].Path != paths[3] || len(got.Degraded) != 10 {
			r.t.Errorf("got %+v and %+v", got, got.Report)
		}
		r.repair()
		r.checkHealthy()
	})
}

func TestADaemonKeepsBundles(t *testing.T) {
	// totalsAgree waits until the catalog has what fsck counts.
	totalsAgree := func(r *rig, d *raidnode.Daemon, files int) {
		r.t.Helper()
		r.within(5*time.Minute, "the status agrees with fsck", func() bool {
			s, report := d.Status(), r.fsck()
			return s.RaidedFiles == files && report.RaidedFiles == files && s.SavedBytes == report.ReplicatedBytes-report.StoredBytes
		})
	}
	start := func(r *rig) *raidnode.Daemon {
		d, _ := r.daemon()
		time.Sleep(5 * time.Minute)
		return d
	}

	scenario(t, "bundling causes no storm, and its rounds then pass over the files", func(r *rig) {
		paths := r.writeSmall(100)
		calls := r.nameNodeCalls()
		d := start(r)
		r.checkBundled(paths...)
		r.t.Logf("%d calls to bundle 100 files", calls.Load())
		if calls.Load() > 100*100 {
			r.t.Errorf("%d calls to bundle 100 files", calls.Load())
		}
		totalsAgree(r, d, 100)
		r.Remove(paths[0])
		totalsAgree(r, d, 99)
		time.Sleep(time.Minute)
		calls.Store(0)
		before := d.Status().Rounds
		time.Sleep(3 * time.Hour)
		after := d.Status().Rounds
		if calls.Load() > 0 || after["sweep"].Completed == before["sweep"].Completed || after["walk"].Completed == before["walk"].Completed {
			r.t.Errorf("%d calls in the rounds from %+v to %+v", calls.Load(), before, after)
		}
	})

	scenario(t, "a dead node's bundles are each repaired once", func(r *rig) {
		paths := r.bundled()
		r.yaml += "\nrepair: {grace: 20s}"
		d := start(r)
		node := r.holderOf(paths[0], 0)
		r.Must(r.Stop(node))
		r.agrees(d, 15*time.Second, health.Degraded)
		r.within(time.Minute, "the file is repaired", r.readable(paths[0]))
		r.agrees(d, time.Minute, health.Healthy)
		if q := d.Status().Repair; q.Total > 2 || q.BlocksRepaired > 3 {
			r.t.Errorf("got %+v", q)
		}
	})

	for name, change := range map[string]func(r *rig, path string){
		"an append":         func(r *rig, path string) { r.Grow(path, 10) },
		"a truncate":        func(r *rig, path string) { r.Cut(path, 100) },
		"an owner's setrep": func(r *rig, path string) { r.setrep(path, 3) },
	} {
		scenario(t, name+" restores only that file", func(r *rig) {
			paths := r.bundled()
			d := start(r)
			change(r, paths[0])
			r.within(10*time.Second, "it has its replicas", r.replicated(paths[0]))
			r.agrees(d, 10*time.Minute, health.Healthy)
			r.checkBundled(paths[1:]...)
			totalsAgree(r, d, 19)
		})
	}

	for name, target := range map[string]func(r *rig, path string) string{
		"record": (*rig).recordOf,
		"parity": func(r *rig, path string) string { return r.Marker(path).Parity },
	} {
		scenario(t, "the files of a deleted "+name+" get their replicas, and the bundle goes", func(r *rig) {
			paths := r.bundled()
			r.yaml += "\npurge: {delay: 0s}\nbundles: {roll_interval: 1h}"
			d := start(r)
			r.Must(r.Delete(r.t.Context(), target(r, paths[0])))
			r.within(10*time.Second, "they have their replicas", func() bool { return r.replicated(paths[0])() && r.replicated(paths[9])() })
			totalsAgree(r, d, 10)
			time.Sleep(3 * time.Hour)
			totalsAgree(r, d, 20)
			r.checkParityFiles(2)
		})
	}

	scenario(t, "so do they if the whole of parity_root is deleted", func(r *rig) {
		paths := r.bundled()
		start(r)
		r.Must(r.Delete(r.t.Context(), "/raid"))
		r.within(time.Minute, "they have their replicas", func() bool { return r.replicated(paths[0])() && r.replicated(paths[9])() })
	})

	scenario(t, "parity that a bundle has replaced leaves the catalog", func(r *rig) {
		r.writeSmall(20)
		r.policy("code: auto, min_blocks: 2")
		r.pass()
		r.policy("code: auto, bundle: true")
		r.yaml += "\npurge: {delay: 20m}"
		d := start(r)
		totalsAgree(r, d, 20)
		time.Sleep(3 * time.Hour)
		r.checkParityFiles(2)
		totalsAgree(r, d, 20)
	})

	scenario(t, "a quick check lists what a whole one does", func(r *rig) {
		paths := r.bundled()
		d := start(r)
		r.brake(controls.Repair, true)
		r.Remove(paths[1])
		r.Lose(r.File(paths[0]).Blocks[0])
		time.Sleep(time.Minute)
		quick, err := d.ByHand().CheckDamage(r.t.Context())
		r.Must(err)
		if got := damageIn(quick); !quick.Partial || len(got) != 9 || !slices.Equal(got, damageIn(r.fsck())) {
			r.t.Errorf("got %v from %+v", got, quick)
		}
		r.agrees(d, time.Second, health.Degraded)
	})

	scenario(t, "the scrubber mends rot", func(r *rig) {
		paths := r.bundled()
		r.yaml += "\nscrub: {period: 2h}"
		d := start(r)
		b := r.File(paths[3]).Blocks[1]
		r.Must(r.FlipBit(b, b.Replicas[0].Node, 5))
		time.Sleep(2 * time.Hour)
		if s := d.Status(); s.Scrub.BadReplicas != 1 || s.Repair.BlocksRepaired != 1 {
			r.t.Errorf("got %+v and %+v", s.Scrub, s.Repair)
		}
		r.checkHealthy()
	})

	scenario(t, "a pending bundle is finished once its pin has gone", func(r *rig) {
		paths := r.writeSmall(20)
		r.snapshot("/data", "mine")
		d := start(r)
		r.agrees(d, time.Minute, health.Healthy)
		r.deleteSnapshot("/data", "mine")
		r.within(3*time.Minute, "the bundles are raided", func() bool { return r.fsck().FilesByState["raided"] == 20 })
		r.checkBundled(paths...)
		r.agrees(d, time.Minute, health.Healthy)
	})

	scenario(t, "a broken bundle that is poorly spread brings the roll forward", func(r *rig) {
		paths := r.bundled()
		d := start(r)
		r.setrep(paths[0], 3)
		time.Sleep(time.Minute)
		was, to := r.Marker(paths[1]).Bundle, r.File(paths[1]).Blocks[0].Replicas[0].Target()
		for _, path := range paths[2:5] {
			b := r.File(path).Blocks[0]
			r.Must(r.MoveReplica(r.t.Context(), b, store.Move{From: b.Replicas[0].Node, Via: b.Replicas[0].Node, To: to}))
		}
		r.within(30*time.Minute, "its files are bundled anew", func() bool { return r.Marker(paths[1]).Bundle != was })
		r.agrees(d, 10*time.Minute, health.Healthy)
	})
}

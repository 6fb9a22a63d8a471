package raidnode_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// A costlyLog takes its time over each page with news, as a NameNode does over a long segment.
type costlyLog struct {
	store.Cluster
	cost, spent, reads atomic.Int64
}

func (c *costlyLog) Edits(ctx context.Context, after int64) (store.Edits, error) {
	c.reads.Add(1)
	edits, err := c.Cluster.Edits(ctx, after)
	if err != nil || edits.Last == after {
		return edits, err
	}
	cost := c.cost.Load()
	c.spent.Add(cost)
	return edits, wait.For(ctx, time.Duration(cost))
}

// edit makes a number of harmless edits in each second, for a time.
func (r *rig) edit(perSecond int, length time.Duration) {
	for range length / time.Second {
		for range perSecond / 2 {
			r.Must(r.Rename(r.t.Context(), "/busy/a", "/busy/b"))
			r.Must(r.Rename(r.t.Context(), "/busy/b", "/busy/a"))
		}
		time.Sleep(time.Second)
	}
}

func doubts(d *raidnode.Daemon, words string) bool {
	h := d.Status().Health
	return h.Verdict != health.Healthy && slices.ContainsFunc(h.Doubts, func(s string) bool { return strings.Contains(s, words) })
}

func TestEditsArePacedByTheirCost(t *testing.T) {
	costing := func(name string, cost time.Duration, body func(*rig, *raidnode.Daemon, *costlyLog)) {
		scenario(t, name, func(r *rig) {
			log := &costlyLog{Cluster: r.Cluster}
			r.via = log
			r.policy("min_age: 24h")
			r.Write("/data/a", 10)
			r.raid("rs", "/data/a")
			r.Must(r.Mkdir(r.t.Context(), "/busy/a"))
			d, _ := r.daemon()
			log.reads.Store(0)
			log.cost.Store(int64(cost))
			body(r, d, log)
		})
	}
	healthy := func(d *raidnode.Daemon) func() bool {
		return func() bool { return d.Status().Health.Verdict == health.Healthy }
	}
	costing("a cheap log is read five times a second", 10*time.Millisecond, func(r *rig, d *raidnode.Daemon, log *costlyLog) {
		r.edit(10, time.Minute)
		if reads, lag := log.reads.Load(), d.Status().EditLagSeconds; reads < 280 || reads > 301 || lag > 0.25 {
			r.t.Errorf("%d reads in a minute, and a lag of %v s", reads, lag)
		}
	})
	costing("a costly one gets a fifth of a handler", 500*time.Millisecond, func(r *rig, d *raidnode.Daemon, log *costlyLog) {
		r.edit(10, 100*time.Second)
		if spent, s := time.Duration(log.spent.Load()), d.Status(); spent > 21*time.Second || s.EditLagSeconds > 3 || !healthy(d)() {
			r.t.Errorf("reads took %v of 100 s, with a lag of %v s and doubts %q", spent, s.EditLagSeconds, s.Health.Doubts)
		}
	})
	costing("one stall is doubted while it lasts, and costs no rest", 15*time.Second, func(r *rig, d *raidnode.Daemon, log *costlyLog) {
		r.edit(2, 12*time.Second)
		if lag := d.Status().EditLagSeconds; lag < 11 || !doubts(d, "late") {
			r.t.Errorf("a lag of %v s, and the verdict is %+v", lag, d.Status().Health)
		}
		log.cost.Store(0)
		r.within(4*time.Second, "catching up", healthy(d))
	})
	costing("a quick check does not wait out a rest", 3*time.Second, func(r *rig, d *raidnode.Daemon, _ *costlyLog) {
		r.edit(2, 8*time.Second)
		if report, err := d.ByHand().CheckDamage(r.t.Context()); err != nil || !report.Partial {
			r.t.Errorf("it checked every file: %v", err)
		}
	})
	costing("one that outruns us gives way to scans", time.Second, func(r *rig, d *raidnode.Daemon, log *costlyLog) {
		r.edit(100, 70*time.Second)
		if s := d.Status(); !strings.Contains(s.EditsError, "faster") || !doubts(d, "edit stream") {
			r.t.Errorf("the error is %q, and the doubts are %q", s.EditsError, s.Health.Doubts)
		}
		r.Cut("/data/a", 100) // Among the edits that are skipped.
		r.edit(100, 15*time.Second)
		if !r.replicated("/data/a")() || d.Status().EditGaps != 1 {
			r.t.Errorf("no scan has found the change, after %d gaps", d.Status().EditGaps)
		}
		log.spent.Store(0)
		r.edit(100, 10*time.Minute)
		if spent, gaps := time.Duration(log.spent.Load()), d.Status().EditGaps; spent > 3*time.Minute || gaps > 5 {
			r.t.Errorf("in ten minutes, reads took %v, and there were %d gaps", spent, gaps)
		}
		r.within(10*time.Minute, "recovering", healthy(d))
	})
}

func TestLostFilesHideNoNewLoss(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.Write("/data/a", 10)
		d, _ := r.daemon()
		for i := range 1100 {
			path := fmt.Sprint("/ancient/", i)
			r.Must(r.Put(path, strings.NewReader("lost"), local.PutOptions{Replication: 1}))
			b := r.File(path).Blocks[0]
			r.Must(r.ReportCorrupt(r.t.Context(), b, b.Replicas[0].Node))
		}
		time.Sleep(30 * time.Second)
		b := r.File("/data/a").Blocks[0]
		r.Must(r.ReportCorrupt(r.t.Context(), b, b.Replicas[0].Node))
		r.within(10*time.Second, "repair", func() bool { return d.Status().Repair.BlocksRepaired > 0 })
	})
}

// A rolledBack NameNode knows every block again, while back is set.
type rolledBack struct {
	store.Cluster
	back atomic.Bool
}

func (c *rolledBack) BlockExists(ctx context.Context, pool string, id uint64) (bool, error) {
	exists, err := c.Cluster.BlockExists(ctx, pool, id)
	return exists || c.back.Load(), err
}

func TestBlocksAreSeldomAskedAfter(t *testing.T) {
	const blocks = 20
	counting := func(name string, body func(r *rig, asked *atomic.Int64)) {
		scenario(t, name, func(r *rig) {
			var asked atomic.Int64
			r.failing(func(c faulty.Call) bool { return c.Op == "BlockExists" && asked.Add(1) < 0 })
			r.Write("/data/a", blocks)
			body(r, &asked)
		})
	}
	counting("a deleted file's first, once and again just before the purge", func(r *rig, asked *atomic.Int64) {
		r.daemon()
		r.Remove("/data/a")
		time.Sleep(3 * time.Hour)
		r.checkParityFiles(0)
		if got := asked.Load(); got != 2 {
			r.t.Errorf("asked %d times", got)
		}
	})
	counting("a file's that were joined to another, and then partly cut off", func(r *rig, asked *atomic.Int64) {
		r.pass()
		r.WriteWith("/data/b", world.BlockSize, local.PutOptions{Replication: 1, Modified: time.Now()})
		kept := r.Marker("/data/a").Parity
		r.join("/data/b", "/data/a")
		r.Cut("/data/b", 2*world.BlockSize)
		r.Relocate("/data/b", "/elsewhere/b")
		r.purge()
		if _, err := r.Stat(r.t.Context(), kept); err != nil {
			r.t.Errorf("the parity of the one block that is left: %v", err)
		}
		if got := asked.Load(); got > 6 {
			r.t.Errorf("asked %d times", got)
		}
	})
	counting("a snapshot's, one for each look", func(r *rig, asked *atomic.Int64) {
		r.pass()
		r.snapshot("/data", "s")
		r.Remove("/data/a")
		r.fsck()
		if got := asked.Load(); got > 2 {
			r.t.Errorf("asked %d times", got)
		}
	})
	scenario(t, "no purge relies on an old answer", func(r *rig) {
		namenode := &rolledBack{Cluster: r.Cluster}
		r.via = namenode
		r.Write("/data/a", blocks)
		r.daemon()
		r.Remove("/data/a")
		time.Sleep(30 * time.Minute)
		namenode.back.Store(true)
		time.Sleep(2 * time.Hour)
		r.checkParityFiles(1)
	})
}

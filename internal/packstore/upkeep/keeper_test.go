package upkeep

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/ltpack"
)

// A rig is a Keeper of one pack. Its fields are changed only while the Keeper is idle.
type rig struct {
	*Keeper
	*local.Cluster
	t         *testing.T
	pack      string
	cfg       *config.Config
	fault     func(faulty.Call) error
	paused    bool
	notBefore time.Time
}

func keep(t *testing.T, yaml string, body func(*rig)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, fault: func(faulty.Call) error { return nil }}
		var err error
		r.Cluster, err = local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}})
		r.must(err)
		r.pack, err = ltpack.Put(t.Context(), r.Cluster, "/v", 4000)
		r.must(err)
		r.configure(yaml)
		via := faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error { return r.fault(c) }})
		s := schedule.New()
		roster := NewRoster(via, func() *config.Config { return r.cfg })
		r.Keeper = NewKeeper(s, roster, Hooks{
			Volumes:   func() Volumes { return Volumes{via, r.cfg, roster, slog.New(slog.DiscardHandler)} },
			NotBefore: func() (check, repair time.Time) { return time.Time{}, r.notBefore },
			Paused:    func(context.Context) bool { return r.paused },
		})
		if !r.Status().Unchecked {
			t.Error("the packs pass for checked before the first check")
		}
		defer s.Start(t.Context())()
		r.after(time.Second, health.Healthy)
		body(r)
	})
}

func (r *rig) configure(yaml string) {
	var err error
	r.cfg, err = config.Parse("c", []byte("policies: []\nvolumes: [{name: v, path: /v}]\n"+yaml))
	r.must(err)
}

func (r *rig) must(err error) {
	r.t.Helper()
	if err != nil {
		r.t.Fatal(err)
	}
}

// after lets time pass, and checks the verdict on the pack.
func (r *rig) after(d time.Duration, want health.Verdict) Status {
	r.t.Helper()
	time.Sleep(d)
	synctest.Wait()
	s, got := r.Status(), health.Healthy
	for _, h := range s.Unwell {
		got = health.Worst(got, h.Verdict)
	}
	if got != want || s.Unchecked {
		r.t.Fatalf("the pack is %s, want %s: %+v", got, want, s)
	}
	return s
}

func (r *rig) shards() (shards []store.Block) {
	for f, err := range r.List(r.t.Context(), path.Dir(r.pack), "") {
		r.must(err)
		shards = append(shards, f.Blocks[0])
	}
	return shards
}

func (r *rig) reportAllCorrupt() {
	for _, b := range r.shards() {
		if len(b.Replicas) > 0 {
			r.must(r.ReportCorrupt(r.t.Context(), b, b.Replicas[0].Node))
		}
	}
	r.Recheck()
}

func (r *rig) racks(names ...string) (nodes []store.NodeID) {
	for _, name := range names {
		nodes = append(nodes, r.NodesInRack(name)...)
	}
	return nodes
}

const noScrub = "scrub: {period: 0s}\n"

func TestRepairWaitsForTheGraceTheBrakeAndTheNameNode(t *testing.T) {
	keep(t, noScrub, func(r *rig) {
		grace := r.cfg.Repair.Grace
		r.must(r.Kill(r.racks("/rack1")...))
		r.Recheck()
		r.after(grace-time.Second, health.Degraded)
		r.after(2*time.Second, health.Healthy)

		r.paused = true
		r.must(r.Kill(r.racks("/rack2")...))
		r.Recheck()
		r.after(2*grace, health.Degraded)
		r.paused, r.notBefore = false, time.Now().Add(time.Hour)
		r.Recheck()
		r.after(time.Hour-time.Second, health.Degraded)
		r.after(2*time.Second, health.Healthy)
	})
}

func TestNothingIsWrittenForNodesThatComeBackInTheGrace(t *testing.T) {
	keep(t, noScrub, func(r *rig) {
		r.fault = func(c faulty.Call) error {
			if c.Mutates {
				t.Errorf("%s %s", c.Op, c.Path)
			}
			return nil
		}
		r.must(r.Kill(r.racks("/rack1")...))
		r.Recheck()
		r.after(r.cfg.Repair.Grace-time.Second, health.Degraded)
		r.must(r.Restart(r.racks("/rack1")...))
		r.after(2*time.Second, health.Healthy)
	})
}

func TestALostPackIsNotReadAtEveryCheck(t *testing.T) {
	keep(t, noScrub+"repair: {grace: 0s}", func(r *rig) {
		var reads atomic.Int32
		r.fault = func(c faulty.Call) error {
			if c.Op == "ReadReplica" {
				reads.Add(1)
			}
			return nil
		}
		r.must(r.Kill(r.racks("/rack0", "/rack2", "/rack3")...))
		r.reportAllCorrupt()
		for i, pause := range []time.Duration{time.Second, retry, retry, lostRetry} {
			r.after(pause, health.Unrecoverable)
			if read := reads.Swap(0) > 0; read == (pause == retry) {
				t.Errorf("in spell %d, read is %v", i, read)
			}
		}
		r.must(r.Restart(r.racks("/rack0", "/rack2", "/rack3")...))
		r.after(retry, health.Healthy)
	})
}

func TestAFailedWriteDoesNotMakeARottenPackLost(t *testing.T) {
	keep(t, noScrub+"repair: {grace: 0s}", func(r *rig) {
		r.fault = func(c faulty.Call) error {
			if c.Op == "Create" {
				return os.ErrPermission
			}
			return nil
		}
		r.reportAllCorrupt()
		r.after(time.Second, health.Degraded)
		r.paused = true // So the next check has only the listing, by which the pack is lost.
		if s := r.after(retry, health.Degraded); len(s.Failures) != 1 {
			t.Errorf("%+v", s)
		}
		r.paused, r.fault = false, func(faulty.Call) error { return nil }
		if s := r.after(retry, health.Healthy); len(s.Failures) > 0 {
			t.Errorf("%+v", s)
		}
	})
}

func TestTheScrubMendsOrListsWhatOnlyReadingFinds(t *testing.T) {
	keep(t, "scrub: {period: 8h}", func(r *rig) {
		failing := r.racks("/rack0")
		r.fault = func(c faulty.Call) error {
			if c.Op == "ReadReplica" && slices.Contains(failing, c.Node) {
				return errors.New("the disk fails")
			}
			return nil
		}
		if s := r.after(3*time.Hour, health.Healthy); s.Scrubbed.Packs != 1 {
			t.Errorf("before half the period: %+v", s)
		}
		r.after(2*time.Hour, health.Healthy)
		for _, b := range r.shards() {
			if slices.ContainsFunc(failing, b.On) {
				t.Errorf("%v was not replaced", b)
			}
		}
		failing = r.racks("/rack1", "/rack2", "/rack3")
		r.after(5*time.Hour, health.Unrecoverable)
		lost := failing
		failing = nil
		r.after(time.Hour, health.Healthy)

		failing = lost
		r.after(5*time.Hour, health.Unrecoverable)
		r.configure(noScrub) // No round would come to clear the finding.
		r.Recheck()
		r.after(time.Second, health.Healthy)
	})
}

func TestAVolumeThatCannotBeListedIsAFailure(t *testing.T) {
	keep(t, noScrub, func(r *rig) {
		r.fault = func(faulty.Call) error { return os.ErrPermission }
		r.Recheck()
		if s := r.after(time.Second, health.Healthy); len(s.Failures) != 1 || s.Failures[0].Path != "/v" {
			t.Errorf("%+v", s)
		}
		r.fault = func(faulty.Call) error { return nil }
		if s := r.after(retry, health.Healthy); len(s.Failures) > 0 {
			t.Errorf("%+v", s)
		}
	})
}

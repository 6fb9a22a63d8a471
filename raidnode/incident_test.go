package raidnode_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

func TestRepairProgressIsOfThePresentIncident(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.yaml = "repair: {workers: 1}"
		for i := range 6 {
			r.Write(fmt.Sprint("/data/", i), 6)
		}
		var refuse atomic.Bool
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			if c.Op != "WriteReplica" {
				return nil
			}
			time.Sleep(3 * time.Second)
			if refuse.Load() {
				return errors.New("the disk is full")
			}
			return nil
		}})
		d, _ := r.daemon()
		await := func(what string, is func(blockfixer.QueueStatus) bool) (q blockfixer.QueueStatus) {
			r.within(10*time.Minute, what, func() bool {
				q = d.Status().Repair
				return is(q)
			})
			return q
		}
		lose := func(file, blocks int) { r.Lose(r.File(fmt.Sprint("/data/", file)).Blocks[:blocks]...) }

		lose(0, 1)
		if q := await("the first incident", func(q blockfixer.QueueStatus) bool { return q.Done == 1 }); q.IncidentDone+q.IncidentLeft != 0 {
			r.t.Errorf("once it is over: %+v", q)
		}

		// With the brake on, the file stays queued, as it would behind others.
		r.Must(r.controls().Pause(r.t.Context(), controls.Repair))
		time.Sleep(10 * time.Second)
		lose(1, 5)
		if q := await("the lost file", func(q blockfixer.QueueStatus) bool { return q.Queued == 1 }); q.IncidentLeft != 0 || q.SecondsLeft != -1 {
			r.t.Errorf("with only what cannot be rebuilt: %+v", q)
		}
		for file := 2; file < 5; file++ {
			lose(file, 1)
		}
		if q := await("the second incident", func(q blockfixer.QueueStatus) bool { return q.Queued == 4 }); q.IncidentLeft != 3 || q.IncidentDone != 0 || q.SecondsLeft < 1 {
			r.t.Errorf("at its start: %+v", q)
		}
		r.Must(r.controls().Resume(r.t.Context(), controls.Repair))
		await("its middle", func(q blockfixer.QueueStatus) bool { return q.IncidentDone > 0 && q.IncidentDone+q.IncidentLeft == 3 })
		if q := await("its end", func(q blockfixer.QueueStatus) bool { return q.Done == 4 }); q.IncidentDone+q.IncidentLeft != 0 {
			r.t.Errorf("the lost file keeps it open: %+v", q)
		}

		refuse.Store(true)
		lose(5, 1)
		retrying := func(q blockfixer.QueueStatus) bool { return len(q.Failures) == 1 && q.Running > 0 && q.BytesLeft > 0 }
		if q := await("a second try", retrying); q.IncidentLeft != 0 || q.SecondsLeft != -1 {
			r.t.Errorf("a repair that has failed before: %+v", q)
		}
	})
}

func TestAFileWhoseRepairStartsAgainCountsOnce(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.Write("/data/a", 20)
		r.yaml = "repair: {grace: 20s}"
		r.intercept(func(ctx context.Context, c faulty.Call) error {
			if c.Op == "WriteReplica" {
				return wait.For(ctx, time.Minute)
			}
			return nil
		})
		d, _ := r.daemon()
		blocks := r.File("/data/a").Blocks
		returns := blocks[0].Replicas[0].Node
		r.Must(r.Stop(returns, blocks[1].Replicas[0].Node))
		r.within(time.Minute, "the repair's start", func() bool { return d.Status().Repair.Running == 1 })
		time.Sleep(10 * time.Second)
		r.Must(r.Restart(returns))
		r.within(5*time.Minute, "its end", r.readable("/data/a"))
		time.Sleep(time.Minute)
		if q := d.Status().Repair; q.Done != 1 || q.Total != 1 || q.FilesRepaired != 1 {
			r.t.Errorf("got %+v", q)
		}
	})
}

func TestSafeModeIsNoErrorOfEachFile(t *testing.T) {
	scenario(t, "", func(r *rig) {
		var log bytes.Buffer
		r.log = slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelError}))
		r.Write("/data/a", 10)
		_, stop := r.daemon()
		r.setrep("/data/a", 3)
		r.SetSafeMode(true)
		time.Sleep(5 * time.Minute)
		r.SetSafeMode(false)
		r.within(time.Minute, "the work that was put off", r.is("/data/a", parity.Unraided))
		stop()
		if log.Len() > 0 {
			r.t.Errorf("the daemon logged:\n%s", &log)
		}
	})
}

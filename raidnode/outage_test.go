package raidnode_test

import (
	"context"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func TestRepairBeginsSoonOnALargeCluster(t *testing.T) {
	t.Parallel()
	scenario(t, "", func(r *rig) {
		r.yaml = "placement: {settle: 0s}\nrepair: {grace: 0s}\nscrub: {period: 0s}"
		r.Write("/data/a", 10)
		r.raid("rs", "/data/a")
		o := r.NewOutage()
		r.via = o
		l := r.lead()
		time.Sleep(10 * time.Second)

		o.Reports.Store(0)
		o.Pings.Store(0)
		time.Sleep(12 * time.Second)
		if reports, pings := o.Reports.Load(), o.Pings.Load(); reports > 4 || pings > 0 {
			r.t.Errorf("in four heartbeats, an idle daemon asked for %d reports and made %d connections", reports, pings)
		}

		// A dead node is noticed latest if it dies just after a look, and a silent one if it is not quite late at one.
		for i, c := range []struct {
			how                    world.Failure
			after, soonest, latest time.Duration
		}{
			{world.DeclaredDead, time.Millisecond, 0, 3 * time.Second},
			{world.Stopped, 1100 * time.Millisecond, survey.Overdue, survey.Overdue + time.Second},
			{world.CutOff, 1100 * time.Millisecond, survey.Overdue, survey.Overdue + time.Second},
		} {
			took, err := o.UntilRebuilt(r.t.Context(), r.File("/data/a").Blocks[i].Replicas[0].Node, c.how, c.after)
			if err != nil || took < c.soonest || took > c.latest {
				r.t.Errorf("a node that is %s: its block was rebuilt after %v, want %v to %v; %v", c.how, took, c.soonest, c.latest, err)
			}
		}
		l.stop()
	}, world.LargeCluster()...)
}

func TestTheDaemonTellsReadersWhichNodesAreAway(t *testing.T) {
	t.Parallel()
	scenario(t, "", func(r *rig) {
		r.Write("/data/a", 10)
		r.raid("rs", "/data/a")
		d := raidnode.NewDaemon(r.node())
		readers := raidnode.NewReaders(r.Config(""))
		d.Inform(readers)
		ctx, cancel := context.WithCancel(r.t.Context())
		var running sync.WaitGroup
		running.Go(func() { _ = d.Run(ctx) })
		node := r.File("/data/a").Blocks[0].Replicas[0].Node
		check := func(when string, want int64) {
			var calls atomic.Int64
			cluster := faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
				if c.Node == node {
					calls.Add(1)
				}
				return nil
			}})
			f, err := reader.Open(r.t.Context(), survey.New(cluster, "/raid", nil), "/data/a", reader.Options{Failures: readers.Failures})
			r.Must(err)
			defer f.Close()
			if _, err := f.ReadAt(make([]byte, 1), 0); err != nil || calls.Load() != want {
				r.t.Errorf("%s, a read called the node %d times, want %d; %v", when, calls.Load(), want, err)
			}
		}
		r.Must(r.Stop(node))
		time.Sleep(9 * time.Second)
		check("while it is away", 0)
		r.Must(r.Restart(node))
		time.Sleep(3 * time.Second)
		check("when it is back", 1)
		r.Must(r.Stop(node))
		time.Sleep(9 * time.Second)
		cancel()
		running.Wait()
		r.Must(r.Restart(node))
		check("when nobody watches any more", 1)
	})
}

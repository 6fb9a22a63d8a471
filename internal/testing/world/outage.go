package world

import (
	"context"
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

// A Failure is a way for a node to go.
type Failure string

// The NameNode goes on listing the node's replicas, but for the first.
const (
	DeclaredDead Failure = "declared dead"
	Stopped      Failure = "stopped" // It refuses connections at once.
	CutOff       Failure = "cut off" // Connections to it get no answer.
)

// LargeCluster is the racks of 5,000 nodes.
func LargeCluster() []int { return slices.Repeat([]int{20}, 250) }

// An Outage times a daemon's answer to the loss of a node. The daemon must use it as its cluster.
type Outage struct {
	store.Cluster
	Reports, Pings atomic.Int64 // Calls for the list of nodes, and connections to test one.

	world            *World
	glanced, rebuilt wait.Signal
	cutOff           sync.Map // Of nodes' ids.
}

// NewOutage keeps the NameNode's list of corrupt files from the daemon, so only its watch on the nodes tells of a loss.
func (w *World) NewOutage() *Outage {
	o := &Outage{world: w, glanced: wait.NewSignal(), rebuilt: wait.NewSignal()}
	o.Cluster = faulty.Wrap(w.Cluster, faulty.Hooks{Before: o.before, After: o.after})
	return o
}

func (o *Outage) before(ctx context.Context, c faulty.Call) error {
	switch c.Op {
	case "CorruptFiles":
		return errors.ErrUnsupported
	case "Nodes":
		o.Reports.Add(1)
	case "Ping":
		o.Pings.Add(1)
	}
	if _, cut := o.cutOff.Load(c.Node); cut {
		return errors.Join(wait.For(ctx, 20*time.Second), os.ErrDeadlineExceeded)
	}
	return nil
}

func (o *Outage) after(_ context.Context, c faulty.Call) error {
	switch c.Op {
	case "RollingUpgrade": // The watcher asks that right after it has listed the nodes.
		o.glanced.Raise()
	case "Commit":
		o.rebuilt.Raise()
	}
	return nil
}

// UntilRebuilt fails a node some time after the daemon's next look at the nodes, and returns the time
// from then until a rebuilt block is complete. It gives up after a minute.
func (o *Outage) UntilRebuilt(ctx context.Context, node store.NodeID, how Failure, after time.Duration) (time.Duration, error) {
	// The first wait only forgets an earlier look.
	err := errors.Join(o.glanced.Wait(ctx, 0), o.glanced.Wait(ctx, time.Minute), wait.For(ctx, after), o.rebuilt.Wait(ctx, 0))
	fail := o.world.Stop
	switch how {
	case DeclaredDead:
		fail = o.world.Kill
	case CutOff:
		o.cutOff.Store(node, true)
	}
	began := time.Now()
	err = errors.Join(err, fail(node), o.rebuilt.Wait(ctx, time.Minute))
	return time.Since(began), err
}

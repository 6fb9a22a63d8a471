package standin

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A stock reader gives up 9 s after its node has failed it, so these are shorter than repair's.
const (
	lookInterval  = time.Second
	reportPerNode = 2 * time.Millisecond // A report on thousands of nodes is not cheap.
	lateAfter     = 4 * time.Second      // A heartbeat is due every 3 s.
	staleAfter    = 30 * time.Second     // Then a node is away even if it takes connections.
	pingTime      = time.Second
	pingsAtOnce   = 64
	// suspectFor outlasts a shutdown in which a node drops its connections before it closes its ports.
	suspectFor = 3 * time.Second
)

// A wired cluster can tell at once when a node's process ends.
type wired interface {
	AwaitHangUp(ctx context.Context, node store.NodeID) error
}

// A nodeWatch finds out which nodes are away. One is, if it gives cause for doubt and then takes no connection.
type nodeWatch struct {
	keeper *Keeper
	wake   wait.Signal
	latest atomic.Pointer[absence]
	hungUp sync.Map // From a node's id to when it last did.

	// Only run touches these.
	all      []store.Node
	stops    controls.Stops
	reported time.Time
	wires    map[store.NodeID]context.CancelFunc
}

func newNodeWatch(k *Keeper) *nodeWatch {
	return &nodeWatch{keeper: k, wake: wait.NewSignal(), wires: map[store.NodeID]context.CancelFunc{}}
}

// absence is nil until the NameNode has answered.
func (w *nodeWatch) absence() *absence { return w.latest.Load() }

func (w *nodeWatch) run(ctx context.Context) {
	var wires sync.WaitGroup
	defer wires.Wait()
	for pause := time.Duration(0); w.wake.Wait(ctx, pause) == nil; pause = lookInterval {
		w.takeReport(ctx)
		if w.reported.IsZero() {
			continue
		}
		w.rewire(ctx, &wires)
		now := w.judge(ctx)
		if was := w.latest.Swap(now); was == nil || !maps.Equal(was.nodes, now.nodes) {
			w.keeper.wake.Raise()
		}
	}
}

// takeReport keeps the last one if the NameNode does not answer. The stand-in's status tells of that.
func (w *nodeWatch) takeReport(ctx context.Context) {
	asked := time.Now()
	if asked.Sub(w.reported) < max(lookInterval, time.Duration(len(w.all))*reportPerNode) {
		return
	}
	all, err := w.keeper.Survey.Cluster.Nodes(store.WithoutVolumes(ctx))
	if err != nil {
		return
	}
	w.all, w.reported = all, asked
	if _, stops, err := w.keeper.controls.InForce(ctx); err == nil {
		w.stops = stops
	}
}

func (w *nodeWatch) judge(ctx context.Context) *absence {
	was, gone := w.absence(), make([]bool, len(w.all))
	var pings errgroup.Group
	pings.SetLimit(pingsAtOnce)
	for i, n := range w.all {
		at, broke := w.hungUp.Load(n.ID)
		gone[i] = n.Down || n.Silence > staleAfter
		doubted := n.Silence > lateAfter || broke && time.Since(at.(time.Time)) < suspectFor || was != nil && was.nodes[n.ID] == away
		if gone[i] || !doubted {
			continue
		}
		pings.Go(func() error {
			gone[i] = !w.answers(ctx, n.ID)
			return nil
		})
	}
	_ = pings.Wait() // None fails.
	nodes := map[store.NodeID]whereabouts{}
	for id := range w.stops {
		nodes[id] = stopping
	}
	for i, n := range w.all {
		if gone[i] {
			nodes[n.ID] = away
		}
		if gone[i] || was != nil && was.nodes[n.ID] == away {
			w.keeper.Failures.SetAway(n.ID, gone[i])
		}
	}
	return newAbsence(nodes, len(w.stops))
}

func (w *nodeWatch) answers(ctx context.Context, node store.NodeID) bool {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	answer := make(chan error, 1)
	go func() { answer <- w.keeper.Survey.Cluster.Ping(ctx, node) }()
	err, answered := wait.Receive(ctx, answer, pingTime)
	return answered && err == nil
}

// rewire keeps one idle connection to each node that is not dead.
func (w *nodeWatch) rewire(ctx context.Context, wires *sync.WaitGroup) {
	cluster, can := w.keeper.Survey.Cluster.(wired)
	if !can {
		return
	}
	left := maps.Clone(w.wires)
	for _, n := range slices.DeleteFunc(slices.Clone(w.all), func(n store.Node) bool { return n.Down }) {
		delete(left, n.ID)
		if w.wires[n.ID] == nil {
			ctx, cancel := context.WithCancel(ctx)
			w.wires[n.ID] = cancel
			wires.Go(func() { w.wire(ctx, cluster, n.ID) })
		}
	}
	for id, cancel := range left {
		cancel()
		delete(w.wires, id)
		w.hungUp.Delete(id)
	}
}

// wire takes a node that it cannot reach for no sign, since a firewall may be all that is in the way.
func (w *nodeWatch) wire(ctx context.Context, cluster wired, node store.NodeID) {
	for pause := time.Duration(0); wait.For(ctx, pause) == nil; pause = lookInterval {
		if cluster.AwaitHangUp(ctx, node) == nil {
			w.hungUp.Store(node, time.Now())
			w.wake.Raise()
		}
	}
}

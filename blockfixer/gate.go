package blockfixer

import (
	"context"
	"slices"
	"sort"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A gate admits stripes to be decoded: the lowest margin first, so many at once, and so many
// for each node.
type gate struct {
	mu               sync.Mutex
	workers, perNode int
	running          int
	load             map[store.NodeID]int
	waiting          []*ticket // By margin, then by arrival.
}

type ticket struct {
	margin   int
	nodes    []store.NodeID
	admitted chan struct{}
}

func (g *gate) setLimits(workers, perNode int) {
	g.update(func() { g.workers, g.perNode = workers, perNode })
}

func (g *gate) width() int {
	g.mu.Lock()
	defer g.mu.Unlock()
	return g.workers
}

// do runs work, which uses each of the nodes, when its turn comes.
func (g *gate) do(ctx context.Context, margin int, nodes []store.NodeID, work func() error) error {
	t := &ticket{margin, slices.Compact(slices.Sorted(slices.Values(nodes))), make(chan struct{})}
	g.update(func() {
		at := sort.Search(len(g.waiting), func(i int) bool { return g.waiting[i].margin > margin })
		g.waiting = slices.Insert(g.waiting, at, t)
	})
	defer g.update(func() {
		if at := slices.Index(g.waiting, t); at >= 0 {
			g.waiting = slices.Delete(g.waiting, at, at+1)
		} else {
			g.count(t, -1)
		}
	})
	select {
	case <-t.admitted:
		return work()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (g *gate) count(t *ticket, change int) {
	g.running += change
	for _, node := range t.nodes {
		g.load[node] += change
	}
}

// update makes a change and admits whoever can now go. One that waits for a busy node keeps its
// place on all its nodes, or less urgent stripes could take turns at them for ever.
func (g *gate) update(change func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.load == nil {
		g.load = map[store.NodeID]int{}
	}
	change()
	reserved := map[store.NodeID]int{}
	g.waiting = slices.DeleteFunc(g.waiting, func(t *ticket) bool {
		if g.running >= g.workers {
			return false
		}
		if slices.ContainsFunc(t.nodes, func(n store.NodeID) bool { return g.load[n]+reserved[n] >= g.perNode }) {
			for _, node := range t.nodes {
				reserved[node]++
			}
			return false
		}
		g.count(t, 1)
		close(t.admitted)
		return true
	})
}

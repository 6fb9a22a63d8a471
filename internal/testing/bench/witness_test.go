package bench

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A witness follows a conversion from the calls that it makes, and adds none. When a file is thinned,
// it predicts each survivor by itself: the replica on the emptiest volume of the last report.
type witness struct {
	store.Cluster

	mu        sync.Mutex
	free      map[string]int64 // By volume.
	racks     map[store.NodeID]string
	listed    map[uint64][]store.Block // By inode.
	givenUp   map[uint64]store.NodeID  // By block: the source of its last move, which may still be listed.
	predicted map[uint64]store.NodeID  // By block, until its survivor is seen.
	thinned   map[uint64]bool          // By block.

	lastThinning                      time.Time
	right, wrong                      int
	movesBefore, moves, pings, checks int
	fewestBefore, fewest              int // No plan could make do with fewer moves.
}

func newWitness(c store.Cluster) *witness {
	return &witness{
		Cluster: c, racks: map[store.NodeID]string{}, free: map[string]int64{}, listed: map[uint64][]store.Block{},
		givenUp: map[uint64]store.NodeID{}, predicted: map[uint64]store.NodeID{}, thinned: map[uint64]bool{},
	}
}

func (w *witness) note(change func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	change()
}

func (w *witness) Nodes(ctx context.Context) ([]store.Node, error) {
	nodes, err := w.Cluster.Nodes(ctx)
	w.note(func() {
		for _, n := range nodes {
			w.racks[n.ID] = n.Rack
			for _, v := range n.Volumes {
				w.free[v.ID] = v.Free
			}
		}
	})
	return nodes, err
}

func (w *witness) StatInode(ctx context.Context, inode uint64) (store.File, error) {
	f, err := w.Cluster.StatInode(ctx, inode)
	w.note(func() {
		if w.listed[inode] == nil && f.Replication > 1 {
			w.countFewestMoves(f.Blocks)
		}
		w.listed[inode] = slices.Clone(f.Blocks)
		for _, b := range f.Blocks {
			if len(b.Replicas) == 1 {
				w.survived(b.ID, b.Replicas[0].Node)
			}
		}
	})
	return f, err
}

func (w *witness) emptiest(replicas []store.Replica) store.NodeID {
	return slices.MaxFunc(replicas, func(a, b store.Replica) int { return cmp.Compare(w.free[a.Volume], w.free[b.Volume]) }).Node
}

// countFewestMoves is for the data of a stripe of rs, where HDFS wrote it. A move changes one block's
// survivor. So it takes one off one rack or node that has too many, and adds at most one node.
func (w *witness) countFewestMoves(data []store.Block) {
	const parity = 4
	inRack, onNode := map[string]int{}, map[store.NodeID]int{}
	offRacks, offNodes := 0, 0
	for _, b := range data {
		node := w.emptiest(b.Replicas)
		onNode[node]++
		inRack[w.racks[node]]++
		if inRack[w.racks[node]] > parity {
			offRacks++
		}
	}
	counts := append(slices.Collect(maps.Values(onNode)), 0)
	for last := len(counts) - 1; ; offNodes++ {
		slices.Sort(counts)
		if counts[last]+counts[last-1] <= parity {
			break
		}
		counts[last]--
	}
	w.fewestBefore += max(offRacks, offNodes)
	w.fewest += len(data) - len(onNode)
}

func (w *witness) survived(block uint64, node store.NodeID) {
	predicted, awaited := w.predicted[block]
	delete(w.predicted, block)
	if awaited && predicted == node {
		w.right++
	} else if awaited {
		w.wrong++
	}
}

func (w *witness) SetReplication(ctx context.Context, inode uint64, replicas int) error {
	w.note(func() {
		for _, b := range w.listed[inode] {
			left := slices.DeleteFunc(slices.Clone(b.Replicas), func(r store.Replica) bool { return r.Node == w.givenUp[b.ID] })
			if replicas == 1 && len(left) > 1 {
				w.predicted[b.ID], w.thinned[b.ID], w.lastThinning = w.emptiest(left), true, time.Now()
			}
		}
	})
	return w.Cluster.SetReplication(ctx, inode, replicas)
}

func (w *witness) MoveReplica(ctx context.Context, b store.Block, m store.Move) error {
	w.note(func() {
		w.survived(b.ID, m.From)
		w.givenUp[b.ID] = m.From
		w.moves++
		if !w.thinned[b.ID] && len(b.Replicas) > 1 {
			w.movesBefore++
		}
	})
	return w.Cluster.MoveReplica(ctx, b, m)
}

func (w *witness) Ping(ctx context.Context, node store.NodeID) error {
	w.note(func() { w.pings++ })
	return w.Cluster.Ping(ctx, node)
}

func (w *witness) ReplicaCRC(ctx context.Context, b store.Block, node store.NodeID) (store.CRC, error) {
	w.note(func() { w.checks++ })
	return w.Cluster.ReplicaCRC(ctx, b, node)
}

package local

import (
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A Copy is a replica as it really is, beside what the NameNode believes of it.
type Copy struct {
	Block   uint64
	Node    store.NodeID
	Data    []byte    // Unverified. Nobody must change it.
	Moved   time.Time // When a move brought it, if one did.
	Stopped bool      // Its node is.
	// Counted means that it is listed, and neither known to be corrupt nor chosen for deletion.
	Counted bool
	Surplus bool // Listed, and chosen for deletion.
	Due     int  // How many replicas the NameNode keeps of the block.
}

// Inspect shows, in no order, every replica that has its block's present generation stamp. It is
// for judging the cluster, so it changes nothing. The visitor must not call the cluster.
func (c admin) Inspect(visit func(Copy)) {
	c.lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes.all {
		for id, r := range n.replicas {
			b := c.blocks.byID[id]
			if b == nil || b.stamp != r.stamp {
				continue
			}
			data, _ := n.disk.read(dataName(id)) // One that cannot be read shows as empty.
			l := b.listingOn(n)
			visit(Copy{
				Block: id, Node: n.id, Data: data, Moved: n.moved[id], Stopped: n.stopped, Due: b.replication,
				Counted: l != nil && !l.corrupt && !l.surplus, Surplus: l != nil && l.surplus,
			})
		}
	}
}

// GutsCopies reports whether a truncate of the file would take blocks from its snapshots too.
func (c admin) GutsCopies(inode uint64) bool {
	c.lock()
	defer c.mu.Unlock()
	return len(c.tree.frozen[inode]) > 0 && !c.tree.snapshotsFollow(c.tree.inodes[inode])
}

// InspectMissing is Inspect for the replicas that the NameNode lists and their nodes lack.
func (c admin) InspectMissing(visit func(Copy)) {
	c.lock()
	defer c.mu.Unlock()
	for id, b := range c.blocks.byID {
		for _, l := range b.listed {
			if _, ok := l.node.replicas[id]; !ok {
				visit(Copy{Block: id, Node: l.node.id, Stopped: l.node.stopped, Due: b.replication, Counted: !l.corrupt && !l.surplus, Surplus: l.surplus})
			}
		}
	}
}

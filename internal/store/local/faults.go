package local

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"maps"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// faults breaks nodes, replicas and the NameNode.
type faults struct{ *core }

// Stop makes nodes silent. The NameNode lists their replicas until Options.DeadAfter has passed.
func (c faults) Stop(ids ...store.NodeID) error {
	return c.eachNode("stop", ids, func(n *node) error {
		c.nodes.stop(n)
		return nil
	})
}

// Kill stops nodes and has the NameNode declare them dead at once. Their disks stay as they are.
func (c faults) Kill(ids ...store.NodeID) error {
	return c.eachNode("kill", ids, func(n *node) error {
		c.blocks.declareDead(n)
		return nil
	})
}

// Destroy kills nodes and wipes their disks.
func (c faults) Destroy(ids ...store.NodeID) error {
	return c.eachNode("destroy", ids, func(n *node) error {
		c.blocks.declareDead(n)
		for _, id := range n.blockIDs() {
			if err := n.erase(id); err != nil {
				return err
			}
		}
		return nil
	})
}

// Restart brings nodes back with what their disks hold. Where that makes a surplus, the NameNode
// may drop either copy.
func (c faults) Restart(ids ...store.NodeID) error {
	return c.eachNode("restart", ids, func(n *node) error {
		c.nodes.stop(n)
		n.stopped, n.dead = false, false
		c.nodes.hearHeartbeats()
		c.blocks.blockReport(n)
		for _, b := range c.blocks.sorted() {
			if l := b.listingOn(n); l != nil && l.surplus {
				c.clock.later(func() { c.blocks.drop(b, l) })
			}
			c.blocks.reviewLater(b) // The node may be the source or the target that a block lacked.
		}
		return nil
	})
}

// WriteBack is how long a node's kernel may keep a moved replica in memory.
const WriteBack = 30 * time.Second

// PowerCut restarts the NameNode and every running node, which lose the replicas that were moved
// to them within WriteBack.
func (c faults) PowerCut() error {
	defer c.RestartNameNode()
	return c.call(context.Background(), "cut the power of", "the cluster", func() error {
		for _, n := range c.nodes.all {
			n.stops.Add(1)
			for id, at := range n.moved {
				if c.clock.now.Sub(at) < WriteBack {
					if err := n.erase(id); err != nil {
						return err
					}
				}
			}
		}
		return nil
	})
}

// FlipBit rots the byte at an offset in a replica, and leaves its checksums as they were.
func (c faults) FlipBit(b store.Block, node store.NodeID, offset int64) error {
	return c.damage(b, node, offset, func(rotten content) content { return rotten })
}

// Alter changes the byte at an offset in a replica and its checksum too, so HDFS cannot tell.
func (c faults) Alter(b store.Block, node store.NodeID, offset int64) error {
	return c.damage(b, node, offset, func(rotten content) content { return checksummedAs(rotten.data, rotten.kind) })
}

func (c faults) damage(b store.Block, id store.NodeID, offset int64, withSums func(content) content) error {
	return c.onReplica("damage", b, id, func(n *node) error {
		old, err := n.load(b.ID)
		if err != nil {
			return err
		}
		if offset < 0 || offset >= int64(len(old.data)) {
			return fmt.Errorf("%w: offset %d is outside its %d bytes", fs.ErrInvalid, offset, len(old.data))
		}
		data := slices.Clone(old.data)
		data[offset] ^= 1
		return n.save(b.ID, n.replicas[b.ID].stamp, withSums(content{data, old.sums, old.kind}))
	})
}

// RemoveReplica deletes a replica from its disk. The NameNode hears of it late.
func (c faults) RemoveReplica(b store.Block, id store.NodeID) error {
	return c.onReplica("remove", b, id, func(n *node) error {
		c.clock.later(func() {
			_, back := n.replicas[b.ID]
			if known := c.blocks.byID[b.ID]; known != nil && !back && !n.stopped {
				known.unlist(n)
				c.blocks.reviewLater(known)
			}
		})
		return n.erase(b.ID)
	})
}

// Vanish deletes a replica from its disk behind its node's back. The NameNode goes on listing it.
func (c faults) Vanish(b store.Block, id store.NodeID) error {
	return c.onReplica("delete", b, id, func(n *node) error { return n.erase(b.ID) })
}

// Resize cuts a replica's file short, or adds zeros to it, behind its node's back.
func (c faults) Resize(b store.Block, id store.NodeID, length int64) error {
	return c.onReplica("resize", b, id, func(n *node) error {
		old, err := n.disk.read(dataName(b.ID))
		if err != nil {
			return err
		}
		data := make([]byte, length)
		copy(data, old)
		return n.disk.write(dataName(b.ID), data)
	})
}

// RestartNameNode has the NameNode forget stopped nodes, and which replicas are corrupt or
// surplus. It stays in safe mode until every block has a replica.
func (c faults) RestartNameNode() {
	c.lock()
	defer c.mu.Unlock()
	c.safeMode, c.startup = true, true
	for _, b := range c.blocks.sorted() {
		b.listed = nil
		c.blocks.reviewLater(b)
	}
	for _, id := range slices.Sorted(maps.Keys(c.tree.frozen)) {
		if c.tree.inodes[id] == nil {
			c.tree.applyRecorded(id)
		}
	}
	for _, n := range c.nodes.all {
		n.dead = n.stopped
		if !n.dead {
			c.blocks.blockReport(n)
		}
	}
}

// SetChecksums makes the listed replicas of blocks what a writer with other settings would have
// left. A durable cluster does not remember that.
func (c faults) SetChecksums(kind store.Checksums, blocks ...store.Block) error {
	for _, b := range blocks {
		for _, r := range b.Replicas {
			err := c.onReplica("set the checksums of", b, r.Node, func(n *node) error {
				old, err := n.loadVerified(b.ID)
				if err != nil {
					return err
				}
				return n.save(b.ID, b.Stamp, checksummedAs(old.data, kind))
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// DelayHeartbeat keeps a node's heartbeats from the NameNode for a while. The node serves as before.
// It needs Options.Heartbeat.
func (c faults) DelayHeartbeat(id store.NodeID, d time.Duration) error {
	return c.eachNode("delay the heartbeat of", []store.NodeID{id}, func(n *node) error {
		n.lateUntil = c.clock.now.Add(d)
		return nil
	})
}

// UseSpace has something other than HDFS take bytes of a volume, or give them back if negative.
func (c faults) UseSpace(volumeID string, bytes int64) error {
	return c.call(context.Background(), "use space on", volumeID, func() error {
		for _, n := range c.nodes.all {
			for _, v := range n.volumes {
				if v.id == volumeID {
					v.foreign += bytes
					return nil
				}
			}
		}
		return fmt.Errorf("the cluster has no volume %q", volumeID)
	})
}

package local

import (
	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// admin does what an operator does, and shows the cluster as it really is.
type admin struct{ *core }

// SetSafeMode enters or leaves safe mode. In it the NameNode copies and deletes no replica, and
// declares no node dead.
func (c admin) SetSafeMode(on bool) {
	c.lock()
	defer c.mu.Unlock()
	c.safeMode, c.startup = on, false
}

// SetAdminState takes a node out of service or puts it back. The NameNode copies its blocks
// blindly, to the same rack first, and then moves it on to Decommissioned or InMaintenance.
func (c admin) SetAdminState(id store.NodeID, state store.AdminState) error {
	return c.eachNode("set the state of", []store.NodeID{id}, func(n *node) error {
		n.admin = state
		for _, b := range c.blocks.sorted() {
			c.blocks.setReplication(b, b.replication)
		}
		return nil
	})
}

// NodesInRack lists the nodes of a rack such as /rack0, whatever their state.
func (c admin) NodesInRack(rack string) []store.NodeID {
	var ids []store.NodeID
	for _, n := range c.nodes.all {
		if n.rack == rack {
			ids = append(ids, n.id)
		}
	}
	return ids
}

// SetUpgradeDomains deals the nodes out, in order, among so many upgrade domains: ud0, ud1 and so
// on. The NameNode then places and deletes replicas by domain too, but moves none that it has.
func (c admin) SetUpgradeDomains(count int) {
	c.lock()
	defer c.mu.Unlock()
	c.nodes.domains = map[*node]string{}
	for i, n := range c.nodes.all {
		c.nodes.domains[n] = fmt.Sprint("ud", i%count)
	}
}

// UsedBytes is the length of all replicas on all disks, without their checksums. It counts those
// that await deletion, and those on stopped nodes.
func (c admin) UsedBytes() (bytes int64) {
	c.lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes.all {
		for _, v := range n.volumes {
			bytes += v.used
		}
	}
	return bytes
}

// MissingBlocks lists, in order, the ids of the blocks of which the NameNode knows no good
// replica. It counts on silent nodes, and on rot that nobody has reported.
func (c admin) MissingBlocks() []uint64 {
	c.lock()
	defer c.mu.Unlock()
	var ids []uint64
	for _, b := range c.blocks.sorted() {
		if b.missing() {
			ids = append(ids, b.id)
		}
	}
	return ids
}

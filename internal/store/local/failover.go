package local

import (
	"context"
	"io/fs"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// FailOver has a standby NameNode take over. It does not know which replicas were chosen for
// deletion, and it leaves a node's replicas out of every such choice until the node has sent a full
// block report: see ReportBlocks. So it chooses later, by the free space of that time, and with no
// regard for the replica that a move meant to give up. It still wants the replicas that a deleted snapshot pinned.
func (c faults) FailOver() {
	c.lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes.all {
		n.unreported = true
	}
	for _, b := range c.blocks.sorted() {
		if b.replayed > 0 && b.replayed != b.replication {
			b.replication, b.replayed = b.replayed, b.replication
			c.blocks.reviewLater(b)
		}
		for i, l := range b.listed {
			if l.surplus {
				b.listed[i] = &listing{node: l.node, corrupt: l.corrupt} // The pending deletion names the old one.
			}
		}
	}
}

// ReportBlocks has the nodes, or all if none is given, send full block reports, as DataNodes do
// every six hours. Those that are stopped send none.
func (c faults) ReportBlocks(ids ...store.NodeID) error {
	if len(ids) == 0 {
		for _, n := range c.nodes.all {
			ids = append(ids, n.id)
		}
	}
	return c.eachNode("get a block report from", ids, func(n *node) error {
		if !n.stopped {
			c.blocks.blockReport(n)
		}
		return nil
	})
}

// RefuseReportRequests makes RequestReport fail, as a firewall before the nodes' IPC ports does.
func (c faults) RefuseReportRequests(on bool) {
	c.lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes.all {
		n.refusesReports = on
	}
}

// RequestReport implements store.Replicas.
func (c transfers) RequestReport(ctx context.Context, id store.NodeID) error {
	return c.call(ctx, "ask for a block report from", id, func() error {
		n, err := c.nodes.dial(id)
		if err != nil {
			return err
		}
		if n.refusesReports {
			return fs.ErrPermission
		}
		c.blocks.blockReport(n)
		return nil
	})
}

package watch

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A silentRack has two nodes or more that the NameNode counts on, and none of them answers. That is
// more likely a switch or a power strip than the disks.
type silentRack struct {
	nodes []store.NodeID
	heard time.Time // The latest heartbeat of any.
}

func silentRacks(nodes *survey.Nodes) map[string]silentRack {
	racks := map[string]silentRack{}
	for _, n := range nodes.Silent {
		rack := racks[n.Rack]
		rack.nodes = append(rack.nodes, n.ID)
		if heard := nodes.Asked.Add(-n.Silence); heard.After(rack.heard) {
			rack.heard = heard
		}
		racks[n.Rack] = rack
	}
	for _, n := range nodes.All {
		if !n.Down || len(racks[n.Rack].nodes) < 2 {
			delete(racks, n.Rack)
		}
	}
	return racks
}

// expectations are the nodes that repair waits for because they are expected back: those whose stop
// is planned, and those of a silent rack while a stand-in serves its readers.
type expectations struct {
	// ofRacks keeps a node until it is back itself, since a rack's nodes do not all return at once.
	ofRacks map[store.NodeID]time.Time
}

func (e *expectations) update(ctx context.Context, d Daemon, now *glance) {
	at := d.Site()
	if e.ofRacks == nil {
		e.ofRacks = map[store.NodeID]time.Time{}
	}
	maps.DeleteFunc(e.ofRacks, func(id store.NodeID, _ time.Time) bool { return !now.nodes[id].down })
	for _, name := range slices.Sorted(maps.Keys(now.racks)) {
		rack := now.racks[name]
		until := rack.heard.Add(at.Config.Repair.RackGrace)
		// A node that has had its wait gets no other, or one that comes and goes could put off its rack's repair for ever.
		fresh := slices.DeleteFunc(slices.Clone(rack.nodes), func(id store.NodeID) bool { return !e.ofRacks[id].IsZero() })
		if len(fresh) == 0 || time.Now().After(until) || !readersAreServed(ctx, at.Cluster) {
			continue
		}
		at.Log.Warn("a whole rack is silent; the stand-in serves its blocks, and their repair waits", "rack", name, "until", until.Round(time.Second))
		for _, id := range fresh {
			e.ofRacks[id] = until
		}
	}
	all := maps.Clone(e.ofRacks)
	for id, until := range now.stops {
		if until.After(all[id]) {
			all[id] = until
		}
	}
	if !maps.EqualFunc(all, d.Repairs.Grace().Expected, time.Time.Equal) {
		d.Repairs.ChangeGrace(func(g *blockfixer.Grace) { g.Expected = all })
	}
}

func readersAreServed(ctx context.Context, cluster store.Cluster) bool {
	standIns, _ := cluster.StandIns(ctx) // In doubt, repair does not wait.
	return slices.ContainsFunc(standIns, func(s store.StandIn) bool { return !s.Silent })
}

package watch

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// arrivals is how long no node must have joined a NameNode in safe mode before repair starts.
const arrivals = 15 * time.Second

// A glance is the state of the cluster whose changes start rounds.
type glance struct {
	nodes      map[store.NodeID]nodeState
	silent     bool
	safeMode   bool
	noThinning string // Why thinning must wait.
	paused     []controls.Brake
	stops      controls.Stops
	racks      map[string]silentRack
	// reported is the nodes that have been up at any time in this spell of safe mode.
	reported map[store.NodeID]bool
}

type nodeState struct {
	name, rack, domain string
	admin              store.AdminState
	down, dead         bool
}

func (n nodeState) silent() bool { return n.down && !n.dead }

func takeGlance(ctx context.Context, at *site.Site) (glance, error) {
	nodes, err := at.Survey.Reports.Glance(ctx)
	if err != nil {
		return glance{}, err
	}
	g := glance{nodes: map[store.NodeID]nodeState{}, silent: len(nodes.Silent) > 0}
	for _, node := range nodes.All {
		silent := slices.ContainsFunc(nodes.Silent, func(s store.Node) bool { return s.ID == node.ID })
		g.nodes[node.ID] = nodeState{node.Name, node.Rack, node.UpgradeDomain, node.Admin, node.Down, node.Down && !silent}
	}
	g.racks = silentRacks(nodes)
	// Without these, a scan starts later or a repair sooner, so an error is no loss.
	g.paused, g.stops, _ = at.Controls.InForce(ctx)
	g.noThinning, _ = at.Controls.WhyPaused(ctx, controls.Thinning)
	g.safeMode, err = at.Cluster.SafeMode(ctx)
	return g, err
}

// changed lists, sorted, the nodes that differ from an earlier glance. With none, it lists those that are down.
func (g *glance) changed(was *glance) []store.NodeID {
	var ids []store.NodeID
	for id, node := range g.nodes {
		if was == nil && node.down || was != nil && was.nodes[id] != node {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// endsSilence reports whether some node that was silent is back, dead or gone. Others may stay silent for ever.
func (g *glance) endsSilence(was *glance) bool {
	for id, node := range was.nodes {
		if node.silent() && !g.nodes[id].silent() {
			return true
		}
	}
	return false
}

func (g *glance) same(was *glance) bool {
	return maps.Equal(g.nodes, was.nodes) && g.safeMode == was.safeMode && slices.Equal(g.paused, was.paused)
}

// noteReported reports whether safe mode has begun, or a node has reported in it for the first
// time. A node that comes and goes arrives only once, or it would put off repairs for ever.
func (g *glance) noteReported(was *glance) (news bool) {
	if !g.safeMode {
		return false
	}
	if was != nil && was.safeMode {
		g.reported = was.reported
	} else {
		g.reported, news = map[store.NodeID]bool{}, true
	}
	for id, node := range g.nodes {
		if !node.down && !g.reported[id] {
			g.reported[id], news = true, true
		}
	}
	return news
}

func (g *glance) digest() string {
	return strconv.FormatUint(xxh3.HashString(fmt.Sprint(g.nodes, g.safeMode, g.noThinning, g.paused)), 16)
}

// A nodeWatcher does not wait for the NameNode to declare a node dead.
type nodeWatcher struct {
	Daemon
	was      *glance
	trusting *blockfixer.Grace // As it was before the NameNode failed to answer.
	arriving bool              // Repairs wait for nodes that may yet report.
	expected expectations
	away     func(store.NodeID, bool)
}

func (w *nodeWatcher) run(ctx context.Context) {
	var glances pace
	for pause := time.Duration(0); wait.For(ctx, pause) == nil; {
		now, err := takeGlance(ctx, w.Site())
		pause = glances.afterGlance(w.Site().Survey.Reports.GlanceCost(), len(now.nodes))
		if err == nil {
			w.renewView(ctx, &now)
			w.expected.update(ctx, w.Daemon, &now)
			w.tellAway(&now)
			w.take(&now)
		} else {
			w.fail(ctx, err)
		}
	}
	w.tellAway(new(glance))
}

// renewView comes before repair stops waiting for a node that is back. Repair would otherwise go by a
// shared view in which the node is still down, and rebuild its blocks at once.
func (w *nodeWatcher) renewView(ctx context.Context, now *glance) {
	if w.was != nil && slices.ContainsFunc(w.was.changed(nil), func(id store.NodeID) bool { return !now.nodes[id].down }) {
		_, _ = w.Site().Survey.Nodes(ctx, 0) // At worst, a block is rebuilt needlessly.
	}
}

func (w *nodeWatcher) tellAway(now *glance) {
	for _, id := range now.changed(nil) {
		w.away(id, true)
	}
	if w.was == nil {
		return
	}
	for _, id := range w.was.changed(nil) {
		if !now.nodes[id].down {
			w.away(id, false)
		}
	}
}

func (w *nodeWatcher) fail(ctx context.Context, err error) {
	if w.Outlook.State().NameNodeError == "" && ctx.Err() == nil {
		w.Site().Log.Error("the cluster cannot be watched", "error", err)
	}
	w.Outlook.Update(func(s *State) { s.Ready, s.SafeMode, s.NameNodeError = false, false, err.Error() })
	if w.trusting == nil {
		w.trusting = new(w.Repairs.Grace())
	}
	distrustNameNode(w.Repairs) // It may be restarting.
}

func (w *nodeWatcher) take(now *glance) {
	was, paused := w.was, []string{}
	for _, brake := range now.paused {
		paused = append(paused, string(brake))
	}
	w.Outlook.noteDown(now.changed(nil))
	w.Outlook.Update(func(s *State) {
		s.Ready, s.SafeMode, s.NameNodeError = true, now.safeMode, ""
		s.Nodes, s.Paused, s.Troubled = len(now.nodes), paused, now.silent || now.safeMode
	})
	switch {
	case now.noteReported(was):
		distrustNameNode(w.Repairs)
	case now.safeMode:
	case was == nil:
		w.Repairs.ChangeGrace(func(g *blockfixer.Grace) { g.Hold, g.Unlisted = time.Time{}, time.Time{} })
	case w.trusting != nil && len(now.nodes) >= len(was.nodes): // After a restart it would have forgotten the nodes that are down.
		w.Repairs.ChangeGrace(func(g *blockfixer.Grace) { g.Hold, g.Unlisted = w.trusting.Hold, w.trusting.Unlisted })
	}
	if was == nil {
		w.makeUpForAbsence(now)
	} else {
		w.compare(was, now)
	}
	digest := now.digest()
	w.Outlook.Update(func(s *State) { s.NodesDigest = digest })
	if was == nil || w.trusting != nil || !now.same(was) {
		w.NodesChanged()
	}
	arriving := time.Now().Before(w.Repairs.Grace().Hold)
	if w.arriving && !arriving {
		w.Repairs.Reconsider()
		w.Agenda.Review(nil)
		w.Rounds.Sweep.Ask()
		if now.safeMode { // The NameNode lists no lost files, and may have forgotten the nodes that are down.
			w.Rounds.Walk.Ask()
		}
	}
	w.was, w.trusting, w.arriving = now, nil, arriving
}

// makeUpForAbsence is for the time before the first glance, in which nobody was watching.
func (w *nodeWatcher) makeUpForAbsence(now *glance) {
	w.Agenda.Review(now.changed(nil))
	if ledgered := w.Outlook.State().NodesDigest; ledgered != "" && ledgered != now.digest() {
		ask(w.Rounds.Sweep, w.Rounds.Scan)
	}
}

func (w *nodeWatcher) compare(was, now *glance) {
	var arrived []store.NodeID
	changed := now.changed(was)
	for _, id := range changed {
		node := now.nodes[id]
		old, known := was.nodes[id]
		if node.down && known && !old.down {
			w.Site().Log.Warn("a DataNode is down", "node", node.name, "rack", node.rack)
		} else if !node.down && (!known || old.down) {
			arrived = append(arrived, id)
			w.Site().Log.Info("a DataNode is up", "node", node.name, "rack", node.rack)
		}
	}
	if len(arrived) > 0 {
		w.Repairs.Reconsider(arrived...)
	}
	if len(now.stops) > len(was.stops) { // Stand-ins go by the catalog, which may have missed a move.
		w.Rounds.Sweep.Ask()
	}
	if !maps.Equal(was.nodes, now.nodes) || was.safeMode != now.safeMode {
		w.Agenda.Review(changed)
		w.Rounds.Sweep.Ask()
	}
	// Files were skipped for these reasons, and need not wait for the next scan.
	if was.safeMode && !now.safeMode || now.endsSilence(was) || was.noThinning != "" && now.noThinning == "" || len(now.paused) < len(was.paused) {
		ask(w.Rounds.Scan, w.Rounds.Sweep)
	}
}

// distrustNameNode keeps a NameNode that has yet to hear from its DataNodes from causing a storm.
func distrustNameNode(repairs *blockfixer.Queue) {
	repairs.ChangeGrace(func(g *blockfixer.Grace) {
		g.Hold = time.Now().Add(min(arrivals, max(g.Period, 2*glanceInterval)))
		g.Unlisted = time.Now().Add(g.Period)
	})
}

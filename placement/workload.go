package placement

import (
	"cmp"
	"iter"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// choices is how many nodes are compared at a time. The idlest of so many is hardly busier
	// than the idlest of all, and finding it costs the same on any cluster.
	choices = 32
	// remembered is the blocks written for each node after which a Workload starts afresh, so
	// that a node that joins has little to catch up on.
	remembered = 16

	// The price of reading a member. Fewer helpers beat nearer ones, and nearer beat idler.
	helperCost = 16 * farCost
	farCost    = 1 << 24
)

// A Workload counts the blocks that repairs have given each node to read and to write. The zero
// value is ready for use, by one goroutine at a time.
type Workload struct {
	// Rack is that of the host that decodes. If no node is in it, decoding is taken to be beside the first target.
	Rack string

	reads, writes map[store.NodeID]int
	written       int
}

// Assign plans a repair and counts it. The targets are as good as those of RepairTargets, and on
// the idlest nodes among equals, and then the nearest. It also returns the nodes to read by preference:
// those of the helpers that it chose, and any others in the rack that decodes.
func (w *Workload) Assign(c *Cluster, s Stripe, rebuild codes.Set, avoid map[int][]store.NodeID) (map[int]store.Replica, []store.NodeID, error) {
	v, err := c.view(s)
	if err != nil {
		return nil, nil, err
	}
	if w.writes == nil || w.written >= remembered*len(c.nodes) {
		w.reads, w.writes, w.written = map[store.NodeID]int{}, map[store.NodeID]int{}, 0
	}
	rack := -1
	if w.Rack != "" {
		rack = slices.Index(c.racks.names, w.Rack)
	}
	v.writes, v.decoder = w.writes, rack
	targets, err := v.repairTargets(rebuild, avoid)
	if err != nil || rebuild == 0 {
		return targets, nil, err
	}
	for _, to := range targets {
		w.writes[to.Node]++
		w.written++
	}
	if rack < 0 {
		rack = c.racks.of[c.index[targets[first(rebuild)].Node]]
	}
	return targets, w.chooseHelpers(v, rebuild, rack), nil
}

func (w *Workload) chooseHelpers(v *view, rebuild codes.Set, rack int) []store.NodeID {
	cost, source := make([]int, len(v.members)), make([]int, len(v.members))
	preferred := make([]store.NodeID, 0, len(v.members))
	prefer := func(n int) {
		if id := v.nodes[n].id; !slices.Contains(preferred, id) {
			preferred = append(preferred, id)
		}
	}
	for i := range (v.exists &^ v.lost).All() {
		for _, at := range v.members[i].readable {
			price := helperCost + min(w.reads[v.nodes[at.node].id], farCost/codes.MaxMembers-1)
			if v.racks.of[at.node] == rack {
				prefer(at.node)
			} else {
				price += farCost
			}
			if cost[i] == 0 || price < cost[i] {
				cost[i], source[i] = price, at.node
			}
		}
	}
	// With no plan there is nothing to choose: the rebuild tries what is left of corrupt members.
	plan, _ := v.Code.Plan(codes.Request{Want: rebuild, Lost: v.lost, Zero: v.Zero, Cost: cost})
	for i := range (plan.Read & v.exists &^ v.lost).All() {
		w.reads[v.nodes[source[i]].id]++
		prefer(source[i])
	}
	return preferred
}

// inTurn is shuffled, but within each few nodes those with the fewest writes come first, and of those
// the ones in the rack that decodes. Nearness counts for no more, or that rack would fill up.
func (v *view) inTurn(seed uint64) iter.Seq[int] {
	type candidate struct{ node, cost int }
	return func(yield func(int) bool) {
		few := make([]candidate, 0, choices)
		offer := func() bool {
			slices.SortStableFunc(few, func(a, b candidate) int { return cmp.Compare(a.cost, b.cost) })
			for _, c := range few {
				if !yield(c.node) {
					return false
				}
			}
			few = few[:0]
			return true
		}
		for n := range v.shuffled(seed) {
			if v.writes == nil {
				if !yield(n) {
					return
				}
			} else {
				few = append(few, candidate{n, 2*v.writes[v.nodes[n].id] + oneIf(v.racks.of[n] != v.decoder)})
				if len(few) == choices && !offer() {
					return
				}
			}
		}
		offer()
	}
}

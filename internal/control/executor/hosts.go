package executor

import (
	"cmp"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const hostsAsked = 3

// traffic says how many bytes the tasks read from or write to each node, if no replica fails.
func traffic(tasks []keyed) map[store.NodeID]int64 {
	bytes := map[store.NodeID]int64{}
	for _, t := range tasks {
		switch {
		case t.Encode != nil:
			for _, b := range t.Encode.Data {
				if len(b.Replicas) > 0 { // The others are only for when the first fails.
					bytes[b.Replicas[0].Node] += b.Length
				}
			}
			for _, pipeline := range t.Encode.Targets {
				if len(pipeline) > 0 {
					bytes[pipeline[0].Node] += t.Encode.LongestPayload
				}
			}
		case t.Rebuild != nil:
			for _, m := range t.Rebuild.Members {
				for _, r := range m.Block.Replicas {
					if slices.Contains(t.Rebuild.Near, r.Node) {
						bytes[r.Node] += m.Block.Length
					}
				}
			}
			bytes[t.Rebuild.Targets[0].To.Node] += t.Reading() // Its helpers were chosen for being near the target.
		default:
			for _, r := range t.Verify.Replicas {
				bytes[r.Node] += r.Bytes
			}
		}
	}
	return bytes
}

// bestNodes returns the nodes with the most traffic in the rack with the most. They share that rack,
// because YARN turns to a host's rack when the host is busy.
func bestNodes(nodes *survey.Nodes, tasks ...keyed) []store.NodeID {
	byNode, byRack := traffic(tasks), map[string]int64{}
	for node, bytes := range byNode {
		byRack[nodes.Node(node).Rack] += bytes
	}
	racks := ranked(byRack, tasks[0].Key)
	best := slices.DeleteFunc(ranked(byNode, tasks[0].Key), func(node store.NodeID) bool { return nodes.Node(node).Rack != racks[0] })
	return best[:min(len(best), hostsAsked)]
}

// ranked lists those with the most bytes first. Stripes are spread evenly, so ties are the rule, and
// each seed breaks them in another way.
func ranked[K ~string](bytes map[K]int64, seed string) []K {
	lot := func(k K) uint64 { return xxh3.HashString(seed + string(k)) }
	return slices.SortedFunc(maps.Keys(bytes), func(a, b K) int {
		return cmp.Or(cmp.Compare(bytes[b], bytes[a]), cmp.Compare(lot(a), lot(b)))
	})
}

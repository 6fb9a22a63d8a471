package placement

import "math"

// A network is a minimum-cost flow problem in which every arc carries one unit or none.
type network struct {
	first []int32 // The latest arc out of each vertex, or -1.
	arcs  []arc   // Arc i^1 is the reverse of arc i.

	distance   []int64
	via, queue []int32
	queued     []bool
}

type arc struct {
	cost     int64
	to, next int32
	open     bool
}

// reset empties the network, keeping its memory.
func (n *network) reset(vertices int) {
	if len(n.first) != vertices {
		n.first, n.via = make([]int32, vertices), make([]int32, vertices)
		n.distance, n.queued = make([]int64, vertices), make([]bool, vertices)
	}
	for i := range n.first {
		n.first[i] = -1
	}
	n.arcs = n.arcs[:0]
}

func (n *network) add(from, to int, cost int64) {
	id := int32(len(n.arcs))
	n.arcs = append(n.arcs, arc{cost, int32(to), n.first[from], true}, arc{-cost, int32(from), n.first[to], false})
	n.first[from], n.first[to] = id, id+1
}

// push sends one more unit along the cheapest path, rerouting earlier ones if that pays, and
// returns what it added to the cost. The flow stays the cheapest for the units sent so far.
func (n *network) push(source, sink int) (cost int64, ok bool) {
	for i := range n.distance {
		n.distance[i] = math.MaxInt64
	}
	n.distance[source] = 0
	n.queue = append(n.queue[:0], int32(source))
	for head := 0; head < len(n.queue); head++ {
		from := n.queue[head]
		n.queued[from] = false
		for id := n.first[from]; id >= 0; id = n.arcs[id].next {
			a := &n.arcs[id]
			if d := n.distance[from] + a.cost; a.open && d < n.distance[a.to] {
				n.distance[a.to], n.via[a.to] = d, id
				if !n.queued[a.to] {
					n.queued[a.to] = true
					n.queue = append(n.queue, a.to)
				}
			}
		}
	}
	if n.distance[sink] == math.MaxInt64 {
		return 0, false
	}
	for at := int32(sink); at != int32(source); at = n.arcs[n.via[at]^1].to {
		n.arcs[n.via[at]].open, n.arcs[n.via[at]^1].open = false, true
	}
	return n.distance[sink], true
}

// next returns the vertex to which a source's unit flows.
func (n *network) next(source int) int {
	id := n.first[source]
	for n.arcs[id].open {
		id = n.arcs[id].next
	}
	return int(n.arcs[id].to)
}

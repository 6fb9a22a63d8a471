package watch

import "time"

// A pace spaces the polls of the NameNode by what they cost it.
type pace struct {
	last time.Duration // What the latest poll took.
}

// cost takes the time of a poll, and returns the lesser of that and the one before. One slow answer
// is mostly a pause or a failover, after which there is more reason to look soon, not less.
func (p *pace) cost(took time.Duration) time.Duration {
	cost := min(took, p.last)
	p.last = took
	return cost
}

const (
	// The edit stream is read often, since the blocks that a truncate cuts off last only seconds.
	// But for each page with news, a handler of the NameNode reads the whole open segment of its
	// log. So such a read is followed by a rest of editsRest times its cost, within these bounds.
	editsRest    = 4
	editsSoonest = 200 * time.Millisecond
	editsLatest  = 20 * time.Second
)

// afterEdits returns the rest after a read of the edit stream. That leaves us a fifth of one
// handler's time, or half while there are more pages to read.
func (p *pace) afterEdits(took time.Duration, news, more bool) time.Duration {
	cost := min(took, p.last) // Without news the NameNode reads nothing, so that says little of the next page.
	if news {
		cost = p.cost(took)
	}
	if more {
		return min(cost, editsLatest)
	}
	return min(max(editsRest*cost, editsSoonest), editsLatest)
}

const (
	glanceInterval = 2 * time.Second
	// A report on thousands of nodes is not cheap, so the rest after it grows by glancePerNode. It stops
	// at a heartbeat, when the NameNode sends us one entry for each heartbeat that it takes anyway,
	// unless that would be less than glanceRest times the report's cost.
	glancePerNode = 2 * time.Millisecond
	heartbeat     = 3 * time.Second
	glanceRest    = 10
)

// afterGlance returns the rest after a report on so many nodes.
func (p *pace) afterGlance(took time.Duration, nodes int) time.Duration {
	longest := max(glanceInterval, time.Duration(nodes)*glancePerNode)
	return min(max(glanceRest*p.cost(took), heartbeat), longest)
}

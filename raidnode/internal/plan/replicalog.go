package plan

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A Replica is one block on one node.
type Replica = struct {
	Block uint64
	Node  store.NodeID
}

type lastMove struct {
	store.Move
	at      time.Time
	count   int // Of all tries at this block.
	repeats int // How many moves just before it took the block off the same node.
	// unmoved has the replicas from before the first try that no try has given up. It is empty for
	// good once we have lost track of a try, whose replica may then arrive at any time.
	unmoved []store.Replica

	failure error // Why the last try failed, if it did.
}

// A ReplicaLog is what the steps have learned of a file's replicas that no listing shows.
type ReplicaLog struct {
	Read      map[Replica]bool     // Every byte was checked.
	Confirmed map[Replica]bool     // Its node's checksums agree with the manifest.
	refusals  map[store.NodeID]int // How often a node has failed to take a block.
	refusal   error                // The last such failure.
	withheld  map[Replica]int      // How often it could not be copied.
	pinned    map[Replica]error    // Its node has said that it never can.
	moves     map[uint64]lastMove
}

func newReplicaLog() *ReplicaLog {
	return &ReplicaLog{
		Read: map[Replica]bool{}, Confirmed: map[Replica]bool{}, moves: map[uint64]lastMove{},
		refusals: map[store.NodeID]int{}, withheld: map[Replica]int{}, pinned: map[Replica]error{},
	}
}

// Moved records a try. A DataNode verifies what it receives, so a copy counts as read.
// Even a move that failed may have happened, and makes the block young.
func (l *ReplicaLog) Moved(b store.Block, m store.Move, succeeded bool, at time.Time) {
	block, before := b.ID, l.moves[b.ID]
	if before.count == 0 {
		before.unmoved = slices.Clone(b.Replicas)
	}
	unmoved := slices.DeleteFunc(before.unmoved, func(r store.Replica) bool { return r.Node == m.From || r.Node == m.To.Node })
	if !succeeded || before.To.Node != "" {
		unmoved = nil
	}
	to := Replica{block, m.To.Node}
	l.Read[to], l.Confirmed[to] = succeeded, succeeded && l.Confirmed[Replica{block, m.Via}]
	if !succeeded {
		m = store.Move{}
	}
	now := lastMove{Move: m, at: at, count: before.count + 1, unmoved: unmoved}
	if succeeded && before.From == m.From {
		now.repeats = before.repeats + 1
	}
	l.moves[block] = now
}

// lastArrival returns when a move may have made one of the block's listed replicas. It is zero if they
// are all from before the moves, as when the drop has taken the one that was moved.
func (l *ReplicaLog) lastArrival(b store.Block) time.Time {
	last := l.moves[b.ID]
	moved := func(r store.Replica) bool { return !onNode(last.unmoved, r.Node) }
	mayArrive := len(last.unmoved) == 0 || last.To.Node != ""
	if mayArrive || slices.ContainsFunc(b.Replicas, moved) {
		return last.at
	}
	return time.Time{}
}

// Failed adds the cause to the try that Moved has just recorded.
func (l *ReplicaLog) Failed(block uint64, m store.Move, cause error, byTarget bool) {
	last := l.moves[block]
	last.failure = cause
	l.moves[block] = last
	switch source := (Replica{block, m.Via}); {
	case byTarget:
		l.Refused(m.To.Node, cause)
	case errors.Is(cause, store.ErrPinned):
		l.pinned[source] = cause
	default:
		l.withheld[source]++
	}
}

// Refused records that a node has failed to take a block.
func (l *ReplicaLog) Refused(node store.NodeID, cause error) {
	l.refusals[node]++
	l.refusal = cause
}

// source returns the holder to copy a block from: the planned one, unless another has refused less.
func (l *ReplicaLog) source(b store.Block, planned store.NodeID, nodes *survey.Nodes) store.NodeID {
	reluctance := func(node store.NodeID) int {
		if l.pinned[Replica{b.ID, node}] != nil {
			return math.MaxInt
		}
		return l.withheld[Replica{b.ID, node}]
	}
	for _, r := range nodes.Live(b) {
		if reluctance(r.Node) < reluctance(planned) {
			planned = r.Node
		}
	}
	return planned
}

// Explain adds to a planner's error that it was shown fewer nodes than there are, and why. A nil log adds nothing.
func (l *ReplicaLog) Explain(err error) error {
	if l == nil {
		return err
	}
	shunned := 0
	for node := range l.refusals {
		if l.shuns(node) {
			shunned++
		}
	}
	if shunned == 0 {
		return err
	}
	// The cause is only quoted: callers must not take its kind for this error's.
	return fmt.Errorf("%d DataNodes failed to take blocks (%s); without them, %w", shunned, l.refusal.Error(), err)
}

func (l *ReplicaLog) shuns(node store.NodeID) bool { return l.refusals[node] > 1 }

// HasMoved reports whether a move of any of the blocks was tried.
func (l *ReplicaLog) HasMoved(blocks []store.Block) bool {
	return slices.ContainsFunc(blocks, func(b store.Block) bool { return l.moves[b.ID].count > 0 })
}

// Listed takes a new listing. A moved replica that was listed once is not awaited again: the drop
// may have taken it.
func (l *ReplicaLog) Listed(blocks []store.Block) {
	for _, b := range blocks {
		if m := l.moves[b.ID]; m.To.Node != "" && b.On(m.To.Node) {
			m.To.Node = ""
			l.moves[b.ID] = m
		}
	}
}

// unlisted reports whether the NameNode has yet to hear of the block's last move.
func (l *ReplicaLog) unlisted(block uint64, now time.Time) bool {
	m := l.moves[block]
	return m.To.Node != "" && now.Sub(m.at) < survey.ListingLag
}

// WithoutShunned shows the nodes that keep failing to take blocks as full.
func (l *ReplicaLog) WithoutShunned(nodes *survey.Nodes) *survey.Nodes {
	if len(l.refusals) == 0 {
		return nodes
	}
	all := slices.Clone(nodes.All)
	for i := range all {
		if l.shuns(all[i].ID) {
			all[i].Free = nil
		}
	}
	view := survey.NewNodes(all)
	view.Silent, view.Asked = nodes.Silent, nodes.Asked
	return view
}

// lacks reports whether a stripe has a live replica that is not among the known ones.
func lacks(known map[Replica]bool, s *survey.Stripe, nodes *survey.Nodes) bool {
	for i := range s.Matching(survey.Intact).All() {
		b := s.Members[i].Block
		if slices.ContainsFunc(nodes.Live(b), func(r store.Replica) bool { return !known[Replica{b.ID, r.Node}] }) {
			return true
		}
	}
	return false
}

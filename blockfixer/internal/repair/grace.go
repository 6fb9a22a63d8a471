package repair

import (
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Grace says how long a lost block may yet come back by itself. The zero value gives it no time.
type Grace struct {
	Period time.Duration // From a node's last heartbeat.
	// A NameNode that has just restarted lists nothing for a node that has yet to report, and does
	// not know the node. Unlisted is when such blocks count as lost.
	Unlisted time.Time
	// Hold is when the nodes are taken to have stopped arriving. Until then, a stripe with no
	// margin is just one whose nodes are late.
	Hold time.Time
	// Expected has the nodes whose blocks a stand-in serves until they are back, and how long to wait
	// for each, even with no margin. The map is replaced, and never changed.
	Expected map[store.NodeID]time.Time
}

// Hurried is the grace of a file that a reader wants, if one does. It keeps the hold, since nothing is
// known to be lost while nodes are still arriving. It keeps what is expected, since a stand-in serves that.
func (g Grace) Hurried(wanted bool) Grace {
	if wanted {
		return Grace{Hold: g.Hold, Expected: g.Expected}
	}
	return g
}

// Ends returns when it is time to rebuild the first of the absent blocks, if it ever is.
func (g Grace) Ends(a Absence) (end time.Time, ever bool) {
	for _, b := range a {
		if own := g.endFor(b); !ever || own.Before(end) {
			end, ever = own, true
		}
	}
	return end, ever
}

func (g Grace) endFor(b absentBlock) (end time.Time) {
	switch {
	case b.corrupt, b.noMargin:
	case len(b.nodes) == 0:
		end = g.Unlisted
	default:
		end = b.heard.Add(g.Period)
	}
	for _, node := range b.nodes {
		if back := g.Expected[node]; !b.corrupt && back.After(end) {
			end = back
		}
	}
	if end.Before(g.Hold) {
		return g.Hold
	}
	return end
}

// Over reports whether that time has come.
func (g Grace) Over(a Absence, now time.Time) bool {
	end, ever := g.Ends(a)
	return ever && !now.Before(end)
}

// An Absence is why some blocks are lost: all that Grace needs to know. Like blocks count as one.
type Absence []absentBlock

type absentBlock struct {
	corrupt, noMargin bool
	nodes             []store.NodeID // Those that are listed for it.
	heard             time.Time      // The latest heartbeat of any of them.
}

// On reports whether the node is listed for one of the blocks, and its return would bring that back.
func (a Absence) On(node store.NodeID) bool {
	return slices.ContainsFunc(a, func(b absentBlock) bool { return !b.corrupt && slices.Contains(b.nodes, node) })
}

func (a Absence) with(more Absence) Absence {
	for _, b := range more {
		like := func(o absentBlock) bool {
			return o.corrupt == b.corrupt && o.noMargin == b.noMargin && slices.Equal(o.nodes, b.nodes)
		}
		if !slices.ContainsFunc(a, like) {
			a = append(a, b)
		}
	}
	return a
}

// AbsenceOf sums up a file's lost blocks.
func AbsenceOf(f health.Facts) (a Absence) {
	for _, b := range slices.Concat(f.Unrecoverable(f.Nodes), f.Regrowable(f.Nodes)) {
		a = a.with(blockAbsence(b, f.Nodes))
	}
	for _, s := range f.Stripes {
		if s.Lost(f.Nodes) != 0 {
			a = a.with(stripeAbsence(s, f.Nodes))
		}
	}
	return a
}

func stripeAbsence(s *survey.Stripe, nodes *survey.Nodes) (a Absence) {
	noMargin := health.Margin(s, nodes) <= 0
	for i := range s.Lost(nodes).All() {
		one := blockAbsence(s.Members[i].Block, nodes)
		one[0].noMargin = noMargin
		a = a.with(one)
	}
	return a
}

// blockAbsence takes no account of margins. So an open block is not urgent while its node is only
// silent: that node, if it returns, has the last bytes too.
func blockAbsence(b store.Block, nodes *survey.Nodes) Absence {
	absent := absentBlock{corrupt: b.Corrupt, heard: LastHeard(b, nodes)}
	for _, r := range b.Replicas {
		absent.nodes = append(absent.nodes, r.Node)
	}
	return Absence{absent}
}

// LastHeard is the latest heartbeat of any node that is listed for the block, or zero.
func LastHeard(b store.Block, nodes *survey.Nodes) time.Time {
	var last time.Time
	for _, r := range b.Replicas {
		heard := nodes.Asked.Add(-nodes.Node(r.Node).Silence)
		if heard.After(last) {
			last = heard
		}
	}
	return last
}

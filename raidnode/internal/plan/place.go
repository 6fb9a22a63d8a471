package plan

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

const (
	// checkTries bounds the checks of replicas that find a fault or get no answer.
	checkTries   = 8
	rebuildTries = 30
	// lateDeletion is twice what a NameNode takes to have a replica deleted and hear of it.
	lateDeletion = 20 * time.Second
)

// ErrUnconfirmed is how Confirm and Read fail when trying again may help: a replica was bad and has
// been reported, or its node may just be restarting.
var ErrUnconfirmed = errors.New("not every replica could be confirmed")

// placing is the part of a Memo that takes a file with published parity to its final layout.
type placing struct {
	name    parity.Name  // The parity that it relies on.
	only    map[int]bool // The stripes to work on. Nil for all.
	doubted time.Time    // Any replica may have been moved just before this.
	// doomed is until when replicas may be listed that a thinning chose before it was taken back.
	doomed time.Time
	// strayUntil is set once the replication has been restated, and unrestated if a quota has refused that.
	strayUntil time.Time
	unrestated error
	mending    bool
	moved      bool

	waves, temporaries, failedChecks, rebuilds, lastLooks int

	exposed   bool
	temporary []parity.Name // Those that the thinning relied on.
	// lowered is set from the moment at which replication may have been lowered, and checked once the
	// file has been seen to be sound after that.
	lowered, checked bool
	retreating       bool
	candidates       map[uint64][]store.Replica // By block, until the survivors are seen.
}

func place(s *state) Step {
	c, m := s.course, *s.Marker
	s.name = m.Name()
	var steps []Step
	if s.raidedAt(c.Terms) && !c.Pin.Holds() {
		// A replication that its owner chose never becomes ours to lower.
		if !m.Terms.Equal(c.Terms) && (!s.Raised() || s.ByHand) {
			m.Terms = c.Terms
			steps = append(steps, Mark{m})
		}
		return s.do(func(s *state) Step {
			return mend(s, func(s *state) Step { return succeed(s, outcome.Placed) })
		}, steps...)
	}
	ownersChoice := s.Raised() && s.File.Replication == c.Terms.Replication && !s.ByHand
	if !ownersChoice && (m.State != parity.Raiding || m.Original != c.original || !m.Terms.Equal(c.Terms) || s.Raised()) {
		m.State, m.Original, m.Terms, m.Thinned = parity.Raiding, c.original, c.Terms, false
		m.Thinned = s.IsBundle() && s.Marker.LeftThin() // Only a roll could thin it again.
		steps = append(steps, Mark{m})
	}
	if mayHaveMissedPin(s) {
		m.PinnedReplication = m.Original
		steps = []Step{Mark{m}}
	}
	s.since = s.Now
	if s.mustDrop(c.Terms) {
		return s.do(prepare, steps...)
	} else if c.Pin.Holds() {
		return s.do(secure, steps...)
	}
	return s.do(thin, append(steps, Expose{Thinned: true})...)
}

// changed reports whether the parity that the work relies on is no longer of use.
func changed(s *state) bool {
	if s.Aim == Respread {
		return false
	}
	return s.Current == nil || s.Current.Name != s.name || s.UnraidAsked() ||
		slices.ContainsFunc(s.Current.Stripes, func(stripe *survey.Stripe) bool { return stripe.ParityLost(s.Nodes) })
}

func mend(s *state, mended stage) Step {
	s.mending, s.since = true, s.Now
	var again stage
	again = func(s *state) Step {
		if changed(s) {
			return fail(s, ErrChanged)
		}
		a := newAgenda(s, mending)
		switch {
		case a.lost:
			return skip(s, Because(Damaged))
		case a.err == nil && a.stuck == nil && a.empty():
			return s.do(mended, purgeTemporary(s)...)
		}
		return advance(s, a, again)
	}
	return again(s)
}

// spread takes the survivors to the final layout, in which each member has a node of its own.
func spread(s *state) Step {
	if changed(s) {
		return fail(s, ErrChanged)
	}
	if s.exposed {
		if step := seen(s); step != (Seen{}) {
			return s.do(spread, step)
		}
	}
	a := newAgenda(s, spreading)
	if mustRestate(s) {
		if step, taken := restate(s, a); taken {
			return step
		}
	}
	if a.err != nil || a.stuck != nil || !a.empty() {
		return advance(s, a, spread)
	}
	if s.Now.Before(s.strayUntil) {
		return s.do(afresh(spread), Wait{Until: s.strayUntil}, Look{})
	} else if s.unrestated != nil {
		return fail(s, s.unrestated)
	}
	m := *s.Marker
	m.State = parity.Raided
	s.lowered = false
	steps := append([]Step{Mark{m}}, purgeTemporary(s)...)
	if s.Remote && slices.ContainsFunc(s.Current.Stripes, func(each *survey.Stripe) bool { return lacks(s.Log.Read, each, s.Nodes) }) {
		steps = slices.Insert(steps, 1, Step(Scrub{}), Step(Look{}))
	}
	return s.do(func(s *state) Step { return succeed(s, outcome.Raided) }, steps...)
}

// advance takes the next steps on an agenda that is not empty, and comes back to the given stage.
func advance(s *state, a *agenda, again stage) Step {
	if a.wanted > 0 && (s.mending || !a.urgent) && !s.moved && !s.ByHand {
		s.need(HeldBack)
		if s.HeldBack != "" {
			return skip(s, Because(Futile, s.HeldBack))
		}
	}
	switch {
	case a.err != nil:
		return fail(s, a.err)
	case a.stuck != nil && (!s.mending || a.empty()):
		return fail(s, a.stuck)
	case a.lost && len(s.Unrecoverable(s.Nodes)) > 0:
		s.need(OtherParity)
		return fail(s, errors.New("it has lost more blocks than its parity can rebuild; bring the DataNodes back"))
	case a.lost && s.rebuilds >= rebuildTries:
		return fail(s, errors.New("its lost blocks could not be rebuilt; raidshell repair tells why"))
	case a.lost:
		s.rebuilds++
		return s.do(afresh(again), Rebuild{}, Wait{Until: s.Now.Add(time.Second)}, Look{})
	case len(a.unread) > 0 && (!a.urgent || len(a.moves) == 0):
		return check(s, again, Read{a.unread})
	case len(a.moves) > 0:
		if r := cannotMove(s); r.Kind != "" {
			return skip(s, r)
		}
		if s.MoversBusy && !a.urgent {
			return awaitMovers(s, again)
		}
		s.moved, s.waves = true, s.waves+1
		listed := func(s *state) Step { return s.do(again, Wait{Since: s.since, Deletions: true}, Look{Poll}) }
		return s.do(afresh(listed), Move{a.moves, s.course.layout(s.Facts), a.urgent})
	case a.spared && a.awaits == "":
		return skip(s, Because(Unmendable, "each move would put at risk another stripe that has the same blocks"))
	case a.blocked && a.awaits == "":
		return addTemporaryParity(s, again)
	case a.awaits == "":
		s.since = a.synced
		return s.do(again, Wait{Until: a.synced}, Look{})
	case s.Now.Sub(s.since) <= s.Config.Placement.Timeout:
		steps := []Step{Wait{Since: s.since, Deletions: a.surplus}, Look{Poll}}
		if a.surplus && s.Now.Sub(s.since) > lateDeletion {
			steps = slices.Insert(steps, 0, Step(AskReports{surplusHolders(s)}))
		}
		return s.do(again, steps...)
	case a.surplus:
		// Nothing more would hurry it, and the replicas do no harm. A later pass goes on.
		return skip(s, Because(DropPutOff))
	}
	return fail(s, fmt.Errorf("gave up waiting for the NameNode to %s (placement.timeout)", a.awaits))
}

// surplusHolders returns the running nodes that have a block of which the NameNode lists too many replicas.
func surplusHolders(s *state) (nodes []store.Node) {
	seen := map[store.NodeID]bool{}
	for _, stripe := range s.Current.Stripes {
		for i := range stripe.Matching(survey.Intact).All() {
			m := stripe.Members[i]
			if !HasSurplus(m.Block, m.Holder, s.Nodes) {
				continue
			}
			for _, r := range s.Nodes.Reachable(m.Block) {
				if !seen[r.Node] {
					seen[r.Node] = true
					nodes = append(nodes, s.Nodes.Node(r.Node))
				}
			}
		}
	}
	return nodes
}

// awaitMovers keeps a file from tying up a worker in the queue for moves, where it could hold up an
// urgent one. It plans afresh once there is room.
func awaitMovers(s *state, again stage) Step {
	if !s.MoversBusy {
		return s.do(afresh(again), Look{Poll})
	}
	return s.do(func(s *state) Step { return awaitMovers(s, again) }, Wait{Since: s.since})
}

// afresh starts the clock of placement.timeout again, after a step that may have taken long.
func afresh(next stage) stage {
	return func(s *state) Step {
		s.since = s.Now
		return next(s)
	}
}

// check takes a step that checks replicas, and goes on to the given stage even if some failed.
func check(s *state, again stage, step Step) Step {
	return s.try(afresh(again), func(s *state) Step {
		s.failedChecks++
		if !errors.Is(s.Err, ErrUnconfirmed) || s.failedChecks >= checkTries {
			return fail(s, s.Err)
		}
		s.since = s.Now
		return s.do(again, Wait{Until: s.Now.Add(time.Second)}, Look{})
	}, step)
}

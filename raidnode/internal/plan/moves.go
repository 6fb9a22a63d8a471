package plan

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/placement"
)

const (
	// movesPerBlock ends a contest with the NameNode or the Balancer, or a move that keeps failing.
	movesPerBlock = 12
	// undoneMoves ends it sooner when the NameNode keeps a block where it was, each time.
	undoneMoves = 3
)

// A phase is what moves are for.
type phase int

const (
	preparing phase = iota // So that every choice of survivors keeps the promise.
	spreading              // From the survivors to the final layout.
	mending                // Back to a final layout that something has disturbed.
)

// A StuckError is a block that moves do not put in its place.
type StuckError struct{ error }

// An agenda is what can be done for a file's stripes right now.
type agenda struct {
	moves   []StripeMove
	unread  []*survey.Stripe // They have survivors that nothing has read.
	wanted  int              // How many moves are wanted, now or later.
	urgent  bool             // Some of them mend a broken promise.
	inDoubt bool             // No moves would cover the NameNode's choice.
	blocked bool             // Each of some moves would break the promise.
	spared  bool             // What they would break is that of other parity over the same blocks.
	lost    bool
	surplus bool
	awaits  string    // What the NameNode has yet to do.
	synced  time.Time // When the next of the young moves that hold something up is on its disk.
	stuck   error     // Why some stripe was given up.
	err     error
}

func (a *agenda) empty() bool {
	return len(a.moves) == 0 && len(a.unread) == 0 && !a.lost && !a.blocked && a.awaits == "" && a.synced.IsZero()
}

func newAgenda(s *state, in phase) *agenda {
	a := new(agenda)
	for _, stripe := range s.Current.Stripes {
		switch {
		case s.only != nil && !s.only[stripe.Index]:
		case stripe.Erased(s.Nodes) != 0:
			a.lost = true
		case s.course.Pin.Holds() && temporaryIsDamaged(s, stripe) && !keepsPromise(s, stripe, true):
			a.lost = true
		case a.awaitsNameNode(s, stripe, in):
		default:
			if err := a.plan(s, stripe, in); err != nil {
				a.err = fmt.Errorf("placing stripe %d: %w", stripe.Index, s.Log.Explain(err))
			}
		}
	}
	a.inDoubt = a.inDoubt || s.course.Pin.Holds() && a.wanted > pinnedMoves*len(s.Current.Stripes)
	if in == preparing && a.surplus && s.mustDrop(s.course.Terms) {
		// The file cannot be thinned until that is gone, which after a failover takes hours. Free space
		// drifts meanwhile, so moves for the other stripes would have to be made again and again.
		a.moves = nil
	}
	if len(a.moves) > 0 && in != mending && (leansOnOlderStripes(s) || exposedInPlace(s)) {
		a.moves, a.blocked = nil, true
	}
	if len(a.moves) > 0 && s.Aim == Respread {
		a.moves = sparingOthers(s, a.moves)
		a.spared = len(a.moves) == 0
		a.blocked = a.blocked || a.spared
	}
	return a
}

// exposedInPlace reports whether a thin file that may make no move yet needs one for the promise.
func exposedInPlace(s *state) bool {
	exposed := func(each *survey.Stripe) bool { return !keepsPromise(s, each, false) }
	return !s.IsBundle() && followsAnother(s) && slices.ContainsFunc(s.Current.Stripes, exposed)
}

// leansOnOlderStripes reports whether some block of a recoded file keeps the promise only by a stripe
// of its old code that has other members. Moves are planned with no thought for such a stripe.
func leansOnOlderStripes(s *state) bool {
	if !s.ReliesOnParity() || s.name.Generation == 1 {
		return false
	}
	exposed := map[uint64]bool{}
	for _, each := range s.Current.Stripes {
		if !keepsPromise(s, each, false) {
			for _, m := range each.Data() {
				exposed[m.ID] = m.Match == survey.Intact
			}
		}
	}
	for _, c := range s.Others {
		layout := s.course.layout(s.Facts)
		layout.Replication, layout.ParityReplication = s.File.Replication, c.Parity.Replication
		for _, older := range c.Stripes {
			leans := slices.ContainsFunc(older.Data(), func(m survey.Member) bool { return exposed[m.ID] })
			if leans && older.Erased(s.Nodes) == 0 && s.Nodes.Planner.KeepsPromise(older.Plannable(layout, s.Nodes)) {
				return true
			}
		}
	}
	return false
}

// awaitsNameNode reports whether a plan would rest on replicas that are about to go, or miss some
// that are about to come.
func (a *agenda) awaitsNameNode(s *state, stripe *survey.Stripe, in phase) bool {
	inService := s.Nodes.InService()
	for i := range stripe.Matching(survey.Intact).All() {
		m := stripe.Members[i]
		due := min(m.Holder.Replication, inService)
		pinned := i < len(stripe.Data()) && s.Nodes.Serving(m.Block) <= s.course.Pin.Replicas
		switch {
		case s.Log.unlisted(m.ID, s.Now):
			a.awaits = fmt.Sprintf("list the moved %v", m.Block)
		case HasSurplus(m.Block, m.Holder, s.Nodes) && !pinned:
			a.awaits, a.surplus = fmt.Sprintf("drop the surplus replicas of %v", m.Block), true
		case in == preparing && !s.starved && !s.IsBundle() && s.Nodes.Serving(m.Block) < due, in == spreading && len(m.Block.Replicas) < due:
			a.awaits = fmt.Sprintf("replicate %v", m.Block)
		default:
			continue
		}
		return true
	}
	return false
}

func (a *agenda) plan(s *state, each *survey.Stripe, in phase) error {
	planner, stripe := s.Nodes.Planner, each.Plannable(s.course.layout(s.Facts), s.Nodes)
	var moves []placement.Move
	var err error
	switch {
	case in == mending:
		moves, err = planner.Mend(stripe)
	case in == spreading:
		moves, err = planner.AfterDrop(stripe)
	case s.IsBundle() && !keepsPromise(s, each, true):
		a.inDoubt = true // Other bundles may rely on where its blocks are, so it makes no move yet.
	case recodedUnderPin(s) && !keepsPromise(s, each, true):
		a.inDoubt = true
	case s.course.Pin.Holds() && a.inDoubt: // Temporary parity will cover this stripe too.
	case !keepsPromise(s, each, true):
		moves, err = planner.BeforeDrop(stripe)
	}
	switch {
	case errors.Is(err, placement.ErrInDoubt):
		a.inDoubt = true
		return nil
	case errors.Is(err, placement.ErrSurplus):
		a.awaits, a.surplus = "drop surplus replicas", true
		return nil
	case err != nil:
		return err
	}
	young, synced := youngMembers(s, each)
	switch {
	case len(moves) > 0:
		a.wanted += len(moves)
		a.urgent = a.urgent || in != preparing && !keepsPromise(s, each, false)
		if !a.addWave(s, each, stripe, moves, young, in) {
			a.awaitSync(synced)
		}
	case in == preparing && each.Code().Recoverable(young, each.Zero) != young:
		a.awaitSync(synced) // After the drop, a young replica may be a block's only one.
	}
	if in == spreading && !s.Remote && lacks(s.Log.Read, each, s.Nodes) {
		a.unread = append(a.unread, each) // The NameNode picks survivors without a look at their bytes.
	}
	return nil
}

// addWave reports whether any of the moves may be made now.
func (a *agenda) addWave(s *state, each *survey.Stripe, stripe placement.Stripe, moves []placement.Move, young codes.Set, in phase) bool {
	others := otherStripes(s, each, false)
	wave := s.Nodes.Planner.WaveSynced(stripe, moves, others...)
	if s.Config.Placement.Settle > 0 {
		wave = s.Nodes.Planner.Wave(stripe, moves, young, others...)
	}
	for _, m := range wave {
		move := StripeMove{each, m}
		move.Via = s.Log.source(move.Block(), move.Via, s.Nodes)
		if err := s.Log.stuck(move, in); err != nil {
			a.stuck = err
		} else {
			a.moves = append(a.moves, move)
		}
	}
	a.blocked = a.blocked || len(wave) == 0 && young == 0
	return len(wave) > 0 || young == 0
}

func (a *agenda) awaitSync(at time.Time) {
	if a.synced.IsZero() || at.Before(a.synced) {
		a.synced = at
	}
}

// youngMembers returns those that a power cut could still lose, since moves are not synced, and
// when the first of them is safe.
func youngMembers(s *state, stripe *survey.Stripe) (young codes.Set, first time.Time) {
	for i := range stripe.Matching(survey.Intact).All() {
		moved := s.Log.lastArrival(stripe.Members[i].Block)
		if s.doubted.After(moved) {
			moved = s.doubted
		}
		if safe := moved.Add(s.Config.Placement.Settle); s.Now.Before(safe) {
			young |= codes.SetOf(i)
			if first.IsZero() || safe.Before(first) {
				first = safe
			}
		}
	}
	return young, first
}

// keepsPromise reports whether a stripe's data keeps it, whichever candidates survive, by its own
// parity or by another generation.
func keepsPromise(s *state, each *survey.Stripe, onlyTemporary bool) bool {
	planner := s.Nodes.Planner
	return planner.KeepsPromise(each.Plannable(s.course.layout(s.Facts), s.Nodes)) ||
		slices.ContainsFunc(otherStripes(s, each, onlyTemporary), planner.KeepsPromise)
}

// otherStripes returns those of other generations that have the very same data.
func otherStripes(s *state, each *survey.Stripe, onlyTemporary bool) (others []placement.Stripe) {
	s.need(OtherParity)
	for _, other := range s.Doubles(each) {
		if onlyTemporary && !other.Cover.Temporary() {
			continue
		}
		layout := s.course.layout(s.Facts)
		layout.ParityReplication = other.Cover.Parity.Replication
		others = append(others, other.Plannable(layout, s.Nodes))
	}
	return others
}

// stuck returns an error if one more try at a move would be of no use.
func (l *ReplicaLog) stuck(next StripeMove, in phase) error {
	last, pinned := l.moves[next.Block().ID], l.pinned[Replica{next.Block().ID, next.Via}]
	switch {
	case in == mending && last.From == next.From && last.repeats+1 >= undoneMoves:
		return StuckError{fmt.Errorf("%v is still out of place, as the NameNode dropped each of %d copies to %s storage; "+
			"check its storage policy, and that every DataNode has sent a full block report", next.Block(), undoneMoves, next.To.Storage)}
	case pinned != nil:
		return StuckError{fmt.Errorf("%v cannot be moved: %s", next.Block(), pinned.Error())}
	case last.count >= movesPerBlock && last.failure != nil:
		return StuckError{fmt.Errorf("%v is still out of place after %d tries to move it: %s", next.Block(), movesPerBlock, last.failure.Error())}
	case last.count >= movesPerBlock:
		return StuckError{fmt.Errorf("%v is still out of place after %d tries to move it; see the log for why", next.Block(), movesPerBlock)}
	}
	return nil
}

// Situation sums up what decides how a file's moves will end. While it is being raided its replicas
// differ at each try, so only its storage policy counts then.
func (m Memo) Situation(f *Facts) string {
	var text strings.Builder
	fmt.Fprint(&text, f.Media.Name)
	if m.mending && f.Current != nil {
		byNode := func(a, b store.Replica) int { return cmp.Compare(a.Node, b.Node) }
		for _, stripe := range f.Current.Stripes {
			for _, member := range stripe.Members {
				for _, r := range slices.SortedFunc(slices.Values(member.Block.Replicas), byNode) {
					fmt.Fprint(&text, member.ID, r.Node, r.Storage)
				}
			}
		}
	}
	return fmt.Sprint(xxh3.HashString(text.String()))
}

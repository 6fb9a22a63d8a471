package plan

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// doubtfulWaves is how many waves of moves may fail to make the NameNode's choice safe before
	// temporary parity does. A DataNode puts a moved replica on any of its volumes.
	doubtfulWaves = 4
	// maxTemporaries allows for candidates that change after the first is written.
	maxTemporaries = 2
	// maxLastLooks bounds the rounds in which changing replicas put off the drop.
	maxLastLooks = 12
)

// prepare ends by thinning the file.
//
// That is safe because all of these hold at the last look, which is taken after a fresh report of
// the nodes and with no queue between it and the call. The parity is published, and the file has
// the blocks that it was computed from. Every replica that the NameNode could keep has been
// confirmed against the manifest. Whichever of its candidates the NameNode keeps, each stripe
// survives the loss of any two nodes, any rack and any upgrade domain, by its own parity or by
// temporary parity. No stripe relies on more unsynced moves than it can lose. So the file needs
// nothing more from us, and we may be killed at any moment.
//
// HDFS cannot make the call depend on the file being unchanged, so verifyThinned looks again at the
// file, its marker and its parity. Purging and unraiding likewise look after they act, so of two
// processes that overlap, one sees what the other did.
func prepare(s *state) Step {
	if changed(s) {
		return fail(s, ErrChanged)
	}
	if low := s.File.Replication <= s.course.Terms.Replication; low || s.Last {
		s.course.Pin = pinOf(s, s.course.Terms)
	}
	var r Reason
	switch {
	case s.mustDrop(s.course.Terms):
		r = cannotThinNow(s, s.course)
	case !s.course.Pin.Holds():
		return s.do(thin, Expose{Thinned: true}) // The pin has gone, and the NameNode has chosen.
	default: // Neither a brake nor a silent node holds up the drop, so they do not hold up this.
		r = tooSmall(s, s.course)
	}
	if r.Kind != "" || s.missing != 0 {
		return skip(s, r)
	}
	a := newAgenda(s, preparing)
	unconfirmed := func(each *survey.Stripe) bool { return lacks(s.Log.Confirmed, each, s.Nodes) }
	waits := a.lost || a.awaits != ""
	switch {
	case waits && !a.surplus && !s.starved && s.name.Generation > 1 && s.Now.Sub(s.since) > replicasStall:
		s.starved = true // It was thin before, and may have been encoded again for want of replicas.
		return prepare(s)
	case a.inDoubt && waits:
		a.moves = nil // Temporary parity will cover every stripe as it is.
		return advance(s, a, prepare)
	case a.err == nil && !waits && (a.inDoubt || a.stuck != nil || a.wanted > 0 && s.waves >= doubtfulWaves):
		return addTemporaryParity(s, prepare)
	case a.err != nil || a.stuck != nil || !a.empty():
		return advance(s, a, prepare)
	case slices.ContainsFunc(s.Current.Stripes, unconfirmed):
		return check(s, prepare, Confirm{})
	case s.Now.Before(s.doomed) && !s.course.Pin.Holds(): // Their replacements would be candidates that we have not seen.
		return s.do(afresh(prepare), Wait{Until: s.doomed}, Look{})
	case !s.exposed && !s.course.Pin.Holds(): // Only a prediction can be wrong.
		s.since = s.Now
		return s.do(awaitRoom, Expose{})
	case s.Last && s.Now.Sub(s.Nodes.Asked) <= survey.FreshFor:
		if err := guarded(s); err != nil {
			return fail(s, err)
		}
		return thin(s)
	case s.lastLooks >= maxLastLooks:
		return fail(s, errors.New("its replicas keep changing"))
	}
	s.lastLooks++
	return s.do(prepare, Look{Last})
}

func awaitRoom(s *state) Step {
	switch {
	case s.NoRoom == Granted:
		s.exposed, s.since = true, s.Now
		return s.do(prepare, Look{Last})
	case s.NoRoom == Stalled && s.Now.Sub(s.since) > s.Config.Placement.Timeout:
		return skip(s, Because(OthersPutOff))
	}
	return s.do(awaitRoom, Wait{Since: s.since}, Expose{})
}

// addTemporaryParity writes a second generation, with so many parity blocks that it keeps the
// promise by itself, whatever the NameNode chooses and through the moves that follow.
func addTemporaryParity(s *state, again stage) Step {
	if s.temporaries >= maxTemporaries || s.Aim == Respread {
		return fail(s, StuckError{errors.New("its blocks cannot be placed without a moment at risk; add nodes or free space")})
	}
	stripes := s.Current.Stripes
	if s.Marker.Split() { // Parity is written for a whole file, though the remainder has no need of it.
		stripes = slices.Concat(stripes, survey.Draft(s.name, s.Current.Code, s.File).Stripes[len(stripes):])
	}
	step, err := madeTemporary(s, encode(s, *s.File), stripes)
	if err != nil {
		return fail(s, err)
	}
	s.temporaries++
	return s.do(afresh(again), step, Publish{})
}

// madeTemporary turns a step into one that writes temporary parity for the data of some stripes.
func madeTemporary(s *state, step Encode, stripes []*survey.Stripe) (Encode, error) {
	layout, planner := s.course.layout(s.Facts), s.Nodes.Planner
	spec := codes.Spec{Family: "rs", Data: stripes[0].Cover.Code.Shape().Data}
	for _, each := range stripes {
		blocks, err := planner.TemporaryParity(each.Plannable(layout, s.Nodes))
		if err != nil {
			return step, Because(TooSmall, s.Log.Explain(err))
		}
		spec.Parity = max(spec.Parity, blocks)
	}
	code, err := s.Code(spec)
	if err != nil {
		return step, err
	}
	step.Code, step.Marker.Terms = code, parity.Terms{CodeID: parity.TemporaryCodeID, Code: code.Spec(), ParityReplication: 1}
	for _, each := range stripes {
		targets, err := planner.TemporaryTargets(each.Plannable(layout, s.Nodes), spec.Parity)
		if err != nil {
			return step, Because(TooSmall, s.Log.Explain(err))
		}
		step.Targets, step.Doubled = append(step.Targets, targets), append(step.Doubled, each)
	}
	return step, nil
}

// purgeTemporary returns the step that deletes the file's temporary parity, if it has any.
func purgeTemporary(s *state) []Step {
	if s.Aim == Respread {
		return nil
	}
	s.need(OtherParity)
	if names := temporaryNames(s.Facts); len(names) > 0 {
		return []Step{Purge{Names: names, Temporary: true}}
	}
	return nil
}

func temporaryNames(f *Facts) (names []parity.Name) {
	for _, c := range f.Others {
		if c.Temporary() {
			names = append(names, c.Name)
		}
	}
	return names
}

// thin is also for a file that an earlier run has thinned. Then the step finds nothing to set.
func thin(s *state) Step {
	step := Thin{Terms: s.course.Terms}
	s.exposed, s.lowered, s.candidates = true, true, map[uint64][]store.Replica{}
	if !s.mustDrop(step.Terms) {
		return s.do(verifyThinned, step, Look{})
	}
	s.temporary = temporaryNames(s.Facts)
	if s.course.Pin.Holds() {
		return s.do(verifyThinned, step, Look{})
	}
	for _, each := range s.Current.Stripes {
		stripe := each.Plannable(s.course.layout(s.Facts), s.Nodes)
		for i, candidates := range s.Nodes.Planner.Candidates(stripe) {
			m := stripe.Members[i]
			if len(m.Replicas) <= len(m.Media) {
				continue
			}
			s.candidates[each.Members[i].ID] = candidates
			b, kept := each.Members[i].Block, candidates[:min(len(m.Media), len(candidates))]
			b.Replicas = slices.DeleteFunc(m.Replicas, func(r store.Replica) bool { return onNode(kept, r.Node) })
			step.Dropped = append(step.Dropped, b)
		}
	}
	return s.do(verifyThinned, step, Look{})
}

func onNode(replicas []store.Replica, node store.NodeID) bool {
	return slices.ContainsFunc(replicas, func(r store.Replica) bool { return r.Node == node })
}

func verifyThinned(s *state) Step {
	if changed(s) {
		return fail(s, ErrChanged)
	}
	if err := guarded(s); err != nil {
		return fail(s, err)
	}
	if len(s.temporary) > 0 {
		s.need(OtherParity)
	}
	for _, name := range s.temporary {
		if !slices.ContainsFunc(s.Others, func(c *survey.Cover) bool { return c.Name == name }) {
			return fail(s, errors.New("its temporary parity was deleted while it was being thinned"))
		}
	}
	s.need(KeptReplication)
	if s.KeptReplication > s.course.Terms.Replication {
		s.course.Pin.Replicas = s.KeptReplication
		return s.do(pinFound, Look{})
	}
	s.course.Pin, s.checked, s.since = Pin{}, true, s.Now
	m := *s.Marker
	if m.Thinned {
		return spread(s)
	}
	m.Thinned = true // From here on, more replicas are its owner's doing.
	return s.do(spread, Mark{m})
}

// seen compares with their candidates the survivors that have become known. A surprise loses nothing
// by itself, but it may have broken the promise, and then the moves that mend it go first.
func seen(s *state) (step Seen) {
	unseen := maps.Clone(s.candidates)
	step.All = true
	for _, f := range []*store.File{s.File, &s.Current.Parity} {
		for _, b := range f.Blocks {
			switch candidates, predicted := unseen[b.ID]; {
			case HasSurplus(b, f, s.Nodes):
				step.All = false
				continue
			case !predicted:
			case slices.ContainsFunc(s.Nodes.Live(b), func(r store.Replica) bool { return !onNode(candidates, r.Node) }):
				step.Surprises++
			default:
				step.Foreseen++
			}
			delete(unseen, b.ID)
		}
	}
	s.exposed, s.candidates = !step.All, unseen
	return step
}

// retreat is for any failure after replication may have been lowered, a stop or a lost claim too. A
// file that is sound and keeps the promise stays thin. Any other gets its replicas back. The parity
// and the marker stay, so that the next pass starts from there.
func retreat(s *state, cause error) Step {
	s.lowered, s.retreating = false, true
	ended := func(s *state) Step { return end(s, cause) }
	refused := func(s *state) Step {
		if errors.Is(cause, ErrChanged) {
			return ended(s) // What follows restores it, or else encodes it again.
		}
		return end(s, fmt.Errorf("%s; and its replication cannot be restored: %w", cause.Error(), s.Err))
	}
	judge := func(s *state) Step {
		if s.UnraidAsked() || s.File.Replication >= s.course.original && !s.IsBundle() || finishedByAnother(s) || isSafe(s) {
			return ended(s)
		}
		return s.try(ended, refused, Retreat{s.course.original})
	}
	blind := func(s *state) Step {
		switch {
		case Gone(s.Err):
			return end(s, s.Err)
		case isSafe(s): // By the last look that worked.
			return ended(s)
		}
		return s.try(ended, refused, Retreat{s.course.original})
	}
	return s.try(judge, blind, Look{})
}

// isSafe leaves out the stripes that still have a surplus: they were judged before the drop, and
// raising replication would not save the replicas that it has chosen. It would save pinned ones.
func isSafe(s *state) bool {
	return s.checked && !changed(s) && !slices.ContainsFunc(s.Current.Stripes, func(each *survey.Stripe) bool {
		surplus := slices.ContainsFunc(each.Members, func(m survey.Member) bool { return m.Holder != nil && HasSurplus(m.Block, m.Holder, s.Nodes) })
		return (!surplus || s.course.Pin.Holds()) && !keepsPromise(s, each, false)
	})
}

// finishedByAnother is for a process that stalled until its successor had raided the file.
func finishedByAnother(s *state) bool {
	return s.Current != nil && s.Marker.State == parity.Raided && s.Stale(nil) == "" &&
		s.File.Replication >= s.Marker.Terms.Replication && s.Current.Parity.Replication >= s.Marker.Terms.ParityReplication
}

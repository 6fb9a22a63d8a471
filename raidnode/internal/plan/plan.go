// Package plan decides what to do next about one file. It calls no cluster and reads no clock:
// facts, a goal and a memo go in, and one step comes out. Package convert takes the steps.
//
// The work is a chain of stages. A stage is a function that looks at the facts, and names some
// steps and the stage that follows them. Every step can be repeated, so work that is killed leaves
// more work for the next run, and never damage.
package plan

import (
	"errors"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

var (
	// ErrChanged says that the file, its parity or its marker is no longer what the work began with.
	ErrChanged = errors.New("the file or its parity changed while it was being raided")
	// ErrGone keeps the file's own disappearance apart from that of a file of ours.
	ErrGone = errors.New("the file was deleted")
)

// Gone reports whether work ended because its file left the live namespace.
func Gone(err error) bool { return errors.Is(err, ErrGone) || errors.Is(err, store.ErrOnlySnapshot) }

// An Aim is what is wanted for a file.
type Aim int

// The aims.
const (
	// Tend raids the file as the goal's policy asks. With none, it keeps what the marker promises.
	Tend Aim = iota
	// Unraid takes it back to replicas, and keeps policies away from it.
	Unraid
	// Thicken gives replicas to a thin file that has no parity.
	Thicken
	// Protect is Thicken, but sees that the replicas come, and writes parity if they do not.
	Protect
	// Feed is the second half of Protect, for a file whose replication is raised already.
	Feed
	// Await only waits while the NameNode makes the file's replicas.
	Await
	// Shelter gives new parity to a thin copy in a snapshot, whose replication nothing can raise.
	Shelter
	// Respread mends the spread of stripes that only a snapshot has.
	Respread
)

// A Goal is why a file is being looked at.
type Goal struct {
	Aim    Aim
	Policy *config.Policy
	ByHand bool // An operator asked, which overrules the file's age, its owner and the daily cap.
	Chosen bool // The operator named the code.
	AnyAge bool // As for an estimate, which counts the files that are not cold yet too.
	Effort int  // As the function gives it. A file with more is encoded sooner.
	// AcceptWeaker is for the parity of a file that no policy asked to be raided.
	AcceptWeaker bool
	// Replicas and Why are for Thicken and Protect. Zero means those of the file's original, or 3.
	Replicas int
	Why      string
	Parity   parity.Name // For Respread.
	// Temporary has Shelter write temporary parity, whatever the copy has.
	Temporary bool
	// Guard is the one that a new bundle was packed from. Leave is a bundle that the file is to do without.
	Guard string
	Leave uint64
	// Marked is those of a new bundle's files that have been raided before, and so may still have parity.
	Marked []uint64
	// Pinned is set if some of them come from a bundle whose replication has yet to be restated.
	Pinned int
}

type stage func(*state) Step

// A Memo is how far the work has got. Begin with NewMemo, and pass on the one that Next returns.
type Memo struct {
	// Err is how the last step failed. Whoever takes the steps sets it, and keeps Log.
	Err error
	Log *ReplicaLog
	// Outcome is what has been done so far, and Foreseen what the whole work should come to.
	Outcome, Foreseen outcome.Outcome

	queued        []Step
	next, onError stage

	course      Course
	bytesBefore int64
	renewal
	placing
	since, progressed time.Time // When the present wait began, and when it last got anywhere.
	fewest            int       // The fewest replicas that were seen to be missing.
	interrupted       bool      // The file changed under the work, which now only makes it safe.
}

// NewMemo returns the memo of work that has not begun.
func NewMemo() Memo {
	unchanged := outcome.Outcome{Result: outcome.Unchanged}
	return Memo{Log: newReplicaLog(), Outcome: unchanged, Foreseen: unchanged, next: begin}
}

// MustFinish reports whether the next steps make a thin file safe, and so are to be taken even if
// the work has been told to stop.
func (m Memo) MustFinish() bool { return m.retreating || m.lowered && m.Err != nil }

// A state is the arguments of one call.
type state struct {
	*Facts
	Goal
	Memo
	missing Fact // The first fact that was asked for and is not known.
}

// Next returns the next step, and the memo to come back with once it is taken.
func Next(f *Facts, g Goal, m Memo) (Step, Memo) {
	s := &state{Facts: f, Goal: g, Memo: m}
	var step Step
	switch {
	case m.Err != nil && m.onError != nil:
		step = m.onError(s)
	case m.Err != nil:
		step = fail(s, m.Err)
	case len(m.queued) > 0:
		step, s.queued = m.queued[0], m.queued[1:]
	default:
		step = m.next(s)
	}
	if s.missing != 0 {
		// The stage ran on a guess, so nothing of it is kept. Its error, if any, is handled again.
		return Need{s.missing}, m
	}
	s.Err = nil
	return step, s.Memo
}

// do names some steps, and the stage that follows them. If one fails, so does the work.
func (s *state) do(next stage, steps ...Step) Step { return s.try(next, nil, steps...) }

// try is do with a stage of its own for a step that fails.
func (s *state) try(next, onError stage, steps ...Step) Step {
	s.next, s.onError, s.queued = next, onError, nil
	if len(steps) == 0 {
		return next(s)
	}
	s.queued = steps[1:]
	return steps[0]
}

// need notes that the stage relies on a costly fact.
func (s *state) need(fact Fact) {
	if s.Known&fact == 0 && s.missing == 0 {
		s.missing = fact
	}
}

func begin(s *state) Step {
	switch s.Aim {
	case Unraid:
		return s.do(considerUnraid, Look{})
	case Thicken, Protect:
		return s.do(thicken, Look{})
	case Feed:
		s.Foreseen = Because(Starved).Skipped("")
		return s.do(feed, Claim{}, Look{})
	case Await:
		return awaitReplicas(s, done, done)
	case Shelter:
		return s.do(considerShelter, Look{})
	case Respread:
		return s.do(considerRespread, Look{})
	}
	return s.do(consider, Look{})
}

func done(s *state) Step { return end(s, nil) }

// fail ends the work for a cause, which may be a mere Reason to leave the file for later.
func fail(s *state, cause error) Step {
	if s.lowered && !Gone(cause) {
		return retreat(s, cause)
	}
	return end(s, cause)
}

func end(s *state, cause error) Step {
	s.lowered, s.retreating = false, false
	switch _, later := errors.AsType[Reason](cause); {
	case errors.Is(cause, ErrChanged) && s.Aim == Tend && !s.interrupted:
		// Make it safe, and leave the rest to a later pass.
		s.interrupted, s.renewal, s.placing = true, renewal{wasTrial: s.wasTrial}, placing{}
		return s.do(run, Look{})
	case cause == nil && s.interrupted && s.Outcome.Result != outcome.Unraided:
		cause = Because(Changed)
	case cause != nil && !later && s.starved:
		cause = starvedError(cause)
	}
	return Done{cause}
}

// skip is fail, unless there is no reason.
func skip(s *state, r Reason) Step {
	if r.Kind == "" {
		return done(s)
	}
	return fail(s, r)
}

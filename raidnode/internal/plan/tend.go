package plan

import (
	"errors"
	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

// consider decides without a claim, since most files need nothing.
func consider(s *state) Step {
	c := decide(s)
	switch {
	case c.Err != nil:
		return fail(s, c.Err)
	case c.idle():
		return skip(s, c.Skip)
	}
	s.need(Path)
	s.Foreseen = c.foresee(s.Facts)
	switch {
	case c.Restore != "":
		// More replicas harm nobody, so they do not wait for a turn. A refusal comes up again.
		return s.try(func(s *state) Step {
			s.Outcome = s.Foreseen
			return claimAndRun(s)
		}, claimAndRun, Restore{Replicas: s.Marker.Original})
	case s.Marker == nil:
		// Publishing looks again, so one more look now would only guard against wasted work.
		return s.do(func(s *state) Step {
			if s.Queued {
				return s.do(run, Look{})
			}
			return follow(s, c)
		}, Claim{})
	}
	return claimAndRun(s)
}

func claimAndRun(s *state) Step { return s.do(run, Claim{}, Look{}) }

// run has the claim, and a look that was taken under it.
func run(s *state) Step {
	c := decide(s)
	if c.Restore != "" {
		return restore(s, c.Restore)
	}
	return follow(s, c)
}

// runRestored is run for a file that has had its one try at being restored.
func runRestored(s *state) Step { return follow(s, decide(s)) }

func follow(s *state, c Course) Step {
	s.course, s.bytesBefore = c, s.Stored()
	if s.Marker != nil && s.Marker.State != parity.Trial || s.IsBundle() && s.Bundle.HasThinFiles() {
		// No listing tells a replica's age, and earlier work may have moved some a moment ago. Nothing
		// is moved before a file has a marker.
		s.doubted = s.Now
	}
	if s.Marker != nil && s.Marker.State == parity.Raiding && s.File.Replication > s.Marker.Terms.Replication {
		s.doomed = s.Now.Add(surplusLag)
	}
	switch {
	case c.Err != nil:
		return fail(s, c.Err)
	case c.Unraid:
		return release(s)
	case s.starved && !c.Encode:
		return fail(s, errors.New(c.Skip.Error()))
	case s.ReliesOnParity() && s.renew && !c.Encode:
		return fail(s, fmt.Errorf("a quota refuses it its replicas, and it cannot be encoded again: %s; raise the quota", c.Skip.Error()))
	case c.Abandon:
		m := *s.Marker
		m.State = parity.Restored // So that its parity is purged.
		return s.do(func(s *state) Step { return skip(s, c.Skip) }, Mark{m})
	case c.Encode && counted(s, c):
		return s.do(published, Spend{}, encode(s, *s.File), Publish{})
	case c.Encode:
		return s.do(published, encode(s, *s.File), Publish{})
	case c.Place:
		return place(s)
	}
	return skip(s, c.Skip)
}

func encode(s *state, source store.File) Encode {
	c := s.course
	m := parity.Marker{
		Inode: source.Inode, State: parity.Raiding, Original: c.original, Terms: c.Terms,
		Generation: 1, SourceBlocks: parity.Fingerprint(source.Blocks),
	}
	m.PinnedReplication, m.PinnedAt = max(c.Pin.Replicas, s.Pinned), c.Pin.At
	if c.Trial {
		m.State = parity.Trial
	}
	if s.Marker != nil {
		m.Generation, m.Follows = s.Marker.Generation+1, s.Marker.LastBundle()
		m.PinnedReplication = max(m.PinnedReplication, s.Marker.PinnedReplication)
	}
	return Encode{Source: source, Code: c.code, Marker: m, Layout: c.layout(s.Facts), Urgent: c.urgent}
}

func published(s *state) Step {
	if s.course.Place {
		return place(s)
	}
	return succeed(s, outcome.Trial)
}

func succeed(s *state, result outcome.Result) Step {
	s.Outcome = outcome.Outcome{
		Result: result, Code: s.course.Terms.CodeID, Reason: s.Outcome.Reason, BytesBefore: s.bytesBefore, BytesAfter: s.Stored(),
	}
	return done(s)
}

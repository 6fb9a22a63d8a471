package plan

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A NameNode that replays a snapshot's deletion from the edit log does not lower the replication of
// the blocks that the snapshot pinned. So a standby goes on wanting all their replicas, and so does a
// NameNode that restarts before the next checkpoint. It would copy them all back, and its successor
// would drop them again by a choice that nothing covers.
//
// Only a call that changes the replication corrects that. So once the pin is gone we restate it: we
// raise it by one, and lower it again at once.

// If the NameNode happens to order a copy between those two calls, that shows within strayLag and the
// time that a block takes at strayRate.
const (
	strayLag  = 10 * time.Second
	strayRate = 10 << 20
)

func mustRestate(s *state) bool {
	ours := !s.Raised() && (!s.IsBundle() || !s.Bundle.OfRemainders())
	return s.Marker.Pending() && s.strayUntil.IsZero() && ours
}

// mayHaveMissedPin reports whether earlier work was killed between thinning a file and asking about
// its pin. A snapshot that had it under another path may have been deleted since.
func mayHaveMissedPin(s *state) bool {
	m := s.Marker
	if s.course.Encode || s.IsBundle() || m.LeftThin() || m.PinnedReplication > 0 || !s.ReliesOnParity() || s.mustDrop(s.course.Terms) {
		return false
	}
	s.need(Snapshottable)
	return s.Snapshottable
}

// restatingIsSafe reports whether the promise would hold, even if this NameNode is one that still wants
// the replicas, and so chooses among them now.
func restatingIsSafe(s *state) bool {
	surplus := slices.ContainsFunc(s.File.Blocks, func(b store.Block) bool { return HasSurplus(b, s.File, s.Nodes) })
	return !surplus || safeAsItIs(s, stillPinned(s))
}

func stillPinned(s *state) Course {
	c := s.course
	c.Pin.Replicas = s.Marker.PinnedReplication
	return c
}

// restate comes while any temporary parity is still there, and counts as a thinning: it waits for
// what a thinning waits for, and is verified like one.
func restate(s *state, a *agenda) (_ Step, taken bool) {
	obstacle := cannotThinNow(s, s.course)
	switch {
	case a.lost:
		return nil, false
	case obstacle.Kind != "" && obstacle.Kind != TooSmall:
		if a.empty() {
			return skip(s, obstacle), true
		}
		return nil, false
	case s.IsBundle() && a.surplus && s.Now.Sub(s.since) < lateDeletion:
		// Restating takes six calls a file, which would keep the roll's other bundles from beginning their
		// waits for placement.settle. So it follows the drop, unless that is late.
		return nil, false
	case restatingIsSafe(s):
		return s.try(restated, notRestated, Restate{}), true
	case s.Now.Sub(s.since) > s.Config.Placement.Timeout: // The replicas are not going, so they have to be covered.
		s.course = stillPinned(s)
		return addTemporaryParity(s, verifyThinned), true
	}
	return nil, false
}

func restated(s *state) Step {
	s.strayUntil = s.Now.Add(strayLag + time.Duration(s.File.LongestBlock()/strayRate)*time.Second)
	return s.do(verifyThinned, Look{})
}

// notRestated lets a file that its quota holds back be spread all the same. It then stays pending.
func notRestated(s *state) Step {
	if !errors.Is(s.Err, store.ErrQuota) {
		return fail(s, s.Err)
	}
	s.unrestated = fmt.Errorf("%w; raise the quota", s.Err)
	return restated(s)
}

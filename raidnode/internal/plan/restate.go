package plan

import (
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

// strayLag is how long a copy takes to show, if the NameNode happened to order one between those two calls.
const strayLag = 10 * time.Second

func mustRestate(s *state) bool {
	ours := !s.Raised() && (!s.IsBundle() || !s.Bundle.OfRemainders())
	return s.Marker.Pending() && s.restated.IsZero() && ours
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
	case restatingIsSafe(s):
		s.restated = s.Now
		return s.do(verifyThinned, Restate{}, Look{}), true
	case s.Now.Sub(s.since) > s.Config.Placement.Timeout: // The replicas are not going, so they have to be covered.
		s.course = stillPinned(s)
		return addTemporaryParity(s, verifyThinned), true
	}
	return nil, false
}

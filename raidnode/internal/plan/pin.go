package plan

import (
	"errors"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

// The NameNode keeps as many replicas as any snapshot of a file recorded. It drops them unannounced
// when the last such snapshot is deleted, which may be days after we lowered the replication, so
// nothing foretells its choice. Such a file is made safe for every choice, thinned, and left pending.
// Later work looks again, and ends the conversion once the pin is gone.

const (
	// pinnedMoves is how many moves for each stripe are worth making to spare a pinned file temporary parity.
	pinnedMoves = 2
	// reservePercent of the cluster's space is never given to the parity of pinned files.
	reservePercent = 10
)

var errRaisedMeanwhile = errors.New("its replication was raised while it was being thinned")

// A Pin is a snapshot's hold on a file's replicas. The zero value is none.
type Pin struct {
	Replicas int    // How many are kept.
	At       string // The file's path in one such snapshot. It is unknown if the file has been renamed since.
}

// Holds reports whether there is a pin.
func (p Pin) Holds() bool { return p.Replicas > 0 }

// Why tells people what a pending file waits for.
func (p Pin) Why() string {
	const why = "its replicas go when the snapshots from before it was raided are deleted"
	if p.At == "" {
		return why
	}
	return why + ", such as the one with " + p.At
}

// pinOf decides whether every replica is a candidate, and the drop is put off.
//
// The NameNode tells how many replicas it keeps, but that shows a pin only once the replication has
// been lowered. Before that we look in the snapshots above the file, and miss those that have it
// under another path.
func pinOf(s *state, t parity.Terms) Pin {
	var marked Pin // It may have gone, but that cannot be seen until the replication is lowered.
	if s.Marker != nil {
		marked = Pin{s.Marker.PinnedReplication, s.Marker.PinnedAt}
	}
	if s.File.Replication > t.Replication {
		s.need(SnapshotCopies)
		at := slices.IndexFunc(s.SnapshotCopies, func(f store.File) bool { return f.Replication > t.Replication })
		if at < 0 {
			return marked
		}
		return Pin{s.SnapshotCopies[at].Replication, s.SnapshotCopies[at].Path}
	}
	surplus := slices.ContainsFunc(s.File.Blocks, func(b store.Block) bool { return HasSurplus(b, s.File, s.Nodes) })
	if !surplus && (s.Marker == nil || s.Marker.State != parity.Raiding) {
		return Pin{}
	}
	s.need(KeptReplication)
	if s.KeptReplication <= t.Replication {
		return Pin{}
	}
	return Pin{s.KeptReplication, marked.At}
}

// cannotAffordPin keeps a policy from filling the cluster. Until its pin goes a file takes more
// space than it did, so a large tree is converted in several rounds of snapshots.
func cannotAffordPin(s *state, c Course) Reason {
	if !c.Pin.Holds() || c.urgent || s.ByHand {
		return none
	}
	var free, used int64
	for _, n := range s.Nodes.All {
		if n.Down || n.Admin != store.InService {
			continue
		}
		for _, v := range n.Volumes {
			free, used = free+v.Free, used+v.Used
		}
	}
	// With temporary parity, a file's parity may be twice as long as the file.
	if used > 0 && free-2*s.File.Length < (free+used)/100*reservePercent {
		return Because(Pinned, reservePercent)
	}
	return none
}

// safeAsItIs reports whether every stripe keeps the promise on a course, whichever candidates survive.
func safeAsItIs(s *state, c Course) bool {
	on := *s
	on.course = c
	safe := !slices.ContainsFunc(s.Current.Stripes, func(each *survey.Stripe) bool { return !keepsPromise(&on, each, true) })
	s.missing = on.missing
	return safe
}

// recodedUnderPin reports whether older parity may be what makes a thin file safe for the drop. A move
// that suits the new stripes could spoil that.
func recodedUnderPin(s *state) bool {
	if !s.course.Pin.Holds() || !s.ReliesOnParity() {
		return false
	}
	s.need(OtherParity)
	return slices.ContainsFunc(s.Others, func(c *survey.Cover) bool { return !c.Temporary() })
}

// restsPinned reports whether a pending file needs nothing until its pin goes.
func restsPinned(s *state, c Course) bool {
	return c.Pin.Holds() && s.Marker.Pending() && s.Marker.PinnedReplication >= c.Pin.Replicas && s.sameReplication(c.Terms) && safeAsItIs(s, c)
}

// secure is for a pinned file whose replication is low already, so that the drop may come at any
// moment. If it cannot be made safe for that, it gets its replication back.
func secure(s *state) Step {
	s.lowered, s.checked = true, true
	return prepare(s)
}

// pinFound follows the news that the NameNode keeps more replicas than we asked for, and a new look.
func pinFound(s *state) Step {
	switch {
	case changed(s):
		return fail(s, ErrChanged)
	case s.File.Replication > s.course.Terms.Replication:
		// A leader that has just lost its term does that when it backs out.
		return fail(s, errRaisedMeanwhile)
	}
	m := *s.Marker
	m.PinnedReplication, m.PinnedAt = max(m.PinnedReplication, s.course.Pin.Replicas), s.course.Pin.At
	if !safeAsItIs(s, s.course) {
		// We did not know of the pin. Raising the replication again costs nothing while it holds, and
		// keeps the drop away until the file is safe for it.
		m.Thinned, s.checked = false, true
		again := func(s *state) Step { return s.do(afresh(prepare), Mark{m}, Look{}) }
		return s.try(again, again, Retreat{s.course.original})
	}
	var steps []Step
	if !s.Marker.Pending() || s.Marker.PinnedReplication != m.PinnedReplication {
		m.Thinned = true // From here on, more replicas are its owner's doing.
		steps = append(steps, Mark{m})
	}
	s.checked = true
	return s.do(func(s *state) Step {
		s.lowered, s.Outcome.Reason = false, s.course.Pin.Why()
		return succeed(s, outcome.Pending)
	}, steps...)
}

// temporaryIsDamaged reports whether repair would give a stripe's temporary parity a block back,
// which is far cheaper than writing more.
func temporaryIsDamaged(s *state, each *survey.Stripe) bool {
	s.need(OtherParity)
	return slices.ContainsFunc(s.Doubles(each), func(other *survey.Stripe) bool {
		return other.Cover.Temporary() && other.Rebuildable(s.Nodes) != 0
	})
}

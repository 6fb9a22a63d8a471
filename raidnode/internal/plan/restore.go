package plan

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

// Raising a file's replication only asks for replicas. The NameNode agrees even when the DataNodes
// are full, or when it has hours of copying to do first. So these stages see that the replicas
// come, and write new parity if they do not.

const (
	// replicasStall is how long no replica must arrive before we stop counting on them. A NameNode
	// that has room and nothing else to copy starts within two rounds of 3 s.
	replicasStall = 20 * time.Second
	// replicasWatch is how long one file is watched. Its verdict brings it back afterwards.
	replicasWatch = 2 * time.Minute
)

// ErrOpenUnderQuota is for a stale file that nothing can protect until it is closed.
var ErrOpenUnderQuota = errors.New("a quota refuses it its replicas, and it cannot be encoded again while it is open; raise the quota")

// A renewal is the need for new parity on the marker's terms.
type renewal struct {
	renew    bool
	wasTrial bool
	starved  bool // The NameNode does not make the replicas that the file lacks, so nothing waits for them.
}

// restore gives a file its replicas back, since its parity cannot be relied on. The parity stays
// until they are there. If only the parity is at fault, new parity follows at once, but
// for a bundled file, which awaits the next roll.
func restore(s *state, why string) Step {
	m := *s.Marker
	s.renew, s.wasTrial = m.Active() && !m.Shares() && !s.Changed(), m.State == parity.Trial && !s.Changed()
	raised := func(s *state) Step {
		s.Outcome = restored(s.Facts, why)
		var steps []Step
		if m.Active() {
			marker := m
			marker.State = parity.Restored
			steps = append(steps, Mark{marker})
		}
		if s.renew {
			return s.do(runRestored, append(steps, Look{})...)
		}
		return s.do(func(s *state) Step { return awaitReplicas(s, runRestored, starve) }, steps...)
	}
	refused := func(s *state) Step {
		switch quota := errors.Is(s.Err, store.ErrQuota); {
		case quota && s.File.Open:
			return fail(s, ErrOpenUnderQuota)
		case quota && m.Active():
			s.renew, s.Outcome.Reason = true, why+", and a quota refuses it its replicas"
			return s.do(runRestored, Alarm("a quota refuses the replicas, so the file is encoded again; raise the quota"), Look{})
		}
		return fail(s, fmt.Errorf("%s, and its replication cannot be restored: %w", why, s.Err))
	}
	return s.try(raised, refused, Restore{Replicas: m.Original})
}

func restored(f *Facts, why string) outcome.Outcome {
	size, m := f.File.Length, f.Marker
	return outcome.Outcome{Result: outcome.Restored, Reason: why, BytesBefore: size * int64(m.Terms.Replication), BytesAfter: size * int64(m.Original)}
}

// thicken is for a thin file that we did not thin.
func thicken(s *state) Step {
	replicas := s.Replicas
	if replicas == 0 && s.Copied > s.File.Replication {
		replicas = s.Copied
	} else if replicas == 0 {
		replicas = config.UsualReplication
	}
	if !s.ThinWithoutParity() || replicas <= s.File.Replication {
		return done(s)
	}
	s.Foreseen = outcome.Outcome{Result: outcome.Restored, Reason: s.Why, BytesBefore: Stored(*s.File), BytesAfter: s.File.Length * int64(replicas)}
	raised := func(s *state) Step {
		s.Outcome = s.Foreseen
		if s.Aim == Thicken {
			return done(s)
		}
		return s.do(func(s *state) Step { return awaitReplicas(s, done, starve) }, Claim{})
	}
	refused := func(s *state) Step {
		if !errors.Is(s.Err, store.ErrQuota) {
			return fail(s, s.Err)
		}
		if s.Aim == Thicken || s.Marker != nil && s.Marker.State == parity.Unraided {
			return fail(s, fmt.Errorf("%s; raise the quota: %w", s.Why, s.Err))
		}
		s.Outcome.Reason = s.Why + ", and a quota refuses it more"
		return s.do(func(s *state) Step {
			if !s.ThinWithoutParity() {
				return done(s)
			}
			return encodeUrgently(s, replicas)
		}, Alarm("a quota refuses the replicas, so the file is encoded; raise the quota"), Claim{}, Look{})
	}
	return s.try(raised, refused, Restore{Replicas: replicas})
}

func feed(s *state) Step {
	if s.Marker.Active() { // Its restore was cut short.
		return run(s)
	}
	return awaitReplicas(s, done, starve)
}

// awaitReplicas waits while the NameNode makes progress. An open file is left until it is closed,
// since it cannot be encoded.
func awaitReplicas(s *state, arrived, stalled stage) Step {
	s.since, s.fewest = s.Now, -1
	var watch stage
	watch = func(s *state) Step {
		missing, room := MissingReplicas(s.File, s.Nodes)
		if s.Current != nil {
			more, moreRoom := MissingReplicas(&s.Current.Parity, s.Nodes)
			missing, room = missing+more, room || moreRoom
		}
		switch still := stillFor(s, missing); {
		case missing == 0 || s.File.Open:
			return arrived(s)
		case !room || still >= replicasStall:
			return stalled(s)
		case s.Now.Sub(s.since) >= replicasWatch:
			return skip(s, Because(StillArriving))
		}
		return s.do(watch, Wait{Since: s.since}, Look{})
	}
	return s.do(watch, Look{})
}

// stillFor takes how much is missing now, and returns how long ago that last fell.
func stillFor(s *state, missing int) time.Duration {
	if s.fewest < 0 || missing < s.fewest {
		s.fewest, s.progressed = missing, s.Now
	}
	return s.Now.Sub(s.progressed)
}

// starve writes parity for a file whose replicas do not come.
func starve(s *state) Step {
	m := s.Marker
	if m != nil && m.State == parity.Unraided {
		return fail(s, fmt.Errorf("%s, and it was unraided; make room on the DataNodes", health.Starved))
	}
	hadParity := m != nil && m.Generation > 0
	if hadParity && m.Remainder == 0 && !s.Changed() {
		s.need(OtherParity)
		whole := func(c *survey.Cover) bool { return c.Name == m.Name() && len(s.Nodes.LostBlocks(c.Parity)) == 0 }
		if slices.ContainsFunc(s.Covers(), whole) { // New parity would add nothing.
			return skip(s, Because(StarvedButCovered))
		}
	}
	s.Outcome = outcome.Outcome{Result: outcome.Unchanged, Reason: health.Starved}
	s.starved, s.renew = true, hadParity
	alarm := Alarm("the replicas do not arrive, so the file is encoded again; see that the DataNodes have room")
	if hadParity {
		return s.do(run, alarm)
	}
	return s.do(func(s *state) Step { return encodeUrgently(s, s.File.Replication) }, alarm)
}

func starvedError(cause error) error {
	return fmt.Errorf("%s, and new parity failed too; make room on the DataNodes: %w", health.Starved, cause)
}

// encodeUrgently raids a file that cannot have its replicas, whatever its policy says of age or size.
func encodeUrgently(s *state, original int) Step {
	policy := PolicyByHand(s.Config, s.File.Path, s.AcceptWeaker)
	if policy.Replication != s.File.Replication {
		policy = s.Config.DefaultPolicy() // There is no room for the second replica that xor needs.
	}
	policy.Trial = false
	c := chooseTerms(s, &policy)
	if c.Err != nil {
		return fail(s, c.Err)
	}
	c.original, c.urgent, c.Encode, c.Place = original, true, true, true
	if r := cannotEncode(s, c); r.Kind != "" {
		return fail(s, fmt.Errorf("it cannot have its replicas, and cannot be encoded: %s; raise its quota, or make room on the DataNodes", r.Error()))
	}
	return follow(s, c)
}

// MissingReplicas counts those that the NameNode could make, and reports whether any has a node
// with room for it. A lost block needs repair first.
func MissingReplicas(f *store.File, nodes *survey.Nodes) (missing int, room bool) {
	due := min(f.Replication, nodes.InService())
	for _, b := range f.Blocks {
		if nodes.Lost(b) || len(b.Replicas) >= due {
			continue
		}
		missing += due - len(b.Replicas)
		room = room || slices.ContainsFunc(nodes.All, func(n store.Node) bool { return canTake(n, b) })
	}
	return missing, room
}

func canTake(n store.Node, b store.Block) bool {
	for _, free := range n.Free {
		if free >= b.Length && !n.Down && n.Admin == store.InService && !b.On(n.ID) {
			return true
		}
	}
	return false
}

package sim

import (
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
)

// undecided reports whether the NameNode has put off its choice among the block's replicas.
func (b *block) undecided() bool {
	return b.due > 0 && (b.good|b.silent|b.bad).len() > b.due && b.good.len() > 1
}

func (f *file) undecided() bool { return slices.ContainsFunc(f.kin(), (*block).undecided) }

// promised lists the losses that a file must survive.
func (s *sim) promised(f *file) []nodeSet {
	nodes := 2
	if f.acceptedAsWeaker() {
		nodes = 1
	}
	return slices.Concat(s.racks, s.domains, s.lossesOf(nodes))
}

func (f *file) acceptedAsWeaker() bool {
	return slices.ContainsFunc(f.stripes(), (*stripe).acceptedAsWeaker)
}

func (s *sim) survives(f *file, losses []nodeSet) bool {
	return !slices.ContainsFunc(losses, func(nodes nodeSet) bool { return s.casualty(f, losing(nodes), nil) != nil })
}

// acceptedAsWeaker reports whether the stripe has been so thin that no layout survives two nodes, by
// its policy's leave.
func (st *stripe) acceptedAsWeaker() bool {
	replicas := make([]int, len(st.members))
	for i, m := range st.members {
		replicas[i] = 1
		if m.block != nil {
			replicas[i] = max(m.due, 1)
		}
	}
	st.weaker = st.weaker || st.config.Policies[0].AcceptWeaker && codes.Margin(st.code, 0, replicas) < 2
	return st.weaker
}

// breach returns a promised loss that the file would not survive, with all its parity, and a block that it would take.
func (s *sim) breach(f *file, lost func(nodeSet) loss) (nodeSet, *block) {
	for _, nodes := range s.promised(f) {
		b := s.casualty(f, lost(nodes), nil)
		if b != nil {
			return nodes, b
		}
	}
	return 0, nil
}

// judgePromise checks that a file which kept the promise still does. Whatever else can break it
// shakes the file, so a breach here follows from a move, a thinning or a purge of the daemon's.
// A replica counts as gone from the moment that the NameNode chooses to delete it.
func (s *sim) judgePromise(f *file) {
	var layout []uint64
	for _, b := range f.kin() {
		layout = append(layout, b.id, b.stamp, uint64(b.due), uint64(b.good), uint64(b.surplus))
	}
	if slices.Equal(layout, f.layout) {
		return
	}
	f.layout = layout
	nodes, b := s.breach(f, losing)
	// When a weak code's parity goes, more is asked of the file. What it could not survive before is no step's doing.
	askedMore := f.fellToPair && b != nil && s.survives(f, slices.Concat(s.racks, s.domains, s.lossesOf(1)))
	if b != nil && f.keepsPromise && !f.shaken && !askedMore {
		s.fail("the promise was broken: %v would lose %s", s.ids(nodes), s.describe(f, b))
	}
	f.fellToPair = b == nil && f.acceptedAsWeaker() && !s.survives(f, s.lossesOf(2))
	// A move mends nothing while its source is listed, since after a failover the NameNode may keep that.
	pending := slices.ContainsFunc(f.kin(), func(b *block) bool { return b.surplus != 0 || b.undecided() })
	f.keepsPromise = b == nil && (f.keepsPromise && !f.shaken || !pending)
}

// judgeEveryChoice checks a file that has just been thinned where the NameNode could have kept any
// replica. Upgrade domains, and a second survivor, narrow its choice.
func (s *sim) judgeEveryChoice(f *file, keptPromise bool) {
	if !keptPromise || !s.space.equal || s.space.disturbed || len(s.domains) > 0 {
		return
	}
	s.seen["thinned in doubt"]++
	nodes, b := s.breach(f, func(nodes nodeSet) loss {
		return func(b *block) bool {
			return losing(nodes)(b) || b.due == 1 && slices.Contains(f.blocks, b) && (b.good|b.surplus)&nodes != 0
		}
	})
	if b != nil {
		s.fail("the NameNode could have broken the promise: %v would lose %s", s.ids(nodes), s.describe(f, b))
	}
}

// countWaitless shows that thinning does not wait for young replicas that the stripes can spare.
func (s *sim) countWaitless(f *file) {
	if s.settle > 0 && slices.ContainsFunc(f.kin(), func(b *block) bool { return b.young != 0 && b.good == b.young }) {
		s.seen["thinned onto young replicas"]++
	}
}

// shakeUntil is for a disturbance that lasts.
func (f *file) shakeUntil(end time.Time) {
	if end.After(f.shakenAt) {
		f.shakenAt = end
	}
	f.shaken = true
}

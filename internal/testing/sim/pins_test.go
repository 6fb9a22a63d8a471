package sim

import (
	"fmt"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// pinning is what is known of a file whose replicas a snapshot may keep.
type pinning struct {
	firstPath string
	taken     time.Time // Of a copy, when its snapshot was.
	// ready is set while the file is pinned, has all its replicas, and keeps the promise whichever stay.
	ready bool
	weak  bool // It was then promised only one node.
	// thicker is the blocks of its stripes that live files then had at a higher replication.
	thicker []*block
}

// pinned reports whether the NameNode keeps more replicas of a live file than its replication.
func (f *file) pinned() bool {
	return f.live() && slices.ContainsFunc(f.blocks, func(b *block) bool { return b.due > f.Replication })
}

// unsafeChoice describes a promised loss that a pinned file would not survive, if the drop came now
// and left the worst replicas.
func (s *sim) unsafeChoice(f *file) string {
	nodes := 2
	if m := s.Marker(f.Path); m.Active() && s.bearsOnlyOne(m.Terms) {
		nodes = 1
	}
	for _, lost := range slices.Concat(s.racks, s.domains, s.lossesOf(nodes)) {
		worst := func(b *block) bool {
			floor := b.floor
			if slices.Contains(f.blocks, b) {
				floor = f.Replication
			}
			return losing(lost)(b) || floor > 0 && (b.good&lost).len() >= floor
		}
		if b := s.casualty(f, worst, nil); b != nil {
			return fmt.Sprintf("when its pin goes, %v could lose %s", s.ids(lost), s.describe(f, b))
		}
	}
	return ""
}

// judgePin checks that no step leaves a pinned file at the mercy of the NameNode's choice. It excuses
// the thinning of a file whose pin nobody could have seen: a new one, or one under another path.
func (s *sim) judgePin(f *file, thinnedWhole bool) {
	if f.pin.firstPath == "" {
		f.pin.firstPath = f.Path
	}
	wasReady := f.pin.ready
	f.pin.ready = false
	if !f.pinned() || len(f.stripes()) == 0 {
		return
	}
	// When a weak code gives way to another, more is asked of the file. That is no step's doing.
	m := s.Marker(f.Path)
	weak := m.Active() && s.bearsOnlyOne(m.Terms)
	wasReady, f.pin.weak = wasReady && (weak || !f.pin.weak), weak
	// A user who deletes or truncates a file with more replicas takes away what those added.
	for _, b := range f.pin.thicker {
		wasReady = wasReady && slices.ContainsFunc(s.files, func(o *file) bool { return o.live() && slices.Contains(o.blocks, b) })
	}
	f.pin.thicker = nil
	kin := f.kin()
	for _, o := range s.files {
		for _, b := range o.blocks {
			if o.live() && o.Replication > f.Replication && slices.Contains(kin, b) {
				f.pin.thicker = append(f.pin.thicker, b)
			}
		}
	}
	plain := f.Path == f.pin.firstPath && slices.ContainsFunc(s.files, func(c *file) bool {
		return c.Inode == f.Inode && c.Replication > f.Replication && survey.OutsideSnapshot(c.Path) == f.Path && time.Since(c.pin.taken) > inFlight
	})
	plain = plain || thinnedWhole && s.bundleOf(f) != 0
	if thinnedWhole && plain {
		s.seen["thinned under a snapshot"]++
	}
	unsafe := s.unsafeChoice(f)
	if unsafe != "" && !f.shaken && (wasReady && !f.undecided() || thinnedWhole && plain) {
		s.fail("%s", unsafe)
	}
	// A replica that is on its way in or out may yet tip the balance.
	f.pin.ready = unsafe == "" && !slices.ContainsFunc(kin, func(b *block) bool { return b.good.len() != b.due })
}

// leaveMates is for a file whose replication has been set. Its guard keeps its replicas for as long as
// the files of a bundle that it has left rely on them, and judgePromise sees to that. So those files
// need not be ready for a drop that only someone who deletes the guard could bring about.
func (s *sim) leaveMates(inode uint64) {
	at := slices.IndexFunc(s.files, func(f *file) bool { return f.Inode == inode && f.live() })
	if at < 0 || !s.bundling {
		return
	}
	bundle := s.bundleOf(s.files[at])
	left := func(st *stripe) bool { return st.source != bundle && slices.Contains(st.inodes, inode) }
	for _, f := range s.files {
		own := func(st *stripe) bool { return left(st) && st.source == s.bundleOf(f) }
		if f.Inode != inode && slices.ContainsFunc(f.stripes(), own) {
			f.pin.ready = false
		}
	}
}

// unready finds a file that we have left pending, and that is not safe for every choice.
func (s *sim) unready() string {
	for _, f := range s.files {
		if !f.pinned() || !s.Marker(f.Path).LeftThin() {
			continue
		}
		if unsafe := s.unsafeChoice(f); unsafe != "" {
			return unsafe
		}
	}
	return ""
}

// rotateAtRest has a user's snapshots rotate over a new file, with the Balancer at work in between.
func (s *sim) rotateAtRest() bool {
	if s.seed%3 != 2 || s.bundling {
		return false
	}
	s.put(s.newName(dataDir))
	f := s.files[len(s.files)-1]
	s.snapshotOf(dataDir, "snapshot")
	for start := time.Now(); !s.Marker(f.Path).Pending() && time.Since(start) < 3*time.Minute; {
		s.await()
	}
	s.snapshotOf(dataDir, "snapshot")
	if s.oneIn(2) {
		s.balance(f)
	}
	s.await(s.unready)
	s.deleteSnapshot(nil)
	s.await()
	return s.deleteSnapshot(nil)
}

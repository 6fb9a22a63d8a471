package sim

import (
	"context"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// This file checks that no user can take a member from another file's stripe.

// sharing is what is known of a stripe that has blocks of several files.
type sharing struct {
	inodes    []uint64 // Empty for a file's own stripe.
	published time.Time
	// excused is set while it lacks a guard through no fault of a roll's.
	excused bool
}

func (st *stripe) shared() bool { return len(st.inodes) > 0 }

// allData reports whether something holds of each block that the stripe was computed from.
func (st *stripe) allData(holds func(member) bool) bool {
	return !slices.ContainsFunc(st.members[:st.code.Shape().Data], func(m member) bool { return m.block != nil && !holds(m) })
}

func (st *stripe) guarded() bool {
	return st.allData(func(m member) bool { return m.recorded > 0 && m.usable() })
}

// heldBy reports whether each of the stripe's blocks is in some file that is picked.
func (s *sim) heldBy(st *stripe, picked func(*file) bool) bool {
	return st.allData(func(m member) bool {
		return m.usable() && slices.ContainsFunc(s.files, func(f *file) bool { return picked(f) && slices.Contains(f.blocks, m.block) })
	})
}

func (f *file) inTrash() bool { return f.live() && strings.HasPrefix(f.Path, trashDir) }

// sound is covered, but not by a shared stripe that has lost a member for good.
func (b *block) sound() bool {
	return slices.ContainsFunc(b.stripes, func(st *stripe) bool {
		return st.place(b) >= 0 && (!st.shared() || st.allData(member.usable))
	})
}

// learnGuards finds out which blocks the guards keep.
func (s *sim) learnGuards() {
	snapshots, err := s.Snapshots(context.Background())
	s.Must(err)
	s.guards = survey.Guards(snapshots, dataDir)
	for _, b := range s.blocks {
		b.recorded = 0
	}
	for _, guard := range s.guards {
		for _, f := range s.Under(guard) {
			for _, listed := range f.Blocks {
				if b := s.blocks[listed.ID]; b != nil && (b.recorded == 0 || f.Replication < b.recorded) {
					b.recorded = f.Replication
				}
			}
		}
	}
}

// judgeGuard checks that a thin file has, for each block, a stripe from which nothing that users do
// to other files can take a member.
func (s *sim) judgeGuard(f *file) {
	if f.Replication >= f.full {
		return
	}
	goesWith := func(other *file) bool {
		if f.live() {
			return other == f
		}
		return survey.SnapshotRoot(other.Path) == survey.SnapshotRoot(f.Path)
	}
	for _, b := range f.blocks {
		safe := !b.covered() // Other rules see to that.
		for _, st := range b.stripes {
			safe = st.place(b) >= 0 && (!st.shared() || s.keptOrExcused(st) || s.heldBy(st, goesWith)) || safe
		}
		if !safe {
			s.fail("no guard keeps the stripe of %s\nThe guards are %v", s.describe(f, b), s.guards)
		}
	}
}

// keptOrExcused is for a stripe that some file relies on. A roll's last look may have come just before
// someone deleted the guard, but only for parity that was published by then.
func (s *sim) keptOrExcused(st *stripe) bool {
	switch {
	case st.guarded():
		st.excused = false
		if len(s.guards) > 1 && s.heldBy(st, (*file).inTrash) {
			s.seen["left in the trash"] = 1
		}
		return true
	case time.Since(s.guardDeleted) < inFlight && !st.published.After(s.guardDeleted):
		st.excused = true
	}
	return st.excused
}

// mayGut is for a truncate that HDFS lets take blocks from the file's snapshots too. The other files
// of its bundles must be able to spare them, and no user's snapshot may have them.
func (s *sim) mayGut(f *file) bool {
	return !slices.ContainsFunc(s.files, func(other *file) bool {
		return other.Inode == f.Inode && !other.live() || other.sharesWith(f.Inode) && other.damaged()
	})
}

func (f *file) sharesWith(inode uint64) bool {
	return slices.ContainsFunc(f.stripes(), func(st *stripe) bool { return slices.Contains(st.inodes, inode) })
}

// excuseGutted follows such a truncate.
func (s *sim) excuseGutted(inode uint64) {
	s.learnGuards()
	for _, f := range s.files {
		for _, st := range f.stripes() {
			st.excused = st.excused || slices.Contains(st.inodes, inode)
		}
	}
}

// expireTrash lets the guards go that were kept for it.
func (s *sim) expireTrash() {
	if files := s.filesUnder(trashDir); s.bundling && len(files) > 0 {
		s.await(s.unrepaired)
		s.emptyTrash(files)
	}
}

// exposedTo returns the files that would lose a member of some stripe along with an inode's blocks.
func (s *sim) exposedTo(inode uint64) []*file {
	return slices.DeleteFunc(slices.Clone(s.files), func(f *file) bool {
		return !slices.ContainsFunc(f.stripes(), func(st *stripe) bool { return slices.Contains(st.inodes, inode) && !st.guarded() })
	})
}

// shakeLowered is for a guard that a user has just deleted. HDFS then lowers a deleted file to what its
// other snapshots recorded, as it does at a restart.
func (s *sim) shakeLowered() {
	for _, f := range s.files {
		if s.deleted(f) && slices.ContainsFunc(f.blocks, func(b *block) bool { return b.due > f.Replication && f.Replication < f.full }) {
			f.shake()
		}
	}
}

// deleteGuard is a script that expires snapshots, and takes ours for one of its own.
func (s *sim) deleteGuard(*file) bool {
	if len(s.guards) == 0 || slices.ContainsFunc(s.files, (*file).damaged) {
		return false
	}
	guard := pick(s, s.guards)
	if s.ExpireSnapshot(dataDir, path.Base(guard)) != nil {
		return false
	}
	s.note("delete guard", "%s", guard)
	s.guardDeleted = time.Now()
	s.learnGuards()
	s.shakeLowered()
	for _, f := range s.files {
		lostMember := func(st *stripe) bool { return !s.heldBy(st, func(*file) bool { return true }) }
		// The guard may have pinned a file of its own too, which nobody had made ready for the drop.
		if slices.ContainsFunc(f.stripes(), lostMember) || f.pinned() && !f.pin.ready {
			f.shake()
		}
	}
	return true
}

// ambushBundle now and then deletes a guard just as a bundle that was packed from it gets its record.
func (s *sim) ambushBundle(c *call) {
	if c.Op == "Rename" && strings.Contains(c.Path, "guard") && (s.guardDoomed || s.stormy && s.oneIn(8)) && s.deleteGuard(nil) {
		s.guardDoomed = false
		s.look()
		s.judge()
	}
}

// loseGuardAtRest deletes the guard and a bundled file under a daemon that nothing else disturbs.
func (s *sim) loseGuardAtRest() bool {
	const replaced = 10 * time.Second
	at := slices.IndexFunc(s.files, func(f *file) bool { return s.bundleOf(f) != 0 && !f.inTrash() })
	if at < 0 || !s.oneIn(3) {
		return false
	}
	gone := s.files[at]
	s.runFor(replaced, -1) // A daemon that has just started must first see that there is a guard.
	s.look()
	if !s.deleteGuard(nil) {
		return false
	}
	s.note("lose guard", "")
	s.judge()
	s.remove(gone)
	s.runFor(replaced, -1)
	if len(s.guards) == 0 {
		s.fail("there is no guard %v after it was deleted", replaced)
	}
	return true
}

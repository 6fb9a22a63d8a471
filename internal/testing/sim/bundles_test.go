package sim

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// bundles reports whether a seed's policy has bundle: true. Eleven has no factor in common with what
// picks the other kinds of run.
func bundles(seed uint64) bool { return seed%11%4 == 1 }

// splits reports whether such a seed's files are mostly a little longer than a stripe.
func splits(seed uint64) bool { return seed%11 == 9 }

func (s *sim) mostFiles() int {
	if s.splitting {
		return maxFiles
	} else if s.bundling {
		return min(2*s.stripeWidth, 8)
	}
	return maxFiles
}

// fileBlocks picks the length of a new file.
func (s *sim) fileBlocks() int {
	if s.splitting && !s.oneIn(6) {
		return s.stripeWidth + pick(s, []int{1, 1, 2})
	} else if s.bundling && !s.oneIn(10) {
		return pick(s, []int{1, 1, 1, 1, 2, 2, 1 + s.Rand.IntN(s.stripeWidth)})
	}
	blocks := 2 + s.Rand.IntN(s.stripeWidth+2)
	if s.oneIn(3) {
		blocks = s.stripeWidth // A wide code does not shrink a file that is much shorter.
	}
	return blocks
}

// writeTable writes up to a stripe's worth of files into one directory.
func (s *sim) writeTable(*file) bool {
	room := min(s.mostFiles()-len(s.liveFiles()), s.stripeWidth)
	if s.safeMode() || room <= 0 {
		return false
	}
	dir := fmt.Sprintf("%s/t%d", dataDir, s.Rand.IntN(2))
	for range room {
		s.put(s.newName(dir))
	}
	return true
}

// beginBundling mostly lets the first bundles be made in peace, so that the storm finds some.
func (s *sim) beginBundling() {
	s.Must(s.AllowSnapshot(dataDir))
	s.writeTable(nil)
	if !s.oneIn(3) {
		s.runFor(minAge, -1)
		s.keepDaemon()
		s.guardDoomed = s.oneIn(4)
		s.runFor(s.upTo(time.Minute), -1)
		s.guardDoomed = false
	}
}

// bundlingActions are those that only such a run has.
func (s *sim) bundlingActions() []action {
	return []action{
		{8, s.writeTable}, {4, s.deleteGuard}, {4, s.snapshot}, {3, s.purge}, {2, s.once}, {2, s.reload}, {3, s.leaveUnwatched},
		{20, s.changeBundled}, {3, s.onBundled(s.removeMost)}, {3, s.onBundled(s.trashBundle)}, {2, s.onBundled(s.unraid)}, {2, s.onBundled(s.raid)},
	}
}

// onBundled aims an action at a bundled file.
func (s *sim) onBundled(do func(*file) bool) func(*file) bool {
	return func(*file) bool {
		files := slices.DeleteFunc(s.usableFiles(), func(f *file) bool { return s.bundleOf(f) == 0 })
		return len(files) > 0 && do(pick(s, files))
	}
}

func (s *sim) changeBundled(*file) bool {
	changes := []func(*file) bool{s.remove, s.remove, s.overwrite, s.truncate, s.grow, s.grow, s.rename, s.rename, s.trash, s.setrep, s.concat}
	return s.onBundled(pick(s, changes))(nil)
}

// leaveUnwatched has users change several bundled files while no process runs, and then loses a rack.
func (s *sim) leaveUnwatched(*file) bool {
	if len(s.guards) == 0 {
		return false
	}
	s.note("unwatched", "")
	s.killAll()
	for range 2 + s.Rand.IntN(4) {
		s.changeBundled(nil)
		s.look()
		s.judge()
	}
	s.loseRack(nil)
	return true
}

// marker is a file's, but a bundle's record says how far the work on its files has got.
func (s *sim) marker(path string) *parity.Marker {
	m := s.Marker(path)
	if !m.Bundled() || !m.LeftThin() {
		return m
	}
	m.State = parity.Raiding
	if record := s.recordMarker(m.Bundle); record.LeftThin() {
		m.State, m.Thinned, m.PinnedReplication = record.State, record.Thinned, record.PinnedReplication
	}
	return m
}

// recordMarker returns nil for a bundle that is gone, or has no parity yet.
func (s *sim) recordMarker(bundle uint64) *parity.Marker {
	value, _ := s.Attr(context.Background(), bundle, parity.MarkerAttr)
	record, err := parity.ParseMarker(value, bundle)
	s.Must(err)
	return record
}

// bundleOf returns the bundle that a live file's marker names, or zero.
func (s *sim) bundleOf(f *file) uint64 {
	if !s.bundling || !f.live() {
		return 0
	}
	if m := s.Marker(f.Path); m.Shares() {
		return m.Bundle
	}
	return 0
}

// mates returns the live files of a file's bundle, itself too.
func (s *sim) mates(f *file) []*file {
	bundle := s.bundleOf(f)
	return slices.DeleteFunc(s.usableFiles(), func(other *file) bool { return bundle == 0 || s.bundleOf(other) != bundle })
}

// removeMost leaves one file of a bundle, which no parity could rebuild by itself.
func (s *sim) removeMost(f *file) bool {
	removed := false
	for _, other := range s.mates(f) {
		removed = other != f && s.remove(other) || removed
	}
	if removed {
		s.seen["delete most of a bundle"]++
	}
	return removed
}

// trashBundle is what dropping a table does to the bundles that lie wholly inside it.
func (s *sim) trashBundle(f *file) bool {
	moved, checkpoint := false, s.newName(trashDir)
	for _, other := range s.mates(f) {
		moved = s.move(other, "trash", checkpoint) || moved
	}
	return moved
}

func (s *sim) purge(f *file) bool {
	return s.command(f, "purge", func(ctx context.Context, n *raidnode.Node, _ []string) error {
		return n.Purge(ctx, func(raidnode.Outcome) {})
	})
}

// countBundling counts a new shared stripe, and whether its blocks had one before.
func (s *sim) countBundling(st *stripe) {
	s.seen["bundled"]++
	if !st.allData(func(m member) bool {
		return !slices.ContainsFunc(m.stripes, func(old *stripe) bool { return old.shared() && old.source != st.source })
	}) {
		s.seen["bundled again"]++
	}
}

// rehearsal returns what a roll would do about each file, by its path.
func (s *sim) rehearsal() map[string]raidnode.Outcome {
	var mu sync.Mutex
	told := map[string]raidnode.Outcome{}
	node := raidnode.New(s.Cluster, s.config, raidnode.Options{DryRun: true})
	s.Must(node.ApplyPolicies(s.gate.staggered, func(o raidnode.Outcome) {
		mu.Lock()
		defer mu.Unlock()
		if o.Result != raidnode.Unchanged {
			told[o.Path] = o
		}
	}))
	return told
}

// bundlesLeft finds a guard too many or too few, or a bundle that should have been replaced.
func (s *sim) bundlesLeft() string {
	if !s.bundling {
		return ""
	}
	if len(s.guards) != 1 {
		return fmt.Sprintf("the guards are %v", s.guards)
	}
	for _, record := range s.records(parity.Root(root).Bundles(), 3) {
		if !slices.ContainsFunc(s.files, func(f *file) bool { return s.bundleOf(f) == record.Inode }) {
			return "a bundle's record is left over: " + record.Path
		}
	}
	for _, f := range s.files {
		bundle := s.bundleOf(f)
		beside := func(other *file) bool {
			return s.bundleOf(other) == bundle && strings.HasPrefix(other.Path, dataDir)
		}
		if slices.ContainsFunc(f.stripes(), func(st *stripe) bool { return st.source == bundle && !s.heldBy(st, beside) }) {
			return fmt.Sprintf("%s is left in the broken bundle %d", f.Path, bundle)
		}
	}
	return ""
}

// records lists what lies so many levels beneath a directory.
func (s *sim) records(dir string, depth int) (found []store.File) {
	for f, err := range s.List(context.Background(), dir, "") {
		if err == nil && depth == 1 {
			found = append(found, f)
		} else if err == nil {
			found = append(found, s.records(path.Join(dir, path.Base(f.Path)), depth-1)...)
		}
	}
	return found
}

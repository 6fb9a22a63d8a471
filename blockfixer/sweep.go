package blockfixer

import (
	"context"
	"maps"
	"path"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// entriesPerFile is how much of a directory is worth listing to spare the calls for one file.
const entriesPerFile = 1000

// A sweeper checks all parity. A file whose listings still match its seal costs no call of its own.
type sweeper struct {
	run  *checkRun
	done []uint64       // The sources that need no more looking at.
	dirs map[string]int // Where sealed sources were when encoded, and how many in each.
	// unseen has, by sealed bundle, the sum of the digests of the files that no listing has shown yet.
	unseen  map[uint64]uint64
	records []uint64        // Sorted, and listed when the first sealed bundle is met.
	guarded map[string]bool // By directory.
}

func sweep(ctx context.Context, x indexer) error {
	c := x.run
	s := &sweeper{run: c, dirs: map[string]int{}, unseen: map[uint64]uint64{}, guarded: map[string]bool{}}
	var sealed []uint64
	for source, err := range c.survey.Parity.ListedSources(ctx) {
		if err != nil {
			c.fail(c.survey.Root.Published(), err)
			break
		}
		inode := source.Names[0].Inode
		var e *catalog.Entry
		if !x.rebuilding {
			e = c.sealed(ctx, inode, true, source.Files...)
		}
		if e != nil && e.Seal.Bundle != nil {
			s.expectBundle(ctx, inode, e.Seal.Bundle)
			continue
		} else if e != nil {
			sealed = append(sealed, inode)
			s.dirs[path.Dir(e.EncodedAt)]++
			continue
		}
		c.start(c.survey.Root.Path(source.Names[0]), func() error { return x.checkParity(ctx, source.Names) })
		s.done = append(s.done, inode)
	}
	slices.Sort(sealed)
	for _, dir := range slices.Sorted(maps.Keys(s.dirs)) {
		s.list(ctx, dir, sealed)
	}
	for bundle, unseen := range s.unseen {
		if unseen == 0 {
			s.done = append(s.done, bundle)
		}
	}
	slices.Sort(s.done)
	// The rest have changed, moved or gone, or their parity has.
	return x.review(ctx, func(yield func(uint64, error) bool) {
		for inode, err := range x.catalog.All() {
			if _, known := slices.BinarySearch(s.done, inode); !known && !yield(inode, err) {
				return
			}
		}
	})
}

// expectBundle has the listings look out for a bundle's files, unless its record or its guard may be gone.
func (s *sweeper) expectBundle(ctx context.Context, inode uint64, seal *catalog.BundleSeal) {
	sv := s.run.survey
	guarded, known := s.guarded[seal.Guarded]
	if !known {
		// After a failure, here or below, the bundles are checked one by one.
		guarded, _ = sv.Bundles.HasGuard(ctx, seal.Guarded)
		s.guarded[seal.Guarded] = guarded
		if dir, err := sv.Cluster.Stat(ctx, seal.Guarded); err == nil {
			for record, err := range sv.Bundles.Under(ctx, dir.Inode) {
				if err == nil {
					s.records = append(s.records, record.Inode)
				}
			}
		}
		slices.Sort(s.records)
	}
	if _, recorded := slices.BinarySearch(s.records, inode); !recorded || !guarded {
		return
	}
	for _, digest := range seal.Digests {
		s.unseen[inode] += digest
	}
	for dir, files := range seal.Dirs {
		s.dirs[dir] += files
	}
}

// list may stop early or fail: the files that it does not reach are checked one by one.
func (s *sweeper) list(ctx context.Context, dir string, sealed []uint64) {
	left := s.dirs[dir]
	budget := left * entriesPerFile
	for f, err := range s.run.survey.Cluster.List(ctx, dir, "") {
		budget--
		if err != nil || budget < 0 {
			return
		}
		_, wanted := slices.BinarySearch(sealed, f.Inode)
		if wanted {
			left--
			if s.run.sealed(ctx, f.Inode, false, f) != nil {
				s.done = append(s.done, f.Inode)
			}
		}
		if s.seeBundled(ctx, f) { // A split file is expected by both its seals.
			left--
		}
		if left <= 0 {
			return
		}
	}
}

// seeBundled reports whether a listed file is one that a bundle's seal expects.
func (s *sweeper) seeBundled(ctx context.Context, f store.File) bool {
	if len(s.unseen) == 0 {
		return false
	}
	bundle, digest := s.run.sealedBundle(ctx, f)
	_, expected := s.unseen[bundle]
	if expected {
		s.unseen[bundle] -= digest
	}
	return expected
}

// sealedBundle returns the bundle whose seal has the file as it is listed, or else zero.
func (c *checkRun) sealedBundle(ctx context.Context, f store.File) (bundle, digest uint64) {
	nodes, err := c.view(ctx)
	if err != nil || len(f.Blocks) == 0 {
		return 0, 0
	}
	digest = nodes.Digest(f)
	return c.checker.catalog.SealedWith(digest), digest
}

// sealed returns a source's entry if the listing of its parity, or else of itself, is as it was
// when all was found well.
func (c *checkRun) sealed(ctx context.Context, inode uint64, isParity bool, listed ...store.File) *catalog.Entry {
	e, err := c.checker.catalog.Entry(inode)
	if err != nil || e == nil || e.Seal == nil {
		return nil
	}
	want := e.Seal.Source
	if isParity {
		want = e.Seal.Parity
	}
	if nodes, err := c.view(ctx); err != nil || nodes.Seal(listed...) != want {
		return nil
	}
	if e.Seal.Split && !isParity {
		if bundle, _ := c.sealedBundle(ctx, listed[0]); bundle == 0 {
			return nil
		}
	}
	return e
}

// Sealing returns a Fixer that tells of each file with parity that it checks, from any goroutine.
// The seal is nil unless the file is at rest, on those generations.
func (f *Fixer) Sealing(note func([]parity.Name, *catalog.Seal)) *Fixer {
	next := *f
	next.noteSeal = note
	return &next
}

package survey

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// Locate finds out what became of the covers' stray members. Each is left Gone only on the
// NameNode's word, and Stray if it exists but was not found. It may walk the whole namespace,
// so give it many covers at once. A place that cannot be searched does not keep it from the
// others, and is an error only if some member is still Stray in the end.
func (s *Surveyor) Locate(ctx context.Context, covers ...*Cover) error {
	return (&locator{Surveyor: s, wanted: strays{}}).locate(ctx, covers)
}

// LocateAfresh is Locate for a caller that is about to delete parity. It relies on nothing that
// the NameNode has said before.
func (s *Surveyor) LocateAfresh(ctx context.Context, covers ...*Cover) error {
	return (&locator{Surveyor: s, wanted: strays{}, afresh: true}).locate(ctx, covers)
}

func (l *locator) locate(ctx context.Context, covers []*Cover) error {
	for _, c := range covers {
		for id, members := range c.strays() {
			l.wanted[id], l.pool = append(l.wanted[id], members...), c.Parity.Blocks[0].Pool
		}
	}
	for _, c := range covers {
		if len(c.Sources) > 0 && c.HasStrays() {
			l.note(l.Bundles.bindFiles(ctx, c, l.wanted))
		}
	}
	for _, c := range covers {
		l.runs = append(l.runs, c.strayRuns()...)
	}
	if l.afresh && slices.ContainsFunc(l.runs, func(run []uint64) bool { return len(run) > 1 }) {
		l.doubtRuns(ctx)
	}
	// Asking after a block is costly. Where one is left, a search mostly finds the others too.
	l.dropDeleted(ctx, firstOfEach)
	if len(l.wanted) == 0 {
		return nil
	}
	snapshots, err := l.Cluster.Snapshots(ctx)
	l.note(err)
	for _, c := range covers {
		l.searchLikelyPlaces(ctx, c, snapshots)
	}
	l.dropDeleted(ctx, firstOfEach)
	if len(l.wanted) == 0 {
		return nil
	}
	l.note(wait.For(ctx, l.DeletionLag))
	l.dropDeleted(ctx, untilDeleted)
	for _, c := range covers {
		l.searchCopies(ctx, c)
	}
	for _, root := range append(snapshots, "/") {
		l.search(ctx, root, nil)
	}
	if len(l.wanted) == 0 {
		return nil
	}
	return cmp.Or(context.Cause(ctx), l.failure)
}

// A locator is one search for blocks.
type locator struct {
	*Surveyor
	afresh  bool
	pool    string
	wanted  strays
	runs    [][]uint64 // The ids of each file's blocks that were wanted at first, in order.
	failure error      // The first.
}

func (l *locator) note(err error) {
	if l.failure == nil && !errors.Is(err, fs.ErrNotExist) {
		l.failure = err
	}
}

// strayRuns returns the ids of the stray data blocks of each of the cover's files, in the file's order.
func (c *Cover) strayRuns() (runs [][]uint64) {
	left := c.strays()
	for _, source := range c.Sources {
		runs = append(runs, slices.DeleteFunc(slices.Clone(source.BlockIDs), func(id uint64) bool { return left[id] == nil }))
		for _, id := range source.BlockIDs {
			delete(left, id)
		}
	}
	var ids []uint64
	for _, s := range slices.SortedFunc(slices.Values(c.Stripes), func(a, b *Stripe) int { return a.Index - b.Index }) {
		for _, m := range s.Data() {
			if m.Match == Stray && left[m.ID] != nil {
				ids = append(ids, m.ID)
			}
		}
	}
	if c.Shared { // Nothing says whose these are, so each stands alone.
		return slices.AppendSeq(runs, slices.Chunk(ids, 1))
	}
	return append(runs, ids)
}

// doubtRuns has each block asked after by itself if the cluster has snapshots. When a file is
// truncated, moved out of a snapshot's directory and truncated again, HDFS takes the second cut
// from the snapshot too, which is then left with only the later blocks.
func (l *locator) doubtRuns(ctx context.Context) {
	if snapshots, err := l.Cluster.Snapshots(ctx); err != nil || len(snapshots) > 0 {
		l.runs = slices.Collect(slices.Chunk(slices.Concat(l.runs...), 1))
	}
}

// How far into a run dropDeleted asks.
const (
	firstOfEach  = false
	untilDeleted = true
)

// dropDeleted asks after as few blocks as it can, since each call takes the NameNode's write lock.
//
// Once a block is gone, so is every block that followed it in its file. HDFS takes blocks only off the
// end of a file, a concat appends all of a file's blocks in order, and a snapshot keeps a file as it
// once was. So whatever has a block also has all that came before it, but see doubtRuns. Mostly one call
// does for a file.
func (l *locator) dropDeleted(ctx context.Context, goOn bool) {
	for _, run := range l.runs {
		for i, id := range run {
			if l.wanted[id] == nil {
				continue
			}
			deleted, err := l.isDeleted(ctx, id)
			if errors.Is(err, store.ErrSafeMode) {
				return // That is no failure, since repair must go on, and can search instead.
			}
			l.note(err)
			if deleted {
				l.wanted.drop(run[i:])
			}
			if deleted || !goOn {
				break
			}
		}
	}
}

func (l *locator) isDeleted(ctx context.Context, id uint64) (bool, error) {
	if !l.afresh && l.gone.has(id) {
		return true, nil
	}
	exists, err := l.Cluster.BlockExists(ctx, l.pool, id)
	if err != nil {
		return false, err
	}
	l.gone.note(id, exists)
	return !exists, nil
}

// drop takes the blocks to be gone, but for any that have been found.
func (s strays) drop(ids []uint64) {
	for _, id := range ids {
		for _, m := range s[id] {
			m.Match = Gone
		}
		delete(s, id)
	}
}

// searchLikelyPlaces walks no tree. A snapshot mostly has the file at its old path or where an
// earlier search saw it, and concat stays in one directory.
func (l *locator) searchLikelyPlaces(ctx context.Context, c *Cover, snapshots []string) {
	places := InSnapshots(snapshots, c.EncodedAt)
	for _, seen := range l.Snapshots.thinIndex(snapshots).pathsOf(c.Name.Inode) {
		places = append(places, InSnapshots(snapshots, seen)...)
	}
	for _, source := range c.Sources {
		places = append(places, InSnapshots(snapshots, source.Path)...)
	}
	dir := path.Dir(c.EncodedAt)
	for _, place := range append(places, dir) {
		if len(c.strays()) > 0 {
			l.search(ctx, place, func(d string) bool { return d == dir })
		}
	}
}

func (l *locator) searchCopies(ctx context.Context, c *Cover) {
	if len(c.strays()) == 0 || c.Shared { // A bundle's inode is no file's.
		return
	}
	copies, err := l.Snapshots.Copies(ctx, c.Name.Inode)
	l.note(err)
	for i := range copies {
		l.wanted.bind(&copies[i])
	}
}

func (l *locator) search(ctx context.Context, root string, enter func(string) bool) {
	if len(l.wanted) == 0 {
		return
	}
	for f, err := range l.Walk(ctx, root, enter) {
		if err == nil && l.wanted.anyIn(f) {
			f, err = l.Cluster.Stat(ctx, f.Path) // A listing has no permits to read.
			l.wanted.bind(&f)
		}
		l.note(err)
		if len(l.wanted) == 0 {
			return
		}
	}
}

func (s strays) anyIn(f store.File) bool {
	for _, b := range f.Blocks {
		if s[b.ID] != nil {
			return true
		}
	}
	return false
}

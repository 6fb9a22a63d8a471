package roll

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"iter"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"
	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	callsAtOnce = 8
	// chunk is how many records or files are asked about between two steps of a listing.
	chunk = 256
	// movesAtOnce bounds the new paths that await being written to their records.
	movesAtOnce = 10_000
)

// A census compares a directory's bundles with its new guard. It takes 40 bytes for each bundled file,
// and 8 for any other.
type census struct {
	bundles []counted
	files   []member                     // In order of inode. A file that is on its way to a new bundle is there twice.
	moved   map[uint64]map[uint64]string // New paths, by bundle and inode.
	nMoved  int
	recoded int // The blocks of the files that are to get another code.
	// condemned is the bundles that an earlier roll had found broken, and could not release.
	condemned map[uint64]bool
	// pinned is the files that were thinned by themselves, and still have their replicas. It has no blocks.
	pinned []store.File
	others []uint64 // The inodes of the new guard's files that are in no bundle, in order.
}

// counted is a bundle.
type counted struct {
	inode   uint64
	terms   *parity.Terms // Shared by like bundles.
	missing int           // Its files that have not been found in the guard as they should be.
	width   int
	raided  bool
	pinned  int // The replicas that snapshots kept of its files, until it is raided.
	// broken is set for one that was never thinned, or whose roll was cut short.
	broken bool
}

func (b counted) whole() bool { return !b.broken && b.missing == 0 }

type member struct {
	inode, blocks, path uint64 // The last two are hashes.
	offset              int64  // Of a remainder.
	bundle              int32
	// seen is set if the new guard has it, intact if with the same blocks, and surplus if with more replicas than it asks for.
	seen, intact, surplus bool
}

func blocksHash(blocks []store.Block) uint64 { return xxh3.HashString(parity.Fingerprint(blocks)) }

// take fails on any doubt, since a bundle that it overlooked would lose its guard.
func (c *census) take(ctx context.Context, r *roll) error {
	if err := c.readRecords(ctx, r); err != nil {
		return err
	}
	if len(c.bundles) == 0 && len(r.old) == 0 || r.dir.Unfit.Kind != "" {
		return nil
	}
	slices.SortFunc(c.files, func(a, b member) int { return cmp.Compare(a.inode, b.inode) })
	c.moved = map[uint64]map[uint64]string{}
	for f, err := range r.walk(ctx) {
		if err == nil {
			err = c.count(ctx, r, f)
		}
		if err == nil && len(c.of(f.Inode)) == 0 {
			err = keepUncut(ctx, r, f)
		}
		if err == nil && c.nMoved >= movesAtOnce {
			err = c.saveMoves(ctx, r)
		}
		if err != nil {
			return err
		}
	}
	slices.Sort(c.others)
	slices.SortFunc(c.pinned, func(a, b store.File) int { return cmp.Compare(a.Inode, b.Inode) })
	return c.saveMoves(ctx, r)
}

func (c *census) readRecords(ctx context.Context, r *roll) error {
	type read struct {
		record *parity.Bundle
		marker *parity.Marker
	}
	var terms []*parity.Terms
	c.condemned = map[uint64]bool{}
	ask := func(ctx context.Context, f store.File) (got read, err error) {
		got.record, got.marker, err = r.Survey.Bundles.RecordAndMarker(ctx, f.Inode)
		return got, err
	}
	return inChunks(ctx, r.Survey.Bundles.Under(ctx, r.dir.Inode), ask, func(f store.File, got read) {
		b := counted{inode: f.Inode, width: got.record.Width, missing: len(got.record.Files), broken: got.record.Broken || !got.marker.LeftThin()}
		if got.marker != nil {
			b.pinned = got.marker.PinnedReplication
		}
		if got.record.Broken {
			c.condemned[f.Inode] = true
		}
		if !b.broken {
			at := slices.IndexFunc(terms, func(t *parity.Terms) bool { return t.Equal(got.marker.Terms) })
			if at < 0 {
				at, terms = len(terms), append(terms, &got.marker.Terms)
			}
			b.terms, b.raided = terms[at], got.marker.State == parity.Raided
		}
		for _, file := range got.record.Files {
			at := xxh3.HashString(got.record.Dir + "\x00" + file.Path)
			c.files = append(c.files, member{inode: file.Inode, blocks: blocksHash(file.AsEncoded()), path: at, offset: file.Offset, bundle: int32(len(c.bundles))})
		}
		c.bundles = append(c.bundles, b)
	})
}

// of returns a file's entries.
func (c *census) of(inode uint64) []member {
	first, _ := slices.BinarySearchFunc(c.files, inode, func(m member, inode uint64) int { return cmp.Compare(m.inode, inode) })
	end := first
	for end < len(c.files) && c.files[end].inode == inode {
		end++
	}
	return c.files[first:end]
}

// has reports whether the new guard has a file.
func (c *census) has(inode uint64) bool {
	_, unbundled := slices.BinarySearch(c.others, inode)
	return unbundled || slices.ContainsFunc(c.of(inode), func(m member) bool { return m.seen })
}

// hasSurplus reports whether the new guard has a thin file with more replicas than it asks for.
func (c *census) hasSurplus(inode uint64) bool {
	_, alone := slices.BinarySearchFunc(c.pinned, inode, func(f store.File, inode uint64) int { return cmp.Compare(f.Inode, inode) })
	return alone || slices.ContainsFunc(c.of(inode), func(m member) bool { return m.surplus })
}

// hasIntact reports whether the new guard has a file as it was in a bundle.
func (c *census) hasIntact(bundle, inode uint64) bool {
	return slices.ContainsFunc(c.of(inode), func(m member) bool { return m.intact && c.bundles[m.bundle].inode == bundle })
}

func (c *census) count(ctx context.Context, r *roll, f store.File) error {
	entries := c.of(f.Inode)
	if len(entries) == 0 {
		c.others = append(c.others, f.Inode)
	}
	if f.Replication < survey.ThinBelow && listsSurplus(f) && len(entries) == 0 {
		c.pinned = append(c.pinned, store.File{Inode: f.Inode, Path: f.Path})
	}
	for i, m := range entries {
		entries[i].seen, entries[i].intact, entries[i].surplus = true, m.blocks == blocksHash(parity.From(f, m.offset).Blocks), listsSurplus(f)
		if !entries[i].intact {
			continue
		}
		b, at := &c.bundles[m.bundle], r.relative(f.Path)
		if m.path != xxh3.HashString(r.dir.Path+"\x00"+at) && !r.DryRun {
			if c.moved[b.inode] == nil {
				c.moved[b.inode] = map[uint64]string{}
			}
			c.moved[b.inode][f.Inode] = at
			c.nMoved++
		}
		if b.broken || f.Open || f.Replication != b.terms.Replication {
			continue
		}
		stays, err := c.stays(ctx, r, f, *b.terms, b.width)
		var own *parity.Terms
		if err == nil && stays && m.offset > 0 {
			stays, own, err = stillSplit(ctx, r, f, b.inode)
		}
		if own != nil { // Its full stripes can get another code only once it has left the bundle.
			stays, err = c.stays(ctx, r, f, *own, own.Code.Data)
		}
		if err != nil {
			return err
		}
		if stays {
			b.missing--
		}
	}
	return nil
}

// stays reports whether a file can stay in its bundle for now. Both the old parity and the new take
// space until the roll ends, so one roll changes the code of only so many blocks.
func (c *census) stays(ctx context.Context, r *roll, f store.File, t parity.Terms, width int) (bool, error) {
	if !r.opening {
		return true, nil
	}
	suits, err := r.suits(ctx, f, t, width)
	if suits || err != nil {
		return suits, err
	}
	if c.recoded >= r.Config.Bundles.RollBlocks && !r.DryRun {
		r.capped = true
		return true, nil
	}
	c.recoded += len(f.Blocks)
	return false, nil
}

// keepUncut keeps the old guard that has a file as it was before a truncate, if the block that the
// truncate made is lost. Only that guard's block can bring it back.
func keepUncut(ctx context.Context, r *roll, f store.File) error {
	if len(r.old) == 0 || len(f.Blocks) == 0 || r.DryRun {
		return nil
	}
	last := f.Blocks[len(f.Blocks)-1]
	nodes, err := r.Survey.Reports.Recent(ctx, nodesAge)
	if err != nil || !nodes.Lost(last) {
		return err
	}
	copies, err := r.Survey.Snapshots.Copies(ctx, f.Inode, f.Path)
	uncut := func(b store.Block) bool { return b.Offset == last.Offset && b.ID != last.ID }
	for _, copied := range copies {
		if survey.IsGuard(copied.Path) && slices.ContainsFunc(copied.Blocks, uncut) {
			r.keep(survey.SnapshotRoot(copied.Path))
			r.Log.Warn("an old guard stays until a truncated file that has lost a block is repaired or deleted", "path", f.Path, "copy", copied.Path)
		}
	}
	return err
}

// saveMoves tells the records where the new guard has their files.
func (c *census) saveMoves(ctx context.Context, r *roll) error {
	for _, inode := range sorted(c.moved) {
		record, err := r.Survey.Bundles.Record(ctx, inode)
		if err != nil {
			return err
		}
		record.Dir = r.dir.Path
		for i, f := range record.Files {
			record.Files[i].Path = cmp.Or(c.moved[inode][f.Inode], f.Path)
		}
		if err := (job{roll: r, bundle: inode}).save(ctx, *record); err != nil {
			return err
		}
	}
	clear(c.moved)
	c.nMoved = 0
	return nil
}

// bundlesOf returns the bundles whose records have a file. Its marker names only the last.
func (c *census) bundlesOf(inode uint64) (bundles []uint64) {
	for _, m := range c.of(inode) {
		bundles = append(bundles, c.bundles[m.bundle].inode)
	}
	return bundles
}

// inBundle reports whether a file is in a whole bundle, or else in a broken one.
func (c *census) inBundle(inode uint64) (whole, broken bool) {
	for _, m := range c.of(inode) {
		whole = whole || c.bundles[m.bundle].whole()
		broken = true
	}
	return whole, broken && !whole
}

func (c *census) broken() []uint64 { return c.inodes(func(b counted) bool { return !b.whole() }) }

// unfinished returns the whole bundles that are not in their final layout.
func (c *census) unfinished() []uint64 {
	return c.inodes(func(b counted) bool { return b.whole() && !b.raided })
}

func (c *census) inodes(wanted func(counted) bool) (inodes []uint64) {
	for _, b := range c.bundles {
		if wanted(b) {
			inodes = append(inodes, b.inode)
		}
	}
	return inodes
}

// walk yields the new guard's files, under their live paths. A walk takes a directory that has gone for
// an empty one, so it ends with an error if the guard has been deleted.
func (r *roll) walk(ctx context.Context) iter.Seq2[store.File, error] {
	root := cmp.Or(r.guard, r.dir.Path)
	return func(yield func(store.File, error) bool) {
		for f, err := range r.Survey.Walk(ctx, root, nil) {
			f.Path = survey.OutsideSnapshot(f.Path)
			if !yield(f, err) {
				return
			}
		}
		if _, err := r.Cluster.Stat(ctx, root); errors.Is(err, fs.ErrNotExist) {
			yield(store.File{}, errors.New("its new guard was deleted meanwhile; the next roll starts again"))
		} else if err != nil {
			yield(store.File{}, err)
		}
	}
}

// inGuards yields the files of some old guards that are picked.
func (r *roll) inGuards(ctx context.Context, guards []string, pick func(store.File) bool) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for _, guard := range guards {
			for f, err := range r.Survey.Walk(ctx, guard, nil) {
				if (err == nil && pick(f) || err != nil && !errors.Is(err, fs.ErrNotExist)) && !yield(f, err) {
					return
				}
			}
		}
	}
}

func (r *roll) relative(p string) string {
	return strings.TrimPrefix(strings.TrimPrefix(p, r.dir.Path), "/")
}

// inChunks asks about several files at once, and hands over the answers in order.
func inChunks[T any](ctx context.Context, files iter.Seq2[store.File, error], ask func(context.Context, store.File) (T, error), use func(store.File, T)) error {
	var asked []store.File
	flush := func() error {
		answers := make([]T, len(asked))
		calls, ctx := errgroup.WithContext(ctx)
		calls.SetLimit(callsAtOnce)
		for i, f := range asked {
			calls.Go(func() (err error) {
				answers[i], err = ask(ctx, f)
				return err
			})
		}
		if err := calls.Wait(); err != nil {
			return err
		}
		for i, f := range asked {
			use(f, answers[i])
		}
		asked = asked[:0]
		return nil
	}
	for f, err := range files {
		if err != nil {
			return err
		}
		asked = append(asked, f)
		if len(asked) < chunk {
			continue
		}
		if err := flush(); err != nil {
			return err
		}
	}
	return flush()
}

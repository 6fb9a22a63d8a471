package survey

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// Bundles finds the files whose blocks share stripes.
type Bundles struct{ survey *Surveyor }

// A Bundle is a record, and what has become of its files.
type Bundle struct {
	parity.Bundle
	Inode  uint64
	Marker *parity.Marker // The record's. It is nil until there is parity.
	// Live has an entry for each of Files, which is nil if that has been deleted. Their paths are where
	// the newest guard has them, and so are only good for messages.
	Live []*store.File
	// Guarded is the guards' copies of the files that no longer have all their blocks.
	Guarded []*store.File
}

// Holders returns the files that were found, the live ones first.
func (b *Bundle) Holders() []*store.File {
	return slices.DeleteFunc(slices.Concat(b.Live, b.Guarded), func(f *store.File) bool { return f == nil })
}

// Record reads what a bundle is made of, in one call. It gives fs.ErrNotExist if there is no such bundle.
func (s Bundles) Record(ctx context.Context, inode uint64) (*parity.Bundle, error) {
	// No user can give a file the name of a record, so the back end need not check for that.
	value, err := s.survey.Cluster.Attr(store.JustSeen(ctx), inode, parity.BundleAttr)
	if errors.Is(err, store.ErrOnlySnapshot) || err == nil && value == nil {
		err = fs.ErrNotExist
	}
	var record *parity.Bundle
	if err == nil {
		record, err = parity.ParseBundle(value)
	}
	if err != nil {
		return nil, fmt.Errorf("bundle %d: %w", inode, err)
	}
	return record, nil
}

// Marker reads the marker on a bundle's record.
func (s Bundles) Marker(ctx context.Context, inode uint64) (*parity.Marker, error) {
	return s.survey.Parity.Marker(ctx, store.File{Inode: inode})
}

type rollingKey struct{}

// Rolling marks a roll's work on bundles whose files it has just seen in its guard. A look at one
// then takes fewer calls. It is only for the superuser.
func Rolling(ctx context.Context) context.Context { return context.WithValue(ctx, rollingKey{}, true) }

func isRolling(ctx context.Context) bool { return ctx.Value(rollingKey{}) != nil }

// RecordAndMarker is Record and then Marker.
func (s Bundles) RecordAndMarker(ctx context.Context, inode uint64) (_ *parity.Bundle, marker *parity.Marker, _ error) {
	q, asking := store.AttrQuestion{Inode: inode, Name: parity.MarkerAttr}, ctx
	if isRolling(ctx) {
		asking = store.AlsoAsking(ctx, &q)
	}
	record, err := s.Record(asking, inode)
	switch {
	case err != nil:
	case q.Answered:
		marker, err = parity.ParseMarker(q.Value, inode)
	default:
		marker, err = s.Marker(ctx, inode)
	}
	return record, marker, err
}

// OfLastBlock returns a marker that names the parity of a file's last block. That is the file's own,
// unless it was split. If that bundle has gone, it returns nil.
func (s Bundles) OfLastBlock(ctx context.Context, m *parity.Marker) (*parity.Marker, error) {
	if m == nil || m.Remainder == 0 {
		return m, nil
	}
	shared, err := s.Marker(ctx, m.Bundle)
	if Vanished(err) {
		return nil, nil
	} else if shared != nil {
		shared.Inode, shared.Bundle = m.Inode, m.Bundle
	}
	return shared, err
}

// Under yields the records of the bundles under the snapshottable directory with the given inode.
func (s Bundles) Under(ctx context.Context, dir uint64) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for bucket, err := range s.survey.Cluster.List(ctx, s.survey.Root.BundlesOf(dir), "") {
			if err != nil {
				if !errors.Is(err, fs.ErrNotExist) {
					yield(bucket, err)
				}
				return
			}
			for record, err := range s.survey.Cluster.List(ctx, bucket.Path, "") {
				if (err != nil || record.Path == s.survey.Root.Record(dir, record.Inode)) && !yield(record, err) {
					return
				}
			}
		}
	}
}

// Look finds a bundle's files, with up to a call for each. It gives fs.ErrNotExist if there is no such bundle.
func (s Bundles) Look(ctx context.Context, inode uint64) (*Bundle, error) {
	return s.look(ctx, inode, nil)
}

// look takes one of the files as given, unless that is nil or a snapshot's copy.
func (s Bundles) look(ctx context.Context, inode uint64, known *store.File) (*Bundle, error) {
	record, marker, err := s.RecordAndMarker(ctx, inode)
	if err != nil {
		return nil, err
	}
	b := &Bundle{Bundle: *record, Inode: inode, Marker: marker, Live: make([]*store.File, len(record.Files))}
	stat := s.statter(ctx, record)
	var lacking []parity.BundledFile
	for i, f := range b.Files {
		if known != nil && known.Inode == f.Inode && !InSnapshot(known.Path) {
			b.Live[i] = known
		} else if now, err := stat(f.Inode); err == nil {
			now.Path = b.PathOf(f)
			b.Live[i] = &now
		} else if !Vanished(err) {
			return nil, err
		}
		if !hasBlocks(b.Live[i], f) {
			lacking = append(lacking, f)
		}
	}
	b.Guarded, err = s.inGuards(ctx, b.Dir, lacking)
	return b, err
}

// statter returns StatInode for one look at a bundle's files. In a roll, its first call asks after them all.
// But a remainder's file may have any number of blocks, and the NameNode would list those of all the
// files under one lock and in one answer.
func (s Bundles) statter(ctx context.Context, b *parity.Bundle) func(uint64) (store.File, error) {
	var q store.InodesQuestion
	asking := ctx
	if isRolling(ctx) && !b.OfRemainders() {
		for _, f := range b.Files {
			q.Inodes = append(q.Inodes, f.Inode)
		}
		asking = store.AlsoStatting(ctx, &q)
	}
	return func(inode uint64) (store.File, error) {
		if f, found := q.Found[inode]; found {
			return f, nil
		}
		f, err := s.survey.Cluster.StatInode(asking, inode)
		asking = ctx
		return f, err
	}
}

// PathOf is where the newest guard has a file of the bundle, as a live path.
func (b *Bundle) PathOf(f parity.BundledFile) string {
	if f.Path == "" {
		return hdfspath.OfInode(f.Inode)
	}
	return path.Join(b.Dir, f.Path)
}

// hasBlocks reports whether a file has each block that it was bundled with, grown or not.
func hasBlocks(f *store.File, was parity.BundledFile) bool {
	if f == nil {
		return false
	}
	blocks := parity.From(*f, was.Offset).Blocks
	return len(blocks) >= len(was.Blocks) &&
		slices.EqualFunc(blocks[:len(was.Blocks)], was.AsEncoded(), func(now, then store.Block) bool { return now.ID == then.ID })
}

func (s Bundles) inGuards(ctx context.Context, dir string, files []parity.BundledFile) (copies []*store.File, _ error) {
	if len(files) == 0 {
		return nil, nil
	}
	snapshots, err := s.survey.Cluster.Snapshots(ctx)
	if err != nil {
		return nil, err
	}
	for _, f := range files {
		copied, err := s.InGuards(ctx, Guards(snapshots, dir), f)
		if err != nil {
			return nil, err
		} else if copied != nil {
			copies = append(copies, copied)
		}
	}
	return copies, nil
}

// InGuards returns a file's copy in the newest of the guards that has its blocks at its path, if any.
func (s Bundles) InGuards(ctx context.Context, guards []string, f parity.BundledFile) (*store.File, error) {
	for _, guard := range slices.Backward(guards) {
		copied, err := s.survey.Cluster.Stat(ctx, path.Join(guard, f.Path))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		} else if err == nil && hasBlocks(&copied, f) {
			return &copied, nil
		}
	}
	return nil, nil
}

// Join returns files as one, which has their blocks in the order of a bundle's stripes and the
// highest of their replications. It has the mode of a directory, as the bundle's record does.
func Join(files []store.File) store.File {
	joined := store.File{Mode: fs.ModeDir | 0o700}
	var blocks [][]store.Block
	for _, f := range files {
		blocks = append(blocks, f.Blocks)
		for _, b := range f.Blocks {
			joined.Length += b.Length
		}
		joined.BlockSize, joined.Replication = max(joined.BlockSize, f.BlockSize), max(joined.Replication, f.Replication)
		joined.Open, joined.StoragePolicy = joined.Open || f.Open, f.StoragePolicy
		if f.Modified.After(joined.Modified) {
			joined.Modified = f.Modified
		}
	}
	joined.Blocks = parity.Interleave(blocks)
	return joined
}

// Holder returns the file that has the blocks of Files[i] now. If none has all, that is the live one, or nil.
func (b *Bundle) Holder(i int) *store.File {
	if at := slices.IndexFunc(b.Guarded, func(f *store.File) bool { return f.Inode == b.Files[i].Inode }); at >= 0 {
		return b.Guarded[at]
	}
	return b.Live[i]
}

// HasThinFiles reports whether some live file has fewer replicas than it once had.
func (b *Bundle) HasThinFiles() bool {
	return !slices.EqualFunc(b.Live, b.Files, func(now *store.File, was parity.BundledFile) bool {
		return now == nil || now.Replication >= was.Original
	})
}

// HasAllBlocks reports whether each file's blocks were found, live or in a guard.
func (b *Bundle) HasAllBlocks() bool {
	for i, f := range b.Files {
		if !hasBlocks(b.Holder(i), f) {
			return false
		}
	}
	return true
}

// joined is the bundle as one file. A file that has changed or is missing makes that differ from
// what was encoded, but one that a guard has whole does not.
func (b *Bundle) joined(at string) *store.File {
	var files []store.File
	for i := range b.Files {
		holder := b.Holder(i)
		if holder == nil {
			continue
		}
		files = append(files, parity.From(*holder, b.Files[i].Offset))
		if holder != b.Live[i] && b.Marker != nil {
			files[len(files)-1].Replication = b.Marker.Terms.Replication // Any more are pinned, and not anyone's wish.
		}
	}
	f := Join(files)
	f.Inode, f.Path = b.Inode, at
	return &f
}

// asEncoded is joined, as it was when the parity was computed, and without replicas.
func (b *Bundle) asEncoded() *store.File {
	var blocks [][]store.Block
	for _, f := range b.Files {
		blocks = append(blocks, f.AsEncoded())
	}
	return &store.File{Inode: b.Inode, Blocks: parity.Interleave(blocks)}
}

// Unchanged is LiveUnchanged, for a bundle none of whose files has been deleted.
func (b *Bundle) Unchanged() bool { return !slices.Contains(b.Live, nil) && b.LiveUnchanged() }

// LiveUnchanged reports whether each live file is closed, with just the blocks that it was bundled with.
func (b *Bundle) LiveUnchanged() bool {
	return slices.EqualFunc(b.Live, b.Files, func(now *store.File, was parity.BundledFile) bool {
		return now == nil || !now.Open && was.Matches(*now)
	})
}

// IsBundle reports whether the file is a bundle, joined. For one of its files, see Marker.Bundled.
func (p *Protection) IsBundle() bool { return p.Bundle != nil && p.Bundle.Inode == p.File.Inode }

// protection is Protection for a bundle's record.
func (s Bundles) protection(ctx context.Context, record store.File) (*Protection, error) {
	b, err := s.Look(ctx, record.Inode)
	if err != nil {
		return nil, err
	}
	p := &Protection{File: b.joined(record.Path), Marker: b.Marker, Bundle: b}
	if err := s.survey.findCurrent(ctx, p); err != nil {
		return nil, err
	}
	return p, nil
}

// addCurrent finds the parity of a bundled file that has not changed. Each member's holder is the
// file that really has it.
func (s Bundles) addCurrent(ctx context.Context, p *Protection) error {
	if err := s.addOwn(ctx, p); err != nil {
		return err
	}
	b, err := s.look(ctx, p.Marker.Bundle, p.File)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, parity.ErrBadRecord) {
		return nil
	} else if err != nil {
		return err
	}
	if !slices.ContainsFunc(b.Files, func(f parity.BundledFile) bool { return f.Inode == p.File.Inode && f.Offset == p.Marker.Remainder }) {
		return nil
	}
	p.enter(b)
	if !p.Marker.Split() {
		p.Current, err = s.cover(ctx, p, p.Marker)
	} else if b.Marker.Active() {
		p.Remainder, err = s.cover(ctx, p, b.Marker)
	}
	return err
}

// addOwn finds the parity of a split file's full stripes.
func (s Bundles) addOwn(ctx context.Context, p *Protection) (err error) {
	if p.Marker.Split() {
		p.Current, err = s.survey.coverOf(ctx, p.Marker, p.File)
	}
	return err
}

// enter makes a file's protection that of one of the bundle's files.
func (p *Protection) enter(b *Bundle) {
	p.Bundle = b
	// How far the work has got is kept in one place, and not on each file.
	if b.Marker.LeftThin() && p.Marker.LeftThin() && p.Marker.Bundled() {
		p.Marker.State, p.Marker.Thinned, p.Marker.PinnedAt = b.Marker.State, b.Marker.Thinned, b.Marker.PinnedAt
		p.Marker.PinnedReplication = b.Marker.PinnedReplication
	}
}

// cover lays out the parity that a marker names, if that is there, by the bundle's record.
func (s Bundles) cover(ctx context.Context, p *Protection, m *parity.Marker) (*Cover, error) {
	c, err := s.survey.coverOf(ctx, m, p.Bundle.asEncoded())
	if c == nil {
		return nil, err
	}
	c.Shared = true
	for _, stripe := range c.Stripes {
		for i := range (stripe.Matching(Intact) & stripe.Code().Shape().DataSet()).All() {
			m := stripe.Members[i]
			stripe.Members[i] = Member{Match: Stray, ID: m.ID, Stamp: m.Stamp, Length: m.Length}
		}
	}
	p.bind(c)
	// A member that this does not find counts as lost, which is the safe side.
	_ = s.survey.Locate(ctx, c)
	return c, context.Cause(ctx)
}

// bindFiles looks for a bundle's stray members in its files, which a manifest names if no record does.
func (s Bundles) bindFiles(ctx context.Context, c *Cover, wanted strays) error {
	b, err := s.Look(ctx, c.Name.Inode)
	if err == nil {
		for _, holder := range b.Holders() {
			wanted.bind(holder)
		}
		return nil
	}
	for _, source := range c.Sources {
		f, err := s.survey.Cluster.StatInode(ctx, source.Inode)
		if err == nil {
			f.Path = source.Path
			wanted.bind(&f)
		} else if !Vanished(err) {
			return err
		}
	}
	return nil
}

// parityOf lists the parity of the bundles that may have a file's blocks. A snapshot's copy has the
// marker of its own time, and its file may have gone to another bundle since. A guard knows which.
// It is searched for a renamed file only if that has no other parity, of its own either.
func (s Bundles) parityOf(ctx context.Context, p *Protection, hasOwn bool) (names []parity.Name, _ error) {
	var asked []uint64
	add := func(m *parity.Marker) error {
		if m == nil || m.Bundle == 0 || slices.Contains(asked, m.Bundle) {
			return nil
		}
		asked = append(asked, m.Bundle)
		more, err := s.survey.Parity.Generations(ctx, m.Bundle)
		names = append(names, more...)
		return err
	}
	err := add(p.Marker)
	if err != nil || !InSnapshot(p.File.Path) || p.Current != nil {
		return names, err
	}
	own, err := s.survey.Parity.Marker(ctx, *p.File)
	if err == nil {
		err = add(own)
	}
	if err != nil || IsGuard(p.File.Path) {
		return names, err
	}
	find := s.survey.Snapshots.atSamePathInGuards
	if own != nil && !hasOwn && len(names) == 0 {
		find = s.survey.Snapshots.inGuards
	}
	copies, err := find(ctx, *p.File)
	for _, copied := range copies {
		m, err := s.survey.Parity.Marker(ctx, copied)
		if err == nil {
			err = add(m)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return names, err
}

// RemainderParity is a split file's share of its bundle's parity, in bytes with all replicas.
func (p *Protection) RemainderParity() int64 {
	if p.Remainder == nil {
		return 0
	}
	shared := p.Remainder.Parity
	return p.Bundle.Share(shared.Length*int64(shared.Replication), p.File.Length-p.Marker.Remainder)
}

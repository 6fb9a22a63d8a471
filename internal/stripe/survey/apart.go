package survey

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// Converting takes a bundle's files as one. Checks and repairs keep them apart, since each has its
// own verdict, and the bundle's parity serves the others whatever has become of one.

// rootsAge is how long one list of the snapshots serves the checks of many bundles.
const rootsAge = time.Second

// Apart finds all of a bundle's parity, with each member's holder the file that really has it. The
// Protection's own File has no blocks. The record may be gone, as long as some parity is left.
func (s Bundles) Apart(ctx context.Context, inode uint64, known []parity.Name, nodes *Nodes) (*Protection, error) {
	b, lookErr := s.Look(ctx, inode)
	if errors.Is(lookErr, fs.ErrNotExist) || errors.Is(lookErr, parity.ErrBadRecord) {
		b = &Bundle{Inode: inode}
	} else if lookErr != nil {
		return nil, lookErr
	}
	p := &Protection{File: &store.File{Inode: inode, Mode: fs.ModeDir}, Marker: b.Marker, Bundle: b}
	if b.Marker.Active() {
		p.File.Replication = b.Marker.Terms.Replication
		if err := s.survey.Parity.checkRoot(b.Marker); err != nil {
			return nil, err
		}
		current, err := s.cover(ctx, p, b.Marker)
		if err != nil {
			return nil, err
		}
		p.Current = current
	}
	if p.Current == nil || b.Marker.State != parity.Raided {
		more, err := s.survey.Parity.Generations(ctx, inode)
		if err != nil {
			return nil, err
		}
		known = slices.Concat(known, more)
	}
	if err := s.survey.AddCovers(ctx, p, known, nodes); err != nil {
		return nil, err
	}
	if lookErr != nil && len(p.Others) == 0 {
		return nil, lookErr
	}
	if err := s.survey.Locate(ctx, p.Others...); err != nil {
		return nil, err
	}
	if err := s.survey.Snapshots.PreferUsers(ctx, p.Covers()...); err != nil {
		return nil, err
	}
	if files := p.Sharers(); len(files) > 0 {
		p.File.StoragePolicy = files[0].StoragePolicy
	}
	return p, nil
}

// Sharers returns, for a bundle, its live files and whatever else has its blocks, but for guards.
func (p *Protection) Sharers() []*store.File {
	all := slices.Clone(p.Bundle.Live)
	for _, c := range p.Covers() {
		all = append(all, c.Holders()...)
	}
	var files []*store.File
	for _, f := range all {
		same := func(o *store.File) bool { return o.Inode == f.Inode && InSnapshot(o.Path) == InSnapshot(f.Path) }
		if f != nil && !IsGuard(f.Path) && !slices.ContainsFunc(files, same) {
			files = append(files, f)
		}
	}
	return files
}

// Beside is Protection, in one call, for a file from an earlier look at its bundle. The earlier
// Protection is the one that Apart gave, or a sibling's. Unless the file relies on that one's current
// parity, the new one has only its marker.
func (s Bundles) Beside(ctx context.Context, earlier *Protection, f *store.File) (*Protection, error) {
	p, err := s.survey.Marked(ctx, *f)
	if err != nil {
		return nil, err
	}
	p.File = f
	c := earlier.Current
	if c == nil || !p.Marker.Shares() || p.Changed() || !slices.Contains(earlier.Bundle.Live, f) {
		return p, nil
	}
	switch {
	case p.Marker.Name() == c.Name:
		p.Current = c
	case p.Marker.Split() && p.Marker.Bundle == c.Name.Inode:
		p.Remainder = c
	default:
		return p, nil
	}
	p.enter(earlier.Bundle)
	p.Others = slices.Clip(earlier.Others)
	return p, s.addOwn(ctx, p)
}

// Kept is the most replicas that the NameNode keeps of any of a bundle's files, or else least. It asks
// only about those that have a surplus.
func (s Bundles) Kept(ctx context.Context, b *Bundle, least int) (int, error) {
	kept := least
	for _, f := range b.Holders() {
		if !slices.ContainsFunc(f.Blocks, func(block store.Block) bool { return len(block.Replicas) > kept }) {
			continue
		}
		own, err := f.Replication, error(nil)
		if !InSnapshot(f.Path) {
			own, err = s.survey.Cluster.KeptReplication(ctx, f.Inode)
		}
		if Vanished(err) {
			own = len(f.Blocks[0].Replicas) // The guard has it, and the next look will find it there.
		} else if err != nil {
			return 0, err
		}
		kept = max(kept, own)
	}
	return kept, nil
}

// HasGuard reports whether a directory had one a moment ago, or has one now.
func (s Bundles) HasGuard(ctx context.Context, dir string) (bool, error) {
	roots, err := s.survey.Snapshots.recent(ctx)
	if err == nil && len(Guards(roots, dir)) == 0 {
		roots, err = s.survey.Cluster.Snapshots(ctx)
	}
	return len(Guards(roots, dir)) > 0, err
}

// Movable reports whether a bundle's blocks may be moved. If not, only a roll can mend its spread.
func (b *Bundle) Movable() bool {
	raised := func(f *store.File) bool { return f != nil && f.Replication > b.Marker.Terms.Replication }
	return b.Marker.LeftThin() && !b.Broken && b.LiveUnchanged() && b.HasAllBlocks() && !slices.ContainsFunc(b.Live, raised)
}

// FindPath puts right the path of a live file, which a record or a manifest has only as a hint.
func (s Bundles) FindPath(ctx context.Context, f *store.File) error {
	if InSnapshot(f.Path) {
		return nil
	}
	at, err := findPath(ctx, s.survey.Cluster, f.Inode, f.Path)
	if err == nil {
		f.Path = at
	}
	return err
}

// PreferUsers makes a user's snapshot the holder of each member that was found in a guard, if one has it
// too. So what a guard still holds afterwards is nobody's data.
func (s *Snapshots) PreferUsers(ctx context.Context, covers ...*Cover) error {
	guarded := map[uint64][]*Member{}
	for _, c := range covers {
		for _, stripe := range c.Stripes {
			for i, m := range stripe.Data() {
				if m.Guarded() {
					guarded[m.Holder.Inode] = append(guarded[m.Holder.Inode], &stripe.Members[i])
				}
			}
		}
	}
	if len(guarded) == 0 {
		return nil
	}
	roots, err := s.recent(ctx)
	if err != nil || !slices.ContainsFunc(roots, isUsers) {
		return err
	}
	for _, inode := range slices.Sorted(maps.Keys(guarded)) {
		wanted := strays{}
		for _, m := range guarded[inode] {
			wanted[m.ID] = append(wanted[m.ID], m)
		}
		copies, err := s.UsersCopies(ctx, inode, OutsideSnapshot(guarded[inode][0].Holder.Path))
		if err != nil {
			return err
		}
		for i := range copies {
			wanted.bind(&copies[i])
		}
	}
	return nil
}

// Guarded reports whether the member was found in a guard.
func (m Member) Guarded() bool { return m.Holder != nil && IsGuard(m.Holder.Path) }

func (s *Snapshots) recent(ctx context.Context) ([]string, error) {
	return s.roots.Within(ctx, rootsAge, s.survey.Cluster.Snapshots)
}

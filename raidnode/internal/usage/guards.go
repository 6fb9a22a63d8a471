package usage

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// Guards tells what only guards hold, for each directory that has one. The user may be nil.
func Guards(ctx context.Context, at *site.Site, user store.Namespace) ([]Guard, error) {
	return guardsUnder(ctx, at, NewCharger(at, user), "/")
}

// guardsUnder is Guards for the files that were at or under a path, and that the charger's user may list.
func guardsUnder(ctx context.Context, at *site.Site, charger *Charger, under string) ([]Guard, error) {
	snapshots, err := at.Cluster.Snapshots(ctx)
	if err != nil || survey.InSnapshot(under) {
		return nil, err
	}
	found := []Guard{}
	for i, root := range snapshots {
		dir := path.Dir(path.Dir(root))
		rest, inside := below(dir, under)
		if !survey.IsGuard(root) || !inside && !hdfspath.Within(dir, under) {
			continue
		}
		// What several guards hold is counted with the last of them.
		others := slices.Concat(slices.DeleteFunc(slices.Clone(snapshots[:i]), survey.IsGuard), snapshots[i+1:])
		s := search{site: at, lister: cmp.Or[store.Namespace](charger.user, at.Cluster), charger: charger, others: others}
		top, err := s.lister.Stat(ctx, path.Join(root, rest))
		if err == nil {
			err = s.compare(ctx, top, store.File{})
		}
		if s.passesOver(err) {
			continue
		} else if err != nil {
			return found, fmt.Errorf("compare the guard %s with its directory: %w", root, err)
		}
		if len(found) == 0 || found[len(found)-1].Directory != dir {
			found = append(found, Guard{Directory: dir})
		}
		g := &found[len(found)-1]
		g.Files += s.files
		g.Bytes += s.bytes
		g.StoredBytes += s.stored
		guards := survey.Guards(snapshots, dir)
		g.NextRoll = survey.GuardTime(guards[len(guards)-1]).Add(at.Config.Bundles.RollInterval)
	}
	return found, nil
}

// A search compares one guard with the live tree, by listing the two side by side. Only a file
// that differs costs calls of its own.
type search struct {
	site    *site.Site
	lister  store.Namespace
	charger *Charger
	others  []string // The snapshots whose holding a block too keeps it out of this search's count.

	files         int
	bytes, stored int64
}

// passesOver picks out what has gone meanwhile, and what is none of a user's business.
func (s *search) passesOver(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || s.charger.user != nil && errors.Is(err, fs.ErrPermission)
}

// compare takes an entry of the guard, and the live one of the same name if there is one.
func (s *search) compare(ctx context.Context, kept, live store.File) error {
	if !kept.Mode.IsDir() {
		return s.count(ctx, kept, live)
	}
	next, stop := iter.Pull2(s.lister.List(ctx, liveName(kept.Path), ""))
	defer stop()
	// A live listing that fails only costs calls: a file that it lacks is looked up by its inode.
	live, _, more := next()
	for child, err := range s.lister.List(ctx, kept.Path, "") {
		if err != nil {
			return err
		}
		for more && listedBefore(path.Base(live.Path), path.Base(child.Path)) {
			live, _, more = next()
		}
		if err := s.compare(ctx, child, live); err != nil && !s.passesOver(err) {
			return err
		}
	}
	return nil
}

// liveName also takes the root of a snapshot.
func liveName(p string) string { return path.Clean(survey.OutsideSnapshot(p + "/")) }

// listedBefore is the order of a listing, which takes bytes as signed.
func listedBefore(a, b string) bool {
	return slices.CompareFunc([]byte(a), []byte(b), func(x, y byte) int { return cmp.Compare(int8(x), int8(y)) }) < 0
}

func (s *search) count(ctx context.Context, kept, live store.File) (err error) {
	if live.Inode != kept.Inode {
		live, err = s.lister.StatInode(ctx, kept.Inode)
		if err != nil && !survey.Vanished(err) {
			return err
		}
	}
	deleted := live.Inode != kept.Inode
	blocks := without(kept.Blocks, live)
	for _, at := range survey.InSnapshots(s.others, liveName(kept.Path)) {
		if len(blocks) == 0 {
			break
		}
		other, err := s.site.Cluster.Stat(ctx, at)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		blocks = without(blocks, other)
	}
	if len(blocks) == 0 {
		return nil
	}
	var charge Charge
	if deleted { // The parity of a file that was only cut is charged to the live file.
		m, err := s.site.Survey.Parity.Marker(ctx, kept)
		if err == nil {
			charge, err = s.charger.Charge(ctx, kept, m)
		}
		if err != nil {
			return err
		}
	}
	s.files++
	s.stored += listed(blocks) + charge.Parity
	for _, b := range blocks {
		s.bytes += b.Length
	}
	return nil
}

// without returns the blocks that a file lacks. Its own only ever change at the end.
func without(blocks []store.Block, f store.File) []store.Block {
	if len(blocks) == 0 {
		return nil
	}
	from := slices.IndexFunc(f.Blocks, func(b store.Block) bool { return b.ID == blocks[0].ID })
	same := 0
	for from >= 0 && same < len(blocks) && from+same < len(f.Blocks) && blocks[same].ID == f.Blocks[from+same].ID {
		same++
	}
	return blocks[same:]
}

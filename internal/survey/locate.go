package survey

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/parity"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/wait"
)

const (
	// deletionLag is about how long the NameNode goes on knowing a deleted file's blocks.
	deletionLag = 1500 * time.Millisecond
	orphansAge  = 10 * time.Second
)

// Locate finds out what became of the covers' stray members. Each is left Gone only on the
// NameNode's word, and Stray if it exists but was not found. It may walk the whole namespace,
// so give it many covers at once.
func (s *Surveyor) Locate(ctx context.Context, covers ...*Cover) error {
	wanted, pool := strays{}, ""
	for _, c := range covers {
		for id, members := range c.strays() {
			wanted[id], pool = append(wanted[id], members...), c.Parity.Blocks[0].Pool
		}
	}
	if err := s.dropDeleted(ctx, pool, wanted); err != nil || len(wanted) == 0 {
		return err
	}
	snapshots, err := s.Cluster.Snapshots(ctx)
	if err != nil {
		return err
	}
	for _, c := range covers {
		// A snapshot mostly has the file at its old path, and concat stays in one directory.
		dir := path.Dir(c.EncodedAt)
		for _, place := range append(InSnapshots(snapshots, c.EncodedAt), dir) {
			if len(c.strays()) == 0 {
				break
			}
			if err := s.search(ctx, place, func(d string) bool { return d == dir }, wanted); err != nil {
				return err
			}
		}
	}
	if len(wanted) == 0 {
		return nil
	}
	if err := errors.Join(wait.For(ctx, deletionLag), s.dropDeleted(ctx, pool, wanted)); err != nil {
		return err
	}
	for _, root := range append(snapshots, "/") {
		if err := s.search(ctx, root, nil, wanted); err != nil {
			return err
		}
	}
	return nil
}

func (s *Surveyor) dropDeleted(ctx context.Context, pool string, wanted strays) error {
	for _, id := range slices.Sorted(maps.Keys(wanted)) {
		exists, err := s.Cluster.BlockExists(ctx, pool, id)
		if errors.Is(err, store.ErrSafeMode) {
			return nil // Repair must go on, and can search instead.
		} else if err != nil {
			return err
		}
		if !exists {
			for _, m := range wanted[id] {
				m.Match = Gone
			}
			delete(wanted, id)
		}
	}
	return nil
}

func (s *Surveyor) search(ctx context.Context, root string, enter func(string) bool, wanted strays) error {
	if len(wanted) == 0 {
		return nil
	}
	for f, err := range s.Walk(ctx, root, enter) {
		if err == nil && wanted.anyIn(f) {
			if f, err = s.Cluster.Stat(ctx, f.Path); err == nil { // A listing has no permits to read.
				wanted.bind(&f)
			}
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if len(wanted) == 0 {
			break
		}
	}
	return nil
}

func (s strays) anyIn(f store.File) bool {
	for _, b := range f.Blocks {
		if s[b.ID] != nil {
			return true
		}
	}
	return false
}

// InSnapshots returns where a path would be in each snapshot of a directory above it.
func InSnapshots(snapshots []string, p string) []string {
	var paths []string
	for _, root := range snapshots {
		dir := root[:max(strings.LastIndex(root, "/.snapshot/"), 0)]
		if rest, ok := strings.CutPrefix(p, dir+"/"); ok {
			paths = append(paths, root+"/"+rest)
		}
	}
	return paths
}

// Adopt adds the parity of files that were concatenated into this one. Those files are gone, so
// nothing points to their parity: finding it costs a call for each raided file in the cluster.
func (s *Surveyor) Adopt(ctx context.Context, p *Protection, nodes *Nodes) error {
	orphans, err := s.orphans.get(ctx, orphansAge, func(ctx context.Context) (map[uint64][]parity.Name, error) {
		return s.indexOrphans(ctx, nodes)
	})
	if err != nil {
		return err
	}
	var names []parity.Name
	for _, b := range p.File.Blocks {
		names = append(names, orphans[b.ID]...)
	}
	return s.AddCovers(ctx, p, names, nodes)
}

func (s *Surveyor) indexOrphans(ctx context.Context, nodes *Nodes) (map[uint64][]parity.Name, error) {
	index := map[uint64][]parity.Name{}
	for name, err := range s.Published(ctx) {
		if err != nil {
			return nil, err
		}
		if _, err := s.Cluster.StatInode(ctx, name.Inode); err == nil || errors.Is(err, store.ErrOnlySnapshot) {
			continue
		} else if !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		c, err := s.ReadCover(ctx, name, nodes)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		for id := range c.strays() {
			index[id] = append(index[id], name)
		}
	}
	return index, nil
}

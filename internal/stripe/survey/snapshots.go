package survey

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/pacing/share"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// ThinBelow is the least replication that survives any two nodes without parity.
	ThinBelow = 3
	// snapshotTries bounds the searches that users spoil by renaming or deleting snapshots.
	snapshotTries = 3
)

var errSnapshotsChanged = errors.New("snapshots were renamed or deleted while they were searched; try again")

// InSnapshot reports whether a path leads into a snapshot.
func InSnapshot(path string) bool { return strings.Contains(path, "/.snapshot/") }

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

// OutsideSnapshot gives the path that a snapshot's file had when the snapshot was taken.
func OutsideSnapshot(p string) string {
	dir, rest, ok := strings.Cut(p, "/.snapshot/")
	if !ok {
		return p
	}
	_, rest, _ = strings.Cut(rest, "/")
	return dir + "/" + rest
}

// Snapshots finds the copies that snapshots have of files.
type Snapshots struct {
	survey *Surveyor
	thin   atomic.Pointer[thinIndex]
	roots  share.Answer[[]string]
}

// Have reports whether some snapshot is known to have the path.
func (s *Snapshots) Have(ctx context.Context, p string) bool {
	roots, _ := s.survey.Cluster.Snapshots(ctx) // Without them, none is known to.
	return slices.ContainsFunc(InSnapshots(roots, p), func(at string) bool {
		_, err := s.survey.Cluster.Stat(ctx, at)
		return err == nil
	})
}

// Copies finds a file's copies in snapshots: those at any of the hinted paths, and every one whose
// replication is under ThinBelow, whatever its path. An error never means that the file vanished.
func (s *Snapshots) Copies(ctx context.Context, inode uint64, hints ...string) ([]store.File, error) {
	return s.copiesIn(ctx, func(string) bool { return true }, inode, hints)
}

// UsersCopies is Copies, less those in guards. Prefer it: a guard's copy is nobody's data, and a
// search takes every bundled file of the guard into memory.
func (s *Snapshots) UsersCopies(ctx context.Context, inode uint64, hints ...string) ([]store.File, error) {
	return s.copiesIn(ctx, isUsers, inode, hints)
}

func isUsers(root string) bool { return !IsGuard(root) }

// copiesIn is Copies for the snapshots whose roots are wanted.
func (s *Snapshots) copiesIn(ctx context.Context, wanted func(root string) bool, inode uint64, hints []string) (copies []store.File, err error) {
	for range snapshotTries {
		copies, err = s.searchCopies(ctx, wanted, inode, hints)
		if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, errSnapshotsChanged) {
			return copies, err
		}
	}
	return nil, errSnapshotsChanged
}

func (s *Snapshots) searchCopies(ctx context.Context, wanted func(string) bool, inode uint64, hints []string) ([]store.File, error) {
	roots, err := s.survey.Cluster.Snapshots(ctx)
	if err != nil || !slices.ContainsFunc(roots, wanted) {
		return nil, err
	}
	var copies []store.File
	index := s.thinIndex(roots)
	for _, root := range roots {
		if !wanted(root) {
			continue
		}
		f, err := s.copyIn(ctx, root, inode, hints)
		if f == nil && err == nil {
			err = index.read(ctx, s.survey, root)
		}
		if f == nil && err == nil {
			others := slices.DeleteFunc(index.pathsOf(inode), func(p string) bool { return slices.Contains(hints, p) })
			f, err = s.copyIn(ctx, root, inode, others)
		}
		if err != nil {
			return nil, err
		}
		if f != nil {
			copies = append(copies, *f)
		}
	}
	// A snapshot that took another name meanwhile seemed to have no copy.
	now, err := s.survey.Cluster.Snapshots(ctx)
	if err == nil && slices.ContainsFunc(now, func(root string) bool { return wanted(root) && !slices.Contains(roots, root) }) {
		err = errSnapshotsChanged
	}
	return copies, err
}

// copyIn returns nil unless the snapshot has the inode at one of the paths.
func (s *Snapshots) copyIn(ctx context.Context, root string, inode uint64, paths []string) (*store.File, error) {
	for _, p := range paths {
		for _, at := range InSnapshots([]string{root}, p) {
			f, err := s.survey.Cluster.Stat(ctx, at)
			if err == nil && f.Inode == inode {
				return &f, nil
			} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			}
		}
	}
	return nil, nil
}

// thinIndex returns the index. It starts anew once most of its snapshots are gone, so that it
// does not grow for ever. A search that is under way keeps the one that it began with.
func (s *Snapshots) thinIndex(roots []string) *thinIndex {
	x := s.thin.Load()
	if x == nil || x.outdated(roots) {
		s.thin.CompareAndSwap(x, newThinIndex())
	}
	return s.thin.Load()
}

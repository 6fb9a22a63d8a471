package survey

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// Parity is what leads to a deleted file's copies in snapshots. This file finds the copies that have
// no parity left. That costs one walk of each snapshot in the life of a process. After that it costs
// up to three calls for each thin file without parity, however many snapshots have it.

// An Uncovered file is one that is thin in some snapshot, and after which no parity is named.
type Uncovered struct {
	Inode uint64
	Path  string // In the snapshot that has it at its thinnest. That may have been deleted since.
}

// Uncovered gives them by inode, less the files that the caller has seen to. Most are files that their
// owners keep thin. It passes over guards.
func (s *Snapshots) Uncovered(ctx context.Context, roots []string, seen func(inode uint64) bool) (iter.Seq[Uncovered], error) {
	none := slices.Values([]Uncovered(nil))
	index, err := s.indexOfUsers(ctx, roots)
	if err != nil {
		return none, err
	}
	thin := index.usersInodes(func(inode uint64) bool { return !seen(inode) })
	if len(thin) == 0 {
		return none, nil
	}
	covered := make([]bool, len(thin))
	for name, err := range s.survey.Parity.Names(ctx) {
		if err != nil {
			return none, err
		}
		if i, found := slices.BinarySearch(thin, name.Inode); found {
			covered[i] = true
		}
	}
	return func(yield func(Uncovered) bool) {
		for i, inode := range thin {
			if !covered[i] && !yield(Uncovered{inode, index.thinnest(inode)}) {
				return
			}
		}
	}, nil
}

// ThinForUsers returns a test, which makes no call, for whether some user's snapshot may have a file with
// a replication under ThinBelow.
func (s *Snapshots) ThinForUsers(ctx context.Context) (func(inode uint64) bool, error) {
	roots, err := s.survey.Cluster.Snapshots(ctx)
	if err != nil {
		return nil, err
	}
	index, err := s.indexOfUsers(ctx, roots)
	return index.thinForUsers, err
}

func (s *Snapshots) indexOfUsers(ctx context.Context, roots []string) (*thinIndex, error) {
	index := s.thinIndex(roots)
	for _, root := range slices.DeleteFunc(slices.Clone(roots), IsGuard) {
		// A snapshot that was only renamed meanwhile is left to the next search.
		if err := index.read(ctx, s.survey, root); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
	return index, nil
}

// CopyOfDeleted returns the file's copy if only snapshots have it, and it was we who thinned it.
func (s *Snapshots) CopyOfDeleted(ctx context.Context, u Uncovered) (*store.File, error) {
	_, err := s.survey.Cluster.StatInode(ctx, u.Inode)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if !errors.Is(err, store.ErrOnlySnapshot) {
		return nil, err
	}
	first, err := s.survey.Refresh(ctx, store.File{Path: u.Path, Inode: u.Inode})
	copies := []store.File{first}
	if errors.Is(err, fs.ErrNotExist) {
		copies, err = s.UsersCopies(ctx, u.Inode)
	}
	if err != nil {
		return nil, err
	}
	for _, copied := range copies {
		m, err := s.ThinnedIn(ctx, copied)
		if err != nil {
			return nil, err
		} else if m != nil {
			return &copied, nil
		}
	}
	return nil, nil
}

// ThinnedIn returns the marker that a snapshot recorded, if it shows that we had thinned the copy.
func (s *Snapshots) ThinnedIn(ctx context.Context, copied store.File) (*parity.Marker, error) {
	m, err := s.survey.Parity.Marker(ctx, copied)
	if err != nil || m == nil || m.Generation == 0 || copied.Replication >= m.Original {
		return nil, err
	}
	if err := s.survey.Parity.checkRoot(m); err != nil {
		return nil, err
	}
	return m, nil
}

// inGuards finds the guards' copies of a file that a snapshot has, the oldest first.
func (s *Snapshots) inGuards(ctx context.Context, copied store.File) ([]store.File, error) {
	return s.copiesIn(ctx, IsGuard, copied.Inode, []string{OutsideSnapshot(copied.Path)})
}

// atSamePathInGuards is inGuards for a file that has not been renamed.
func (s *Snapshots) atSamePathInGuards(ctx context.Context, copied store.File) (copies []store.File, _ error) {
	roots, err := s.survey.Cluster.Snapshots(ctx)
	if err != nil {
		return nil, err
	}
	for _, guard := range slices.DeleteFunc(roots, isUsers) {
		f, err := s.copyIn(ctx, guard, copied.Inode, []string{OutsideSnapshot(copied.Path)})
		if err != nil {
			return nil, err
		} else if f != nil {
			copies = append(copies, *f)
		}
	}
	return copies, nil
}

// Starved finds a copy that has its replication, and so is in no index, but lacks the replicas. It walks
// the users' snapshots, so it is only for a deleted file whose parity cannot say where that was.
func (s *Snapshots) Starved(ctx context.Context, inode uint64) ([]store.File, error) {
	roots, err := s.survey.Cluster.Snapshots(ctx)
	for _, root := range slices.DeleteFunc(roots, IsGuard) {
		for f, err := range s.survey.Walk(ctx, root, nil) {
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return nil, err
			} else if err == nil && f.Inode == inode && lacksReplicas(f) {
				return []store.File{f}, nil
			}
		}
	}
	return nil, err
}

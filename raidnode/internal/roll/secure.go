package roll

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// secureRounds bounds a contest with the Balancer.
const secureRounds = 3

// secureAll checks the bundles and files whose replicas an old guard may pin, as a last look does
// before thinning. Mending one takes time, in which others may be disturbed, so all are then checked again.
func secureAll(ctx context.Context, r *roll) error {
	for round := 1; ; round++ {
		pinned, deleted, err := pinnedOutside(ctx, r)
		if err != nil {
			return err
		}
		pinned = append(pinned, r.census.pinned...)
		for _, bundle := range r.census.unfinished() {
			pinned = append(pinned, job{roll: r, bundle: bundle}.record())
		}
		var mended atomic.Bool
		batch := r.Lane.NewBatch()
		check := func(files []store.File, secure func(context.Context, job, store.File) bool) {
			for _, f := range files {
				r.start(ctx, batch, jobKey(f.Inode), func(ctx context.Context, j job) {
					if secure(ctx, j, f) {
						mended.Store(true)
					}
				})
			}
		}
		check(deleted, secureDeleted)
		check(pinned, secure)
		err = errors.Join(batch.Wait(ctx), context.Cause(ctx))
		if err != nil || !mended.Load() || round == secureRounds {
			return err
		}
	}
}

// pinnedOutside finds the files that may lose replicas with an old guard, and that the census does not
// know of: those that have left the directory, and deleted ones that some user's snapshot has thin.
func pinnedOutside(ctx context.Context, r *roll) (pinned, deleted []store.File, _ error) {
	if len(r.old) == 0 {
		return nil, nil, nil
	}
	thinForUsers, err := r.Survey.Snapshots.ThinForUsers(ctx)
	if err != nil {
		return nil, nil, err
	}
	hasLeft := func(f store.File) bool {
		return f.Replication > 1 && !r.census.has(f.Inode) && len(r.census.of(f.Inode)) == 0
	}
	mayFall := func(f store.File) bool { return hasLeft(f) || mostReplicas(f) > 1 && thinForUsers(f.Inode) }
	replication := func(ctx context.Context, copied store.File) (int, error) {
		now, err := r.Cluster.StatInode(ctx, copied.Inode)
		if survey.Vanished(err) {
			return 0, nil
		}
		return now.Replication, err
	}
	found := map[uint64]bool{}
	err = inChunks(ctx, r.inGuards(ctx, r.old, mayFall), replication, func(f store.File, now int) {
		file := store.File{Inode: f.Inode, Path: survey.OutsideSnapshot(f.Path)}
		switch {
		case found[f.Inode]:
		case now == 0 && thinForUsers(f.Inode):
			found[f.Inode], deleted = true, append(deleted, file)
		case now > 0 && now < f.Replication && hasLeft(f):
			found[f.Inode], pinned = true, append(pinned, file)
		}
	})
	return pinned, deleted, err
}

// secureDeleted is secure for a deleted file. With a guard, its blocks lose the replicas that no user's
// snapshot recorded, and nothing can raise it again. So its copies must be safe for every choice of survivors.
func secureDeleted(ctx context.Context, j job, f store.File) (mended bool) {
	copies, err := j.Survey.Snapshots.UsersCopies(ctx, f.Inode, f.Path)
	if !wouldFall(copies) {
		copies = nil
	}
	for _, copied := range copies {
		safe := false
		if err == nil {
			safe, err = j.Observe(copied).Sheltered(ctx)
		}
		if err == nil && !safe {
			mended, err = true, shelter(ctx, j, copied)
		}
	}
	if err == nil || plan.Gone(err) {
		return mended
	}
	j.Tell(convert.Conclude(f, outcome.Outcome{Result: outcome.Unchanged}, err))
	copies, err = j.Survey.Snapshots.Copies(ctx, f.Inode, f.Path)
	if err != nil {
		j.keep(everyGuard)
	}
	for _, copied := range copies {
		j.keep(survey.SnapshotRoot(copied.Path))
	}
	j.keep(j.old[0]) // It may have the file under another path.
	return false
}

// wouldFall reports whether the users' copies of a deleted file have more replicas than any of them recorded.
func wouldFall(copies []store.File) bool {
	recorded, listed := 0, 0
	for _, copied := range copies {
		recorded, listed = max(recorded, copied.Replication), max(listed, mostReplicas(copied))
	}
	return listed > recorded
}

// secure reports whether it had to do anything. If it fails, the replicas stay pinned.
func secure(ctx context.Context, j job, f store.File) (mended bool) {
	w := j.work(f, plan.Goal{})
	// A bundle that has changed since the census is checked by nothing but the next roll.
	unchecked := w.Outcome.Kind == string(plan.AwaitsRoll) && w.Facts.Marker.Pending()
	if w.Outcome.Result != outcome.Failed && !w.Outcome.Damaged && !unchecked {
		return w.Outcome.Result == outcome.Pending
	}
	j.Tell(w.Outcome)
	if w.Facts.Protection == nil {
		j.keep(everyGuard)
	} else if w.Facts.IsBundle() {
		for _, holder := range w.Facts.Bundle.Holders() {
			keepPinOf(ctx, j, *holder)
		}
	} else {
		keepPinOf(ctx, j, *w.Facts.File)
	}
	return false
}

// keepPinOf keeps the newest old guard that pins a file's replicas. Keeping them all would let guards
// pile up for as long as one file cannot be mended.
func keepPinOf(ctx context.Context, j job, f store.File) {
	if !listsSurplus(f) {
		return
	}
	for _, guard := range slices.Backward(j.old) {
		copied, err := j.Cluster.Stat(ctx, path.Join(guard, j.relative(survey.OutsideSnapshot(f.Path))))
		if errors.Is(err, fs.ErrNotExist) || err == nil && copied.Inode != f.Inode {
			if guard == j.old[0] {
				j.keep(guard) // It may have the file under another path.
			}
		} else if err != nil || survey.InSnapshot(f.Path) { // A deleted file falls with any of them, and no new one has it.
			j.keep(guard)
		} else if copied.Replication > f.Replication {
			j.keep(guard)
			return
		}
	}
}

func listsSurplus(f store.File) bool { return mostReplicas(f) > f.Replication }

func mostReplicas(f store.File) (most int) {
	for _, b := range f.Blocks {
		most = max(most, len(b.Replicas))
	}
	return most
}

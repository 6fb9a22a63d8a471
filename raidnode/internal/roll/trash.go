package roll

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// No new guard has a bundle that has gone to the trash, and users can still delete or change its files
// one by one. So either the old guard stays until the trash expires, or the files get their replicas
// back. The guard costs nothing for the bundle itself, but it holds back whatever else has been deleted
// or thinned since it was taken. Each roll takes the way that needs less space.

// trash is what one roll has found there.
type trash struct {
	mu      sync.Mutex
	prefix  string          // What the trash last put before the path of a bundled file.
	bundles map[uint64]bool // Those that can stay as they are.
	guards  map[string]bool // The old guards that have their files.
	cost    int64           // The bytes that their replicas would add.
}

// admit reports whether a bundle could stay as it is under an old guard, and if so notes it. One whose
// replicas are still pinned would save nothing by that.
func (t *trash) admit(ctx context.Context, j job, b *survey.Bundle) (bool, error) {
	if b.Marker.State != parity.Raided || !b.Movable() || slices.ContainsFunc(b.Guarded, func(f *store.File) bool { return listsSurplus(*f) }) {
		return false, nil
	}
	var cost int64
	var guards []string
	for i, f := range b.Files {
		if b.Live[i] != nil {
			at, err := t.pathOf(ctx, j, f.Inode, b.PathOf(f))
			if !strings.Contains(at, "/.Trash/") {
				return false, err
			}
			cost += costAlone(f, b.Marker.Terms)
		}
		copied, err := j.Survey.Bundles.InGuards(ctx, j.old, f)
		if copied == nil {
			return false, err
		}
		guards = append(guards, survey.SnapshotRoot(copied.Path))
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.bundles[b.Inode], t.cost = true, t.cost+cost
	for _, guard := range guards {
		t.guards[guard] = true
	}
	return true, nil
}

// costAlone is about what a file would add without its bundle: replicas, or parity for its remainder.
func costAlone(f parity.BundledFile, t parity.Terms) int64 {
	if f.Offset > 0 {
		return f.AsEncoded()[0].Length * int64(t.Code.Parity*t.ParityReplication)
	}
	return f.Length() * int64(f.Original-t.Replication)
}

// pathOf searches as seldom as it can. The trash keeps a file's whole path, behind a prefix.
func (t *trash) pathOf(ctx context.Context, j job, inode uint64, was string) (string, error) {
	t.mu.Lock()
	prefix := t.prefix
	t.mu.Unlock()
	if now, err := j.Cluster.Stat(ctx, prefix+was); err == nil && now.Inode == inode {
		return now.Path, nil
	}
	at, err := j.Cluster.PathOf(ctx, inode)
	if prefix, kept := strings.CutSuffix(at, was); kept {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.prefix = prefix
	}
	return at, err
}

// weigh leaves the guards noted, or else breaks up the bundles.
func (t *trash) weigh(ctx context.Context, r *roll) error {
	if len(t.bundles) == 0 {
		return nil
	}
	held, err := heldBack(ctx, r, slices.Sorted(maps.Keys(t.guards)))
	if err != nil || held < t.cost {
		return err
	}
	r.Log.Info("bundles in the trash get their replicas, which take less than their guards hold back", "path", r.dir.Path, "replicas", t.cost, "held_back", held)
	clear(t.guards)
	return r.each(ctx, sorted(t.bundles), func(ctx context.Context, j job) {
		b, err := j.Survey.Bundles.Look(ctx, j.bundle)
		breakUp(ctx, j, b, err)
	})
}

// heldBack adds up the bytes that only some old guards keep: deleted files, and pinned replicas.
func heldBack(ctx context.Context, r *roll, guards []string) (held int64, _ error) {
	roots, err := r.Cluster.Snapshots(ctx)
	if err != nil {
		return 0, err
	}
	users := slices.DeleteFunc(roots, survey.IsGuard)
	wanted := func(ctx context.Context, copied store.File) (replicas int, _ error) {
		now, err := r.Cluster.StatInode(ctx, copied.Inode)
		if err == nil {
			replicas = now.Replication
		} else if !survey.Vanished(err) {
			return 0, err
		}
		for _, at := range survey.InSnapshots(users, survey.OutsideSnapshot(copied.Path)) {
			other, err := r.Cluster.Stat(ctx, at)
			if err == nil && other.Inode == copied.Inode {
				replicas = max(replicas, other.Replication)
			} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
				return 0, err
			}
		}
		return replicas, nil
	}
	counted := map[uint64]bool{}
	changed := func(f store.File) bool { return !r.census.has(f.Inode) || r.census.hasSurplus(f.Inode) }
	err = inChunks(ctx, r.inGuards(ctx, guards, changed), wanted, func(f store.File, replicas int) {
		for _, b := range f.Blocks {
			if len(b.Replicas) > replicas && !counted[b.ID] {
				held += b.Length * int64(len(b.Replicas)-replicas)
				counted[b.ID] = true
			}
		}
	})
	return held, err
}

// TrashGuards remembers the old guards that each directory's last roll kept for the trash. They are no
// sign of an unfinished roll, and one that goes missing calls for the next. The zero value is ready for use.
type TrashGuards struct {
	mu    sync.Mutex
	byDir map[uint64][]string // By the directory's inode, the oldest first.
}

// Due reports whether a directory's guard is old, or its last roll was left unfinished.
func (t *TrashGuards) Due(d Dir, interval time.Duration) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	last := len(d.Guards) - 1
	return last < 0 || !slices.Equal(d.Guards[:last], t.byDir[d.Inode]) || time.Since(survey.GuardTime(d.Guards[last])) >= interval
}

// set takes a nil TrashGuards too, since a command has nothing to remember.
func (t *TrashGuards) set(dir uint64, guards []string) {
	if t == nil {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.byDir == nil {
		t.byDir = map[uint64][]string{}
	}
	t.byDir[dir] = guards
}

// anyMissing reports each loss once.
func (t *TrashGuards) anyMissing(ctx context.Context, cluster store.Cluster) bool {
	t.mu.Lock()
	byDir := maps.Clone(t.byDir)
	t.mu.Unlock()
	for _, dir := range sorted(byDir) {
		if slices.ContainsFunc(byDir[dir], func(guard string) bool { return isMissing(ctx, cluster, guard) }) {
			t.set(dir, nil)
			return true
		}
	}
	return false
}

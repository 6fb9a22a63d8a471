package roll

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

const (
	watchInterval = 2 * time.Second
	// listInterval is how soon a directory's first guard is noticed.
	listInterval = 6 * time.Second
	// idleInterval is listInterval where no policy asks for bundles, and none were found.
	idleInterval = time.Hour
)

// Watch replaces a deleted guard at once, and then calls lost. It calls that too for a guard of the
// trash, which nothing can replace. It runs until the context ends.
func Watch(ctx context.Context, at func() *site.Site, forTrash *TrashGuards, lost func()) {
	newest := map[uint64]string{} // By the inode of a directory that has bundles.
	var listed time.Time
	awaited := false // Some directory is to have bundles, and has none yet.
	for wait.For(ctx, watchInterval) == nil {
		s, rest := at(), idleInterval
		if slices.ContainsFunc(s.Config.Policies, func(p config.Policy) bool { return p.Bundle }) {
			rest = time.Minute
		}
		if awaited {
			rest = listInterval
		}
		if forTrash.anyMissing(ctx, s.Cluster) {
			s.Log.Error("a guard of files in the trash was deleted, so they get their replicas; keep scripts that expire snapshots away from it")
			lost()
		}
		if time.Since(listed) < rest && !anyMissing(ctx, s, newest) {
			continue
		}
		dirs, err := Dirs(ctx, s)
		if err != nil {
			continue // The rounds meet the same failure, and tell of it.
		}
		was := newest
		newest, listed, awaited = map[uint64]string{}, time.Now(), false
		for _, d := range dirs {
			awaited = awaited || d.Wanted && !d.Bundled
			if !d.Bundled || d.Unfit.Kind != "" {
				continue
			}
			// An older guard may be left, but it does not have the files that were bundled after it.
			guard := slices.Max(append(d.Guards, ""))
			if guard == "" || guard < was[d.Inode] {
				s.Log.Error("a guard was deleted, so another is taken; keep scripts that expire snapshots away from it", "path", d.Path)
				guard, err = take(ctx, s, d, append(d.Guards, was[d.Inode]))
				lost()
			}
			if err != nil {
				guard, listed = was[d.Inode], time.Time{}
			}
			newest[d.Inode], err = guard, nil
		}
	}
}

func anyMissing(ctx context.Context, at *site.Site, guards map[uint64]string) bool {
	return slices.ContainsFunc(sorted(guards), func(dir uint64) bool { return isMissing(ctx, at.Cluster, guards[dir]) })
}

func isMissing(ctx context.Context, cluster store.Cluster, guard string) bool {
	_, err := cluster.Stat(ctx, guard)
	return errors.Is(err, fs.ErrNotExist)
}

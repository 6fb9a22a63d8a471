package roll

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strconv"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/advice"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// A Dir is a directory that has bundles or guards, or should have.
type Dir struct {
	Path    string
	Inode   uint64
	Wanted  bool // A policy asks for bundles beneath it.
	Bundled bool // There were some when it was listed.
	// Guards is those that it had then, the oldest first.
	Guards []string
	// Unfit says why it can have no guard. Its bundles are then all broken.
	Unfit plan.Reason
}

// Dirs lists them. It costs two calls where nothing is snapshottable or bundled.
func Dirs(ctx context.Context, at *site.Site) ([]Dir, error) {
	bundled := map[uint64]bool{}
	for f, err := range at.Cluster.List(ctx, at.Survey.Root.Bundles(), "") {
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return nil, err
		}
		if inode, err := strconv.ParseUint(path.Base(f.Path), 10, 64); err == nil {
			bundled[inode] = true
		}
	}
	snapshottable, err := at.Cluster.Snapshottable(ctx)
	var snapshots []string
	if err == nil && len(snapshottable) > 0 {
		snapshots, err = at.Cluster.Snapshots(ctx)
	}
	if err != nil {
		return nil, err
	}
	var dirs []Dir
	for _, p := range snapshottable {
		d := Dir{Path: p, Guards: survey.Guards(snapshots, p)}
		d.Wanted = slices.ContainsFunc(at.Config.Policies, func(policy config.Policy) bool { return policy.Bundle && policy.MayContain(p) })
		if !d.Wanted && len(d.Guards) == 0 && len(bundled) == 0 {
			continue
		}
		f, err := at.Cluster.Stat(ctx, p)
		if err == nil {
			d.Unfit, err = unfit(ctx, at, p)
		}
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		d.Inode, d.Bundled, d.Wanted = f.Inode, bundled[f.Inode], d.Wanted && d.Unfit.Kind == ""
		delete(bundled, f.Inode)
		if d.Wanted || d.Bundled || len(d.Guards) > 0 {
			dirs = append(dirs, d)
		}
	}
	// These have lost their guards, and then were deleted or made unsnapshottable.
	for _, inode := range sorted(bundled) {
		at := hdfspath.OfInode(inode)
		dirs = append(dirs, Dir{Path: at, Inode: inode, Bundled: true, Unfit: plan.Because(plan.Unguarded, "the directory is no longer snapshottable")})
	}
	return dirs, nil
}

func unfit(ctx context.Context, at *site.Site, dir string) (plan.Reason, error) {
	if hdfspath.Within(at.Config.ParityRoot, dir) {
		return plan.Because(plan.Unguarded, "a guard of "+dir+" would keep purged parity, since parity_root is inside it; make a directory beneath it snapshottable instead"), nil
	}
	ordered, err := store.DeletesSnapshotsInOrder(ctx, at.Cluster)
	if ordered {
		return plan.Because(plan.Unguarded, "a guard could not be deleted while "+store.OrderedDeletion+" is on; turn that off"), nil
	}
	return plan.Reason{}, err
}

// Sites says which small files can be bundled. It asks the NameNode once, and is for one goroutine.
type Sites struct {
	At     *site.Site
	guards *advice.Guards
	unfit  map[string]plan.Reason
}

// Above returns the directory whose roll would bundle a file, or else the reason why none would.
func (s *Sites) Above(ctx context.Context, file string, policy *config.Policy) (dir string, why plan.Reason, _ error) {
	if s.guards == nil {
		snapshottable, err := s.At.Cluster.Snapshottable(ctx)
		if err != nil {
			return "", why, err
		}
		s.guards, s.unfit = advice.NewGuards(snapshottable, s.At.Config.ParityRoot), map[string]plan.Reason{}
	}
	dir, _ = s.guards.Above(file)
	if dir == "" {
		top := path.Dir(file)
		for _, root := range policy.Roots() {
			if hdfspath.Within(top, root) {
				top = root
			}
		}
		return "", plan.Because(plan.Unguarded, "no directory above it is snapshottable; run "+advice.AllowSnapshot(cmp.Or(s.guards.Site(top, path.Dir(file)), top))), nil
	}
	why, known := s.unfit[dir]
	if !known {
		var err error
		why, err = unfit(ctx, s.At, dir)
		if err != nil {
			return "", why, err
		}
		s.unfit[dir] = why
	}
	return dir, why, nil
}

func (d Dir) guards(ctx context.Context, cluster store.Cluster) ([]string, error) {
	snapshots, err := cluster.Snapshots(ctx)
	return survey.Guards(snapshots, d.Path), err
}

// take makes a guard that sorts after the given ones, whatever the clocks that named those said.
func take(ctx context.Context, at *site.Site, d Dir, guards []string) (string, error) {
	now := time.Now()
	for _, guard := range guards {
		if next := survey.GuardTime(guard).Add(time.Millisecond); next.After(now) {
			now = next
		}
	}
	name := survey.GuardName(now)
	guard := path.Join(d.Path, ".snapshot", name)
	at.Survey.Truncates.ExpectGuard(guard)
	if err := at.Cluster.CreateSnapshot(ctx, d.Path, name); err != nil {
		return "", err
	}
	at.Log.Info("took a guard", "path", guard)
	return guard, nil
}

func hasBundles(ctx context.Context, s *survey.Surveyor, dir uint64) (bool, error) {
	for _, err := range s.Bundles.Under(ctx, dir) {
		return true, err
	}
	return false, nil
}

func sorted[V any](set map[uint64]V) []uint64 { return slices.Sorted(maps.Keys(set)) }

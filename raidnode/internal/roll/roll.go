// Package roll bundles small files, and rolls the guards that keep their blocks.
//
// A roll takes a new guard and deletes the old ones. That is safe because of what comes between.
// Every bundle is either found whole in the new guard, by inodes and block ids, or is broken. A broken
// bundle's record is deleted only when nothing relies on its parity any more, and until then the old
// guards that have its files stay. A bundle that is made meanwhile is thinned only while the guard
// that it was packed from is the newest, so a later roll is sure to find its record. Each step can be
// repeated, so a roll that is killed leaves only a guard too many.
package roll

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"path"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

const (
	nodesAge = 2 * time.Second
	// maxClosings bounds the rolls that only follow up another. Users who keep deleting files would give each more to do.
	maxClosings = 3
)

// A Roller rolls guards for one caller, which must not be a worker of its lane.
type Roller struct {
	convert.Converter
	Lane *schedule.Lane
	Tell outcome.Sink // It must be safe for concurrent use.
	// Goal says what is wanted for the file at a path. Its Policy is nil if nothing is, and the file
	// is then bundled only if it was so before.
	Goal func(path string) plan.Goal
	// Replaced is told of each file or bundle whose parity has been replaced, which no listing shows.
	Replaced func(ctx context.Context, inode uint64)
	ForTrash *TrashGuards // Nil but in a daemon.
}

// A roll is one change of a directory's guard.
type roll struct {
	Roller
	dir     Dir
	scratch string
	// guard is the new one. It is empty in a dry run, and if the directory can have none.
	guard string
	old   []string // The guards from before it.
	// opening is set if files are to be bundled that never were.
	// capped is set if some of them had to be left to the next roll.
	opening, capped bool
	// splitting is set if large files may be split. ripened is set if the next roll would find more of those.
	splitting, ripened bool
	keptOld            bool // It left an old guard, and not for the trash.
	census             census
	trash              trash

	mu      sync.Mutex
	lowered int               // The blocks of the new bundles that the new guard pins.
	formed  map[uint64]bool   // The new bundles.
	pinned  map[uint64]bool   // Those of them whose replicas the new guard pins.
	waiting map[uint64]bool   // The files whose new bundle failed. They do better to stay in the old one.
	kept    map[string]bool   // The old guards that a bundle still needs.
	left    []store.File      // The split files that had to leave their bundles. It has no blocks.
	untold  map[uint64]string // The bundles whose files have no outcome yet, and why they are unfinished.
	// read is the replicas that the encoding of each unfinished bundle has checked or written.
	read map[uint64][]plan.Replica
}

// A Result says how far some rolls have got.
type Result struct {
	Deleted    bool // A guard was, which may have pinned other files too.
	Unfinished bool // Something stopped a roll, so it should be tried again before it is next due.
}

// Roll rolls a directory's guard as often as it takes to bundle its files and let their replicas go.
//
// Each new bundle calls for one more roll, even if its files were thin already. Only then does a guard
// have their new markers, which lead to the parity of a user's copy once its file is deleted.
func (r Roller) Roll(ctx context.Context, dir Dir) (result Result, err error) {
	untold, read := map[uint64]string{}, map[uint64][]plan.Replica{}
	cycle := func(ctx context.Context, scratch string) error {
		defer tellUnfinished(ctx, r, untold)
		for opening, splitting, closings := true, true, 0; closings <= maxClosings; {
			step := &roll{
				Roller: r, dir: dir, scratch: scratch, opening: opening, splitting: opening || splitting, untold: untold, read: read,
				formed: map[uint64]bool{}, pinned: map[uint64]bool{}, waiting: map[uint64]bool{}, kept: map[string]bool{},
				trash: trash{bundles: map[uint64]bool{}, guards: map[string]bool{}},
			}
			gone, err := step.run(ctx)
			result.Deleted = result.Deleted || gone
			splitting = step.ripened
			if err != nil || len(step.formed) == 0 && !splitting {
				return err
			}
			// An old guard that must stay may still pin the last batch, and would release both at once.
			opening = step.capped && !step.keptOld
			result.Unfinished = result.Unfinished || step.capped && !opening
			if !opening {
				closings++
			}
		}
		return nil
	}
	if r.DryRun {
		err = cycle(ctx, "")
	} else {
		err = r.Claims().Hold(ctx, dir.Inode, cycle)
	}
	result.Unfinished = result.Unfinished || err != nil
	if reason, later := errors.AsType[plan.Reason](err); later {
		r.Tell(reason.Skipped(dir.Path))
		return result, nil
	} else if err != nil {
		return result, fmt.Errorf("rolling the guard of %s: %w", dir.Path, err)
	}
	return result, nil
}

func (r *roll) run(ctx context.Context) (deleted bool, _ error) {
	guards, err := r.dir.guards(ctx, r.Cluster)
	if err != nil {
		return false, err
	}
	r.old = guards
	// A guard that is missing is replaced whatever else must wait.
	if err := r.obstacle(ctx); err != nil && (len(guards) > 0 || !r.dir.Bundled) {
		return false, err
	}
	if r.dir.Unfit.Kind == "" && !r.DryRun {
		r.guard, err = take(ctx, r.Site, r.dir, guards)
		if err != nil {
			return false, err
		}
	}
	if err := r.census.take(ctx, r); err != nil {
		return false, err
	}
	if r.DryRun {
		return false, gather(ctx, r)
	}
	broken := r.census.broken()
	steps := []func() error{
		func() error { return r.each(ctx, broken, condemn) },
		func() error { return r.obstacle(ctx) },
		func() error { return gather(survey.Rolling(ctx), r) },
		func() error { return r.each(ctx, broken, release) },
		func() error { return r.trash.weigh(ctx, r) },
		func() error { return secureAll(survey.Rolling(ctx), r) },
	}
	for _, step := range steps {
		if err := step(); err != nil {
			return false, err
		}
	}
	deleted, err = r.deleteGuards(ctx)
	if err == nil && deleted {
		r.ripened, err = ripen(ctx, r)
	}
	if err != nil {
		return deleted, err
	}
	return deleted, r.each(survey.Rolling(ctx), append(r.census.unfinished(), r.unpinned()...), finish)
}

// unpinned returns the new bundles, but for those that can get no further while the new guard stays.
func (r *roll) unpinned() []uint64 {
	return slices.DeleteFunc(sorted(r.formed), func(bundle uint64) bool { return r.pinned[bundle] })
}

// obstacle returns the reason why no guard may be deleted now, if there is one. That would let
// replicas go, as thinning does, and deleted files' blocks, as purging does.
func (r *roll) obstacle(ctx context.Context) error {
	nodes, err := r.Survey.Nodes(ctx, 0)
	if err != nil {
		return err
	}
	if err := silentHolder(ctx, r, nodes); err != nil {
		return err
	}
	why, err := r.Controls.WhyPaused(ctx, controls.Thinning, controls.Moves, controls.Purging)
	if why != "" {
		return plan.Because(plan.Paused, why)
	}
	return err
}

// deleteGuards deletes those before the new one, and that too if it has nothing to guard.
func (r *roll) deleteGuards(ctx context.Context) (deleted bool, _ error) {
	if err := r.obstacle(ctx); err != nil {
		return false, err
	}
	guards, err := r.dir.guards(ctx, r.Cluster)
	if err != nil {
		return false, err
	}
	if r.guard != "" && (len(guards) == 0 || guards[len(guards)-1] != r.guard) {
		return false, errors.New("its new guard was deleted or replaced meanwhile; the next roll starts again")
	}
	bundled, err := hasBundles(ctx, r.Survey, r.dir.Inode)
	if err != nil {
		return false, err
	}
	r.ForTrash.set(r.dir.Inode, slices.Sorted(maps.Keys(r.trash.guards)))
	for _, guard := range guards {
		if r.kept[guard] || r.kept[everyGuard] || guard == r.guard && (bundled || r.dir.Wanted) {
			r.keptOld = r.keptOld || guard != r.guard
			continue
		} else if r.trash.guards[guard] {
			continue
		}
		if err := r.MayAct(ctx); err != nil {
			return deleted, err
		}
		deleted = true // A call that fails may have deleted it all the same.
		if err := r.Cluster.DeleteSnapshot(ctx, r.dir.Path, path.Base(guard)); err != nil {
			return deleted, err
		}
		r.Log.Info("deleted a guard", "path", guard)
	}
	if !bundled {
		err = r.Cluster.Delete(ctx, r.Survey.Root.BundlesOf(r.dir.Inode))
	}
	return deleted, err
}

// A job is a roll's work on one bundle. It holds no worker while it waits.
type job struct {
	*roll
	bundle uint64
	wait   func(schedule.Unit)
}

type jobKey uint64

// each runs a job for each of some bundles, many at once.
func (r *roll) each(ctx context.Context, bundles []uint64, work func(context.Context, job)) error {
	batch := r.Lane.NewBatch()
	for _, bundle := range bundles {
		r.start(ctx, batch, jobKey(bundle), func(ctx context.Context, j job) {
			j.bundle = bundle
			work(ctx, j)
		})
	}
	return errors.Join(batch.Wait(ctx), context.Cause(ctx))
}

// start has a job's steps fail once the roll's context has ended, as it does when the roll loses its claim.
func (r *roll) start(ctx context.Context, batch *schedule.Batch, key any, work func(context.Context, job)) {
	batch.Put(ctx, schedule.Entry{Key: key, Bytes: memory.OfFile(parity.MaxBundleBlocks / 4), Start: func() schedule.Unit {
		return within{ctx, schedule.Script(func(ctx context.Context, wait func(schedule.Unit)) {
			if ctx.Err() == nil {
				work(ctx, job{roll: r, wait: wait})
			}
		})}
	}})
}

// within is a unit that runs under a roll's context. That ends with the scheduler's, if not before.
type within struct {
	rolling context.Context
	schedule.Unit
}

func (w within) Step(context.Context) (wake time.Time, done bool) {
	if w.rolling.Err() != nil {
		w.Stop(w.rolling)
		return time.Time{}, true
	}
	return w.Unit.Step(w.rolling)
}

// work returns the work towards a goal when it has ended.
func (j job) work(file store.File, goal plan.Goal) *convert.Work {
	w := j.Begin(file, goal)
	j.wait(w)
	return w
}

func (j job) record() store.File {
	return store.File{Inode: j.bundle, Path: j.Survey.Root.Record(j.dir.Inode, j.bundle)}
}

func (j job) save(ctx context.Context, b parity.Bundle) error {
	value, err := b.Encode()
	if err != nil {
		return err
	}
	return j.Cluster.SetAttr(store.JustSeen(ctx), j.bundle, parity.BundleAttr, value)
}

// finish spreads a bundle's survivors, unless something still pins its replicas.
func finish(ctx context.Context, j job) {
	w := j.Begin(j.record(), plan.Goal{})
	j.mu.Lock()
	w.TakeAsRead(j.read[j.bundle])
	delete(j.read, j.bundle)
	j.mu.Unlock()
	j.wait(w)
	j.mu.Lock()
	_, ours := j.untold[j.bundle]
	if w.Outcome.Result == outcome.Raided {
		delete(j.untold, j.bundle)
	} else if ours && w.Outcome.Reason != "" {
		j.untold[j.bundle] = w.Outcome.Reason
	}
	j.mu.Unlock()
	if w.Outcome.Result == outcome.Raided {
		tellFiles(j.Tell, w.Facts.Bundle, w.Outcome)
	} else if w.Outcome.Result == outcome.Failed && ctx.Err() == nil {
		j.Tell(w.Outcome)
	}
}

// tellUnfinished tells of the files of the new bundles that are safe, and not yet in their final layout.
func tellUnfinished(ctx context.Context, r Roller, untold map[uint64]string) {
	if ctx.Err() != nil {
		return // Jobs that have yet to notice may still be writing to it.
	}
	for _, inode := range sorted(untold) {
		p, err := r.Survey.ProtectionOf(ctx, inode)
		if err != nil || p.Current == nil || p.Bundle.Broken {
			continue // Its files are told of with their next bundle, or by the next pass.
		}
		o := outcome.Outcome{Result: outcome.Pending, Code: p.Marker.Terms.CodeID, Reason: untold[inode]}
		if p.Marker.State == parity.Raided {
			o.Result, o.Reason = outcome.Raided, ""
		}
		o.BytesAfter = p.File.Length*int64(p.Marker.Terms.Replication) + plan.Stored(p.Current.Parity)
		tellFiles(r.Tell, p.Bundle, o)
	}
}

// tellFiles gives each of a bundle's files its outcome, with a share of its bytes.
func tellFiles(tell outcome.Sink, b *survey.Bundle, whole outcome.Outcome) {
	for _, f := range b.Files {
		o := whole
		o.Path = b.PathOf(f)
		if f.Offset > 0 { // It was raided before, and its bytes were told then.
			o.BytesBefore, o.BytesAfter = 0, 0
			if o.Result == outcome.Raided {
				o.Result, o.Reason = outcome.Placed, "its last blocks share a stripe with those of other files"
			}
		} else if whole.BytesAfter > 0 {
			o.BytesBefore = f.Length() * int64(f.Original)
			o.BytesAfter = b.Share(whole.BytesAfter, f.Length())
		}
		tell(o)
	}
}

package convert

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/pacing/futile"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// retreatTimeout is for each step that makes a thin file safe after the work was told to stop.
const retreatTimeout = 30 * time.Second

// A Work is that on one file, as a schedule.Unit. It keeps the file's claim while it waits.
type Work struct {
	*Observer
	// Budget, if set, lets a dry run foresee that there is no room to unraid the file.
	Budget *Budget
	// Outcome and Err are set at the end. Err may be a mere plan.Reason.
	Outcome outcome.Outcome
	Err     error

	goal      plan.Goal
	memo      plan.Memo
	claim     *site.Claim
	pending   plan.Step // One that has asked to be taken again later.
	written   *written
	encodings int
	encodedAt string // The path in the manifests of the parity that we gave the marker.
	pace      pace
	exposed   bool
}

// Begin returns the work towards a goal. Of the file, only its inode and any path are used.
func (c Converter) Begin(file store.File, goal plan.Goal) *Work {
	w := &Work{Observer: c.Observe(file), goal: goal, memo: plan.NewMemo(), pace: pace{crowd: &c.crowd}}
	w.aim, w.parity, w.leaves, w.log = goal.Aim, goal.Parity, goal.Leave != 0, w.memo.Log
	w.mayEncode = goal.Policy != nil
	return w
}

// Step takes steps until one must wait.
func (w *Work) Step(ctx context.Context) (wake time.Time, done bool) {
	w.pace.woken()
	defer w.pace.leaveMovers()
	if w.Facts.Protection != nil {
		w.Facts.Nodes = w.log.WithoutShunned(w.nodes.Load())
	}
	for {
		step := w.pending
		if step == nil {
			w.Facts.Now, w.Facts.MoversBusy = time.Now(), len(w.movers) == cap(w.movers) && !w.pace.mayMove
			step, w.memo = plan.Next(&w.Facts, w.goal, w.memo)
		}
		w.pending = nil
		switch step := step.(type) {
		case plan.Done:
			w.finish(ctx, step.Err)
			return time.Time{}, true
		case plan.Need, plan.Look:
		default:
			w.Facts.Last = false
			if w.DryRun {
				w.finish(ctx, w.rehearse(ctx))
				return time.Time{}, true
			}
		}
		wake, err := w.takeInContext(ctx, step)
		if err != nil {
			w.pending, w.memo.Err = nil, err
		} else if !wake.IsZero() {
			w.Facts.Nodes = nil // Thousands of files may wait, and each view of a large cluster is megabytes.
			return wake, false
		}
	}
}

// Stop makes the file safe, if it is not, and ends the work.
func (w *Work) Stop(ctx context.Context) { w.Step(ctx) }

// takeInContext fails a step whose claim is lost or whose context has ended, unless it must be taken.
func (w *Work) takeInContext(ctx context.Context, step plan.Step) (wake time.Time, err error) {
	if need, ok := step.(plan.Need); ok {
		w.Facts.Known |= need.Fact // Or a fact that cannot be had would be asked for without end.
	}
	cancel := func() {}
	if w.memo.MustFinish() {
		ctx, cancel = context.WithTimeout(throttle.Urgent(context.WithoutCancel(ctx)), retreatTimeout)
	} else if w.claim != nil {
		ctx, cancel = w.claim.Context(ctx)
	}
	defer cancel()
	if ctx.Err() == nil {
		wake, err = w.take(ctx, step)
	}
	if ctx.Err() != nil && (err != nil || !w.memo.MustFinish()) {
		return time.Time{}, context.Cause(ctx)
	}
	return wake, err
}

func (w *Work) take(ctx context.Context, step plan.Step) (wake time.Time, err error) {
	switch s := step.(type) {
	case plan.Need:
		err = w.Learn(ctx, s.Fact)
		if s.Fact == plan.HeldBack {
			w.Facts.HeldBack = w.heldBack()
		}
	case plan.Look:
		wake = w.lookDue(s.Depth)
		if wake.IsZero() {
			err = w.Look(ctx, s.Depth)
			w.crowd.lookouts.observe(&w.pace.vigil, &w.Facts)
		} else {
			w.pending = s
		}
	case plan.Claim:
		return w.takeClaim(ctx)
	case plan.Wait:
		wake, again := w.pace.wait(s, cap(w.movers), time.Now())
		if again {
			w.pending = s
		}
		return wake, nil
	case plan.AskReports:
		w.reporter.ask(ctx, w.Site, s.Nodes)
	case plan.Alarm:
		w.Log.Error(string(s), "path", w.file.Path)
	case plan.Spend:
		err = spend(ctx, w)
	case plan.Encode:
		w.pace.announce()
		err = encode(ctx, w, s)
	case plan.Publish:
		err = publish(ctx, w)
	case plan.Mark:
		err = mark(ctx, w, s.Marker)
	case plan.Move:
		err = move(ctx, w, s)
	case plan.Confirm:
		err = confirm(ctx, w)
	case plan.Read:
		err = read(ctx, w, s.Stripes)
	case plan.Scrub:
		scrub(ctx, w)
	case plan.Expose:
		wake = w.expose(s)
	case plan.Thin:
		err = thin(ctx, w, s)
	case plan.Restate:
		err = restate(ctx, w)
	case plan.Seen:
		seen(w, s)
	case plan.Restore:
		err = restore(ctx, w, s)
	case plan.Retreat:
		err = sourceError(w.SetReplicas(ctx, w.Facts.Protection, s.Replicas))
	case plan.Rebuild:
		_, err = w.Fixer.RepairFile(ctx, w.file)
		err = sourceError(err)
	case plan.Purge:
		err = purgeParity(ctx, w, s)
	default:
		err = fmt.Errorf("there is no such step as %T", step)
	}
	return wake, err
}

func (w *Work) takeClaim(ctx context.Context) (wake time.Time, err error) {
	if w.claim == nil {
		path := w.file.Path // With it in the ledger, a successor applies the file's policy.
		if w.aim == plan.Unraid || w.aim == plan.Shelter || w.aim == plan.Respread {
			path = ""
		}
		w.claim, err = w.Claim(ctx, w.file.Inode, path)
		if err != nil {
			return time.Time{}, err
		}
	}
	ours, again, err := w.claim.Turn(ctx)
	if ours || err != nil {
		return time.Time{}, err
	}
	w.pending, w.Facts.Queued = plan.Claim{}, true
	return again, nil
}

// expose first waits for the file's batch, unless the file is thin already.
func (w *Work) expose(s plan.Expose) (wake time.Time) {
	if s.Thinned {
		w.pace.arrive()
	}
	wake = w.pace.gather(time.Now())
	if !wake.IsZero() {
		w.pending = s
		return wake
	}
	w.Facts.NoRoom = w.exposure.add(w.file.Inode, w.Facts.File.Length, w.Config.Placement.MaxExposedBytes, s.Thinned, time.Now())
	w.exposed = w.Facts.NoRoom == plan.Granted
	return time.Time{}
}

func (w *Work) heldBack() string {
	if held, waits := w.FutileMoves.Holds(w.file.Inode, w.memo.Situation(&w.Facts)); waits {
		return held.Error()
	}
	return ""
}

// rehearse ends a dry run at its first change.
func (w *Work) rehearse(ctx context.Context) error {
	w.memo.Outcome = w.memo.Foreseen
	if w.aim != plan.Unraid || w.memo.Foreseen.Result != outcome.Unraided {
		return nil
	}
	replicas := plan.FullReplication(&w.Facts)
	free, err := plan.RoomFor(&w.Facts, replicas)
	if err != nil || w.Budget == nil {
		return err
	}
	return w.Budget.spend(ctx, *w.Facts.File, replicas, free)
}

func (w *Work) finish(ctx context.Context, err error) {
	w.pace.end()
	if plan.Gone(err) && !w.thinned.IsZero() && !w.fileSeen.After(w.thinned) {
		warnOfNamesake(ctx, w)
	}
	w.Err, w.Outcome = err, Conclude(w.file, w.memo.Outcome, err)
	if f := &w.Facts; f.Protection != nil && !plan.Gone(err) && !errors.Is(err, context.Canceled) {
		w.Outcome.Damaged = len(f.Nodes.LostBlocks(*f.File)) > 0 || f.Current != nil && len(f.Nodes.LostBlocks(f.Current.Parity)) > 0
	}
	switch {
	case errors.As(err, new(plan.StuckError)):
		w.FutileMoves.Note(futile.Try{Key: w.file.Inode, State: w.memo.Situation(&w.Facts), Path: w.file.Path, Reason: err.Error()})
	case err == nil && !w.DryRun && slices.Contains([]outcome.Result{outcome.Raided, outcome.Pending, outcome.Placed}, w.Outcome.Result):
		w.FutileMoves.Forget(w.file.Inode)
	}
	if reason, _ := errors.AsType[plan.Reason](err); w.exposed && reason.Kind == plan.DropPutOff {
		w.exposure.leave(w.file.Inode, time.Now().Add(w.Config.Placement.Interval+w.Config.Placement.Timeout))
	} else if w.exposed {
		w.exposure.remove(w.file.Inode)
	}
	if f := &w.Facts; err == nil && w.encodedAt != "" && w.onlyParity && f.Current != nil && time.Since(w.fileSeen) < sharedAge {
		f.Current.EncodedAt = w.encodedAt
		w.claim.Entered = w.Fixer.Enter(ctx, f.Protection, w.nodes.Load(), f.Media, w.fileSeen) == nil
	}
	w.claim.Release(ctx)
}

// Conclude adds to what was done about a file how the work ended.
func Conclude(file store.File, o outcome.Outcome, err error) outcome.Outcome {
	o.Path = file.Path
	if o.Path == "" {
		o.Path = hdfspath.OfInode(file.Inode)
	}
	reason, later := errors.AsType[plan.Reason](err)
	switch {
	case err == nil:
		return o
	case later && o.Result != outcome.Unchanged:
		o.Reason += "; " + reason.Error()
		return o
	case later:
	case errors.Is(err, context.Canceled):
		reason = plan.Because(plan.Interrupted)
	case plan.Gone(err):
		reason = plan.Because(plan.Deleted)
	default:
		return outcome.Failure(o.Path, err)
	}
	return reason.Skipped(o.Path)
}

package raidnode

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// Pass does everything once: repair, place, restore copies, raid, bundle, purge. It returns the repairs,
// and what damage is left. In safe mode it only repairs.
func (n *Node) Pass(ctx context.Context, sink Sink) (*Mended, error) {
	n = sealing(ctx, n)
	paused, err := n.site.Controls.WhyPaused(ctx, controls.Repair)
	if err != nil {
		return nil, err
	}
	if paused != "" {
		n.site.Log.Warn("nothing is repaired", "reason", paused)
	}
	changed := false
	noting := func(o Outcome) {
		changed = changed || !o.Result.Idle()
		sink(o)
	}
	mended, err := n.repair(ctx, nil, paused == "", noting)
	if err != nil {
		return mended, err
	}
	if err := cmp.Or(n.seals.Flush(ctx), writable(ctx, &n.site)); err != nil {
		return mended, err
	}
	// No stage relies on an earlier one, so what one could not list does not stop the next.
	for _, stage := range []func(context.Context, visit) error{tendAll, restoreCopies, applyAllPolicies, rollAll, purgeAll} {
		if ctx.Err() == nil {
			err = cmp.Or(err, n.command(ctx, noting, stage), n.seals.Flush(ctx))
		}
	}
	err = cmp.Or(err, context.Cause(ctx))
	if err == nil && changed && !n.site.DryRun && mended.ThinFiles > 0 {
		// The stages may have restored or raided the files that the repair found thin.
		report, err := n.site.Fixer.Walk(ctx, func(blockfixer.FileHealth) {})
		if err != nil {
			return mended, err
		}
		mended.ThinFiles, mended.Thin = report.ThinFiles, report.Thin
	}
	return mended, err
}

// tendAll visits every file that has parity, wherever it has moved. It finishes what was begun,
// restores the replicas of what has changed, and mends the spread of the rest.
func tendAll(ctx context.Context, v visit) error {
	for names, err := range v.n.site.Survey.Parity.Sources(ctx) {
		if err := cmp.Or(err, context.Cause(ctx)); err != nil {
			return err
		}
		// A job that is in the ledger is being worked on, or will be resumed.
		inode := names[0].Inode
		if !v.atRest(names) && !v.n.seals.IsUnderWay(inode) {
			v.start(ctx, inode, 0, func(ctx context.Context, s script) { s.tend(ctx, store.File{Inode: inode}, names) })
		}
	}
	return nil
}

// ApplyPolicies walks the policies' paths, and raids what they cover.
func (n *Node) ApplyPolicies(ctx context.Context, sink Sink) error {
	return errors.Join(n.command(ctx, sink, applyAllPolicies), n.command(ctx, sink, rollAll))
}

func applyAllPolicies(ctx context.Context, v visit) error {
	return v.applyPolicies(ctx, catalog.Cursor{}, func(catalog.Cursor) {})
}

// applyPolicies starts at a cursor, and tells of each file that it is done with or has begun on.
func (v visit) applyPolicies(ctx context.Context, from catalog.Cursor, reached func(catalog.Cursor)) error {
	n := v.n
	for _, policy := range n.site.Config.Policies {
		for _, root := range policy.Roots() {
			if from.Root != "" && (from.Policy != policy.Name || from.Root != root) {
				continue
			}
			after := from.Path
			from = catalog.Cursor{}
			for file, err := range n.site.Survey.WalkFrom(ctx, root, after, policy.MayContain) {
				if ctx.Err() != nil {
					return context.Cause(ctx)
				}
				if errors.Is(err, fs.ErrNotExist) {
					n.site.Log.Warn("a policy's path does not exist", "policy", policy.Name, "path", root)
				} else if err != nil {
					v.tell(outcome.Failure(file.Path, err))
				} else if first, ok := n.site.Config.PolicyFor(file.Path); ok && first.Name == policy.Name {
					v.offer(ctx, file, plan.Goal{Policy: &policy})
					reached(catalog.Cursor{Policy: policy.Name, Root: root, Path: file.Path})
				}
			}
		}
	}
	return nil
}

// ruledOut spends no call on a file that the listing shows to be unsuited, and not raided.
func (v visit) ruledOut(ctx context.Context, file store.File, goal plan.Goal) bool {
	v.n.Meter.Files.Add(1)
	reason := goal.Unsuited(file, v.n.converter().Foreign(ctx, file.Path), time.Now())
	if reason.Kind == "" || file.Replication <= goal.Policy.Replication+1 || file.Replication < goal.Policy.RestoreThin {
		return false
	}
	v.tell(reason.Skipped(file.Path))
	return true
}

func (v visit) offer(ctx context.Context, file store.File, goal plan.Goal) {
	if v.ruledOut(ctx, file, goal) {
		return
	}
	if _, left := v.leftToRoll(ctx, file, goal); left {
		return
	}
	if v.satisfies(ctx, file, goal.Policy) {
		v.tell(Outcome{Path: file.Path, Result: Unchanged})
		return
	}
	v.startRaiding(ctx, file, goal, func(_ context.Context, s script, file store.File, goal plan.Goal) {
		o := Outcome{Result: Unchanged}
		if file.Replication < goal.Policy.RestoreThin {
			o = s.work(file, thickening(goal.Policy.RestoreThin)).Outcome
		}
		if o.Result == Unchanged {
			o = s.work(file, goal).Outcome
		}
		s.tell(o)
	})
}

package raidnode

import (
	"context"
	"errors"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/roll"
)

// roll rolls the guards of the directories that pick accepts. Goal says what is wanted for the file at a path.
func (v visit) roll(ctx context.Context, pick func(roll.Dir) bool, goal func(path string) plan.Goal) (all roll.Result, _ error) {
	dirs, err := roll.Dirs(ctx, &v.n.site)
	roller := roll.Roller{Converter: v.n.converter(), Lane: v.lane, Tell: v.tell, Goal: goal, ForTrash: v.forTrash, Replaced: v.n.unseal}
	for _, dir := range dirs {
		if pick(dir) && ctx.Err() == nil {
			one, rollErr := roller.Roll(ctx, dir)
			all.Deleted, all.Unfinished, err = all.Deleted || one.Deleted, all.Unfinished || one.Unfinished, errors.Join(err, rollErr)
		}
	}
	if len(dirs) > 0 {
		v.n.site.Recorded(ctx, v.n.seals.Flush(ctx))
	}
	return all, err
}

func everyDir(roll.Dir) bool { return true }

// policyGoal is what the policies want for a path.
func (n *Node) policyGoal(path string) plan.Goal {
	if policy, ok := n.site.Config.PolicyFor(path); ok {
		return plan.Goal{Policy: &policy}
	}
	return plan.Goal{}
}

// rollAll bundles what the policies cover. A guard may have pinned larger files too, so it then finishes those.
func rollAll(ctx context.Context, v visit) error {
	rolled, err := v.roll(ctx, everyDir, v.n.policyGoal)
	if rolled.Deleted && ctx.Err() == nil {
		err = errors.Join(err, tendAll(ctx, v))
	}
	return err
}

// leftToRoll reports whether a listed file is for a roll to bundle, and in which directory's. It tells
// the file's outcome if no roll will.
func (v visit) leftToRoll(ctx context.Context, file store.File, goal plan.Goal) (dir string, left bool) {
	small, err := v.n.converter().AwaitsBundle(ctx, file, goal.Policy)
	if err == nil && (!small || file.Replication < goal.Policy.RestoreThin && !goal.ByHand) {
		return "", false
	}
	var why plan.Reason
	if err == nil {
		dir, why, err = v.sites.Above(ctx, file.Path, goal.Policy)
	}
	switch unsuited := goal.Unsuited(file, v.n.converter().Foreign(ctx, file.Path), time.Now()); {
	case err != nil:
		v.tell(outcome.Failure(file.Path, err))
	case file.Replication <= goal.Policy.Replication && !goal.ByHand:
		v.tell(Outcome{Path: file.Path, Result: Unchanged})
	case unsuited.Kind != "":
		v.tell(unsuited.Skipped(file.Path))
	case why.Kind != "":
		v.tell(why.Skipped(file.Path))
	default:
		return dir, true
	}
	return "", true
}

// unseal has the next purge look at a source's parity.
func (n *Node) unseal(ctx context.Context, inode uint64) {
	_ = n.site.Fixer.Reindex(ctx, inode) // A failure unseals it too.
	if n.seals != n.site.Catalog {
		_ = n.seals.Note(ctx, inode, nil, time.Now()) // It fails only when the Pass is ending.
	}
}

package roll

import (
	"context"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// This file has a roll's part in the lives of large files, whose remainders share bundles.

// stillSplit reports whether a file's marker leaves its remainder to the bundle. No listing shows that
// it has been encoded whole again, as it is when its own parity is lost under a quota.
// It also returns the terms of the file's full stripes, unless the file is gone.
func stillSplit(ctx context.Context, r *roll, f store.File, bundle uint64) (bool, *parity.Terms, error) {
	value, err := r.Cluster.Attr(ctx, f.Inode, parity.MarkerAttr)
	if survey.Vanished(err) {
		return true, nil, nil // The new guard has it, and the next roll will find it gone.
	}
	m, _ := parity.ParseMarker(value, f.Inode) // One that is damaged names no bundle.
	if err != nil || !m.Split() || m.Bundle != bundle || m.State != parity.Raided {
		return false, nil, err
	}
	return true, &m.Terms, nil
}

// ripen follows the deletion of the old guards. It finishes the large files that those pinned, and gives
// those that have left their bundles the code that they are due. It reports whether any may now share
// its remainder.
func ripen(ctx context.Context, r *roll) (bool, error) {
	var ripe atomic.Bool
	batch := r.Lane.NewBatch()
	tend := func(f store.File, goal plan.Goal) {
		r.start(ctx, batch, jobKey(f.Inode), func(_ context.Context, j job) {
			w := j.work(f, goal)
			outcome.TellChange(j.Tell, w.Outcome)
			if w.Outcome.Result == outcome.Raided && plan.MayShareRemainder(&w.Facts, r.Goal(f.Path).Policy) {
				ripe.Store(true)
			}
		})
	}
	for _, f := range r.census.pinned {
		tend(f, plan.Goal{})
	}
	for _, f := range r.left {
		if now, err := r.Cluster.Stat(ctx, f.Path); err == nil && now.Inode == f.Inode {
			tend(f, r.Goal(f.Path))
		}
	}
	err := batch.Wait(ctx)
	return ripe.Load(), err
}

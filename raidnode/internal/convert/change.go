package convert

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/purge"
)

// This file has the steps that only call the NameNode.

func spend(ctx context.Context, w *Work) error {
	return w.spending.Do(ctx, func() error {
		granted, err := w.Controls.Spend(ctx, w.Facts.File.Length, w.Config.Raid.MaxBytesPerDay)
		if err == nil && !granted {
			return plan.Because(plan.DailyCapSpent)
		}
		return err
	})
}

func mark(ctx context.Context, w *Work, m parity.Marker) error {
	if err := w.Mark(w.afterLook(ctx), w.Facts.Protection, m); err != nil {
		return sourceError(err)
	}
	w.markedThin = m.LeftThin()
	if m.State != parity.Raided || time.Since(w.fileSeen) < justNow {
		return nil // The next look checks for a race, or there was no time for one.
	}
	if file, err := w.Cluster.StatInode(ctx, w.file.Inode); err == nil && file.Replication > m.Terms.Replication {
		if p, err := w.Survey.Protection(ctx, file); err == nil {
			w.unmarkIfRaised(ctx, p, w.Facts.Nodes)
		}
	}
	return nil
}

// thin does not queue for the cap on calls, so that the last look is still fresh.
func thin(ctx context.Context, w *Work, s plan.Thin) error {
	ctx = throttle.Urgent(ctx)
	if err := w.MayAct(ctx); err != nil {
		return err
	}
	defer func() { w.thinned = time.Now() }()
	w.Survey.Reports.Deleting(s.Dropped...)
	w.crowd.lookouts.expect(&w.pace.vigil, deletionsOf(w.Facts.Current, s.Dropped))
	file, parityFile := w.Facts.File, w.Facts.Current.Parity
	if parityFile.Replication != s.Terms.ParityReplication {
		if err := w.Cluster.SetReplication(ctx, parityFile.Inode, s.Terms.ParityReplication); err != nil {
			return err
		}
	}
	if w.Facts.IsBundle() {
		return thinBundled(ctx, w)
	}
	if file.Replication == s.Terms.Replication {
		return nil
	}
	if err := w.Cluster.SetReplication(w.afterLook(ctx), file.Inode, s.Terms.Replication); err != nil {
		return sourceError(fmt.Errorf("setting its replication to %d: %w", s.Terms.Replication, err))
	}
	file.Replication = s.Terms.Replication
	w.Log.Debug("replication set", "path", w.file.Path, "replicas", s.Terms.Replication)
	return nil
}

func restate(ctx context.Context, w *Work) error {
	defer func() { w.thinned, w.unpinned = time.Now(), time.Time{} }()
	if !w.Facts.IsBundle() {
		return sourceError(restateOne(ctx, w, w.file.Inode))
	}
	for _, f := range w.Facts.Bundle.Live {
		if f == nil {
			continue
		}
		if err := restateOne(ctx, w, f.Inode); err != nil && !survey.Vanished(err) {
			return err
		}
	}
	return nil
}

// restateOne takes back the marker's word first. If we are killed while the replication is raised, that
// then looks like our own doing and not the owner's, and the file is thinned again.
func restateOne(ctx context.Context, w *Work, inode uint64) error {
	p, err := w.Survey.MarkerOf(ctx, inode)
	if err != nil {
		return err
	}
	if !p.Marker.Active() || p.Changed() || p.File.Replication != p.Marker.Terms.Replication {
		return plan.ErrChanged
	}
	ctx = store.JustSeen(throttle.Urgent(ctx))
	m, thinned := *p.Marker, *p.Marker
	m.Thinned, thinned.Thinned = false, true
	if err := w.Mark(ctx, p, m); err != nil {
		return err
	}
	if err := w.Cluster.SetReplication(ctx, inode, m.Terms.Replication+1); err != nil {
		if errors.Is(err, store.ErrQuota) {
			err = errors.Join(err, w.Mark(ctx, p, thinned))
		}
		return fmt.Errorf("raising its replication for a moment, so that every NameNode knows that no snapshot pins it: %w", err)
	}
	if err := w.Cluster.SetReplication(context.WithoutCancel(ctx), inode, m.Terms.Replication); err != nil {
		return fmt.Errorf("setting its replication to %d: %w", m.Terms.Replication, err)
	}
	return w.Mark(ctx, p, thinned)
}

// warnOfNamesake is for a file that was found gone just after it was thinned. The NameNode goes from an
// inode to its name, so a file that took that name during the call may have been thinned in its place.
func warnOfNamesake(ctx context.Context, w *Work) {
	now, err := w.Cluster.Stat(ctx, w.file.Path)
	if err == nil && now.Inode != w.file.Inode && !now.Mode.IsDir() && now.Replication == w.Facts.Marker.Terms.Replication {
		w.Log.Error("the file was replaced while it was being thinned, and the new one may have lost its replicas; "+
			"raise its replication unless it was written so", "path", w.file.Path, "replicas", now.Replication)
	}
}

// deletionsOf lists the replicas of some of a cover's blocks.
func deletionsOf(c *survey.Cover, blocks []store.Block) (all []deletion) {
	stripeOf, now := map[uint64]int{}, time.Now()
	for _, s := range c.Stripes {
		for _, m := range s.Members {
			stripeOf[m.ID] = s.Index
		}
	}
	for _, b := range blocks {
		for _, r := range b.Replicas {
			all = append(all, deletion{plan.Replica{Block: b.ID, Node: r.Node}, stripeOf[b.ID], now})
		}
	}
	return all
}

func seen(w *Work, s plan.Seen) {
	w.Foreseen.Add(int64(s.Foreseen))
	w.Surprises.Add(int64(s.Surprises))
	if s.Surprises > 0 {
		w.Survey.Reports.Mispredicted()
		w.Log.Warn("the NameNode kept other replicas than foreseen; any moves that this calls for go first", "path", w.file.Path, "blocks", s.Surprises)
	}
	if s.All {
		w.exposure.remove(w.file.Inode)
		w.exposed = false
	}
}

func restore(ctx context.Context, w *Work, s plan.Restore) error {
	if !s.AsOwner {
		return sourceError(w.Raise(ctx, w.Facts.Protection, s.Replicas))
	}
	if w.Facts.File.Replication >= s.Replicas {
		return nil
	}
	return sourceError(w.Cluster.SetReplication(ctx, w.file.Inode, s.Replicas))
}

func purgeParity(ctx context.Context, w *Work, s plan.Purge) error {
	purger := purge.Purger{Site: w.Site, Tell: func(outcome.Outcome) {}}
	w.Facts.Known &^= plan.Generations
	if !s.Temporary {
		_, _, err := purger.Claimed(ctx, s.Names, time.Time{})
		return err
	}
	for _, name := range s.Names {
		if err := purger.Temporary(ctx, w.Facts.Protection, w.Facts.Nodes, name); err != nil && ctx.Err() == nil {
			w.Log.Warn("temporary parity is left to the next purge", "path", w.file.Path, "error", err)
		}
	}
	return nil
}

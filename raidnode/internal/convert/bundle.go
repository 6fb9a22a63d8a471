package convert

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/placement"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// This file has what is done to each of a bundle's files, where a step takes the bundle for one file.

// AwaitsBundle reports whether a listed file is left to the rolls. The policy may be nil.
func (c Converter) AwaitsBundle(ctx context.Context, f store.File, policy *config.Policy) (bool, error) {
	return c.byListing(ctx, f, policy, plan.AwaitsBundle)
}

// MayShareRemainder reports whether a listed file may be ready to be split. The policy may be nil.
func (c Converter) MayShareRemainder(ctx context.Context, f store.File, policy *config.Policy) (bool, error) {
	return c.byListing(ctx, f, policy, plan.MayShareRemainder)
}

func (c Converter) byListing(ctx context.Context, f store.File, policy *config.Policy, holds func(*plan.Facts, *config.Policy) bool) (bool, error) {
	if policy == nil || !policy.Bundle {
		return false, nil
	}
	nodes, err := c.Survey.Reports.Recent(ctx, time.Minute)
	if err != nil {
		return false, err
	}
	media, err := c.storagePolicy(ctx, f.StoragePolicy)
	facts := plan.Facts{Now: time.Now(), Protection: &survey.Protection{File: &f}, Nodes: nodes, Media: media}
	return err == nil && holds(&facts, policy), err
}

// ReplicasRead returns those whose every byte the work has checked or written.
func (w *Work) ReplicasRead() (replicas []plan.Replica) {
	for r, read := range w.log.Read {
		if read {
			replicas = append(replicas, r)
		}
	}
	return replicas
}

// TakeAsRead spares work on a bundle a second read of what the same roll read to encode it. A
// bundle's parity is never replaced, so the manifests are the same.
func (w *Work) TakeAsRead(replicas []plan.Replica) {
	for _, r := range replicas {
		w.log.Read[r] = true
	}
}

// bundleTargets is parityTargets for a bundle that its guard pins. If the parity cannot cover every
// choice of survivors, temporary parity will. Then it does best to keep clear of the likely ones,
// which mostly are those of the drop a little later, so that none of it has to move.
func bundleTargets(planner *placement.Cluster, s placement.Stripe) ([][]store.Replica, error) {
	targets, err := parityTargets(planner, s)
	if err != nil || !s.Pinned {
		return targets, err
	}
	written := s
	written.Members = slices.Clone(s.Members)
	for i, replicas := range targets {
		written.Members[s.Code.Shape().Data+i].Replicas = replicas
	}
	if planner.KeepsPromise(written) {
		return targets, nil
	}
	s.Pinned = false
	return parityTargets(planner, s)
}

// sourcesOf describes a bundle's files for its manifests.
func sourcesOf(b *survey.Bundle) (sources []parity.Source) {
	for i, was := range b.Files {
		f := *b.Holder(i)
		f.Path, f.Length = b.PathOf(was), was.Offset+was.Length()
		source := sourceOf(f, was.Original)
		for _, block := range was.AsEncoded() {
			source.BlockIDs = append(source.BlockIDs, block.ID)
		}
		sources = append(sources, source)
	}
	return sources
}

// confirmAgainstOlder is for files that had parity before they came to this bundle. It is the last
// thing that can tell whether their only replicas are right, or the copies that have been made of those.
func confirmAgainstOlder(ctx context.Context, w *Work) error {
	var names []parity.Name
	for _, earlier := range slices.Concat(w.goal.Marked, w.Facts.Bundle.Follows) {
		more, err := w.Survey.Parity.Generations(ctx, earlier)
		if err != nil {
			return err
		}
		names = append(names, more...)
	}
	older := &survey.Protection{File: w.Facts.File}
	if err := w.Survey.AddCovers(ctx, older, names, w.Facts.Nodes); err != nil {
		return err
	}
	return checker(w).Against(ctx, older.Others)
}

// thinBundled points each file to the bundle's parity, and only then lowers its replication. Since
// the bundle keeps the promise as it is, we may be killed between any two calls.
func thinBundled(ctx context.Context, w *Work) error {
	b := w.Facts.Bundle
	for i, f := range b.Live {
		if f == nil || w.Facts.Marker.LeftThin() {
			continue
		}
		enter := thinOne
		if b.OfRemainders() {
			enter = split
		}
		if err := enter(ctx, w, f.Inode, b.Files[i]); err != nil && !survey.Vanished(err) {
			return err
		}
	}
	return nil
}

func thinOne(ctx context.Context, w *Work, inode uint64, was parity.BundledFile) error {
	p, err := w.Survey.MarkerOf(ctx, inode)
	if err != nil {
		return err
	}
	m := *w.Facts.Marker
	m.Inode, m.Bundle, m.Original, m.SourceBlocks = inode, m.Inode, was.Original, parity.Fingerprint(was.AsEncoded())
	m.PinnedAt, m.PinnedReplication = "", 0
	refused := p.Raised() || p.Marker != nil && p.Marker.State == parity.Unraided
	if differs(p.File, m) || p.File.Replication > was.Original || refused && !w.goal.ByHand {
		return plan.ErrChanged
	}
	if p.File.Replication != m.Terms.Replication {
		if err := w.Mark(store.JustSeen(ctx), p, m); err != nil {
			return err
		}
		if err := w.Cluster.SetReplication(ctx, inode, m.Terms.Replication); err != nil {
			return fmt.Errorf("setting the replication of %s to %d: %w", w.Facts.Bundle.PathOf(was), m.Terms.Replication, err)
		}
	}
	m.Thinned = true
	return w.Mark(store.JustSeen(ctx), p, m)
}

// keptOfBundle is the most replicas that the NameNode keeps of any of its files.
//
// Finding that nothing pins them takes two calls a file, so that answer serves for a moment. A new snapshot
// records the low replication, and so is no pin.
func (o *Observer) keptOfBundle(ctx context.Context) (int, error) {
	f := &o.Facts
	thin := f.Marker.LeftThin() && f.File.Replication == f.Marker.Terms.Replication
	if thin && time.Since(o.unpinned) < sharedAge {
		return f.File.Replication, nil
	}
	kept, err := o.Survey.Bundles.Kept(ctx, f.Bundle, f.File.Replication)
	if thin && err == nil && kept == f.File.Replication {
		o.unpinned = time.Now()
	}
	return kept, err
}

// newestGuard is as fresh as a last look, or else later than the thinning.
func (o *Observer) newestGuard(ctx context.Context) (string, error) {
	age := time.Since(o.thinned)
	if o.Facts.Last {
		age = time.Since(o.lastAsked)
	}
	snapshots, err := o.snapshots.Within(ctx, min(age, sharedAge), o.Cluster.Snapshots)
	return slices.Max(append(survey.Guards(snapshots, o.Facts.Bundle.Dir), "")), err
}

// followsAnother reports whether a bundle that had some of these files is still relied on.
func (o *Observer) followsAnother(ctx context.Context) (bool, error) {
	f := &o.Facts
	var follows []uint64
	if f.IsBundle() {
		follows = f.Bundle.Follows
	} else {
		follows = []uint64{f.Marker.LastBundle()}
	}
	for _, earlier := range follows {
		if _, err := o.Survey.Bundles.Record(ctx, earlier); !errors.Is(err, fs.ErrNotExist) {
			return true, err
		}
	}
	return false, nil
}

// Sheltered reports whether a copy in a user's snapshot can do without any bundle's parity.
func (o *Observer) Sheltered(ctx context.Context) (bool, error) {
	o.aim, o.leaves = plan.Shelter, true
	if err := o.Look(ctx, plan.Whole); err != nil {
		return false, err
	}
	f := &o.Facts
	if f.Marker == nil { // It was not we who thinned it.
		return true, nil
	}
	_, err := o.Cluster.StatInode(ctx, f.File.Inode)
	if err != nil && !survey.Vanished(err) {
		return false, err
	}
	return plan.Sheltered(f, err == nil), nil
}

package raidnode

import (
	"context"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

func volumesOf(s *site.Site) upkeep.Volumes {
	return upkeep.Volumes{Cluster: s.Cluster, Config: s.Config, Roster: s.Volumes, Log: s.Log}
}

func newPackKeeper(d *Daemon) *upkeep.Keeper {
	return upkeep.NewKeeper(d.scheduler, d.site().Volumes, upkeep.Hooks{
		Volumes: func() upkeep.Volumes { return volumesOf(d.site()) },
		NotBefore: func() (check, repair time.Time) {
			grace := d.repairs.Grace()
			return grace.Hold, grace.Unlisted
		},
		Paused: d.repairPaused,
	})
}

// repairPacks adds the LT packs to a repair of files. Without rebuild it only tells of their damage.
func (m *Mended) repairPacks(ctx context.Context, s *site.Site, paths []string, rebuild bool) error {
	packs, err := volumesOf(s).Visit(ctx, upkeep.Options{Paths: paths, Repair: rebuild, DryRun: s.DryRun})
	left := blockfixer.Report{Unrecoverable: m.Unrecoverable, Degraded: m.Degraded, Failures: m.Failures}
	left.AddPacks(packs)
	m.Unrecoverable, m.Degraded, m.Failures, m.PackRepairs = left.Unrecoverable, left.Degraded, left.Failures, packs.Repairs
	return err
}

// addPacks takes the LT packs' verdicts into the cluster's, and counts those that are lost, or that
// could not be mended, among the failed repairs.
func (s *DaemonStatus) addPacks(packs upkeep.Status) {
	files := packs.Unwell
	listed := map[string]bool{}
	for _, h := range files {
		listed[h.Path] = true
	}
	q := &s.Repair
	failed := map[string]bool{}
	for _, f := range packs.Failures {
		failed[f.Path] = true
		if !listed[f.Path] { // A pack that was checked and could not be mended keeps the verdict of that check.
			files = append(files, health.File{Path: f.Path, Error: f.Error}.Concluded())
		}
		if len(q.Failures) < health.MaxListed {
			q.Failures = append(q.Failures, blockfixer.Failure(f))
		}
	}
	for _, h := range files {
		if h.Verdict != health.Unrecoverable {
			continue
		}
		failed[h.Path] = true
		if len(q.Unrecoverable) < health.MaxListed && !slices.Contains(q.Unrecoverable, h.Path) {
			q.Unrecoverable = append(q.Unrecoverable, h.Path)
		}
	}
	q.Failed += len(failed)
	q.Total += len(failed)
	s.Health.Add(files...)
	if packs.Unchecked {
		s.Health.Doubt("the LT packs have yet to be checked")
	}
	s.Scrub.Files += packs.Scrubbed.Packs
	s.Scrub.BytesRead += packs.Scrubbed.BytesRead
	s.Scrub.BadReplicas += packs.Scrubbed.BadReplicas
	s.Scrub.Overdue += packs.Scrubbed.Overdue
}

package upkeep

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
)

// Scrubbed is a Keeper's scrubbing since it started.
type Scrubbed struct {
	Packs, BadReplicas int
	BytesRead          int64
	// Overdue is how many packs the last round reached later than scrub.period.
	Overdue int
}

// A scrub goes round the packs, and reads those that are due. It mends by itself what only reading
// finds, since a repair that goes by the NameNode's listing would see nothing to do.
type scrub struct {
	keeper  *Keeper
	last    time.Time // When the last whole round began.
	covered []string  // The volumes that the latest round listed.

	// The round under way. Left is empty between rounds.
	volumes Volumes
	began   time.Time
	left    []*pack
	overdue int
	trouble Report
}

func (s *scrub) step(ctx context.Context) (wake time.Time, done bool) {
	now := s.keeper.hooks.Volumes()
	// After a reload the round starts again, and skips what it has read.
	if len(s.left) == 0 || now.Config != s.volumes.Config {
		return s.begin(ctx, now), false
	}
	s.read(ctx, s.left[0])
	s.left = s.left[1:]
	if len(s.left) == 0 && ctx.Err() == nil {
		s.end()
	}
	return time.Time{}, false
}

// begin starts a round if one is due, and returns the time of the next step.
func (s *scrub) begin(ctx context.Context, v Volumes) time.Time {
	*s = scrub{keeper: s.keeper, last: s.last, covered: s.covered, volumes: v, began: time.Now()}
	settings := v.Config.Scrub
	if len(v.Roster.paths()) == 0 || settings.Period == 0 {
		s.keeper.locked(func() {
			clear(s.keeper.hidden)
			s.keeper.scrubbed.Overdue = 0
		})
		return time.Now().Add(24 * time.Hour) // A reload or a new volume wakes us.
	}
	paths := v.Roster.paths()
	if due := s.last.Add(settings.Interval()); time.Now().Before(due) && slices.Equal(paths, s.covered) {
		return due
	}
	// In safe mode nothing could record what was read.
	if safeMode, err := v.Cluster.SafeMode(ctx); safeMode || err != nil {
		return time.Now().Add(retry)
	}
	s.covered = paths
	v.Cluster = throttle.NewReads(v.Cluster, settings.Bandwidth)
	s.left, s.trouble.Failures = v.list(ctx, nil, false)
	if len(s.trouble.Failures) == 0 {
		s.forgetDeleted()
	}
	if len(s.left) == 0 && ctx.Err() == nil {
		s.end()
	}
	return time.Time{}
}

func (s *scrub) forgetDeleted() {
	s.keeper.locked(func() {
		maps.DeleteFunc(s.keeper.hidden, func(id packstore.ID, _ pack) bool {
			return !slices.ContainsFunc(s.left, func(p *pack) bool { return p.ID == id })
		})
	})
}

func (s *scrub) read(ctx context.Context, p *pack) {
	k := s.keeper
	if p.patrol(ctx, s.volumes.Config.Scrub.Period) {
		s.overdue++
	}
	var read Reading
	read.add(p.health)
	if !p.health.Hidden {
		p.examined = false // What the NameNode knows of is the check's to tell and to mend.
	} else if p.mendable() && !k.hooks.Paused(ctx) {
		s.volumes.mend(ctx, p)
	}
	if ctx.Err() != nil {
		return
	}
	s.trouble.add(p)
	k.locked(func() {
		k.scrubbed.Packs += read.Packs
		k.scrubbed.BytesRead += read.Bytes
		k.scrubbed.BadReplicas += len(read.Bad)
		k.scrubbed.Overdue = max(k.scrubbed.Overdue, s.overdue)
		if p.damaged() || p.err != nil {
			k.hidden[p.ID] = *p
		} else {
			delete(k.hidden, p.ID)
		}
	})
}

func (s *scrub) end() {
	s.last = s.began
	s.keeper.locked(func() { s.keeper.scrubbed.Overdue = s.overdue })
	s.volumes.logTrouble(&s.trouble)
	left := slices.DeleteFunc(s.trouble.Unwell, func(h health.File) bool { return h.Verdict != health.Degraded })
	if len(left) > 0 {
		s.volumes.Log.Warn("the scrubber found damaged LT packs and did not mend them; see the failures, and whether repair is paused",
			"count", len(left), "example", left[0].Path)
	}
	if s.overdue > 0 {
		s.volumes.Log.Warn("the scrubber is behind; raise scrub.bandwidth or scrub.period", "overdue_lt_packs", s.overdue)
	}
}

package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A period is a kind of scheduled snapshot. One is due when none has the name of the present period,
// so the schedule needs no state, and a server that was down catches up with one snapshot.
type period struct {
	prefix string
	keep   func(config.Snapshots) int
	label  func(time.Time) string
}

var periods = []period{
	{"hourly-", func(s config.Snapshots) int { return s.Hourly }, func(t time.Time) string { return t.Format("2006-01-02T15Z") }},
	{"daily-", func(s config.Snapshots) int { return s.Daily }, func(t time.Time) string { return t.Format(time.DateOnly) }},
	{"weekly-", func(s config.Snapshots) int { return s.Weekly }, isoWeek},
	{"monthly-", func(s config.Snapshots) int { return s.Monthly }, func(t time.Time) string { return t.Format("2006-01") }},
}

func isoWeek(t time.Time) string {
	year, week := t.ISOWeek()
	return fmt.Sprintf("%d-W%02d", year, week)
}

func (p period) owns(name string) bool { return strings.HasPrefix(name, p.prefix) }

// surplus goes by the order of taking and not by age, so neither a wrong clock nor a long stop can
// make all of them expire at once.
func (p period) surplus(all []model.Snapshot, keep int) []model.Snapshot {
	own := slices.DeleteFunc(all, func(s model.Snapshot) bool { return !p.owns(s.Name) })
	return own[:max(len(own)-keep, 0)]
}

// keepSchedule looks at the start of each minute, until the context ends.
func (v *Volume) keepSchedule(ctx context.Context) {
	for {
		var errs []error
		for _, p := range periods {
			errs = append(errs, v.rotateSnapshots(ctx, p))
		}
		err := errors.Join(errs...)
		if ctx.Err() != nil {
			return
		}
		v.snapshotsBehind.Store(err != nil)
		if err != nil {
			v.Log.Error("the scheduled snapshots are behind", "error", err, "next_try", time.Minute)
		}
		if wait.For(ctx, time.Until(time.Now().Truncate(time.Minute).Add(time.Minute))) != nil {
			return
		}
	}
}

// rotateSnapshots leaves alone a kind that the config does not ask for. Otherwise one start with the
// wrong config would delete them all.
func (v *Volume) rotateSnapshots(ctx context.Context, p period) error {
	keep := p.keep(v.settings.Snapshots)
	if keep == 0 || v.readOnly.Load() {
		return nil
	}
	all, err := v.index.Snapshots()
	if err != nil {
		return err
	}
	name := p.prefix + p.label(time.Now().UTC())
	if !hasSnapshot(all, name) {
		_, err = v.takeSnapshot(ctx, name)
	}
	// A lower count must be able to free space even while flushes fail.
	_, pruneErr := v.forgetSnapshots(ctx, func(all []model.Snapshot) []model.Snapshot { return p.surplus(all, keep) })
	return errors.Join(err, pruneErr)
}

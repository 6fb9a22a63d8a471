package watch

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// A reading of the corrupt list is followed by a rest of corruptRest times its cost, within
	// these bounds.
	corruptRest    = 10
	corruptSoonest = 3 * time.Second
	corruptLatest  = time.Minute
	// corruptAtOnce is how much further each reading may go than the last. It is also how many
	// files that stay listed are looked at again in each corruptAgain.
	corruptAtOnce = 1000
	corruptAgain  = time.Minute
)

// watchCorruption hears of the rot that readers report, and of failed disks on running nodes.
// Files that are lost for good stay at the head of the list, so each reading goes past all that
// the last one had.
func watchCorruption(ctx context.Context, d Daemon) {
	looked := map[string]time.Time{}
	var readings pace
	var ended int
	for listed, rest := 0, corruptSoonest; wait.For(ctx, rest) == nil; {
		at := d.Site()
		told, _ := at.Controls.Losses(ctx) // They stay until they have been read.
		for _, source := range told {
			d.Agenda.Suspect(source)
		}
		began, endedBy := time.Now(), d.Outlook.Findings.EndedInSnapshots()
		paths, err := at.Cluster.CorruptFiles(ctx, listed+corruptAtOnce)
		if err != nil {
			continue // The nodeWatcher tells of a NameNode that does not answer.
		}
		// The list may only count the lost blocks of snapshots, so one loss can take the place of
		// another that has ended, and leave it looking the same.
		if endedBy != ended && len(paths) > 0 {
			d.Rounds.Sweep.Ask()
		}
		listed, ended = len(paths), endedBy
		rest = min(max(corruptRest*readings.cost(time.Since(began)), corruptSoonest), corruptLatest)
		before := looked
		var news []string
		paths = slices.DeleteFunc(paths, func(path string) bool { return at.Survey.ProtectedElsewhere(ctx, path) })
		news, looked = dueForALook(paths, before, time.Now())
		if len(news) == 0 {
			continue
		}
		var losses atomic.Int64
		missing, err := at.Fixer.Look(ctx, news, func(h blockfixer.FileHealth) {
			if h.Lost() {
				losses.Add(1)
			}
			d.Agenda.Stumbled(h)
		})
		if err != nil {
			looked = before
			continue
		}
		// A snapshot's file is listed under a path that is not there, or that another file has taken.
		// Only its parity leads to it.
		fresh := func(path string) bool { return before[path].IsZero() }
		unexplained := int(losses.Load()) < len(news)-len(missing) && slices.ContainsFunc(news, fresh)
		if slices.ContainsFunc(missing, fresh) || unexplained && hasSnapshots(ctx, at.Cluster) {
			d.Rounds.Sweep.Ask()
		}
	}
}

// dueForALook picks from the corrupt files all that are new, and after them some that have not been
// looked at for a while. It also returns when each file will then have had its last look.
func dueForALook(paths []string, before map[string]time.Time, now time.Time) (due []string, looked map[string]time.Time) {
	again := corruptAgain * time.Duration((len(paths)+corruptAtOnce-1)/corruptAtOnce)
	looked = make(map[string]time.Time, len(paths))
	var old []string
	for _, path := range paths {
		last, known := before[path]
		switch {
		case !known:
			due, last = append(due, path), now
		case now.Sub(last) > again && len(old) < corruptAtOnce:
			old, last = append(old, path), now
		}
		looked[path] = last
	}
	return append(due, old...), looked
}

// hasSnapshots takes a doubt for a yes.
func hasSnapshots(ctx context.Context, cluster store.Cluster) bool {
	roots, err := cluster.Snapshots(ctx)
	return err != nil || len(roots) > 0
}

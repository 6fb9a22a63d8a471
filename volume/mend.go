package volume

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const (
	lookForDamage = 30 * time.Second
	// examineAnyway finds what lists no file as corrupt, such as a poor spread once a disk is back.
	examineAnyway = 6 * time.Hour
	corruptListed = 10_000
)

// mendWhenDamaged stands in for the RaidNode, which an embedded store seldom has. The store scrubs its
// own disks and replaces plain replicas, so what is left is to rebuild coded packs.
func (v *Volume) mendWhenDamaged(ctx context.Context) {
	var known []string // Files that stay corrupt, and may not even be ours, are no reason to look again.
	var due time.Time
	for wait.For(ctx, lookForDamage) == nil {
		corrupt, err := v.Cluster.CorruptFiles(ctx, corruptListed)
		if err == nil && slices.Equal(corrupt, known) && time.Now().Before(due) {
			continue
		}
		rebuilt := false
		if err == nil {
			err = v.keeping.Do(ctx, func() (err error) {
				rebuilt, err = v.mendPacks(ctx)
				return err
			})
		}
		due = time.Now().Add(examineAnyway)
		if err != nil && ctx.Err() == nil {
			v.Log.Error("damaged packs are not all mended", "error", err, "next_try", houseRetry)
			due = time.Now().Add(houseRetry)
		}
		known = corrupt
		if rebuilt { // The next loss may hurt the same files.
			known = nil
		}
	}
}

// mendPacks goes on past a pack that it cannot mend, and reports whether it rebuilt any. The caller holds keeping.
func (v *Volume) mendPacks(ctx context.Context) (rebuilt bool, _ error) {
	packs, err := v.packs.examineForLoss(ctx, v.index)
	if err != nil {
		return false, err
	}
	var errs []error
	if lost := lostPacks(packs); len(lost) > 0 {
		errs = append(errs, fmt.Errorf("%d cannot be read; bring the disks back, or run raidvolume check to list the files", len(lost)))
	}
	packs = slices.DeleteFunc(packs, func(p examinedPack) bool { return p.Lost || p.Live == 0 || !p.Degraded && !p.Misplaced })
	// A brake that cannot be read must not stop a repair.
	paused, _ := controls.Controls{Cluster: v.Cluster, Root: parity.Root(v.Config.ParityRoot)}.Paused(ctx)
	switch {
	case len(packs) == 0:
	case v.readOnly.Load():
		errs = append(errs, errRecovering)
	case slices.Contains(paused, controls.Repair):
		errs = append(errs, errors.New("repair is paused; run raidshell resume repair"))
	default:
		var first error
		for _, p := range packs {
			if err := v.packs.Tend(ctx, p.Pack); err == nil {
				v.Log.Info("mended a pack", "pack", p.ID)
				rebuilt = rebuilt || p.Degraded
			} else if first == nil {
				first = err
			}
		}
		errs = append(errs, first)
	}
	return rebuilt, errors.Join(errs...)
}

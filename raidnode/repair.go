package raidnode

import (
	"cmp"
	"context"
	"slices"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/roll"
)

// Mended is what a repair did, and what it could not do.
type Mended struct {
	*blockfixer.Repairs
	// Unrecoverable and Degraded are the files that are still damaged.
	Unrecoverable []blockfixer.FileHealth `json:"unrecoverable"`
	Degraded      []blockfixer.FileHealth `json:"degraded"`
	// ThinFiles and Thin are as in the check that came before the repair. A Pass counts them at its end.
	ThinFiles int      `json:"thin_files"`
	Thin      []string `json:"thin"`
	// PackRepairs is the LT packs that got fresh shards. The other counts leave that work out.
	PackRepairs []upkeep.Repair `json:"lt_repairs"`
}

// Repair rebuilds lost blocks and LT packs under the paths, or everywhere if there are none. Then, if the
// namespace can be written, it protects the files whose parity is of no more use. It is what an
// operator asks for, so no brake stops it.
func (n *Node) Repair(ctx context.Context, paths []string, sink Sink) (*Mended, error) {
	return n.repair(ctx, paths, true, sink)
}

func (n *Node) repair(ctx context.Context, paths []string, rebuild bool, sink Sink) (*Mended, error) {
	mended, err := n.repairFiles(ctx, paths, rebuild, sink)
	if mended == nil {
		return nil, err
	}
	return mended, cmp.Or(err, mended.repairPacks(ctx, &n.site, paths, rebuild))
}

func (n *Node) repairFiles(ctx context.Context, paths []string, rebuild bool, sink Sink) (*Mended, error) {
	report, err := n.site.Fixer.Check(ctx, paths...)
	if err != nil {
		return nil, err
	}
	damaged, checked := report, report
	if !rebuild {
		damaged = new(blockfixer.Report)
	}
	repairs, err := n.site.Fixer.Repair(ctx, damaged, n.site.DryRun)
	if err != nil {
		return &Mended{repairs, report.Unrecoverable, report.Degraded, checked.ThinFiles, checked.Thin, nil}, err
	}
	if !n.site.DryRun {
		report, err = n.site.Fixer.Recheck(ctx, report)
		if err != nil {
			return nil, err
		}
	}
	unprotected := slices.DeleteFunc(report.Damaged(), func(h blockfixer.FileHealth) bool { return h.Unprotected == "" })
	if len(unprotected) > 0 && writable(ctx, &n.site) == nil {
		if err := n.command(ctx, sink, func(ctx context.Context, v visit) error { return v.protect(ctx, unprotected) }); err != nil {
			return nil, err
		}
		report, err = n.site.Fixer.Recheck(ctx, report)
		if err != nil {
			return nil, err
		}
	}
	repairs.Failures = append(repairs.Failures, report.Failures...)
	return &Mended{repairs, report.Unrecoverable, report.Degraded, checked.ThinFiles, checked.Thin, nil}, nil
}

func (v visit) protect(ctx context.Context, files []blockfixer.FileHealth) error {
	unguarded := false
	for i, h := range files {
		if h.Unprotected == health.Unguarded {
			unguarded = true
			continue
		}
		v.start(ctx, i, 0, func(ctx context.Context, s script) {
			s.attend(ctx, h)
			// A repair rebuilds one replica of a block, and the NameNode makes any others. The check
			// that follows tells if they do not come.
			if h.Unprotected == health.Fragile && !s.n.site.DryRun {
				s.work(store.File{Path: h.Path, Inode: h.Inode}, plan.Goal{Aim: plan.Await})
			}
		})
	}
	if !unguarded {
		return nil
	}
	if err := v.end(ctx, nil); err != nil {
		return err
	}
	_, err := v.roll(ctx, func(d roll.Dir) bool { return d.Bundled && len(d.Guards) == 0 }, func(string) plan.Goal { return plan.Goal{} })
	return err
}

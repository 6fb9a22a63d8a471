package main

import (
	"cmp"
	"context"
	"fmt"
	"hash/maphash"
	"io"
	"slices"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// A passReport is the summary of one pass.
type passReport struct {
	cli.Tally
	*raidnode.Mended
	// Files leaves out the skipped and the unchanged, of which there may be millions.
	Files  []raidnode.Outcome `json:"files"`
	Paused []controls.Brake   `json:"paused"`
}

func runOnce(ctx context.Context, s *cli.Session) (cli.Report, error) {
	if err := s.Connect(ctx); err != nil {
		return nil, err
	}
	if err := s.CheckExecutor(); err != nil {
		return nil, err
	}
	r := &passReport{Tally: cli.NewTally(s.DryRun), Files: []raidnode.Outcome{}}
	var err error
	r.Paused, err = s.Controls().Paused(ctx)
	if err != nil {
		return nil, err
	}
	// A pass may meet a file twice, by its parity and by its policy. The second time is news
	// only if something was done.
	seed, met := maphash.MakeSeed(), map[uint64]bool{}
	mended, err := s.Node.Pass(ctx, func(o raidnode.Outcome) {
		key := maphash.String(seed, o.Path)
		idle := o.Result.Idle()
		if !idle {
			r.Files = append(r.Files, o)
		}
		if !idle || !met[key] {
			r.Add(o)
		}
		met[key] = true
	})
	if mended == nil {
		return nil, err
	}
	r.Mended = mended
	slices.SortStableFunc(r.Files, func(a, b raidnode.Outcome) int { return cmp.Compare(a.Path, b.Path) })
	return r, err
}

func (r *passReport) Print(stdout, _ io.Writer) {
	cli.PrintMended(stdout, r.Mended, r.DryRun)
	for _, o := range r.Files {
		// The log has the rest.
		if r.DryRun || o.Result == raidnode.Failed {
			cli.PrintOutcome(stdout, o)
		}
	}
	r.PrintSkipped(stdout)
	if r.ThinFiles > 0 {
		fmt.Fprintf(stdout, "thin: %s\n", cli.DescribeThin(r.ThinFiles, r.Thin))
	}
	if len(r.Paused) > 0 {
		fmt.Fprintf(stdout, "paused: %s; raidshell resume ends that\n", cli.Brakes(r.Paused))
	}
	r.PrintTotals(stdout)
}

func (r *passReport) Exit() cli.Exit {
	return cli.Verdict(len(r.Unrecoverable), len(r.Failures)+r.Counts[raidnode.Failed], len(r.Degraded))
}

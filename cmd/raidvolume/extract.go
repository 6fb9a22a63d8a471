package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/volume"
)

func extractCommand(app *cli.App) *cobra.Command {
	return &cobra.Command{
		Use:   "extract NAME JOURNAL DIR",
		Short: "Copy the files out of a journal that was set aside",
		Long: `Extract makes the directory DIR, and puts in it each file that JOURNAL has bytes of.
JOURNAL is a journal.set-aside-TIME in the cache_dir. Neither it nor the volume changes.

A file that was partly written before the journal began has zeros in those parts, as it
does where the journal is damaged. Such files are printed on stdout, with the ranges
that they have. It exits 4 if anything in the journal is lost.`,
		Args: cobra.ExactArgs(3),
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			if _, err := find(s, args[0]); err != nil {
				return nil, err
			}
			var v *volume.Volume
			setup, err := connect(ctx, s)
			if err == nil {
				v, err = volume.Inspect(ctx, setup, args[0])
			}
			if err != nil {
				s.Log.Warn("the volume cannot be read, so files and directories older than the journal are called inode-N", "error", err)
			}
			found, err := volume.Extract(ctx, v, args[1], args[2])
			if v != nil {
				err = errors.Join(err, v.Close(ctx))
			}
			if err != nil {
				return nil, err
			}
			return extractReport{found}, nil
		}),
	}
}

type extractReport struct{ volume.Extracted }

func (r extractReport) Exit() cli.Exit {
	if r.Gaps > 0 || slices.ContainsFunc(r.Partial, func(f volume.PartialFile) bool { return f.Damaged }) {
		return cli.Lost
	}
	return cli.OK
}

func (r extractReport) Print(stdout, stderr io.Writer) {
	for _, f := range r.Partial {
		fmt.Fprint(stdout, cli.Path(f.Path))
		if f.Damaged {
			fmt.Fprint(stdout, " is damaged, and")
		}
		fmt.Fprint(stdout, " has bytes:")
		for _, span := range f.Has {
			fmt.Fprintf(stdout, " %d-%d", span[0], span[0]+span[1]-1)
		}
		fmt.Fprintln(stdout)
	}
	if r.Gaps > 0 {
		fmt.Fprintf(stderr, "the journal cannot be read in %s, so any file may lack a change\n", cli.Count(r.Gaps, "place"))
	}
	fmt.Fprintf(stderr, "extracted %s in full, and %d in part\n", cli.Count(r.Files, "file"), len(r.Partial))
}

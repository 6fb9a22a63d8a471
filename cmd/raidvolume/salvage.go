package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume"
)

func salvageCommand(app *cli.App) *cobra.Command {
	var o salvage.Options
	var snapshot string
	cmd := &cobra.Command{
		Use:   "salvage --from DIR... --to OUT",
		Short: "Get the files of volumes back from DataNodes' disks, with no NameNode",
		Long: `Salvage finds the records and packs of every volume in DataNodes' data directories, or
in an embedded store, and writes each volume's tree into a new directory under OUT. It
needs no NameNode and no config, only reads each DIR, and overwrites nothing in OUT.

It prints the files that are not whole. It exits 4 if something could not be rebuilt,
else 1 if a file could not be written or no volume was found.`,
		RunE: app.Action(func(ctx context.Context, args []string) (cli.Report, error) {
			if len(o.From) == 0 || o.To == "" || slices.Contains(o.From, "") || slices.Contains(args, "") {
				return nil, cli.Usagef("name the DataNodes' directories with --from, and a directory for the files with --to")
			}
			o.From = append(o.From, args...)
			report, err := volume.Salvage(ctx, o, snapshot)
			if errors.Is(err, salvage.ErrOverlap) {
				err = cli.Usagef("%w; choose another --to", err)
			}
			if report == nil {
				return nil, err
			}
			return salvageReport{report}, err
		}),
	}
	cmd.Flags().StringArrayVar(&o.From, "from", nil, "a DataNode's data `directory`, or one above several; more may follow")
	cmd.Flags().StringVar(&o.To, "to", "", "the `directory` to write the volumes under")
	cmd.Flags().StringVar(&snapshot, "snapshot", "", "write the snapshot of this `name`, and not the latest tree")
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, "read and decode everything, and write nothing")
	return cmd
}

type salvageReport struct{ *volume.Salvaged }

func (r salvageReport) Exit() cli.Exit {
	count := map[salvage.Result]int{}
	for _, v := range r.Volumes {
		for _, f := range v.Files {
			count[f.Result]++
		}
	}
	return cli.Verdict(count[salvage.Partial]+count[salvage.Lost]+len(r.Unusable), count[salvage.Failed], 0)
}

func (r salvageReport) Print(stdout, stderr io.Writer) {
	for _, v := range r.Volumes {
		for _, f := range v.Files {
			fmt.Fprintf(stdout, "%-7s %s\n", f.Result, cli.Path(v.Output+f.Path))
			if f.Output != "" {
				first := f.LostRanges[0]
				fmt.Fprintf(stdout, "  kept as %s; lost %s, the first of %d bytes at offset %d\n",
					cli.Path(v.Output+f.Output), cli.Count(len(f.LostRanges), "range"), first.Length, first.Offset)
			}
			if f.Error != "" {
				fmt.Fprintf(stdout, "  %s\n", cli.Escape(f.Error))
			}
		}
		fmt.Fprintf(stderr, "%s: %s whole and %d not, %d bytes, as of commit %d\n",
			cli.Path(v.Output), cli.Count(int(v.Whole), "file"), len(v.Files), v.Bytes, v.Commit)
		if len(v.Snapshots) > 0 {
			fmt.Fprintf(stderr, "  --snapshot gives any of: %s\n", cli.Escape(strings.Join(v.Snapshots, ", ")))
		}
	}
	for _, p := range r.Unreadable {
		fmt.Fprintf(stderr, "passed over %s: %s\n", cli.Path(p.Path), cli.Escape(p.Error))
	}
	for _, p := range r.Unusable {
		fmt.Fprintf(stderr, "%s: %s\n", cli.Path(p.Path), cli.Escape(p.Error))
	}
	if r.StrayPacks > 0 {
		fmt.Fprintf(stderr, "warning: no record names %s: deleted, or of a flush that never finished or whose commit is lost; keep the disks\n",
			cli.Count(r.StrayPacks, "pack"))
	}
	if r.DryRun {
		fmt.Fprintln(stderr, "dry run: nothing was written")
	}
}

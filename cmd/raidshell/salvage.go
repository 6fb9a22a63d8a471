package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
)

const salvageWarning = "paths are those at the time of encoding, and files that were deleted but not yet purged reappear"

func salvageCommand(app *cli.App) *cobra.Command {
	var o salvage.Options
	cmd := &cobra.Command{
		Use:   "salvage --from DIR... --to OUT",
		Short: "Rebuild raided files from DataNodes' disks, with no NameNode",
		Long: `Salvage finds the manifests in DataNodes' data directories, and writes each raided
file under OUT, decoding around what is missing or wrong. It needs no NameNode and no
config, only reads each DIR, and overwrites nothing in OUT. For the files in volumes,
run raidvolume salvage.

It exits 4 if something could not be rebuilt, else 1 if a file could not be written
or no manifest was found.`,
		RunE: app.Action(func(ctx context.Context, args []string) (cli.Report, error) {
			if len(o.From) == 0 || o.To == "" || slices.Contains(o.From, "") || slices.Contains(args, "") {
				return nil, cli.Usagef("name the DataNodes' directories with --from, and a directory for the files with --to")
			}
			o.From = append(o.From, args...)
			report, err := salvage.Run(ctx, o)
			if errors.Is(err, salvage.ErrOverlap) {
				err = cli.Usagef("%w; choose another --to", err)
			}
			if report == nil {
				return nil, err
			}
			return salvageReport{report, salvageWarning}, err
		}),
	}
	cmd.Flags().StringArrayVar(&o.From, "from", nil, "a DataNode's data `directory`, or one above several; more may follow")
	cmd.Flags().StringVar(&o.To, "to", "", "the `directory` to write the files under")
	cmd.Flags().BoolVar(&o.DryRun, "dry-run", false, "read and decode everything, and write nothing")
	return cmd
}

type salvageReport struct {
	*salvage.Report
	Warning string `json:"warning"`
}

func (r salvageReport) Exit() cli.Exit {
	if len(r.Files) == 0 {
		return cli.Failed
	}
	return cli.Verdict(r.Count(salvage.Partial)+r.Count(salvage.Lost)+len(r.Unusable), r.Count(salvage.Failed), 0)
}

func (r salvageReport) Print(stdout, stderr io.Writer) {
	for _, f := range r.Files {
		printSalvaged(stdout, f)
	}
	for _, p := range r.Unreadable {
		fmt.Fprintf(stderr, "passed over %s: %s\n", cli.Path(p.Path), cli.Escape(p.Error))
	}
	for _, p := range r.Unusable {
		fmt.Fprintf(stderr, "cannot use %s: %s\n", cli.Path(p.Path), cli.Escape(p.Error))
	}
	r.printOrphans(stderr)
	if r.Volumes {
		fmt.Fprintln(stderr, "these disks hold volumes, of which this gives only raided packs; for their files, run raidvolume salvage with the same --from")
	}
	if len(r.Files) == 0 {
		return
	}
	fmt.Fprintf(stderr, "warning: %s\n", r.Warning)
	fmt.Fprintf(stderr, "%s: %d rebuilt, %d present, %d partial, %d lost, %d failed\n", cli.Count(len(r.Files), "file"),
		r.Count(salvage.Rebuilt), r.Count(salvage.Present), r.Count(salvage.Partial), r.Count(salvage.Lost), r.Count(salvage.Failed))
	if r.DryRun {
		fmt.Fprintln(stderr, "dry run: nothing was written")
	}
}

// printOrphans singles out blocks with one replica, since raiding leaves them so.
func (r salvageReport) printOrphans(w io.Writer) {
	if len(r.Orphans) == 0 {
		return
	}
	var size int64
	var thin []salvage.Orphan
	for _, o := range r.Orphans {
		size += o.Length
		if len(o.Replicas) == 1 {
			thin = append(thin, o)
		}
	}
	fmt.Fprintf(w, "not saved: %d of %s (%d bytes), which no manifest names; keep the disks, and see --json for the list\n",
		len(r.Orphans), cli.Count(r.Blocks, "block"), size)
	if len(thin) > 0 {
		fmt.Fprintf(w, "  %d with a single replica, which may be of raided files that lost all their parity:\n", len(thin))
	}
	for _, o := range thin[:min(len(thin), namedInSummary)] {
		fmt.Fprintf(w, "    %s\n", cli.Path(o.Replicas[0]))
	}
	if more := len(thin) - namedInSummary; more > 0 {
		fmt.Fprintf(w, "    and %d more\n", more)
	}
}

func printSalvaged(w io.Writer, f salvage.File) {
	fmt.Fprintf(w, "%-7s %s\n", f.Result, cli.Path(f.Path))
	if f.Output != "" && "/"+f.Output != f.Path {
		fmt.Fprintf(w, "  kept as %s\n", cli.Path("/"+f.Output))
	}
	if f.Superseded {
		fmt.Fprintf(w, "  from generation %d; the newest encoding, of generation %d, cannot be rebuilt whole\n", f.Generation, f.NewestGeneration)
	}
	if f.Encryption != nil {
		fmt.Fprintf(w, "  ciphertext, under the key %s\n", cli.Escape(f.Encryption.KeyName))
	}
	for _, lost := range f.LostRanges[:min(len(f.LostRanges), namedInSummary)] {
		fmt.Fprintf(w, "  lost %d bytes at offset %d: %s\n", lost.Length, lost.Offset, lost.Cause)
		if lost.After != 0 {
			fmt.Fprintf(w, "    they come after blk_%d\n", int64(lost.After))
		}
		if lost.Before != 0 {
			fmt.Fprintf(w, "    they come before blk_%d\n", int64(lost.Before))
		}
	}
	if more := len(f.LostRanges) - namedInSummary; more > 0 {
		fmt.Fprintf(w, "  lost %d more ranges, which --json lists\n", more)
	}
	if f.Error != "" {
		fmt.Fprintf(w, "  %s\n", cli.Escape(f.Error))
	}
}

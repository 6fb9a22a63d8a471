package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/volume"
)

func gcCommand(app *cli.App) *cobra.Command {
	var all bool
	cmd := &cobra.Command{
		Use:   "gc [NAME...]",
		Short: "Reclaim the space that no file uses",
		Long: `Gc flushes, rewrites the packs of which a tenth or more is unused, merges small ones,
and deletes what is left over. It is safe to kill. The default is every volume.

A server reclaims most unused space by itself. With --all, nothing that was deleted stays
in the cluster or the cache, unless a snapshot or an open file has it.`,
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			r := gcReport{DryRun: s.DryRun, Volumes: []volume.Collected{}}
			ask := request{Verb: verbGC, DryRun: s.DryRun}
			if all {
				ask.Verb = verbErase
			}
			err := askEach(ctx, s, args, ask, func(a answer) { r.Volumes = append(r.Volumes, a.Collected) })
			return r, err
		}),
	}
	cmd.Flags().BoolVar(&all, "all", false, "leave no deleted byte or name, however much has to be rewritten")
	app.DryRunFlag(cmd)
	return cmd
}

type gcReport struct {
	DryRun  bool               `json:"dry_run"`
	Volumes []volume.Collected `json:"volumes"`
}

func (r gcReport) Exit() cli.Exit {
	damaged := 0
	for _, c := range r.Volumes {
		damaged += c.PacksDamaged
	}
	return cli.Verdict(damaged, 0, 0)
}

func (r gcReport) Print(stdout, stderr io.Writer) {
	format := "%s: reclaimed %s, by dropping %s and moving %s\n"
	if r.DryRun {
		format = "%s: would reclaim %s, by dropping %s and moving %s (dry run: nothing was flushed or changed)\n"
	}
	for _, c := range r.Volumes {
		fmt.Fprintf(stdout, format, c.Name, cli.Bytes(c.BytesReclaimed), cli.Count(c.PacksDropped, "pack"), cli.Bytes(c.BytesMoved))
		if c.PacksDamaged > 0 {
			fmt.Fprintf(stderr, "kept %s that cannot be read whole; run raidvolume check --read %s\n", cli.Count(c.PacksDamaged, "pack"), c.Name)
		}
		if c.Snapshots > 0 {
			fmt.Fprintf(stderr, "what was deleted stays in any snapshot that has it; see raidvolume snapshot list %s\n", c.Name)
		}
		printUncoded(stderr, c.Uncoded)
	}
}

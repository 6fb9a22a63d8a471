package main

import (
	"context"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/volume"
)

func statsCommand(app *cli.App) *cobra.Command {
	return &cobra.Command{
		Use:   "stats NAME",
		Short: "Show what a volume holds, and what that takes",
		Args:  cobra.ExactArgs(1),
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			settings, err := find(s, args[0])
			if err != nil {
				return nil, err
			}
			a, err := ask(ctx, s, args[0], request{Verb: verbStats})
			if !a.Stats.Served {
				a.Stats.UnflushedBytes = volume.LeftUnflushed(settings)
			}
			switch {
			case err != nil && a.Stats.UnflushedBytes > 0:
				left := volume.Stats{Name: settings.Name, UnflushedBytes: a.Stats.UnflushedBytes, Incomplete: err.Error()}
				return statsReport{Stats: left, onlyCache: true}, err
			case err != nil:
				return nil, err
			case a.Stats.Incomplete != "":
				err = fmt.Errorf("volume %s: what is stored is unknown: %s; run this again when the cluster answers", settings.Name, a.Stats.Incomplete)
			}
			return statsReport{Stats: a.Stats}, err
		}),
	}
}

type statsReport struct {
	volume.Stats
	onlyCache bool // The volume could not be opened.
}

func (statsReport) Exit() cli.Exit { return cli.OK }

func (r statsReport) Print(stdout, _ io.Writer) {
	row := func(label string, bytes int64, format string, args ...any) {
		fmt.Fprintf(stdout, "%-10s %10s  %s\n", label, cli.Bytes(bytes), fmt.Sprintf(format, args...))
	}
	left := func() { row("unflushed", r.UnflushedBytes, "left in the cache; run raidvolume flush %s", r.Name) }
	if r.onlyCache {
		left()
		return
	}
	fmt.Fprintf(stdout, "volume %s, stored with %s, at commit %d\n", r.Name, r.Storage, r.Commit)
	row("logical", r.LogicalBytes, "in %s", cli.Count(int(r.Files), "inode"))
	row("unique", r.UniqueBytes, "in %s", cli.Count(int(r.Chunks), "chunk"))
	if r.Snapshots > 0 {
		row("snapshots", r.SnapshotBytes, "of those are only in %s", cli.Count(r.Snapshots, "snapshot"))
	}
	if r.Incomplete == "" {
		row("packed", r.PackBytes, "in %s, %d coded; no file uses %s", cli.Count(r.Packs, "pack"), r.CodedPacks, cli.Bytes(r.ReclaimableBytes))
		row("stored", r.StoredBytes, "with replicas, parity and %s of metadata", cli.Bytes(r.MetadataBytes))
	} else {
		row("packed", r.PackBytes, "in %s; no file uses %s", cli.Count(r.Packs, "pack"), cli.Bytes(r.ReclaimableBytes))
	}
	if r.Served {
		row("unflushed", r.UnflushedBytes, "in the cache, up to %v old", time.Duration(r.UnflushedSeconds)*time.Second)
		row("cached", r.CachedBytes, "of clean chunks")
	} else if r.UnflushedBytes > 0 {
		left()
	}
	if r.FlushError != "" {
		fmt.Fprintf(stdout, "the last flush failed: %s\n", r.FlushError)
	}
	if r.ReadOnly {
		fmt.Fprintf(stdout, "it is read-only; see raidvolume recover %s\n", r.Name)
	}
}

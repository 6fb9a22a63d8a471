package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/volume"
)

const (
	verbCreateSnapshot = "snapshot create"
	verbListSnapshots  = "snapshot list"
	verbDeleteSnapshot = "snapshot delete"
)

func snapshotCommand(app *cli.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "snapshot",
		Short: "Keep read-only copies of a volume's tree",
		Long: `A snapshot is the whole tree at one instant, and takes space only for what changes
afterwards. It is in .snapshots at the top of the mount, which ls -a does not show.
To get files back, copy them out with cp -a.

The key snapshots in the volume's config takes them on a schedule.`,
		Args: cobra.NoArgs,
		RunE: func(*cobra.Command, []string) error { return errors.New("say create, list or delete") },
	}
	cmd.AddCommand(
		&cobra.Command{
			Use:   "create NAME [SNAPSHOT]",
			Short: "Flush and take a snapshot, named after the time by default",
			Args:  cobra.RangeArgs(1, 2),
			RunE:  askAboutSnapshots(app, verbCreateSnapshot),
		},
		&cobra.Command{
			Use:   "list NAME",
			Short: "List the snapshots, the oldest first",
			Args:  cobra.ExactArgs(1),
			RunE:  askAboutSnapshots(app, verbListSnapshots),
		},
		&cobra.Command{
			Use:   "delete NAME SNAPSHOT",
			Short: "Delete a snapshot, so that gc can reclaim what only it holds",
			Args:  cobra.ExactArgs(2),
			RunE:  askAboutSnapshots(app, verbDeleteSnapshot),
		},
	)
	return cmd
}

func askAboutSnapshots(app *cli.App, verb string) func(*cobra.Command, []string) error {
	return app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		r := request{Verb: verb}
		if len(args) > 1 {
			r.Snapshot = args[1]
			// To delete, any name will do that fits a request.
			err := volume.CheckSnapshotName(r.Snapshot)
			if err != nil && (verb == verbCreateSnapshot || len(r.Snapshot) > maxRequest/2) {
				return nil, cli.Usagef("%w", err)
			}
		}
		a, err := ask(ctx, s, args[0], r)
		if err != nil {
			return nil, err
		}
		a.Snapshots.Snapshots = append([]volume.Snapshot{}, a.Snapshots.Snapshots...) // JSON should have no null.
		return snapshotReport{a.Snapshots, verb}, nil
	})
}

type snapshotReport struct {
	volume.Snapshots
	verb string
}

func (snapshotReport) Exit() cli.Exit { return cli.OK }

func (r snapshotReport) Print(stdout, stderr io.Writer) {
	for _, s := range r.Snapshots.Snapshots {
		switch r.verb {
		case verbCreateSnapshot:
			fmt.Fprintf(stdout, "%s: took .snapshots/%s\n", r.Name, s.Name)
		case verbDeleteSnapshot:
			fmt.Fprintf(stdout, "%s: deleted .snapshots/%s\n", r.Name, s.Name)
		default:
			fmt.Fprintf(stdout, "%s  %s\n", s.Created.Format(time.RFC3339), s.Name)
		}
	}
	if len(r.Snapshots.Snapshots) == 0 {
		fmt.Fprintf(stderr, "%s has no snapshots\n", r.Name)
	} else if r.Hidden {
		fmt.Fprintf(stderr, "%s has its own .snapshots, which hides the snapshots; rename it in the mount to reach them\n", r.Name)
	}
}

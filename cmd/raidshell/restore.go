package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// maxReplication is the default of dfs.replication.max.
const maxReplication = 512

func restoreCommand(app *cli.App) *cobra.Command {
	var replication int
	cmd := &cobra.Command{
		Use:   "restore PATH...",
		Short: "Give replicas to files that are thin and have no parity",
		Long: `Restore raises the replication of the files at or under each PATH that have no parity
and either one replica or fewer than the raided file that they were copied from, as
distcp -p leaves them. Fsck lists them. The NameNode then makes the copies.

Raided files are left alone: for those, use unraid.`,
		Args: cobra.MinimumNArgs(1),
	}
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		if cmd.Flags().Changed("replication") && (replication < 2 || replication > maxReplication) {
			return nil, cli.Usagef("--replication is %d; use 2 to %d", replication, maxReplication)
		}
		paths, err := s.ConnectFor(ctx, args)
		if err != nil {
			return nil, err
		}
		return convert(s, func(sink raidnode.Sink) error {
			return s.Node.RestoreThin(ctx, paths, replication, func(o raidnode.Outcome) {
				if o.Result != raidnode.Unchanged { // Most of a tree is.
					sink(o)
				}
			})
		})
	})
	cmd.Flags().IntVar(&replication, "replication", 0, "the `number` of replicas (default: what the original of a copy had, or 3)")
	app.DryRunFlag(cmd)
	return cmd
}

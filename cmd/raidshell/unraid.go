package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func unraidCommand(app *cli.App) *cobra.Command {
	cmd := &cobra.Command{
		Use:   "unraid PATH...",
		Short: "Give files their replicas back",
		Long: `Unraid takes the files at or under each PATH back to their original replication.
Policies then leave them alone, until the next raid.`,
		Args: cobra.MinimumNArgs(1),
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			paths, err := s.ConnectFor(ctx, args)
			if err != nil {
				return nil, err
			}
			return convert(s, func(sink raidnode.Sink) error { return s.Node.Unraid(ctx, paths, sink) })
		}),
	}
	app.DryRunFlag(cmd)
	return cmd
}

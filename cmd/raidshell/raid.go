package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func raidCommand(app *cli.App) *cobra.Command {
	var code string
	cmd := &cobra.Command{
		Use:   "raid PATH...",
		Short: "Replace replicas with parity now, whatever the files' age",
		Long: `Raid converts the files at or under each PATH, and returns when the NameNode lists
only their final layout. It prints a line for each file. A skip is not a failure.`,
		Args: cobra.MinimumNArgs(1),
	}
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		if cmd.Flags().Changed("code") {
			if _, err := s.Config.Code(code); err != nil {
				return nil, cli.Usagef("--code: %w", err)
			}
		}
		paths, err := s.ConnectFor(ctx, args)
		if err != nil {
			return nil, err
		}
		return convert(s, func(sink raidnode.Sink) error { return s.Node.Raid(ctx, paths, code, sink) })
	})
	cmd.Flags().StringVar(&code, "code", "", "the `id` of a built-in code or of one in the config (default: the file's policy's, or rs)")
	app.DryRunFlag(cmd)
	return cmd
}

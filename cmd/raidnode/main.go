// Raidnode applies a config's policies to an HDFS cluster: it repairs, raids, places and purges.
package main

import (
	"context"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
)

func main() { cli.Main(program) }

func program(app *cli.App) *cobra.Command {
	var once bool
	root := &cobra.Command{
		Use:   "raidnode --config FILE [--once]",
		Short: "Apply a config's policies to an HDFS cluster",
		Long: `Raidnode rebuilds lost blocks, mends the spread of raided files, raids the files that
the policies cover, and purges parity that nothing needs. The log goes to stderr.

It runs until SIGTERM or SIGINT, and then exits 0. Meanwhile it also scrubs, and it
reloads the config when the file changes or on SIGHUP. With --once it makes one
pass, and prints a summary on stdout.

Exit codes: 0 all is well, even if files were skipped; 1 something failed;
2 bad usage or config; 3 repairable damage remains; 4 some data is lost.`,
		Args:   cobra.NoArgs,
		PreRun: func(*cobra.Command, []string) { app.NoProgress = !once },
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, _ []string) (cli.Report, error) {
			switch {
			case app.ConfigPath() == "":
				return nil, cli.Usagef("there are no policies to apply; give --config FILE or set $HDFSRAID_CONFIG")
			case once:
				return runOnce(ctx, s)
			case s.DryRun:
				return nil, cli.Usagef("the daemon has no dry run; add --once to see what one pass would do")
			}
			return runDaemon(ctx, s, app.ConfigPath())
		}),
	}
	root.Flags().BoolVar(&once, "once", false, "make one pass and exit")
	app.DryRunFlag(root)
	return root
}

// Raidvolume serves and looks after volumes: ordinary file systems on coded, deduplicated storage.
package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
)

func main() { cli.Main(program) }

func program(app *cli.App) *cobra.Command {
	root := &cobra.Command{
		Use:   "raidvolume",
		Short: "Serve deduplicating file systems on erasure-coded storage",
		Long: `Raidvolume serves the config's volumes through FUSE or NFS. Its other commands are
handed to the server that is using the volume's cache_dir, and work with none too.

Exit codes: 0 all is well; 1 the command failed; 2 bad usage or config;
3 damage that can be repaired; 4 data that cannot.`,
		RunE: func(*cobra.Command, []string) error { return errors.New("name a command, such as mount or stats") },
	}
	root.AddCommand(
		mountCommand(app),
		serveCommand(app),
		flushCommand(app),
		statsCommand(app),
		gcCommand(app),
		checkCommand(app),
		recoverCommand(app),
		extractCommand(app),
		salvageCommand(app),
		snapshotCommand(app),
	)
	return root
}

// Raidshell is the operator's tool: it checks, converts, repairs and reads files in HDFS.
package main

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
)

func main() { cli.Main(program) }

func program(app *cli.App) *cobra.Command {
	root := &cobra.Command{
		Use:   "raidshell",
		Short: "Check, convert, repair and read erasure-coded files in HDFS",
		Long: `Raidshell checks, converts, repairs and reads erasure-coded files in HDFS. It needs
no RaidNode. With no config, it finds the cluster through $HADOOP_CONF_DIR.
It also takes the commands of HDFS-RAID, such as -fsck; -help lists them.

Exit codes: 0 all is well; 1 the command failed; 2 bad usage or config;
3 damage that can be repaired; 4 data that cannot.`,
		RunE: func(*cobra.Command, []string) error { return errors.New("name a command, such as fsck or demo") },
	}
	app.Log.Level = "off" // Each command prints what it does.
	root.AddCommand(
		fsckCommand(app),
		raidCommand(app),
		unraidCommand(app),
		repairCommand(app),
		statusCommand(app),
		pageCommand(app),
		webHDFSTokenCommand(app),
		membersCommand(app),
		catalogCommand(app),
		scrubCommand(app),
		purgeCommand(app),
		restoreCommand(app),
		pauseCommand(app),
		resumeCommand(app),
		lsCommand(app),
		putCommand(app),
		catCommand(app),
		statCommand(app),
		usageCommand(app),
		estimateCommand(app),
		whatifCommand(app),
		standInCommand(app),
		doctorCommand(app),
		salvageCommand(app),
		codesCommand(app),
		demoCommand(app),
		importCommand(app),
		legacyCommands(app),
	)
	return root
}

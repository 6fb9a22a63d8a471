package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/volume"
)

func recoverCommand(app *cli.App) *cobra.Command {
	r := request{Verb: verbRecover}
	cmd := &cobra.Command{
		Use:   "recover NAME",
		Short: "Rebuild a volume's tree from the cluster alone",
		Long: `Recover takes a volume from a server that is gone, and rebuilds its tree with all
that fsync acknowledged. Later changes that this cache can still replay are kept.

If packs cannot be read, it prints the files affected on stdout and exits 4, and
the volume is read-only. Run it again once they are back, or with --accept-loss.`,
		Args: cobra.ExactArgs(1),
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			a, err := ask(ctx, s, args[0], r)
			if err != nil {
				return nil, err
			}
			a.Recovery.Affected, a.Recovery.JournalLost = list(a.Recovery.Affected), list(a.Recovery.JournalLost)
			return recoverReport{a.Recovery, r.AcceptLoss}, nil
		}),
	}
	cmd.Flags().BoolVar(&r.AcceptLoss, "accept-loss", false, "make the volume writable even though some files cannot be read")
	return cmd
}

type recoverReport struct {
	volume.Recovery
	accepted bool
}

func (r recoverReport) Exit() cli.Exit {
	if r.accepted {
		return cli.OK
	}
	return cli.Verdict(r.PacksLost+len(r.JournalLost), 0, 0)
}

func (r recoverReport) Print(stdout, stderr io.Writer) {
	for _, path := range r.Affected {
		fmt.Fprintln(stdout, cli.Path(path))
	}
	if r.SetAside != "" {
		fmt.Fprintf(stderr, "changes that were never flushed were set aside in %s; raidvolume extract copies their files out\n", cli.Path(r.SetAside))
	}
	printJournalLosses(stderr, r.Name, r.JournalLost)
	fmt.Fprintf(stderr, "%s: %s, from commit %d and the journal; ", r.Name, cli.Count(int(r.Files), "inode"), r.Commit)
	if r.PacksLost > 0 {
		fmt.Fprintf(stderr, "%s cannot be read, which affects %s; ", cli.Count(r.PacksLost, "pack"), cli.Count(len(r.Affected), "file"))
	}
	if r.ReadOnly {
		fmt.Fprintln(stderr, "it is read-only: bring DataNodes back and run this again, or add --accept-loss")
	} else {
		fmt.Fprintln(stderr, "it is writable")
	}
}

func printJournalLosses(stderr io.Writer, name string, paths []string) {
	for _, path := range paths {
		fmt.Fprintf(stderr, "%s: %s has lost bytes to damage in the journal; write it again or delete it, and check the cache's disk\n", name, cli.Path(path))
	}
}

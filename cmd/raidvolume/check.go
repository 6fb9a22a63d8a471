package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/volume"
)

func checkCommand(app *cli.App) *cobra.Command {
	var read, repair bool
	cmd := &cobra.Command{
		Use:   "check [NAME...]",
		Short: "Prove that the cluster alone can give back every file",
		Long: `Check rebuilds the tree from the cluster, recounts its references and examines each
pack. It prints the files that cannot be read whole on stdout, as NAME:/PATH, and a
summary on stderr. The default is every volume.

It exits 4 if data is lost, else 3 if there is damage that --repair can mend.`,
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			r := request{Verb: verbCheck}
			if repair {
				r.Depth = volume.Repair
			} else if read {
				r.Depth = volume.Read
			}
			report := checkReport{Volumes: []volume.Checked{}}
			err := askEach(ctx, s, args, r, func(a answer) {
				a.Checked.Affected, a.Checked.Problems = list(a.Checked.Affected), list(a.Checked.Problems)
				a.Checked.JournalLost = list(a.Checked.JournalLost)
				report.Volumes = append(report.Volumes, a.Checked)
			})
			return report, err
		}),
	}
	cmd.Flags().BoolVar(&read, "read", false, "also read and check every chunk and codeword")
	cmd.Flags().BoolVar(&repair, "repair", false, "read, and mend the packs that are degraded")
	return cmd
}

// list keeps null out of the JSON: an empty list comes from a server as nil.
func list(items []string) []string { return append([]string{}, items...) }

type checkReport struct {
	Volumes []volume.Checked `json:"volumes"`
}

func verdict(c volume.Checked) cli.Exit {
	return cli.Verdict(c.PacksLost+c.ChunksBad+len(c.JournalLost), len(c.Problems), c.PacksDegraded)
}

func (r checkReport) Exit() cli.Exit {
	var all volume.Checked
	for _, c := range r.Volumes {
		all.PacksLost += c.PacksLost + c.ChunksBad + len(c.JournalLost)
		all.PacksDegraded += c.PacksDegraded
		all.Problems = append(all.Problems, c.Problems...)
	}
	return verdict(all)
}

func (r checkReport) Print(stdout, stderr io.Writer) {
	advice := map[cli.Exit]string{
		cli.OK: "healthy", cli.Failed: "the metadata has faults",
		cli.Damaged: "run raidvolume check --repair; packs that are not coded wait for the NameNode to replace their replicas",
		cli.Lost:    "bring DataNodes back, or write the files again from a backup",
	}
	for _, c := range r.Volumes {
		for _, path := range c.Affected {
			fmt.Fprintf(stdout, "%s:%s\n", c.Name, cli.Path(path))
		}
		printJournalLosses(stderr, c.Name, c.JournalLost)
		next := advice[verdict(c)]
		if len(c.JournalLost) > 0 && c.PacksLost+c.ChunksBad == 0 {
			next = "write the files again from a backup"
		}
		for _, problem := range c.Problems {
			fmt.Fprintf(stderr, "%s: %s\n", c.Name, cli.Escape(problem))
		}
		fmt.Fprintf(stderr, "%s: %s; %s, %d mended, %d degraded, %d lost; %s read, %d bad: %s\n", c.Name, cli.Count(int(c.Files), "inode"),
			cli.Count(c.Packs, "pack"), c.PacksMended, c.PacksDegraded, c.PacksLost, cli.Count(int(c.ChunksRead), "chunk"), c.ChunksBad, next)
	}
}

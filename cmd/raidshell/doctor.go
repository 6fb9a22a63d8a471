package main

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func doctorCommand(app *cli.App) *cobra.Command {
	return &cobra.Command{
		Use:   "doctor",
		Short: "Check privileges, cluster size, the parity root and Hadoop's settings",
		Long: `Doctor checks that the cluster and the config suit each other, and gives a remedy for
each warning and problem. It changes nothing. It learns Hadoop's settings from the
NameNode and from cluster.hadoop_conf_dir; the rest are "not known".

It exits 1 if there is a problem, and 0 if there are only warnings.`,
		Args: cobra.NoArgs,
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, _ []string) (cli.Report, error) {
			if err := s.Connect(ctx); errors.Is(err, hdfs.ErrNoCluster) || err != nil && ctx.Err() != nil {
				return nil, err
			} else if err != nil {
				return newDoctorReport(raidnode.Finding{
					Check: "NameNode", Grade: raidnode.GradeProblem, Detail: err.Error(),
					Remedy: "start it, or correct the config's cluster section; nothing else can be checked until then",
				}), nil
			}
			findings, err := s.Node.Doctor(ctx)
			if err != nil {
				return nil, err
			}
			reached := raidnode.Finding{Check: "NameNode", Grade: raidnode.GradeOK, Detail: "it answers"}
			return newDoctorReport(append([]raidnode.Finding{reached}, findings...)...), nil
		}),
	}
}

type doctorReport struct {
	Checks   []raidnode.Finding `json:"checks"`
	Problems int                `json:"problems"`
	Warnings int                `json:"warnings"`
	NotKnown int                `json:"not_known"`
}

func newDoctorReport(findings ...raidnode.Finding) doctorReport {
	counts := map[raidnode.Grade]int{}
	for _, f := range findings {
		counts[f.Grade]++
	}
	return doctorReport{findings, counts[raidnode.GradeProblem], counts[raidnode.GradeWarning], counts[raidnode.GradeUnknown]}
}

func (r doctorReport) Exit() cli.Exit { return cli.Verdict(0, r.Problems, 0) }

func (r doctorReport) Print(stdout, _ io.Writer) {
	for _, f := range r.Checks {
		fmt.Fprintf(stdout, "%-9s  %s: %s\n", f.Grade, cli.Escape(f.Check), cli.Escape(f.Detail))
		if f.Remedy != "" {
			fmt.Fprintf(stdout, "%-9s  -> %s\n", "", cli.Escape(f.Remedy))
		}
	}
	fmt.Fprintf(stdout, "%s, %s, %d not known\n", cli.Count(r.Problems, "problem"), cli.Count(r.Warnings, "warning"), r.NotKnown)
}

package main

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func estimateCommand(app *cli.App) *cobra.Command {
	return &cobra.Command{
		Use:   "estimate [PATH...]",
		Short: "Show what each code would save, and what it would skip",
		Long: `Estimate shows, from the files' real blocks, what raiding them with each code would
save, and what the policies as configured would. It reads no data and changes
nothing. The default PATH is /.

Files that are only too young are counted apart: a policy converts them once they
are cold, and raid does so at once.`,
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			paths, err := s.ConnectFor(ctx, args)
			if err != nil {
				return nil, err
			}
			estimate, err := s.Node.Estimate(ctx, paths)
			if err != nil {
				return nil, err
			}
			return estimateReport{estimate, len(s.Config.Policies) > 0}, nil
		}),
	}
}

type estimateReport struct {
	*raidnode.Estimate
	hasPolicies bool
}

func (r estimateReport) Exit() cli.Exit { return cli.Verdict(0, len(r.Failures), 0) }

func (r estimateReport) Print(stdout, stderr io.Writer) {
	cli.PrintFailures(stderr, r.Failures)
	fmt.Fprintf(stdout, "%s, %s, stored as %s\n", cli.Count(r.Files, "file"), cli.Bytes(r.Bytes), cli.Bytes(r.StoredBytes))
	if r.Raided.Files > 0 {
		fmt.Fprintf(stdout, "raided already, and left out below: %s, saving %s\n", cli.Count(r.Raided.Files, "file"), describeSaving(r.Raided))
	}
	forecasts := slices.Clone(r.Codes)
	if r.hasPolicies {
		forecasts = append(forecasts, r.Policies)
	}
	table := tabwriter.NewWriter(stdout, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nCODE\tFITS\tFILES\tDATA\tBEFORE\tAFTER\tSAVING\tTOO YOUNG\tSAVING LATER")
	for _, f := range forecasts {
		fits := "no"
		if f.Fits {
			fits = "yes"
		}
		fmt.Fprintf(table, "%s\t%s\t%d\t%s\t%s\t%s\t%s\t%d\t%s\n", forecastName(f), fits, f.Now.Files, cli.Bytes(f.Now.Bytes),
			cli.Bytes(f.Now.BytesBefore), cli.Bytes(f.Now.BytesAfter), describeSaving(f.Now), f.Later.Files, describeSaving(f.Later))
	}
	_ = table.Flush() // Run looks at stdout's error.
	for _, f := range forecasts {
		if !f.Fits {
			fmt.Fprintf(stdout, "\n%s does not fit: %s\n", forecastName(f), cli.Escape(f.Misfit))
		}
		if f.Weaker != "" {
			fmt.Fprintf(stdout, "\n%s needs accept_weaker: %s\n", forecastName(f), f.Weaker)
		}
		if c := f.TooSmall; c.Files > 0 {
			fmt.Fprintf(stdout, "  if it did, %s would save %s\n", cli.Count(c.Files, "more file"), describeSaving(c))
		}
	}
	printForecastSkips(stdout, forecasts)
}

func forecastName(f *raidnode.Forecast) string { return cmp.Or(f.Code, "(policies)") }

func describeSaving(c raidnode.Conversion) string {
	if c.BytesBefore == 0 {
		return "-"
	}
	sign, saved := "", c.BytesSaved
	if saved < 0 {
		sign, saved = "-", -saved
	}
	return fmt.Sprintf("%s%s (%.0f%%)", sign, cli.Bytes(saved), 100*float64(c.BytesSaved)/float64(c.BytesBefore))
}

// printForecastSkips gives one line to what several codes would skip alike.
func printForecastSkips(w io.Writer, forecasts []*raidnode.Forecast) {
	var order []raidnode.Skips
	names := map[raidnode.Skips][]string{}
	for _, f := range forecasts {
		for _, s := range f.Skipped {
			if names[s] == nil {
				order = append(order, s)
			}
			names[s] = append(names[s], forecastName(f))
		}
	}
	if len(order) > 0 {
		fmt.Fprintln(w)
	}
	for _, s := range order {
		by := strings.Join(names[s], ", ")
		if len(names[s]) == len(forecasts) {
			by = "all"
		}
		fmt.Fprintf(w, "skipped by %s: %s, %s, such as %s: %s\n",
			by, cli.Count(s.Files, "file"), cli.Bytes(s.Bytes), cli.Path(s.Example), cli.Escape(s.Reason))
	}
}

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
	cmd := &cobra.Command{
		Use:   "estimate [PATH...]",
		Short: "Show what raiding would save and how long it would take, and suggest a policy",
		Long: `Estimate shows, from the files' real blocks, how much of all that the paths take would
be saved by each code, by the policies as configured, and by HDFS's own erasure coding.
It says what each reason to skip files costs, and how long converting would take, and
ends with a policy to paste. It reads no data and changes nothing. The default PATH is /.

Codes that are weaker than 3 replicas, that do not fit the cluster, or that auto
picks by itself are left out, unless --code or the config names them.`,
	}
	named := cmd.Flags().StringSlice("code", nil, "also show the code with this `id`, and what it would skip")
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		for i, id := range *named {
			if _, err := s.Config.Code(id); err != nil {
				return nil, cli.Usagef("--code: %w", err)
			}
			(*named)[i] = strings.ToLower(id)
		}
		paths, err := s.ConnectFor(ctx, args)
		if err != nil {
			return nil, err
		}
		estimate, err := s.Node.Estimate(ctx, paths, *named...)
		if err != nil {
			return nil, err
		}
		return estimateReport{estimate, len(s.Config.Policies) > 0, *named}, nil
	})
	return cmd
}

type estimateReport struct {
	*raidnode.Estimate
	hasPolicies bool
	named       []string
}

func (r estimateReport) Exit() cli.Exit { return cli.Verdict(0, len(r.Failures), 0) }

func (r estimateReport) Print(stdout, stderr io.Writer) {
	cli.PrintFailures(stderr, r.Failures)
	fmt.Fprintf(stdout, "%s, %s, stored as %s\n", cli.Count(r.Files, "file"), cli.Bytes(r.Bytes), cli.Bytes(r.StoredBytes))
	if c := r.Raided; c.Files > 0 {
		fmt.Fprintf(stdout, "raided already, and left as they are below: %s, %s, stored as %s\n", cli.Count(c.Files, "file"), cli.Bytes(c.Bytes), cli.Bytes(c.BytesAfter))
	}
	forecasts := slices.Clone(r.Codes)
	if r.hasPolicies {
		forecasts = append(forecasts, r.Policies)
	}
	r.printTable(stdout, forecasts)
	r.printCaveats(stdout, forecasts)
	best := r.Codes[0]
	if s := r.Suggestion; s != nil {
		best = r.Forecast(s.Code, s.Bundle)
	}
	for _, f := range forecasts {
		if f == best || f == r.Policies || slices.Contains(r.named, f.Code) {
			r.printSkips(stdout, f)
		}
	}
	if r.Suggestion == nil {
		fmt.Fprintln(stdout, "\nNo policy would save anything more here.")
		return
	}
	r.printPlan(stdout, best)
	printSuggestion(stdout, r.Suggestion)
}

func (r estimateReport) printTable(w io.Writer, forecasts []*raidnode.Forecast) {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nCODE\tFITS\tCONVERTS\tDATA\tALL STORED AS\tSAVING OF ALL\tTAKES")
	row := func(name, fits string, files int, data int64, t raidnode.Total, takes string) {
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\t%s\n", name, fits, cli.Count(files, "file"), cli.Bytes(data), cli.Bytes(t.BytesAfter), r.share(t.BytesSaved), takes)
	}
	for _, f := range forecasts {
		fits := "no"
		if f.Fits {
			fits = "yes"
		}
		row(forecastName(f), fits, f.Now.Files+f.Later.Files, f.Now.Bytes+f.Later.Bytes, f.Total, roughly(f.Work.Seconds))
	}
	if n := r.Native; n != nil {
		row("native "+n.Policy, "yes", n.Copied.Files, n.Copied.Bytes, n.Total, "a copy of each")
	}
	_ = table.Flush() // Run looks at stdout's error.
}

func (r estimateReport) printCaveats(w io.Writer, forecasts []*raidnode.Forecast) {
	if len(r.LeftOut) > 0 {
		fmt.Fprintf(w, "left out, unless --code names them: %s\n", strings.Join(r.LeftOut, ", "))
	}
	for _, f := range forecasts {
		if !f.Fits {
			fmt.Fprintf(w, "\n%s does not fit: %s\n", forecastName(f), cli.Escape(f.Misfit))
		}
		if c := f.TooSmall; c.Files > 0 {
			fmt.Fprintf(w, "  if it did, %s would save %s\n", cli.Count(c.Files, "more file"), r.share(c.BytesSaved))
		}
		if f.Weaker != "" {
			fmt.Fprintf(w, "\n%s needs accept_weaker: %s\n", forecastName(f), f.Weaker)
		}
	}
	if n := r.Native; n != nil && n.Weaker != "" {
		fmt.Fprintf(w, "\nnative %s is weaker than 3 replicas: %s\n", n.Policy, n.Weaker)
	}
}

func (r estimateReport) printSkips(w io.Writer, f *raidnode.Forecast) {
	if len(f.Skipped) > 0 {
		fmt.Fprintf(w, "\nSkipped by %s:\n", forecastName(f))
	}
	for _, s := range f.Skipped {
		fmt.Fprintf(w, "  costs %s: %s, %s, such as %s: %s\n",
			r.share(s.Forgone), cli.Count(s.Files, "file"), cli.Bytes(s.Bytes), cli.Path(s.Example), cli.Escape(s.Reason))
	}
}

func (r estimateReport) printPlan(w io.Writer, f *raidnode.Forecast) {
	fmt.Fprintf(w, "\nWith %s, the saving is %s.\n", forecastName(f), r.share(f.Total.BytesSaved))
	if c := f.Later; c.Files > 0 {
		fmt.Fprintf(w, "  %s is in %s that must first grow cold.\n", r.share(c.BytesSaved), cli.Count(c.Files, "file"))
	}
	if c := f.Pending; c.Files > 0 {
		fmt.Fprintf(w, "  %s, in %s, is pending until today's snapshots are deleted. Meanwhile the parity adds to what is stored.\n",
			r.share(c.BytesSaved), cli.Count(c.Files, "file"))
	}
	work := f.Work
	fmt.Fprintf(w, "Converting takes about %s, limited by %s.\n", roughly(work.Seconds), work.Limit)
	fmt.Fprintf(w, "  It reads %s, writes %s, moves %s and makes %d NameNode calls, within the config's limits.\n",
		cli.Bytes(work.BytesRead), cli.Bytes(work.BytesWritten), cli.Bytes(work.BytesMoved), work.Calls)
	fmt.Fprintf(w, "  This assumes %s.\n", work.Assumes)
}

func printSuggestion(w io.Writer, s *raidnode.Suggestion) {
	if len(s.Commands) > 0 {
		fmt.Fprintf(w, "\nBundles need a snapshottable directory above them. Run this first:\n\n%s\n", strings.Join(s.Commands, "\n"))
	}
	if len(s.Overlaps) > 0 {
		fmt.Fprintf(w, "\nA file follows the first policy that covers it, so put this before %s, or copy its keys there:\n", cli.Escape(strings.Join(s.Overlaps, ", ")))
	} else {
		fmt.Fprintln(w, "\nAdd this to the config:")
	}
	fmt.Fprintf(w, "\n%s", s.Policy)
}

func forecastName(f *raidnode.Forecast) string {
	if f.Code != "" && f.Bundle {
		return f.Code + " + bundle"
	}
	return cmp.Or(f.Code, "(policies)")
}

// share gives every saving and cost as a part of all that the paths take, so that they add up.
func (r estimateReport) share(bytes int64) string {
	size := cli.Bytes(bytes)
	if bytes < 0 {
		size = "-" + cli.Bytes(-bytes)
	}
	return fmt.Sprintf("%s (%.1f%%)", size, 100*float64(bytes)/float64(max(r.StoredBytes, 1)))
}

// roughly gives no more figures than a model is good for.
func roughly(seconds int64) string {
	const minute, hour, day = 60, 3600, 86400
	switch {
	case seconds == 0:
		return "-"
	case seconds < 2*hour:
		return cli.Count(int(seconds+minute-1)/minute, "minute")
	case seconds < 3*day:
		return cli.Count(int(seconds+hour/2)/hour, "hour")
	}
	return cli.Count(int((seconds+day/2)/day), "day")
}

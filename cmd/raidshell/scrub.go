package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func scrubCommand(app *cli.App) *cobra.Command {
	w := &worker{app: app}
	task := api.Task{Kind: api.Scrub}
	var bandwidth string
	var rebuild bool
	cmd := &cobra.Command{
		Use:   "scrub [PATH...]",
		Short: "Read every replica of raided files, and name the bad ones",
		Long: `Scrub checks every replica of the raided files at or under each PATH, and of their
parity, against the hashes taken when they were encoded, and every codeword of the
volumes' LT packs. It tells the NameNode of the bad ones, so that they get rebuilt.
The default PATH is /.

It exits 4 if data is lost, else 1 if a file could not be checked, else 3 if it
found a bad replica or other damage that it did not repair.`,
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (_ cli.Report, err error) {
			task.Bandwidth, err = config.ParseSize(bandwidth)
			if err != nil {
				return nil, cli.Usagef("--bandwidth: %w", err)
			}
			paths, err := s.ConnectFor(ctx, args)
			if err != nil {
				return nil, err
			}
			rebuild = rebuild && !s.DryRun
			task.Paths, task.RepairPacks = paths, rebuild
			result, err := w.run(ctx, s, task, func(raidnode.Outcome) {})
			if err != nil {
				return nil, err
			}
			r := &scrubReport{Scrubbed: result.Scrub, Quick: task.Quick, DryRun: s.DryRun}
			slices.SortFunc(r.BadReplicas, func(a, b survey.BadReplica) int { return strings.Compare(a.String(), b.String()) })
			if !rebuild || len(r.BadReplicas)+len(r.Damaged())+len(r.PackRepairs) == 0 {
				return r, nil
			}
			r.Repair, err = repairFiles(ctx, s, w, paths)
			if err == nil {
				r.addRepairs()
			}
			return r, err
		}),
	}
	cmd.Flags().BoolVar(&task.Quick, "quick", false, "compare the DataNodes' checksums and move almost no data; this misses rot")
	cmd.Flags().StringVar(&bandwidth, "bandwidth", "0", "the most `bytes` to read in a second, as in 100MiB; 0 is no cap")
	cmd.Flags().BoolVar(&rebuild, "repair", false, "rebuild what is bad or lost at once")
	w.flags(cmd)
	return cmd
}

type scrubReport struct {
	*blockfixer.Scrubbed
	Quick  bool          `json:"quick"`
	DryRun bool          `json:"dry_run"`
	Repair *repairReport `json:"repair,omitempty"`
}

func isPack(h blockfixer.FileHealth) bool { return h.Code == config.StorageLT }

// addRepairs moves what the scrub did and found for LT packs into the repair, which did not read
// them and so knows less. It leaves as the scrub's own failures only what could not be checked.
func (r *scrubReport) addRepairs() {
	repair := r.Repair
	repair.PackRepairs = append(repair.PackRepairs, r.PackRepairs...)
	r.PackRepairs = nil
	damagedPacks := map[string]bool{}
	for _, h := range r.Damaged() {
		damagedPacks[h.Path] = isPack(h)
	}
	merge := func(scrubbed, repaired []blockfixer.FileHealth) []blockfixer.FileHealth {
		files := slices.DeleteFunc(repaired, func(h blockfixer.FileHealth) bool { return damagedPacks[h.Path] })
		files = append(files, slices.DeleteFunc(scrubbed, func(h blockfixer.FileHealth) bool { return !isPack(h) })...)
		slices.SortStableFunc(files, func(a, b blockfixer.FileHealth) int { return strings.Compare(a.Path, b.Path) })
		return files
	}
	repair.Degraded, repair.Unrecoverable = merge(r.Degraded, repair.Degraded), merge(r.Unrecoverable, repair.Unrecoverable)
	r.Degraded, r.Unrecoverable = repair.Degraded, repair.Unrecoverable
	unmended := func(f blockfixer.Failure) bool { return damagedPacks[f.Path] }
	repair.Failures = slices.DeleteFunc(repair.Failures, unmended)
	for _, f := range r.Failures {
		if unmended(f) {
			repair.Failures = append(repair.Failures, f)
		}
	}
	r.Failures = slices.DeleteFunc(r.Failures, unmended)
}

func (r *scrubReport) Exit() cli.Exit {
	failures, left := len(r.Failures), len(r.Degraded)
	if r.Repair == nil {
		left += len(r.BadReplicas)
	} else if r.Repair.Exit() == cli.Failed {
		failures++
	}
	return cli.Verdict(len(r.Unrecoverable), failures, left)
}

func (r *scrubReport) Print(stdout, stderr io.Writer) {
	for _, bad := range r.BadReplicas {
		fmt.Fprintf(stdout, "bad replica: %s\n", cli.Escape(bad.String()))
	}
	cli.PrintFailures(stdout, r.Failures)
	if r.Repair != nil {
		r.Repair.Print(stdout, stderr)
	} else {
		printSome(stdout, "degraded", r.Degraded, cli.DescribeDamage)
		for _, h := range r.Unrecoverable {
			fmt.Fprintf(stdout, "unrecoverable: %s\n", cli.DescribeDamage(h))
		}
	}
	how := "reading " + cli.Bytes(r.BytesRead)
	if r.Quick {
		how = "by checksum only"
	}
	next := ""
	switch {
	case r.DryRun:
		next = " (dry run: the NameNode was not told)"
	case r.Repair != nil:
	case slices.ContainsFunc(r.Degraded, isPack):
		next = "; run raidshell scrub --repair, or leave it to the RaidNode"
	case len(r.BadReplicas)+len(r.Degraded) > 0:
		next = "; run raidshell repair, or leave it to the RaidNode"
	}
	what := cli.Count(r.RaidedFiles, "raided file")
	if r.Packs > 0 && !r.Quick {
		what += " and " + cli.Count(r.Packs, "LT pack")
	}
	fmt.Fprintf(stdout, "checked %s of %s, %s: %d bad%s\n",
		cli.Count(r.Replicas, "replica"), what, how, len(r.BadReplicas), next)
}

package main

import (
	"context"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/config/textfile"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// This file has HDFS-RAID's commands about policies and parity.

const maxListBytes = 16 << 20

func showConfig(app *cli.App) *cobra.Command {
	return &cobra.Command{
		Use: "showConfig", Short: "Print the policies", Args: cobra.NoArgs,
		RunE: app.OnCluster(func(_ context.Context, s *cli.Session, _ []string) (cli.Report, error) {
			r := newLegacyReport()
			for _, p := range s.Config.Policies {
				r.addf("Policy Name:\t%s --------------------", cli.Escape(p.Name))
				for _, path := range p.Paths {
					r.addf("Source Path:\t%s", cli.Escape(path))
				}
				r.addf("Codec:\t%s", p.CodeID)
				r.addf("targetReplication:\t%d", p.Replication)
				r.addf("metaReplication:\t%d", p.ParityReplication)
				r.addf("modTimePeriod:\t%d", p.MinAge.Milliseconds())
				r.addf("simulate:\t%t", p.Trial)
			}
			return r, nil
		}),
	}
}

func raidFile(app *cli.App, settings *[]string) *cobra.Command {
	cmd := &cobra.Command{Use: "raidFile PATH PARITY_ROOT CODEC", Short: "Write a file's parity", Args: cobra.ExactArgs(3)}
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		policy, err := raidFilePolicy(s, args[2], *settings)
		if err != nil {
			return nil, err
		}
		if root, _ := cli.CleanPath(args[1]); root != s.Config.ParityRoot {
			fmt.Fprintf(s.Notes, "the parity goes under parity_root, %s, whatever the code\n", cli.Path(s.Config.ParityRoot))
		}
		s.Config.Policies = []config.Policy{policy}
		paths, err := s.ConnectFor(ctx, args[:1])
		if err != nil {
			return nil, err
		}
		// A leader would go by its own policies.
		return convert(ctx, s, &worker{app: app, local: true}, api.Task{Kind: api.Raid, Paths: paths})
	})
	app.DryRunFlag(cmd)
	return cmd
}

// raidFilePolicy keeps the replicas unless told otherwise, as HDFS-RAID did.
func raidFilePolicy(s *cli.Session, codec string, settings []string) (p config.Policy, _ error) {
	id, err := legacyCode(s, codec)
	if err == nil {
		p, err = s.Config.WithCode(s.Config.DefaultPolicy(), id)
	}
	var target, meta int
	if err == nil {
		target, err = number(settings, "raidshell.raidfile.targetrepl")
	}
	if err == nil {
		meta, err = number(settings, "raidshell.raidfile.metarepl")
	}
	p.Paths, p.Trial = []string{"/"}, target == 0
	if target > 0 {
		p.Replication = target
	} else if err == nil {
		fmt.Fprintln(s.Notes, "the file keeps its replicas; add -D raidshell.raidfile.targetrepl=N, or use raidshell raid")
	}
	if meta > 0 {
		p.ParityReplication = meta
	}
	return p, err
}

func purgeParity(app *cli.App) *cobra.Command {
	cmd := purgeCommand(app)
	purge := cmd.RunE
	cmd.Use, cmd.Args = "purgeParity PATH CODEC", cobra.ExactArgs(2)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		fmt.Fprintln(app.Stderr, "parity is not stored by path or by code, so this purges all that nothing needs")
		return purge(cmd, nil)
	}
	return cmd
}

func estimateSaving(app *cli.App) *cobra.Command {
	cmd := &cobra.Command{Use: "estimateSaving CODEC:LIST[,...]", Short: "Sum the bytes that raiding the listed files would save", Args: cobra.ExactArgs(1)}
	cmd.Flags().Uint("threads", 10, "accepted, and not needed")
	debug := cmd.Flags().Bool("debug", false, "add a line for each path: codec, length, bytes before, after and saved")
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		r, total := newLegacyReport(), int64(0)
		for pair := range strings.SplitSeq(args[0], ",") {
			id, paths, err := readCodecList(ctx, s, pair)
			if err != nil {
				return nil, err
			}
			together := max(len(paths), 1)
			if *debug {
				together = 1
			}
			for batch := range slices.Chunk(paths, together) {
				estimate, err := s.Node.Estimate(ctx, batch, id)
				if err != nil {
					return nil, err
				}
				cli.PrintFailures(s.Notes, estimate.Failures)
				r.exit = max(r.exit, cli.Verdict(0, len(estimate.Failures), 0))
				f := estimate.Forecast(id, false)
				if !f.Fits {
					fmt.Fprintf(s.Notes, "%s does not fit: %s\n", id, cli.Escape(f.Misfit))
				}
				saved := f.Now.BytesSaved + f.Later.BytesSaved
				total += saved
				if *debug {
					r.addf("%s\t%s\t%d\t%d\t%d\t%d", cli.Path(batch[0]), id, estimate.Bytes, estimate.StoredBytes, estimate.StoredBytes-saved, saved)
				}
			}
		}
		r.addf("Total saving bytes: %d", total)
		return r, nil
	})
	return cmd
}

// readCodecList reads the file in HDFS that a CODEC:LIST names. It has a path on each line.
func readCodecList(ctx context.Context, s *cli.Session, pair string) (id string, paths []string, err error) {
	codec, list, ok := strings.Cut(pair, ":")
	if !ok {
		return "", nil, cli.Usagef("%q is not CODEC:LIST, as in rs:/lists/cold", pair)
	}
	id, err = legacyCode(s, codec)
	if err == nil {
		paths, err = s.ConnectFor(ctx, []string{list})
	}
	if err != nil {
		return "", nil, err
	}
	file, err := reader.Open(ctx, survey.New(s.Cluster, s.Config.ParityRoot, s.Log), paths[0], reader.Options{})
	if err != nil {
		return "", nil, err
	}
	defer file.Close()
	if file.Info().Length > maxListBytes {
		return "", nil, cli.Usagef("%s is over %s; split it, or list directories", paths[0], cli.Bytes(maxListBytes))
	}
	text, err := io.ReadAll(file)
	if err != nil {
		return "", nil, err
	}
	paths = nil
	for _, line := range strings.FieldsFunc(textfile.Decode(text), func(r rune) bool { return r == '\n' || r == '\r' }) {
		line = strings.TrimSpace(line)
		if line != "" {
			paths = append(paths, line)
		}
	}
	paths, err = s.ConnectFor(ctx, paths)
	return id, paths, err
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// This file has HDFS-RAID's commands that look for damage.

// damage is the files that have lost a block.
type damage struct {
	unrecoverable, recoverable []blockfixer.FileHealth
	exit                       cli.Exit
}

func findDamage(ctx context.Context, s *cli.Session, path string, wanted func(string) bool) (damage, error) {
	report, err := s.Node.Fixer().Check(ctx, path)
	if err != nil {
		return damage{}, err
	}
	cli.PrintFailures(s.Notes, report.Failures)
	passOver := func(h blockfixer.FileHealth) bool { return !h.Lost() || isPack(h) || !wanted(h.Path) }
	d := damage{unrecoverable: slices.DeleteFunc(report.Unrecoverable, passOver), recoverable: slices.DeleteFunc(report.Degraded, passOver)}
	d.exit = cli.Verdict(len(d.unrecoverable), len(report.Failures), len(d.recoverable))
	return d, nil
}

func disposable(path string) bool {
	return parity.Root("/tmp").Holds(path) || strings.Contains(path+"/", "/.Trash/")
}

func legacyFsck(app *cli.App) *cobra.Command {
	cmd := &cobra.Command{Use: "fsck [PATH]", Short: "List the files that cannot be recovered", Args: cobra.MaximumNArgs(1)}
	cmd.Flags().Uint("threads", 16, "accepted, and not needed")
	count := cmd.Flags().Bool("count", false, "print how many are unrecoverable, and how many have lost a block")
	stripes := cmd.Flags().Bool("retnumstrpsmissingblks", false, "add the stripes of each code, by their lost blocks")
	listRecoverable := cmd.Flags().Bool("listrecoverablefiles", false, "list the damaged files that can be recovered instead")
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		paths, err := s.ConnectFor(ctx, append(args, "/")[:1])
		if err != nil {
			return nil, err
		}
		d, err := findDamage(ctx, s, paths[0], func(path string) bool {
			if disposable(path) && !disposable(paths[0]) {
				fmt.Fprintf(s.Notes, "damaged, but in the trash or /tmp: %s\n", cli.Path(path))
				return false
			}
			return true
		})
		if err != nil {
			return nil, err
		}
		r, listed := newLegacyReport(), d.unrecoverable
		r.exit = d.exit
		if *count {
			r.addf("%d", len(d.unrecoverable))
			r.addf("%d", len(d.unrecoverable)+len(d.recoverable))
			listed = nil
		} else if *listRecoverable {
			listed = d.recoverable
		}
		for _, h := range listed {
			r.addf("%s", cli.Path(h.Path))
		}
		if *stripes {
			err = addStripeCounts(ctx, s, r, slices.Concat(d.unrecoverable, d.recoverable))
		}
		return r, err
	})
	return cmd
}

func addStripeCounts(ctx context.Context, s *cli.Session, r *legacyReport, files []blockfixer.FileHealth) error {
	type kind struct {
		code string
		lost int
	}
	stripes, unraided := map[kind]int{}, 0
	for _, h := range files {
		d, err := s.Node.Describe(ctx, h.Path)
		if survey.Vanished(err) {
			continue
		} else if err != nil {
			return err
		}
		if len(d.Stripes) == 0 {
			unraided += d.LostBlocks
		}
		for _, stripe := range d.Stripes {
			lost := 0
			for _, m := range stripe.Members {
				if m.State == "lost" || m.State == "corrupt" {
					lost++
				}
			}
			stripes[kind{d.Code, lost}]++
		}
	}
	r.addf("%d", unraided)
	for _, id := range s.Config.CodeIDs() {
		code, err := s.Config.Code(id)
		if err != nil {
			return err
		}
		r.addf("%s", id)
		for lost := range code.Shape().Members() {
			r.addf("%d", stripes[kind{id, lost + 1}])
		}
	}
	return nil
}

// eachPath keeps the order of the arguments, as the output does.
func eachPath(app *cli.App, visit func(context.Context, *cli.Session, string, *legacyReport) error) func(*cobra.Command, []string) error {
	return app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		_, err := s.ConnectFor(ctx, args)
		r := newLegacyReport()
		for i := 0; i < len(args) && err == nil; i++ {
			path, _ := cli.CleanPath(args[i]) // ConnectFor has checked it.
			err = visit(ctx, s, path, r)
		}
		return r, err
	})
}

func checkFile(app *cli.App) *cobra.Command {
	return &cobra.Command{
		Use: "checkFile PATH...", Short: "Give a verdict on each damaged file", Args: cobra.MinimumNArgs(1),
		RunE: eachPath(app, func(ctx context.Context, s *cli.Session, path string, r *legacyReport) error {
			found, err := findDamage(ctx, s, path, func(string) bool { return true })
			if err != nil {
				return err
			}
			files := slices.Concat(found.unrecoverable, found.recoverable)
			for _, h := range files {
				d, err := s.Node.Describe(ctx, h.Path)
				if err != nil {
					return err
				}
				verdict := "Has missing blocks but can be read using parity file " + d.Parity
				switch {
				case d.Parity == "" && d.Replication >= config.UsualReplication:
					verdict = "At default replication, not raided"
				case d.Parity == "":
					verdict = "Below default replication but no parity file found"
				case d.Unrecoverable:
					verdict = "Missing too many blocks to be recovered using parity file " + d.Parity
				}
				r.addf("Result of checking %s : %s", cli.Path(h.Path), verdict)
			}
			r.addf("Found %d files with missing blocks", len(files))
			r.exit = max(r.exit, found.exit)
			return nil
		}),
	}
}

func checkParity(app *cli.App) *cobra.Command {
	return &cobra.Command{
		Use: "checkParity PATH...", Short: "Name each file's parity", Args: cobra.MinimumNArgs(1),
		RunE: eachPath(app, func(ctx context.Context, s *cli.Session, path string, r *legacyReport) error {
			file, err := s.Cluster.Stat(ctx, path)
			if errors.Is(err, fs.ErrNotExist) {
				r.addf("Path: %s does not exist!", cli.Path(path))
				r.exit = cli.Failed
				return nil
			} else if err != nil {
				return err
			}
			p, err := survey.New(s.Cluster, s.Config.ParityRoot, s.Log).Protection(ctx, file)
			if err == nil && !p.HasMarked() {
				r.addf("No parity file found")
			} else if err == nil {
				r.addf("%s parity: %s", p.Current.CodeID, cli.Path(p.Current.Parity.Path))
			}
			return err
		}),
	}
}

func findMissingParity(app *cli.App, settings *[]string) *cobra.Command {
	cmd := &cobra.Command{Use: "findMissingParityFiles [-r] PATH", Short: "List the files that have few replicas and no parity", Args: cobra.ExactArgs(1)}
	raise := cmd.Flags().BoolP("restore", "r", false, "give them their replicas")
	cmd.RunE = eachPath(app, func(ctx context.Context, s *cli.Session, root string, r *legacyReport) error {
		limit, err := number(*settings, "raid.missingparity.replicationlimit")
		if err != nil {
			return err
		} else if limit == 0 {
			limit = config.UsualReplication
		}
		surveyor := survey.New(s.Cluster, s.Config.ParityRoot, s.Log)
		var failures []error
		for file, err := range surveyor.Walk(ctx, root, nil) {
			if err != nil {
				failures = append(failures, err)
			}
			if err != nil || file.Replication >= limit || file.Striped {
				continue
			}
			p, err := surveyor.Protection(ctx, file)
			if err == nil && !p.HasMarked() {
				r.addf("%s", cli.Path(file.Path))
				if *raise && !s.DryRun {
					err = s.Cluster.SetReplication(ctx, file.Inode, limit)
				}
			}
			if err != nil && !survey.Vanished(err) {
				failures = append(failures, fmt.Errorf("%s: %w", file.Path, err))
			}
		}
		return errors.Join(failures...)
	})
	app.DryRunFlag(cmd)
	return cmd
}

package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upload"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

func putCommand(app *cli.App) *cobra.Command {
	var blockSize string
	cmd := &cobra.Command{
		Use:   "put FILE... PATH",
		Short: "Copy local files into the cluster",
		Long: `Put copies a local FILE to PATH, with three replicas, and makes missing directories.
If PATH is a directory or ends in a slash, or there are several files, each goes
into it under its own name. /dev/stdin reads a pipe.

It never overwrites, and a file gets its name only once it is whole. Raidshell raid
then gives it parity, and raidshell cat gets it back.`,
		Args: cobra.MinimumNArgs(2),
	}
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		size, err := config.ParseSize(blockSize)
		if err != nil || size%upload.MinBlock != 0 || size > upload.MaxBlock {
			return nil, cli.Usagef("--block-size is %q; use a whole number of MiB, up to %s", blockSize, cli.Bytes(upload.MaxBlock))
		}
		sources, target := args[:len(args)-1], args[len(args)-1]
		for _, source := range sources {
			if info, err := os.Stat(source); err != nil {
				return nil, cli.Usagef("%w", err)
			} else if info.IsDir() {
				return nil, cli.Usagef("%s is a directory; name its files, or keep whole trees in a volume", source)
			}
		}
		paths, err := s.ConnectFor(ctx, []string{target})
		if err != nil {
			return nil, err
		}
		there, err := s.Cluster.Stat(ctx, paths[0])
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		into := there.Mode.IsDir() || len(sources) > 1 || strings.HasSuffix(target, "/")
		nodes, r := survey.New(s.Cluster, s.Config.ParityRoot, s.Log), &putReport{Files: []putFile{}}
		for _, source := range sources {
			name := paths[0]
			if into {
				name = path.Join(name, filepath.Base(source))
			}
			bytes, err := putOne(ctx, s, nodes, source, upload.File{Path: name, BlockSize: size})
			if err != nil {
				return r, err
			}
			r.Files = append(r.Files, putFile{name, bytes})
			fmt.Fprintf(s.Lines, "put %s (%s)\n", cli.Path(name), cli.Bytes(bytes))
		}
		return r, nil
	})
	cmd.Flags().StringVar(&blockSize, "block-size", "0", "the `bytes` in a block, as in 64MiB; 0 cuts each file to suit its code")
	return cmd
}

func putOne(ctx context.Context, s *cli.Session, nodes *survey.Surveyor, source string, f upload.File) (int64, error) {
	from, err := os.Open(source)
	if err != nil {
		return 0, err
	}
	defer from.Close()
	defer context.AfterFunc(ctx, func() { from.Close() })() // A pipe may be silent for ever.
	info, err := from.Stat()
	if err != nil {
		return 0, err
	}
	if f.BlockSize == 0 {
		policy, covered := s.Config.PolicyFor(f.Path)
		if !covered {
			policy = s.Config.DefaultPolicy()
		}
		f.BlockSize = upload.BlockSizeFor(info.Size(), policy.Code.Shape().Data)
	}
	s.Meter.Files.Add(1)
	advance, finish := s.Meter.Task(info.Size())
	defer finish()
	f.From = io.TeeReader(from, &meteredWriter{w: io.Discard, advance: advance})
	bytes, err := upload.Write(ctx, nodes, f)
	if err != nil && ctx.Err() != nil {
		err = ctx.Err()
	}
	return bytes, err
}

type putFile struct {
	Path  string `json:"path"`
	Bytes int64  `json:"bytes"`
}

type putReport struct {
	Files []putFile `json:"files"`
}

func (*putReport) Exit() cli.Exit { return cli.OK }

// Print has nothing to add to the lines that were written on the way.
func (*putReport) Print(_, _ io.Writer) {}

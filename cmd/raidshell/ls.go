package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

func lsCommand(app *cli.App) *cobra.Command {
	var recursive bool
	cmd := &cobra.Command{
		Use:   "ls [PATH]",
		Short: "List a directory, or one file",
		Long: `Ls lists the entries of the directory at PATH, which is / by default: the mode,
replication, owner, group, bytes, modification time and path of each. It does not
judge a file's health: fsck and stat do.`,
		Args: cobra.MaximumNArgs(1),
	}
	cmd.RunE = app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
		paths, err := s.ConnectFor(ctx, args)
		if err != nil {
			return nil, err
		}
		top, err := s.Cluster.Stat(ctx, append(paths, "/")[0])
		if err != nil {
			return nil, err
		}
		r := &lsReport{Files: []listedFile{}}
		show := func(f store.File) {
			l := listedFile{f.Path, f.Mode.IsDir(), f.Mode.String(), f.Replication, f.Owner, f.Group, f.Length, f.Modified}
			l.print(s.Lines)
			if app.JSON { // The text is not kept, so it may be of any length.
				r.Files = append(r.Files, l)
			}
		}
		if !top.Mode.IsDir() {
			show(top)
			return r, nil
		}
		return r, listDir(ctx, s.Cluster, top.Path, recursive, show)
	})
	cmd.Flags().BoolVarP(&recursive, "recursive", "R", false, "list the directories below too")
	return cmd
}

// listDir goes on past a subdirectory that cannot be listed, and returns the first such error.
func listDir(ctx context.Context, c store.Cluster, dir string, recursive bool, show func(store.File)) (failure error) {
	for f, err := range c.List(ctx, dir, "") {
		if err != nil {
			return errors.Join(failure, fmt.Errorf("%s: %w", dir, err))
		}
		show(f)
		if recursive && f.Mode.IsDir() {
			failure = cmp.Or(failure, listDir(ctx, c, f.Path, true, show))
		}
	}
	return failure
}

type listedFile struct {
	Path        string    `json:"path"`
	Directory   bool      `json:"directory"`
	Mode        string    `json:"mode"`
	Replication int       `json:"replication"`
	Owner       string    `json:"owner"`
	Group       string    `json:"group"`
	Bytes       int64     `json:"bytes"`
	Modified    time.Time `json:"modified"`
}

func (l listedFile) print(w io.Writer) {
	fmt.Fprintf(w, "%s %2d %-8s %-10s %13d %s %s\n",
		l.Mode, l.Replication, cli.Escape(l.Owner), cli.Escape(l.Group), l.Bytes, l.Modified.Format("2006-01-02 15:04"), cli.Path(l.Path))
}

type lsReport struct {
	Files []listedFile `json:"files"`
}

func (*lsReport) Exit() cli.Exit { return cli.OK }

// Print has nothing to add to the lines that were written on the way.
func (*lsReport) Print(_, _ io.Writer) {}

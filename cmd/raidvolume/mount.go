package main

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/volume"
)

func mountCommand(app *cli.App) *cobra.Command {
	var allowOther bool
	cmd := &cobra.Command{
		Use:   "mount NAME DIR",
		Short: "Mount a volume through FUSE, in the foreground",
		Long: `Mount serves a volume at DIR, which must be empty, and makes the volume if there is
none. On SIGTERM or SIGINT, or when DIR is unmounted, it flushes, releases the
volume and exits 0.`,
		Args:   cobra.ExactArgs(2),
		PreRun: func(*cobra.Command, []string) { app.NoProgress = true },
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			if err := checkMountPoint(s, args[0], args[1]); err != nil {
				return nil, err
			}
			return nil, runServer(ctx, s, args[0], func(v *volume.Volume, ready func()) error {
				return v.Mount(ctx, args[1], allowOther, ready)
			})
		}),
	}
	cmd.Flags().BoolVar(&allowOther, "allow-other", os.Geteuid() == 0, "let other users in, as the files' modes allow (the default for root)")
	return cmd
}

// checkMountPoint finds a slip before it makes a volume. A dead mount is no slip, and is taken over.
func checkMountPoint(s *cli.Session, name, dir string) error {
	settings, err := find(s, name)
	if err != nil {
		return err
	}
	if info, err := os.Stat(dir); errors.Is(err, fs.ErrNotExist) || err == nil && !info.IsDir() {
		return cli.Usagef("%s is not a directory; make an empty one to mount on", dir)
	}
	dir, err = filepath.Abs(dir)
	if below, relErr := filepath.Rel(dir, settings.CacheDir); err == nil && relErr == nil && filepath.IsLocal(below) {
		return cli.Usagef("a mount at %s would hide the cache_dir, %s; mount it elsewhere", dir, settings.CacheDir)
	}
	if err := volume.CheckMountPoint(dir); err != nil {
		return cli.Usagef("%w", err)
	}
	return err
}

// Owncode raids, repairs and reads HDFS files with an erasure code of its own, the one in grid.go.
//
//	owncode CONFIG raid|repair|cat PATH
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"

	"github.com/hdfsraid/hdfsraid/client"
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func main() {
	commands := map[string]func(ctx context.Context, configFile, path string) error{
		"raid": onNode(raid), "repair": onNode(repair), "cat": cat,
	}
	if len(os.Args) != 4 || commands[os.Args[2]] == nil {
		fmt.Fprintln(os.Stderr, "usage: owncode CONFIG raid|repair|cat PATH")
		os.Exit(2)
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := commands[os.Args[2]](ctx, os.Args[1], os.Args[3])
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "owncode:", err)
		os.Exit(1)
	}
}

// onNode runs work that tells of each file, and fails if any file did.
func onNode(work func(context.Context, *raidnode.Node, string, raidnode.Sink) error) func(context.Context, string, string) error {
	return func(ctx context.Context, configFile, path string) error {
		node, err := raidnode.Open(ctx, configFile, raidnode.Options{Families: []codes.Family{gridFamily()}})
		if err != nil {
			return err
		}
		defer node.Close()
		var failed error
		err = work(ctx, node, path, func(o raidnode.Outcome) {
			fmt.Println(o.Result, o.Path, o.Reason)
			if o.Result == raidnode.Failed {
				failed = errors.New("some files failed")
			}
		})
		return errors.Join(err, failed)
	}
}

func raid(ctx context.Context, node *raidnode.Node, path string, sink raidnode.Sink) error {
	return node.Raid(ctx, []string{path}, "grid", sink)
}

func repair(ctx context.Context, node *raidnode.Node, path string, sink raidnode.Sink) error {
	mended, err := node.Repair(ctx, []string{path}, sink)
	if err != nil {
		return err
	}
	fmt.Printf("rebuilt %d blocks from %d bytes\n", mended.BlocksRepaired, mended.BytesRead)
	for _, f := range mended.Failures {
		err = errors.Join(err, fmt.Errorf("%s: %s", f.Path, f.Error))
	}
	if left := len(mended.Degraded) + len(mended.Unrecoverable); left > 0 {
		err = errors.Join(err, fmt.Errorf("%d files are still damaged", left))
	}
	return err
}

func cat(ctx context.Context, configFile, path string) error {
	c, err := client.Dial(ctx, client.Options{ConfigFile: configFile, Families: []codes.Family{gridFamily()}})
	if err != nil {
		return err
	}
	defer c.Close()
	file, err := c.OpenFile(ctx, path)
	if err != nil {
		return err
	}
	defer file.Close()
	n, err := io.Copy(os.Stdout, file)
	fmt.Fprintf(os.Stderr, "read %d bytes, %d of them from parity\n", n, file.Decoded())
	return err
}

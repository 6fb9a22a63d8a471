// Command cluster runs a throwaway HDFS cluster to try hdfsraid on. See docs/testing.md.
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/hdfsraid/hdfsraid/internal/testcluster"
)

type options struct {
	cluster testcluster.Options
	config  string
	samples bool
}

func main() {
	opts := parseFlags()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP)
	err := run(ctx, opts, os.Stdin, os.Stdout)
	interrupted := ctx.Err() != nil
	stop()
	if err != nil && !interrupted {
		fmt.Fprintln(os.Stderr, "cluster:", err)
		os.Exit(1)
	}
}

func parseFlags() options {
	opts := options{cluster: testcluster.Options{Conf: map[string]string{}}}
	nodes := flag.Int("nodes", 20, "the number of DataNodes")
	racks := flag.Int("racks", 5, "the number of racks to spread them over")
	flag.StringVar(&opts.config, "config", "", "create the hdfsraid config as `FILE` (default: in the cluster's directory)")
	flag.BoolVar(&opts.samples, "samples", true, "load sample files into "+sampleDir)
	flag.Func("D", "a Hadoop setting, as `KEY=VALUE`; can be repeated", func(s string) error {
		key, value, ok := strings.Cut(s, "=")
		if !ok || key == "" {
			return errors.New("want KEY=VALUE")
		}
		opts.cluster.Conf[key] = value
		return nil
	})
	flag.Parse()
	if flag.NArg() > 0 || *racks < 1 || *nodes < *racks || *nodes > testcluster.MaxNodes {
		fmt.Fprintf(os.Stderr, "cluster: want only flags, with 1 <= racks <= nodes <= %d\n", testcluster.MaxNodes)
		flag.Usage()
		os.Exit(2)
	}
	opts.cluster.Racks = slices.Repeat([]int{*nodes / *racks}, *racks)
	for i := range *nodes % *racks {
		opts.cluster.Racks[i]++
	}
	return opts
}

func run(ctx context.Context, opts options, in io.Reader, out io.Writer) (err error) {
	if _, err := os.Lstat(opts.config); err == nil {
		return fmt.Errorf("%s exists; remove it or name another file with -config", opts.config)
	}
	fmt.Fprintln(out, "Starting HDFS. The first run fetches Hadoop, about 100 MB.")
	c, err := testcluster.Launch(ctx, opts.cluster)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, c.Close()) }()
	// Closing early makes a command that is under way return at once.
	defer context.AfterFunc(ctx, func() { _ = c.Close() })()

	config, err := writeConfig(c, opts.config)
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(config) }() // It would name a NameNode that is gone.
	if opts.samples {
		if err := loadSamples(c, out); err != nil {
			return err
		}
	}
	fmt.Fprintf(out, welcome, len(c.Nodes()), len(opts.cluster.Racks), c.NameNode(), c.LogFile(), config, sampleDir)
	serve(ctx, console{c, out}, in)
	return nil
}

const welcome = `
HDFS is up: %d DataNodes in %d racks.
NameNode: %s
Log:      %s
Config:   %s

In another terminal, try
  go run ./cmd/raidnode --config %[5]s --once
  go run ./cmd/raidshell --config %[5]s fsck %[6]s

Here, type help for the commands. Ctrl-C or quit ends the cluster and deletes its data.
`

// serve runs commands until quit or a signal. The end of the input does not end it, so that the
// cluster can run in the background.
func serve(ctx context.Context, c console, in io.Reader) {
	lines := make(chan string)
	go func() {
		for s := bufio.NewScanner(in); s.Scan(); {
			select {
			case lines <- s.Text():
			case <-ctx.Done():
				return
			}
		}
	}()
	for {
		select {
		case <-ctx.Done():
			return
		case line := <-lines:
			words := strings.Fields(line)
			if len(words) == 0 {
				continue
			}
			if words[0] == "quit" || words[0] == "exit" {
				return
			}
			if err := c.run(words[0], words[1:]); err != nil && ctx.Err() == nil {
				fmt.Fprintln(c.out, "error:", err)
			}
		}
	}
}

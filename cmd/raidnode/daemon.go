package main

import (
	"context"
	"io"
	"os"
	"os/signal"
	"syscall"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/cmd/internal/member"
	"github.com/hdfsraid/hdfsraid/cmd/internal/metrics"
	"github.com/hdfsraid/hdfsraid/cmd/internal/page"
	"github.com/hdfsraid/hdfsraid/cmd/internal/web"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/serve/webhdfs"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func runDaemon(ctx context.Context, s *cli.Session, configPath string) (cli.Report, error) {
	// This comes first, since a SIGHUP that nobody awaits ends the process.
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	listener, err := web.Listen(context.WithoutCancel(ctx), s.Config.Listen)
	if err != nil {
		return nil, err
	}
	defer listener.Close()
	m, err := member.Open(s)
	if err != nil {
		return nil, err
	}
	defer m.Close()
	server, connected, err := newServer(s, m)
	if err != nil {
		return nil, err
	}
	s.Log.Info("started", "listen", listener.Addr().String(), "config", configPath, "policies", len(s.Config.Policies))
	parts, ctx := errgroup.WithContext(ctx)
	parts.Go(func() error { return server.Serve(ctx, listener) })
	parts.Go(func() error { return m.Run(ctx, configPath, hangups, connected) })
	if err := parts.Wait(); err != nil {
		return nil, err
	}
	s.Log.Info("stopped")
	return lastStatus{m.LastStatus()}, nil
}

// newServer also returns what to call once the Session is connected.
func newServer(s *cli.Session, m *member.Member) (_ *web.Server, connected func(), _ error) {
	token, err := web.Token(s.Config, m.StateDir())
	if err != nil {
		return nil, nil, err
	}
	counts := metrics.New(m, m.NameNodeCalls)
	s.Meter.Repaired = counts.Repaired
	options := web.Options{Config: s.Config, Backend: m, Token: token, Page: page.Handler(), Metrics: counts, Hurry: m.Hurry, Log: s.Log}
	connected = func() {}
	if s.Config.WebHDFS.Enabled {
		o := webhdfs.Options{
			Loopback: config.Loopback(s.Config.Listen), Log: s.Log, Answered: counts.Answered, Sent: counts.Sent, Reporter: member.Reporter{Member: m},
			Damaged: m.Damaged, Buffers: m.Readers.Buffers, Failures: m.Readers.Failures,
		}
		if s.Config.Web.TokenFile != "" {
			o.Token = token
		}
		files := webhdfs.New(o)
		options.WebHDFS = files
		connected = func() {
			if b, err := webhdfs.BackendOf(s.Cluster); err != nil {
				s.Log.Warn("WebHDFS is not served", "error", err)
			} else {
				files.Attach(b, s.Config)
			}
		}
	}
	server, err := web.New(options)
	return server, connected, err
}

// lastStatus is printed only with --json. Being told to stop is no failure, whatever is damaged.
type lastStatus struct{ raidnode.DaemonStatus }

func (lastStatus) Print(_, _ io.Writer) {}

func (lastStatus) Exit() cli.Exit { return cli.OK }

package main

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

// actAsSystemd returns a function that gives the next state that a server reports.
func actAsSystemd(t *testing.T) (next func() string) {
	socket := filepath.Join(t.TempDir(), "n")
	conn, err := net.ListenPacket("unixgram", socket)
	rig.Must(t, err)
	t.Cleanup(func() { conn.Close() })
	t.Setenv("NOTIFY_SOCKET", socket)
	return func() string {
		state := make([]byte, 100)
		rig.Must(t, conn.SetDeadline(time.Now().Add(rig.WaitLimit)))
		n, _, err := conn.ReadFrom(state)
		rig.Must(t, err)
		return string(state[:n])
	}
}

func TestAFailedStartIsNotReady(t *testing.T) {
	s, next := newShell(t), actAsSystemd(t)
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	rig.Must(t, err)
	defer taken.Close()
	s.want("serve home --nfs "+taken.Addr().String(), cli.Failed, "another address")
	if state := next(); state != "STOPPING=1" {
		t.Errorf("it reported %s", state)
	}
	defer s.serve()()
	if state := next(); state != "READY=1" {
		t.Errorf("with a free address, it reported %s", state)
	}
}

func TestAMountIsWatched(t *testing.T) {
	if testing.Short() {
		t.Skip("needs FUSE")
	}
	s, next, dir, metrics := newShell(t), actAsSystemd(t), t.TempDir(), ports.Address(t)
	rig.Must(t, os.WriteFile(s.config, fmt.Appendf(nil,
		"volumes: [{name: home, path: /volumes/home, cache_dir: %q, metrics_listen: %q}]", s.cache, metrics), 0o600))
	ctx, cancel := context.WithCancel(t.Context())
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		s.run(ctx, "mount home "+dir)
	}()
	stop := func() {
		cancel()
		<-ended
	}
	defer stop()
	if state := next(); state != "READY=1" {
		t.Fatalf("it reported %s", state)
	}
	// Were it ready too soon, this would go to the bare directory.
	rig.Must(t, os.WriteFile(filepath.Join(dir, "f"), make([]byte, 100<<10), 0o600))

	var nodes []store.NodeID
	all, err := s.cluster.Nodes(t.Context())
	rig.Must(t, err)
	for _, n := range all {
		nodes = append(nodes, n.ID)
	}
	rig.Must(t, s.cluster.Kill(nodes...))
	s.want("flush home", cli.Failed, "flush volume home")
	s.want("stats home", cli.OK, "the last flush failed")
	reply, err := http.Get("http://" + metrics + "/metrics")
	rig.Must(t, err)
	defer reply.Body.Close()
	page, err := io.ReadAll(reply.Body)
	rig.Must(t, err)
	for _, want := range []string{`flush_failing{volume="home"} 1`, `unflushed_bytes{volume="home"} 10`} {
		if !strings.Contains(string(page), want) {
			t.Errorf("the metrics lack %s", want)
		}
	}

	stop()
	s.want("stats home", cli.Lost, "left in the cache")
	s.want("stats home --json", cli.Lost, `"unflushed_bytes": 10`)
	rig.Must(t, s.cluster.Restart(nodes...))
	s.want("stats home", cli.OK, "left in the cache")
}

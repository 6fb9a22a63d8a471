package clitest

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"syscall"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/controls"
	"github.com/hdfsraid/hdfsraid/internal/parity"
)

// dialWeb ignores the address, so that no script reaches a RaidNode that runs on this host.
func (w *world) dialWeb(ctx context.Context, network, _ string) (net.Conn, error) {
	if w.server == nil {
		return nil, syscall.ECONNREFUSED
	}
	return new(net.Dialer).DialContext(ctx, network, w.server.Listener.Addr().String())
}

func (s script) serve(args []string) {
	answer := s.ReadFile(args[0])
	s.w.server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, answer) }))
	s.Defer(s.w.server.Close)
}

func (s script) pause(brakes []string) {
	c := controls.Controls{Cluster: s.w, Root: parity.Root(config.Default().ParityRoot)}
	for _, b := range brakes {
		s.Check(c.Pause(s.ctx, controls.Brake(b)))
	}
}

func (s script) rot(args []string) {
	b := s.block(args[0], args[1])
	s.Check(s.w.FlipBit(b, b.Replicas[0].Node, 0))
}

func (s script) setReplication(args []string) {
	file, err := s.w.Stat(s.ctx, args[0])
	s.Check(err)
	s.Check(s.w.SetReplication(s.ctx, file.Inode, s.number(args[1])))
	s.Check(s.w.Flush())
}

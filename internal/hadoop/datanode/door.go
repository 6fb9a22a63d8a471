package datanode

import (
	"bytes"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

const (
	greetingTime = 10 * time.Second
	acceptPause  = 100 * time.Millisecond
)

// A door takes every connection to a Node's one port, and hands it to whatever speaks its protocol.
type door struct {
	blocks *transfer.Server
	web    *forwarder
	limit  int
	log    *slog.Logger
	failed atomic.Int64

	mu     sync.Mutex
	total  int
	byHost map[netip.Addr]int
}

func newDoor(blocks *transfer.Server, web *forwarder, o Options) *door {
	return &door{blocks: blocks, web: web, limit: o.Connections, log: o.Log, byHost: map[netip.Addr]int{}}
}

func (d *door) open() int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.total
}

// admit keeps a quarter of the places from any one host, so that it cannot shut the others out.
func (d *door) admit(host netip.Addr) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.total >= d.limit || d.byHost[host] >= d.limit-d.limit/4 {
		return false
	}
	d.total++
	d.byHost[host]++
	return true
}

func (d *door) dismiss(host netip.Addr) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.total--
	d.byHost[host]--
	if d.byHost[host] == 0 {
		delete(d.byHost, host)
	}
}

// serve returns once the context has ended, and every connection with it.
func (d *door) serve(ctx context.Context, listener net.Listener) {
	defer context.AfterFunc(ctx, func() { listener.Close() })()
	var visits sync.WaitGroup
	defer visits.Wait()
	for {
		socket, err := listener.Accept()
		if err != nil { // The process may be out of descriptors for a moment.
			if wait.For(ctx, acceptPause) != nil {
				return
			}
			continue
		}
		from, _ := netip.ParseAddrPort(socket.RemoteAddr().String()) // Those that have none share a place.
		if !d.admit(from.Addr()) {
			d.blocks.Refused.Add(1)
			socket.Close()
			continue
		}
		visits.Go(func() {
			defer d.dismiss(from.Addr())
			defer socket.Close()
			defer context.AfterFunc(ctx, func() { socket.Close() })()
			switch err := d.greet(ctx, socket); {
			case err == nil || ctx.Err() != nil:
			case errors.Is(err, transfer.ErrUndecoded):
				d.failed.Add(1)
				d.log.Warn("a read through the stand-in failed", "client", from.String(), "error", err)
			default:
				d.log.Debug("a connection to the stand-in ended early", "client", from.String(), "error", err)
			}
		})
	}
}

// greet tells the protocols apart by their first byte.
func (d *door) greet(ctx context.Context, socket net.Conn) error {
	first := make([]byte, 1)
	if err := socket.SetReadDeadline(time.Now().Add(greetingTime)); err != nil {
		return err
	}
	if _, err := io.ReadFull(socket, first); err != nil {
		return nil // Someone only looked whether the port is open.
	}
	whole := greeted{socket, io.MultiReader(bytes.NewReader(first), socket)}
	const tlsHandshake = 0x16
	switch first[0] {
	case 'h': // Hadoop's RPC, as for a recovery. After a hang-up the caller goes on without us at once.
		return nil
	case 'G', 'P', tlsHandshake:
		return d.web.serve(ctx, whole, first[0] == tlsHandshake)
	}
	return d.blocks.Serve(ctx, whole)
}

// A greeted connection gives its first byte again.
type greeted struct {
	net.Conn
	in io.Reader
}

func (g greeted) Read(p []byte) (int, error) { return g.in.Read(p) }

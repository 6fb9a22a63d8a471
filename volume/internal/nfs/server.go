// Package nfs serves a volume by NFS version 3 (RFC 1813), with MOUNT on the same TCP port and no
// portmapper.
package nfs

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/time/rate"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// The limits that bound the server's memory.
const (
	maxData            = 1 << 20 // Of one read, write or listing.
	maxRecord          = maxData + 4096
	maxConnections     = 256
	maxCalls           = 128 // In flight. Further ones wait in their sockets.
	maxConnectionCalls = 16
)

// Options say what is exported, and to whom.
type Options struct {
	Name      string         // Clients mount "/" + Name, or a directory below it.
	VolumeID  [16]byte       // Part of every handle, so that another volume's are stale.
	Allow     []netip.Prefix // Clients admitted beside loopback.
	AnyPort   bool           // Believes clients whose source port is not reserved for root.
	TrustRoot bool           // Without it, user and group 0 are treated as nobody.
	Log       *slog.Logger
}

type server struct {
	Options
	fs model.FS
	// changing makes one step of a permission check, the change, and the attributes before and
	// after it, by which a client knows that nobody else came between. Syncs and waits for room
	// happen outside it.
	changing sync.Mutex
	full     shortage // Under changing.
	// verifier changes whenever unstable writes may have been lost, so that clients resend them.
	verifier  atomic.Uint64
	syncs     syncGroup
	foundFull atomic.Pointer[time.Time] // When a sync last found the cluster full.
	replies   replyCache
	calls     chan struct{}
	warnings  rate.Sometimes
}

func newServer(fs model.FS, o Options) *server {
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	s := &server{
		Options:  o,
		fs:       fs,
		calls:    make(chan struct{}, maxCalls),
		warnings: rate.Sometimes{First: 10, Interval: time.Second},
	}
	s.verifier.Store(rand.Uint64())
	return s
}

// Serve answers clients until ctx ends, which is no error. It closes l, and has finished with fs
// when it returns.
func Serve(ctx context.Context, l net.Listener, fs model.FS, o Options) error {
	s := newServer(fs, o)
	var serving sync.WaitGroup
	defer serving.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer l.Close()
	context.AfterFunc(ctx, func() { l.Close() })

	connections, strangers := make(chan struct{}, maxConnections), make(chan struct{}, maxStrangers)
	seat := func(seats chan struct{}, conn net.Conn, serve func()) {
		if len(seats) == cap(seats) {
			s.warn("refused an NFS client: too many connections", "client", conn.RemoteAddr().String(), "limit", cap(seats))
			conn.Close()
			return
		}
		seats <- struct{}{}
		serving.Go(func() {
			serve()
			<-seats
		})
	}
	for {
		conn, err := l.Accept()
		switch {
		case err == nil:
		case ctx.Err() != nil:
			return nil
		case errors.Is(err, net.ErrClosed):
			return fmt.Errorf("serve NFS on %s: %w", l.Addr(), err)
		default: // A shortage of descriptors, say, passes.
			s.warn("cannot accept an NFS connection", "error", err)
			time.Sleep(100 * time.Millisecond)
			continue
		}
		remote := endOf(conn.RemoteAddr())
		if !s.admits(remote.Addr()) {
			s.warn("refused an NFS client that is not among the allowed ones", "client", remote.Addr())
			conn.Close()
			continue
		}
		var doubt error
		if !s.AnyPort {
			doubt = thisHost.vouch(endOf(conn.LocalAddr()), remote)
		}
		if doubt == nil {
			seat(connections, conn, func() { s.serveConnection(ctx, conn, remote.Addr()) })
		} else {
			seat(strangers, conn, func() { s.turnAway(ctx, conn, doubt) })
		}
	}
}

// endOf gives the zero address, which nothing admits, for a connection that is not TCP.
func endOf(a net.Addr) netip.AddrPort {
	tcp, _ := a.(*net.TCPAddr)
	end := tcp.AddrPort()
	return netip.AddrPortFrom(end.Addr().Unmap().WithZone(""), end.Port())
}

func (s *server) admits(client netip.Addr) bool {
	return client.IsLoopback() || slices.ContainsFunc(s.Allow, func(p netip.Prefix) bool { return p.Contains(client) })
}

// warn keeps a client from flooding the log.
func (s *server) warn(message string, args ...any) {
	s.warnings.Do(func() { s.Log.Warn(message, args...) })
}

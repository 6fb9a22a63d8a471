package embedded

import (
	"context"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/unixsocket"
)

const (
	acceptPause = 100 * time.Millisecond
	// leaveWait is how long a host stays for the blocks that guests are writing, and then for a guest
	// that does not take its reply.
	leaveWait = 10 * time.Second

	scrubAge       = 7 * 24 * time.Hour
	scrubDelay     = time.Minute // Most commands have ended by then.
	scrubInterval  = time.Hour
	scrubBandwidth = 32 << 20
)

// A host is the store itself, and what looks after it and its guests.
type host struct {
	*local.Cluster
	socket   string
	listener *net.UnixListener // Nil if there can be no guests.
	ctx      context.Context   // Ends when the host leaves.
	stop     context.CancelFunc
	running  sync.WaitGroup
	leave    sync.Once

	mu      sync.Mutex
	writers int           // The blocks that guests are writing.
	idle    chan struct{} // Made when the host begins to leave, and closed when it has no writers.
}

func newHost(cluster *local.Cluster, dir string) *host {
	h := &host{Cluster: cluster, socket: socketPath(dir)}
	h.ctx, h.stop = context.WithCancel(context.Background())
	h.running.Go(func() { h.scrub(h.ctx) })
	// A disk that is full, or takes no sockets, must not keep this process from the store. Any other
	// is told that nobody answers.
	h.removeSocket()
	if os.Mkdir(filepath.Dir(h.socket), 0o700) != nil {
		return h
	}
	if l, err := unixsocket.Listen(h.socket); err == nil {
		h.listener = l
		h.running.Go(func() { h.accept(h.ctx) })
	}
	return h
}

func (h *host) removeSocket() {
	_ = os.Remove(h.socket) // Neither need be there, and making them anew tells if they stay.
	_ = os.Remove(filepath.Dir(h.socket))
}

func (h *host) scrub(ctx context.Context) {
	for pause := scrubDelay; wait.For(ctx, pause) == nil; pause = scrubInterval {
		// What one round misses stays due for the next.
		_ = h.ScrubDisks(ctx, scrubAge, func(bytes int64) error {
			return wait.For(ctx, time.Duration(float64(bytes)/scrubBandwidth*float64(time.Second)))
		})
	}
}

func (h *host) accept(ctx context.Context) {
	for {
		conn, err := h.listener.AcceptUnix()
		if err == nil {
			h.running.Go(func() { h.serve(ctx, newLink(conn)) })
		} else if wait.For(ctx, acceptPause) != nil { // It may only be out of descriptors.
			return
		}
	}
}

// linkWithin makes a link for the host's own process, which works even if there is no socket.
func (h *host) linkWithin() (*link, error) {
	near, far, err := unixsocket.Pair()
	if err != nil {
		return nil, err
	}
	h.running.Go(func() { h.serve(h.ctx, newLink(far)) })
	return newLink(near), nil
}

// serve answers one link. A host that leaves shuts only the link's reading side: what has been sent
// is still read and answered, and what has not fails to be sent. So a guest knows which to repeat.
func (h *host) serve(ctx context.Context, l *link) {
	defer l.conn.Close()
	defer context.AfterFunc(ctx, func() {
		_ = l.conn.CloseRead() // These fail only if the link is closed already.
		_ = l.conn.SetDeadline(time.Now().Add(leaveWait))
	})()
	s := &session{host: h}
	defer s.dropWriter()
	for {
		var q request
		if l.in.Decode(&q) != nil {
			return
		}
		var r reply
		var err error
		if q.Version == wireVersion {
			r, err = s.answer(context.WithoutCancel(ctx), q)
		} else {
			err = fmt.Errorf("another release of hdfsraid has the embedded store open, with protocol %d and not %d; restart it", wireVersion, q.Version)
		}
		r.Failure = failureOf(err)
		if l.out.Encode(r) != nil {
			return
		}
	}
}

// admitWriter refuses once the host has seen its last writer off. Until then it admits more, since a
// guest may need several blocks at once in order to finish any.
func (h *host) admitWriter() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.idle != nil && h.writers == 0 {
		return false
	}
	h.writers++
	return true
}

func (h *host) dismissWriter() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.writers--
	if h.idle != nil && h.writers == 0 {
		close(h.idle)
	}
}

// awaitWriters waits a while for the blocks under way, which the next host could not finish.
func (h *host) awaitWriters() {
	h.mu.Lock()
	h.idle = make(chan struct{})
	busy := h.writers > 0
	h.mu.Unlock()
	if busy {
		wait.Receive(context.Background(), h.idle, leaveWait)
	}
}

// Close sees the guests off, and gives the store up.
func (h *host) Close() error {
	h.leave.Do(func() {
		h.awaitWriters()
		h.removeSocket()
		h.stop()
		if h.listener != nil {
			h.listener.Close()
		}
		h.running.Wait()
	})
	return h.Cluster.Close()
}

package embedded

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const maxIdleLinks = 16

var errClosed = errors.New("the embedded store is closed")

// A guest is a store.Cluster that another process holds. One that has taken that process's place goes
// on calling through links, which then lead to its own host.
type guest struct {
	dir     string
	linking wait.Slots // Held while a link is made, so that no call waits for a lock that another has won.
	host    *host      // Nil until it takes over. Guarded by linking.

	mu     sync.Mutex
	idle   []*link
	closed bool
}

var _ store.Cluster = (*guest)(nil)

// take gives a link that nobody else is using.
func (g *guest) take(ctx context.Context) (*link, error) {
	g.mu.Lock()
	var l *link
	if last := len(g.idle) - 1; last >= 0 {
		l, g.idle = g.idle[last], g.idle[:last]
	}
	g.mu.Unlock()
	if l != nil {
		return l, nil
	}
	err := g.linking.Do(ctx, func() (err error) {
		l, err = g.connect(ctx)
		return err
	})
	if err != nil && ctx.Err() == nil {
		// It is only quoted, lest it pass for the store's word that a file is gone.
		return nil, errors.New(err.Error())
	}
	return l, err
}

func (g *guest) connect(ctx context.Context) (*link, error) {
	g.mu.Lock()
	closed := g.closed
	g.mu.Unlock()
	if closed {
		return nil, errClosed
	}
	if g.host == nil {
		l, h, err := reach(ctx, g.dir)
		if h == nil {
			return l, err
		}
		g.host = h
	}
	return g.host.linkWithin()
}

func (g *guest) giveBack(l *link) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed || len(g.idle) == maxIdleLinks {
		l.conn.Close()
		return
	}
	g.idle = append(g.idle, l)
}

// begin makes a call, with the next host if this one has gone, and returns the link that it took.
func (g *guest) begin(ctx context.Context, q request) (*link, reply, error) {
	for began := time.Now(); ; {
		l, err := g.take(ctx)
		if err != nil {
			return nil, reply{}, err
		}
		// A new link may wait in the backlog of a host that never accepts it. A greeting finds that
		// out, where the loss of the call itself would leave its outcome unknown.
		if !l.greeted {
			_, err = l.exchange(ctx, request{Op: "Hello"})
			l.greeted = err == nil
		}
		var r reply
		if err == nil {
			r, err = l.exchange(ctx, q)
		}
		repeatable := errors.Is(err, errNotSent) || errors.Is(err, errNoReply) && (!l.greeted || !q.changesData)
		if !repeatable || time.Since(began) > hostWait {
			return l, r, err
		}
		g.dropIdle()
		if err := wait.Poll(ctx, began); err != nil {
			return nil, reply{}, err
		}
	}
}

// ask makes a call that is safe to repeat.
func (g *guest) ask(ctx context.Context, q request) (reply, error) {
	l, r, err := g.begin(ctx, q)
	if err != nil {
		return reply{}, err
	}
	g.giveBack(l)
	return r, r.err()
}

// tell makes a call that is not.
func (g *guest) tell(ctx context.Context, q request) error {
	q.changesData = true
	_, err := g.ask(ctx, q)
	return err
}

func (g *guest) dropIdle() {
	g.mu.Lock()
	defer g.mu.Unlock()
	for _, l := range g.idle {
		l.conn.Close()
	}
	g.idle = nil
}

// Close hangs up, and gives the store up if the guest has taken it over.
func (g *guest) Close() error {
	g.mu.Lock()
	g.closed = true
	g.mu.Unlock()
	g.dropIdle()
	return g.linking.Do(context.Background(), func() error {
		if g.host == nil {
			return nil
		}
		return g.host.Close()
	})
}

package convert

import (
	"context"
	"slices"
	"sync"
	"time"
)

// turns bounds how many stripes are encoded at once. Those that wait go in the order of their
// tickets. A ticket is a time, so one that is put back is passed by others for only so long.
type turns struct {
	size int

	mu      sync.Mutex
	busy    int
	waiting []*waiter
}

type waiter struct {
	ticket time.Time
	called chan struct{}
}

func (t *turns) do(ctx context.Context, ticket time.Time, work func() error) error {
	w := &waiter{ticket, make(chan struct{})}
	t.update(func() {
		at := len(t.waiting)
		for at > 0 && ticket.Before(t.waiting[at-1].ticket) {
			at--
		}
		t.waiting = slices.Insert(t.waiting, at, w)
	})
	defer t.update(func() {
		at := slices.Index(t.waiting, w)
		if at < 0 {
			t.busy--
		} else {
			t.waiting = slices.Delete(t.waiting, at, at+1)
		}
	})
	select {
	case <-w.called:
	case <-ctx.Done():
	}
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return work()
}

// update makes a change, and then calls as many waiters as there is room for.
func (t *turns) update(change func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change()
	for ; t.busy < t.size && len(t.waiting) > 0; t.busy++ {
		close(t.waiting[0].called)
		t.waiting = slices.Delete(t.waiting, 0, 1)
	}
}

package schedule

import "context"

// A Batch is the entries that one caller puts in a lane and waits for. It is for one goroutine,
// which must not be a worker of that lane. The caller's context ends only its own waiting: units
// get the scheduler's.
type Batch struct {
	lane  *Lane
	left  int
	idle  chan struct{} // Closed when none is left.
	ahead []queued      // The latest entries of PutAhead, oldest first.
}

type queued struct {
	key   any
	taken chan struct{}
}

// NewBatch returns an empty batch.
func (l *Lane) NewBatch() *Batch { return &Batch{lane: l} }

// Put is Add for a producer that can wait, such as a scan. It returns once a unit with the key has
// begun. So the lane's limits pace the producer, and nothing piles up. If the context ends first,
// the entry is withdrawn.
func (b *Batch) Put(ctx context.Context, e Entry) { b.PutAhead(ctx, e, 0) }

// PutAhead is Put, but waits only for the entry that came so many before this one. So the lane has
// that many to choose from by their priority. If the context ends meanwhile, all those are withdrawn.
func (b *Batch) PutAhead(ctx context.Context, e Entry, count int) {
	var taken chan struct{}
	b.lane.s.update(func() {
		if b.lane.s.ended || ctx.Err() != nil {
			return
		}
		it := b.lane.add(e)
		b.left++
		it.waiting = append(it.waiting, b)
		if !it.begun && it.taken == nil {
			it.taken = make(chan struct{})
		}
		taken = it.taken
	})
	b.ahead = append(b.ahead, queued{e.Key, taken})
	for len(b.ahead) > count {
		oldest := b.ahead[0]
		b.ahead = b.ahead[1:]
		if oldest.taken != nil && await(ctx, oldest.taken) != nil {
			b.lane.Remove(oldest.key)
			count = 0
		}
	}
}

// Wait returns when each entry has had one try, or has been stopped, or when the context ends.
func (b *Batch) Wait(ctx context.Context) error {
	var idle chan struct{}
	b.lane.s.update(func() {
		if b.left > 0 {
			idle = make(chan struct{})
		}
		b.idle = idle
	})
	return await(ctx, idle)
}

// await gives the same answer whichever of the two it notices first. A nil channel counts as closed.
func await(ctx context.Context, done chan struct{}) error {
	if done != nil {
		select {
		case <-done:
		case <-ctx.Done():
		}
	}
	return context.Cause(ctx)
}

func release(batches *[]*Batch) {
	for _, b := range *batches {
		b.left--
		if b.left == 0 && b.idle != nil {
			close(b.idle)
			b.idle = nil
		}
	}
	*batches = nil
}

// Package memory shares out the one setting that bounds a process's memory.
package memory

import (
	"context"
	"errors"
	"os"
	"runtime/debug"
	"time"

	"golang.org/x/sync/semaphore"
)

// A Limit is the bytes that a process may use. A quarter goes to encoding and repair, a quarter
// to degraded reads, and an eighth to files that wait their turn. The rest is for the files being
// worked on, the program itself, and garbage.
type Limit int64

const (
	waitLimit    = 3 * time.Second
	waitingFile  = 1 << 10 // What one costs, with a path of ordinary length.
	waitingLists = 6       // The repair queue, which may double, and the four lanes that a sweep or the edit stream can fill.
	begunFile    = 12 << 10
	begunBlock   = 1 << 10
	offer        = 256
	connection   = 256 << 10
)

// Apply has the garbage collector work harder near the limit, unless GOMEMLIMIT says otherwise.
func (l Limit) Apply() {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(int64(l) / 8 * 7) // It does not count the program's code.
	}
}

// Backlog is how many files one list of waiting work may hold.
func (l Limit) Backlog() int { return int(l / 8 / waitingLists / waitingFile) }

// Unfinished is the bytes that the files which have been begun on may take, for one kind of work.
func (l Limit) Unfinished() int64 { return int64(l / 16) }

// OfFile is about the bytes that a file takes from the start of the work on it until its end. Few
// blocks, or an unknown number, count as a stripe's worth.
func OfFile(blocks int) int64 { return begunFile + begunBlock*int64(max(blocks, 10)) }

// Offers is how many blocks a stand-in may offer. It takes that memory only while nodes are away.
func (l Limit) Offers() int { return int(l / 8 / offer) }

// Connections is how many clients a stand-in serves at once.
func (l Limit) Connections() int { return int(l / 16 / connection) }

// NewPool returns one of the two quarters.
func (l Limit) NewPool() *Pool { return NewPool(int64(l / 4)) }

// NewPool returns one of so many bytes.
func NewPool(size int64) *Pool {
	return &Pool{size: size, free: semaphore.NewWeighted(size), last: semaphore.NewWeighted(1)}
}

// A Pool makes work wait until there is room for its buffers. A nil Pool always has room.
type Pool struct {
	size int64
	free *semaphore.Weighted
	last *semaphore.Weighted // Held by the one TakeLast that is in the queue.
	lent loans
}

// Take waits its turn. Work that needs more than the whole pool runs alone. Whoever holds some
// must not take more.
func (p *Pool) Take(ctx context.Context, bytes int64) (giveBack func(), err error) {
	if p == nil {
		return func() {}, nil
	}
	bytes = min(bytes, p.size)
	defer p.recall(bytes)()
	if p.free.Acquire(ctx, bytes) != nil {
		return nil, context.Cause(ctx)
	}
	return func() { p.free.Release(bytes) }, nil
}

// TakeLast is Take for work that can wait. Only one such is ever ahead of other work.
func (p *Pool) TakeLast(ctx context.Context, bytes int64) (giveBack func(), err error) {
	if p != nil {
		if p.last.Acquire(ctx, 1) != nil {
			return nil, context.Cause(ctx)
		}
		defer p.last.Release(1)
	}
	return p.Take(ctx, bytes)
}

// ErrBusy means that there was no room in time.
var ErrBusy = errors.New("the memory for decoding is all in use")

// TakeSoon is Take for someone who had better ask elsewhere than wait long.
func (p *Pool) TakeSoon(ctx context.Context, bytes int64) (giveBack func(), err error) {
	ctx, cancel := context.WithTimeoutCause(ctx, waitLimit, ErrBusy)
	defer cancel()
	return p.Take(ctx, bytes)
}

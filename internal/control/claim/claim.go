// Package claim lets processes take turns at a file, through HDFS alone.
//
// A claim is a directory named after the file's inode. The NameNode gives out inode ids in
// order, so the directories form a queue, and the first in it holds the claim. Claims only save
// wasted work: a holder can stall and lose its claim unawares, so safety never rests on one.
package claim

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// ErrLost ends the work of a holder that stalled until another took over.
var ErrLost = errors.New("another process took the file over")

const (
	termMark = ".term"
	postMark = ".post"
)

// A Post is a role that one process has at a time, such as serving a volume.
type Post struct {
	Name   string // Of letters and digits.
	Tenure uint64 // It rises from one process to the next.
}

// A Board is the directory where claims are made.
type Board struct {
	Cluster store.Cluster
	Dir     string
	// Timeout is how long a holder may show no sign of life before it is taken for dead.
	Timeout time.Duration
	// Term is a Raft leader's, and otherwise zero. The claims of earlier leaders are void at once.
	Term uint64
	// Post is the process's, if it has one. The claims of its predecessors are void at once.
	Post Post
	// Heart is shared by the process's claims. If it is nil, each has its own.
	Heart *Heart
}

// A Ticket is a place in one inode's queue. It shows signs of life from Join to Release, and no
// call on it waits for another process. It is for one goroutine at a time.
type Ticket struct {
	// Scratch is a directory that is the holder's own, and is deleted on release.
	Scratch string

	board    Board
	prefix   string
	joined   time.Time
	ours     bool
	life     context.Context // Ends on release, or with ErrLost.
	end      context.CancelCauseFunc
	touched  atomic.Pointer[time.Time]
	ahead    map[uint64]sighting // By the inode of each claim before ours.
	released bool
}

// A sighting is a claim's mtime, and since when we have seen it. Clocks differ, so a claim is judged by
// whether its mtime changes, not by its value.
type sighting struct{ modified, since time.Time }

// Join queues for the inode. The context bounds only this call, so the caller must Release the Ticket.
func (b Board) Join(ctx context.Context, inode uint64) (*Ticket, error) {
	if b.Heart == nil {
		b.Heart = new(Heart)
	}
	t := &Ticket{board: b, prefix: fmt.Sprintf("%d.", inode), joined: time.Now(), ahead: map[uint64]sighting{}}
	t.Scratch = path.Join(b.Dir, t.prefix+rand.Text())
	if b.Post.Name != "" {
		t.Scratch += b.postPrefix() + strconv.FormatUint(b.Post.Tenure, 10)
	} else if b.Term > 0 {
		t.Scratch += termMark + strconv.FormatUint(b.Term, 10)
	}
	t.life, t.end = context.WithCancelCause(context.WithoutCancel(ctx))
	if err := b.Cluster.Mkdir(ctx, t.Scratch); err != nil {
		t.Release(ctx) // The directory may have been made all the same.
		return nil, err
	}
	t.touched.Store(&t.joined)
	b.Heart.add(ctx, t)
	return t, nil
}

// Turn looks once at the queue, and clears dead holders out of the way. It reports whether the
// claim is ours, or else when to look again. Once it is ours, asking costs no call.
func (t *Ticket) Turn(ctx context.Context) (ours bool, again time.Time, _ error) {
	for t.Err() == nil && !t.ours {
		ahead, err := t.board.ahead(ctx, t.prefix, t.Scratch)
		if err != nil {
			return false, time.Time{}, err
		}
		if len(ahead) == 0 {
			t.ours = true
			continue
		}
		// Waiters show signs of life too, so one timeout does for any number of dead ones.
		for _, f := range ahead {
			if seen, known := t.ahead[f.Inode]; !known || !f.Modified.Equal(seen.modified) {
				t.ahead[f.Inode] = sighting{f.Modified, time.Now()}
			}
		}
		first := ahead[0]
		if time.Since(t.ahead[first.Inode].since) <= t.board.Timeout && !t.board.abandoned(first) {
			return false, wait.NextPoll(t.joined), nil
		}
		if err := t.board.Cluster.Delete(ctx, first.Path); err != nil {
			return false, time.Time{}, err
		}
	}
	err := t.Err()
	return err == nil, time.Time{}, err
}

// Err is ErrLost once the claim is known to have been taken over, and nil until then.
func (t *Ticket) Err() error {
	if errors.Is(context.Cause(t.life), ErrLost) {
		return ErrLost
	}
	return nil
}

// Context returns one that also ends when the claim is lost, with ErrLost as its cause.
func (t *Ticket) Context(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancelCause(ctx)
	passOn := func() {
		if err := t.Err(); err != nil {
			cancel(err)
		}
	}
	passOn()
	stop := context.AfterFunc(t.life, passOn)
	return ctx, func() {
		stop()
		cancel(nil)
	}
}

// Do runs work under Context. If the loss of the claim ends it, the error is ErrLost, which no
// caller takes for a shutdown.
func (t *Ticket) Do(ctx context.Context, work func(context.Context) error) error {
	ctx, cancel := t.Context(ctx)
	defer cancel()
	err := work(ctx)
	if errors.Is(err, context.Canceled) && errors.Is(context.Cause(ctx), ErrLost) {
		return ErrLost
	}
	return err
}

// Release leaves the queue, even if the context has ended. A second call does nothing.
func (t *Ticket) Release(ctx context.Context) {
	if t.released {
		return
	}
	t.released = true
	t.end(nil)
	t.board.Heart.remove(t)
	ctx, stop := context.WithTimeout(context.WithoutCancel(ctx), t.board.Timeout)
	defer stop()
	_ = t.board.Cluster.Delete(ctx, t.Scratch) // If this fails, the claim times out.
}

// Hold waits its turn at the inode, and runs work in its scratch directory.
func (b Board) Hold(ctx context.Context, inode uint64, work func(ctx context.Context, scratch string) error) error {
	t, err := b.Join(ctx, inode)
	if err != nil {
		return err
	}
	defer t.Release(ctx)
	return t.Do(ctx, func(ctx context.Context) error {
		if err := await(ctx, t.Turn); err != nil {
			return err
		}
		return work(ctx, t.Scratch)
	})
}

// await blocks until a Turn method says that the claim is ours.
func await(ctx context.Context, turn func(context.Context) (bool, time.Time, error)) error {
	for {
		ours, again, err := turn(ctx)
		if ours || err != nil {
			return err
		}
		if err := wait.For(ctx, time.Until(again)); err != nil {
			return err
		}
	}
}

// ahead returns the claims before ours, in the order of the queue.
func (b Board) ahead(ctx context.Context, prefix, mine string) ([]store.File, error) {
	var queue []store.File
	for f, err := range b.Cluster.List(ctx, b.Dir, prefix) {
		if err != nil {
			return nil, err
		}
		if !strings.HasPrefix(path.Base(f.Path), prefix) {
			break
		}
		queue = append(queue, f)
	}
	slices.SortFunc(queue, func(a, b store.File) int { return cmp.Compare(a.Inode, b.Inode) })
	place := slices.IndexFunc(queue, func(f store.File) bool { return f.Path == mine })
	if place < 0 {
		return nil, ErrLost
	}
	return queue[:place], nil
}

func (b Board) postPrefix() string { return postMark + b.Post.Name + "-" }

// abandoned reports whether a claim is a predecessor's or a deposed leader's, or older than any
// difference of clocks could explain.
func (b Board) abandoned(f store.File) bool {
	_, digits, _ := strings.Cut(path.Base(f.Path), b.postPrefix())
	if tenure, err := strconv.ParseUint(digits, 10, 64); err == nil && tenure < b.Post.Tenure {
		return true
	}
	_, number, _ := strings.Cut(path.Base(f.Path), termMark)
	term, err := strconv.ParseUint(number, 10, 64)
	return err == nil && term < b.Term || time.Since(f.Modified) > b.Timeout+5*time.Minute
}

// Sweep deletes what dead processes left behind, in the order of the queues.
func (b Board) Sweep(ctx context.Context) error {
	var left []store.File
	for f, err := range b.Cluster.List(ctx, b.Dir, "") {
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		} else if err == nil && b.abandoned(f) {
			left = append(left, f)
		}
	}
	slices.SortFunc(left, func(a, b store.File) int { return cmp.Compare(a.Inode, b.Inode) })
	for _, f := range left {
		if err := b.Cluster.Delete(ctx, f.Path); err != nil {
			return err
		}
	}
	return nil
}

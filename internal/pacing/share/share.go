// Package share lets many callers use one answer to a costly question.
package share

import (
	"context"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

// Between two fetches for Since there is a rest of restPerCost times what the last one took, within
// these bounds. So a busy caller takes up no more than about a sixth of one of the server's threads.
const (
	restPerCost  = 5
	shortestRest = time.Second
	longestRest  = 10 * time.Second
)

// An Answer is the latest value that a fetch gave. One caller at a time fetches, for all that wait.
// The zero value is ready. Nobody may change a value, since others have it too.
type Answer[T any] struct {
	mu    sync.Mutex
	turn  wait.Slots
	begun int        // How many fetches have begun.
	last  outcome[T] // Of the last that ended, unless its caller gave up.
	good  outcome[T] // Of the last that worked.
	due   time.Time  // When the rest after the last is over.
}

type outcome[T any] struct {
	number int // The first is 1.
	began  time.Time
	value  T
	err    error
}

// Within returns a value whose fetch began less than maxAge before the call.
func (a *Answer[T]) Within(ctx context.Context, maxAge time.Duration, fetch func(context.Context) (T, error)) (T, error) {
	return a.get(ctx, time.Now().Add(-maxAge), false, fetch)
}

// Since returns a value whose fetch began after the caller asked for it. It waits until Due, so that
// all who ask meanwhile are served as one batch.
func (a *Answer[T]) Since(ctx context.Context, asked time.Time, fetch func(context.Context) (T, error)) (T, error) {
	return a.get(ctx, asked, true, fetch)
}

// Due is the time from which Since fetches without a rest.
func (a *Answer[T]) Due() time.Time {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.due
}

func (a *Answer[T]) get(ctx context.Context, after time.Time, rest bool, fetch func(context.Context) (T, error)) (T, error) {
	a.mu.Lock()
	if a.turn == nil {
		a.turn = make(wait.Slots, 1)
	}
	arrival := a.begun
	a.mu.Unlock()

	got, ok := a.find(arrival, after)
	if ok && ctx.Err() == nil {
		return got.value, got.err
	}
	err := a.turn.Do(ctx, func() error {
		got, ok = a.find(arrival, after)
		if ok {
			return got.err
		}
		if left := time.Until(a.Due()); rest && left > 0 {
			if err := wait.For(ctx, left); err != nil {
				return err
			}
		}
		got = a.run(ctx, fetch)
		return got.err
	})
	return got.value, err
}

// find looks for an outcome that will do. A failure is passed only to those who were waiting when
// its fetch began: they would otherwise sit through the same failure one after another.
func (a *Answer[T]) find(arrival int, after time.Time) (outcome[T], bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.good.number > 0 && a.good.began.After(after) {
		return a.good, true
	}
	if a.last.number > arrival {
		return a.last, true
	}
	return outcome[T]{}, false
}

func (a *Answer[T]) run(ctx context.Context, fetch func(context.Context) (T, error)) outcome[T] {
	a.mu.Lock()
	a.begun++
	got := outcome[T]{number: a.begun, began: time.Now()}
	a.mu.Unlock()

	got.value, got.err = fetch(ctx)

	a.mu.Lock()
	defer a.mu.Unlock()
	switch {
	case got.err == nil:
		a.last, a.good = got, got
		a.due = time.Now().Add(min(max(restPerCost*time.Since(got.began), shortestRest), longestRest))
	case ctx.Err() == nil:
		a.last, a.due = got, time.Now().Add(shortestRest)
	}
	return got
}

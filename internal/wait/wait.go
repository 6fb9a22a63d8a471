// Package wait has the few ways of waiting that everything else uses. All end with the context.
package wait

import (
	"context"
	"time"
)

// For sleeps.
func For(ctx context.Context, d time.Duration) error {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Poll sleeps between looks at something that was first awaited at since. It sleeps a tenth
// of the time waited so far, so a short wait ends promptly and a long one costs few calls.
func Poll(ctx context.Context, since time.Time) error {
	return For(ctx, min(max(time.Since(since)/10, 20*time.Millisecond), 2*time.Second))
}

// Slots bounds how many goroutines do something at once.
type Slots chan struct{}

// Do runs f when a slot is free.
func (s Slots) Do(ctx context.Context, f func() error) error {
	select {
	case s <- struct{}{}:
		defer func() { <-s }()
		return f()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

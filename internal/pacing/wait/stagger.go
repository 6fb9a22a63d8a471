package wait

import (
	"context"
	"math"
	"sync"
	"time"
)

type deadlinesKey struct{}

// Staggered returns a context in which waits that are due together end a nanosecond apart, in the
// order in which they began. It is for a fake clock, on which such ties are common and are broken
// at random. It remembers every deadline, so it is not for a process that lives long.
func Staggered(ctx context.Context) context.Context {
	return context.WithValue(ctx, deadlinesKey{}, new(sync.Map))
}

func newTimer(ctx context.Context, d time.Duration) *time.Timer {
	return time.NewTimer(stagger(ctx, d))
}

// Then calls f after a while, unless the timer is stopped first. It does so even if the context has ended.
func Then(ctx context.Context, d time.Duration, f func()) *time.Timer {
	return time.AfterFunc(stagger(ctx, d), f)
}

func stagger(ctx context.Context, d time.Duration) time.Duration {
	deadlines, staggered := ctx.Value(deadlinesKey{}).(*sync.Map)
	for staggered && d > 0 && d < math.MaxInt64 {
		d++ // Even the first is late, or it could tie with a context's timeout.
		_, taken := deadlines.LoadOrStore(time.Now().UnixNano()+int64(d), true)
		if !taken {
			break
		}
	}
	return d
}

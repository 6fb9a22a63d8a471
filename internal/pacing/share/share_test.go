package share_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/share"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

const ms = time.Millisecond

// A server answers with the time at which it was asked.
type server struct {
	start time.Time
	cost  time.Duration
	err   error
	calls int
}

func (s *server) fetch(ctx context.Context) (time.Duration, error) {
	s.calls++
	asked := time.Since(s.start)
	return asked, errors.Join(wait.For(ctx, s.cost), s.err)
}

func TestWhoSharesAFetch(t *testing.T) {
	const fresh = -1
	type times = []time.Duration
	for _, test := range []struct {
		name         string
		cost, maxAge time.Duration
		calls, want  times // When each caller comes, and when the fetch that it gets began.
	}{
		{"by age", 10 * ms, time.Second, times{0, 5 * ms, 999 * ms, 1000 * ms}, times{0, 0, 0, 1000 * ms}},
		{"age zero has no rest", 10 * ms, 0, times{0, 5 * ms, 6 * ms}, times{0, 10 * ms, 10 * ms}},
		{"a fetch under way is not fresh", 10 * ms, fresh, times{0, 5 * ms, 200 * ms, 1011 * ms}, times{0, 1010 * ms, 1010 * ms, 2020 * ms}},
		{"a costly one earns a longer rest", time.Second, fresh, times{0, 2 * time.Second}, times{0, 6 * time.Second}},
		{"the rest is bounded", time.Minute, fresh, times{0, time.Second}, times{0, 70 * time.Second}},
		{"no wait after the rest", 10 * ms, fresh, times{0, 2 * time.Second}, times{0, 2 * time.Second}},
	} {
		t.Run(test.name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				var answer share.Answer[time.Duration]
				var callers sync.WaitGroup
				s, got := &server{start: time.Now(), cost: test.cost}, make(times, len(test.calls))
				for i, at := range test.calls {
					callers.Go(func() {
						time.Sleep(at)
						if test.maxAge == fresh {
							got[i], _ = answer.Since(t.Context(), time.Now(), s.fetch)
						} else {
							got[i], _ = answer.Within(t.Context(), test.maxAge, s.fetch)
						}
					})
				}
				callers.Wait()
				if !slices.Equal(got, test.want) || s.calls != len(slices.Compact(slices.Clone(test.want))) {
					t.Errorf("got the fetches of %v, of %d in all; want those of %v", got, s.calls, test.want)
				}
			})
		})
	}
}

func TestSinceTakesOnlyALaterFetch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answer share.Answer[time.Duration]
		s := &server{start: time.Now()}
		_, _ = answer.Since(t.Context(), time.Now(), s.fetch)
		asked := time.Now()
		time.Sleep(time.Until(answer.Due()))
		for range 3 {
			got, err := answer.Since(t.Context(), asked, s.fetch)
			if got != time.Second || err != nil || s.calls != 2 {
				t.Fatalf("got the fetch of %v (%v), of %d in all", got, err, s.calls)
			}
		}
	})
}

func TestAFailureIsSharedButNotKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answer share.Answer[time.Duration]
		var callers sync.WaitGroup
		s := &server{cost: time.Second, err: errors.New("no")}
		for range 10 {
			callers.Go(func() {
				if _, err := answer.Within(t.Context(), time.Hour, s.fetch); err == nil {
					t.Error("a caller missed the failure")
				}
			})
		}
		callers.Wait()
		s.err = nil
		if _, err := answer.Within(t.Context(), time.Hour, s.fetch); err != nil || s.calls > 3 {
			t.Errorf("got %v after %d fetches", err, s.calls)
		}
	})
}

func TestOneCallerGivingUpFailsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answer share.Answer[time.Duration]
		s := &server{cost: time.Second}
		_, _ = answer.Since(t.Context(), time.Now(), s.fetch)
		hasty, cancel := context.WithDeadline(t.Context(), answer.Due().Add(s.cost/2))
		defer cancel()
		go func() { _, _ = answer.Since(hasty, time.Now(), s.fetch) }()
		synctest.Wait()
		if _, err := answer.Since(t.Context(), time.Now(), s.fetch); err != nil {
			t.Error(err)
		}
	})
}

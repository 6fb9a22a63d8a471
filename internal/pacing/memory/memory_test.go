package memory

import (
	"context"
	"errors"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestPoolAdmitsWhatFits(t *testing.T) {
	for need, want := range map[int64]int32{10: 10, 30: 3, 100: 1, 5000: 1} {
		synctest.Test(t, func(t *testing.T) {
			pool := Limit(400).NewPool()
			var began atomic.Int32
			var wg sync.WaitGroup
			for range 20 {
				wg.Go(func() {
					giveBack, _ := pool.Take(t.Context(), need)
					began.Add(1)
					time.Sleep(time.Second)
					giveBack()
				})
			}
			synctest.Wait()
			atOnce := began.Load()
			wg.Wait()
			if atOnce != want || began.Load() != 20 {
				t.Errorf("of 20 that need %d of 100: %d ran at once, want %d; %d ran in all", need, atOnce, want, began.Load())
			}
		})
	}
}

func TestOtherWorkOvertakesWhatCanWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, start := Limit(4).NewPool(), time.Now()
		var wg sync.WaitGroup
		for range 10 {
			wg.Go(func() {
				giveBack, _ := pool.TakeLast(t.Context(), 1)
				time.Sleep(time.Second)
				giveBack()
			})
		}
		synctest.Wait()
		giveBack, err := pool.Take(t.Context(), 1)
		if waited := time.Since(start); err != nil || waited != 2*time.Second {
			t.Fatalf("it waited %v, and not just for the one at work and the one in the queue: %v", waited, err)
		}
		giveBack()
		wg.Wait()
	})
}

func TestWaitingEndsWithTheContext(t *testing.T) {
	pool, cause := Limit(4).NewPool(), errors.New("stop")
	if _, err := pool.Take(t.Context(), 1); err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancelCause(t.Context())
	cancel(cause)
	if _, err := pool.Take(ctx, 1); !errors.Is(err, cause) {
		t.Errorf("got %v, want %v", err, cause)
	}
}

func TestApplyYieldsToTheEnvironment(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(-1))
	t.Setenv("GOMEMLIMIT", "")
	Limit(8 << 30).Apply()
	t.Setenv("GOMEMLIMIT", "3GiB")
	Limit(16 << 30).Apply()
	if got := debug.SetMemoryLimit(-1); got != 7<<30 {
		t.Errorf("the limit is %d, want 7 GiB", got)
	}
}

func TestLoansMakeNobodyWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool, start := NewPool(4*PageSize), time.Now()
		if pool.Borrow(4*PageSize) != nil {
			t.Error("a loan left too little")
		}
		loans := []*Loan{pool.Borrow(3 * PageSize), pool.Borrow(0), pool.Borrow(0), pool.Borrow(0), pool.Borrow(0)}
		giveBack, err := pool.TakeSoon(t.Context(), PageSize+1)
		if err != nil || time.Since(start) > 0 {
			t.Fatalf("a taker waited %v, and got %v", time.Since(start), err)
		}
		for i, loan := range loans {
			if loan.Held() != (i < 2) {
				t.Errorf("loan %d is held: %v; want just the two oldest", i, loan.Held())
			}
		}
		go func() {
			all, _ := pool.Take(t.Context(), 4*PageSize)
			all()
		}()
		synctest.Wait()
		if loans[0].Held() || pool.Borrow(0) != nil {
			t.Error("a page is lent while a taker waits")
		}
		giveBack()
		synctest.Wait()
		loans[0].Return() // It has ended already, and must not count twice.
		if pool.Borrow(4*PageSize) != nil || pool.Borrow(3*PageSize) == nil {
			t.Error("the pool has changed its size")
		}
	})
}

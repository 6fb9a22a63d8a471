package claim_test

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/claim"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

const timeout = time.Minute

func onBoard(t *testing.T, test func(*testing.T, claim.Board)) {
	synctest.Test(t, func(t *testing.T) {
		c, err := local.New(local.Options{Racks: []int{1}})
		must(t, err)
		test(t, claim.Board{Cluster: c, Dir: "/raid/work", Timeout: timeout})
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Error(err)
	}
}

func wantClaims(t *testing.T, b claim.Board, want int) {
	t.Helper()
	var got []string
	for f, err := range b.Cluster.List(t.Context(), b.Dir, "") {
		must(t, err)
		got = append(got, f.Path)
	}
	if len(got) != want {
		t.Errorf("the board has %v, want %d claims", got, want)
	}
}

func sleeper(d time.Duration) func(context.Context, string) error {
	return func(ctx context.Context, _ string) error { return wait.For(ctx, d) }
}

func TestHoldersTakeTurnsInOrderHoweverLongTheyWork(t *testing.T) {
	onBoard(t, func(t *testing.T, b claim.Board) {
		var inside atomic.Int32
		var order []int
		var group sync.WaitGroup
		for i := range 4 {
			group.Go(func() {
				must(t, b.Hold(t.Context(), 7, func(ctx context.Context, scratch string) error {
					if inside.Add(1) != 1 {
						t.Error("two holders at once")
					}
					defer inside.Add(-1)
					order = append(order, i)
					return errors.Join(b.Cluster.Mkdir(ctx, scratch+"/part"), wait.For(ctx, 8*timeout))
				}))
			})
			synctest.Wait()
		}
		start := time.Now()
		for _, other := range []uint64{6, 70, 8} {
			must(t, b.Hold(t.Context(), other, sleeper(0)))
		}
		if time.Since(start) != 0 {
			t.Error("claims on other inodes had to wait")
		}
		group.Wait()
		if !slices.Equal(order, []int{0, 1, 2, 3}) {
			t.Errorf("turns went in the order %v", order)
		}
		wantClaims(t, b, 0)
	})
}

func TestAStalledHolderIsTakenOverAndToldSo(t *testing.T) {
	onBoard(t, func(t *testing.T, b claim.Board) {
		start, stalled := time.Now(), b
		stalled.Cluster = faulty.Wrap(b.Cluster, faulty.Hooks{Before: func(ctx context.Context, call faulty.Call) error {
			if call.Op == "Touch" {
				return wait.For(ctx, 3*timeout)
			}
			return nil
		}})
		result := make(chan error)
		go func() {
			result <- stalled.Hold(t.Context(), 7, func(ctx context.Context, _ string) error {
				<-ctx.Done()
				return ctx.Err()
			})
		}()
		synctest.Wait()
		must(t, b.Hold(t.Context(), 7, func(context.Context, string) error {
			if waited := time.Since(start); waited < timeout || waited > 2*timeout {
				t.Errorf("took over after %v", waited)
			}
			if err := <-result; !errors.Is(err, claim.ErrLost) {
				t.Errorf("the old holder got %v, want ErrLost", err)
			}
			wantClaims(t, b, 1)
			return nil
		}))
	})
}

func TestDeadClaimsAreTakenOverOrSwept(t *testing.T) {
	onBoard(t, func(t *testing.T, b claim.Board) {
		must(t, b.Sweep(t.Context())) // There is no board yet.
		must(t, b.Cluster.Mkdir(t.Context(), b.Dir+"/7.DEAD/part"))
		must(t, b.Cluster.Mkdir(t.Context(), b.Dir+"/8.DEAD/part"))
		must(t, b.Hold(t.Context(), 9, func(ctx context.Context, scratch string) error {
			must(t, b.Sweep(ctx))
			wantClaims(t, b, 3)
			must(t, wait.For(ctx, 10*timeout))
			start := time.Now()
			must(t, b.Hold(ctx, 7, sleeper(0)))
			if time.Since(start) != 0 {
				t.Error("waited for a holder that is long dead")
			}
			must(t, b.Sweep(ctx))
			wantClaims(t, b, 1)
			_, err := b.Cluster.Stat(ctx, scratch)
			return err
		}))
	})
}

func TestDeadClaimsCostOneTimeoutAndAPredecessorsNone(t *testing.T) {
	onBoard(t, func(t *testing.T, b claim.Board) {
		b.Post = claim.Post{Name: "a", Tenure: 5}
		for suffix, want := range map[string]time.Duration{"": timeout, ".posta-4": 0, ".posta-5": timeout, ".postab-4": timeout} {
			for _, name := range []string{"A", "B", "C", "D"} {
				must(t, b.Cluster.Mkdir(t.Context(), b.Dir+"/7."+name+suffix))
			}
			start := time.Now()
			must(t, b.Hold(t.Context(), 7, sleeper(0)))
			if waited := time.Since(start); waited < want || waited > want*3/2 {
				t.Errorf("behind claims that end in %q it waited %v, want %v", suffix, waited, want)
			}
			wantClaims(t, b, 0)
		}
	})
}

func TestFailingAndGivingUpLeaveNoClaim(t *testing.T) {
	onBoard(t, func(t *testing.T, b claim.Board) {
		err := b.Hold(t.Context(), 7, func(ctx context.Context, _ string) error {
			ctx, cancel := context.WithTimeout(ctx, time.Second)
			defer cancel()
			if err := b.Hold(ctx, 7, sleeper(0)); !errors.Is(err, context.DeadlineExceeded) {
				t.Errorf("the waiter got %v", err)
			}
			wantClaims(t, b, 1)
			return fs.ErrInvalid
		})
		if !errors.Is(err, fs.ErrInvalid) {
			t.Errorf("got %v, want the work's error", err)
		}
		wantClaims(t, b, 0)
	})
}

func TestATicketNeverWaitsAndOutlivesTheCallThatMadeIt(t *testing.T) {
	onBoard(t, func(t *testing.T, b claim.Board) {
		join := func() *claim.Ticket {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			ticket, err := b.Join(ctx, 7)
			must(t, err)
			return ticket
		}
		wantTurn := func(ticket *claim.Ticket, want bool) {
			t.Helper()
			start := time.Now()
			ours, again, err := ticket.Turn(t.Context())
			must(t, err)
			if ours != want || time.Since(start) != 0 || !ours && !again.After(start) {
				t.Errorf("after %v: ours is %v, again in %v; want %v at once", time.Since(start), ours, again.Sub(start), want)
			}
		}
		first, second := join(), join()
		for range 3 {
			wantTurn(first, true)
			wantTurn(second, false)
			must(t, wait.For(t.Context(), 2*timeout))
		}
		first.Release(t.Context())
		first.Release(t.Context())
		wantTurn(second, true)

		ctx, cancel := second.Context(t.Context())
		defer cancel()
		must(t, b.Cluster.Delete(ctx, second.Scratch))
		if err := wait.For(ctx, timeout); !errors.Is(err, claim.ErrLost) {
			t.Errorf("its context ended with %v, want ErrLost", err)
		}
		if ours, _, err := second.Turn(t.Context()); ours || !errors.Is(err, claim.ErrLost) {
			t.Errorf("a lost claim is ours: %v, %v", ours, err)
		}
		second.Release(t.Context())
		wantClaims(t, b, 0)
	})
}

func TestManyClaimsShareOneHeartbeat(t *testing.T) {
	onBoard(t, func(t *testing.T, other claim.Board) {
		var touches, lists atomic.Int32
		b := other
		b.Heart = new(claim.Heart)
		b.Cluster = faulty.Wrap(b.Cluster, faulty.Hooks{Before: func(_ context.Context, call faulty.Call) error {
			switch call.Op {
			case "Touch":
				touches.Add(1)
			case "List":
				lists.Add(1)
			}
			return nil
		}})
		const files = 100
		var tickets []*claim.Ticket
		for inode := range uint64(files) {
			ticket, err := b.Join(t.Context(), inode)
			must(t, err)
			defer ticket.Release(t.Context())
			tickets = append(tickets, ticket)
		}
		must(t, b.Cluster.Delete(t.Context(), tickets[1].Scratch))
		must(t, wait.For(t.Context(), timeout+time.Second))
		if touches.Load() != 0 || lists.Load() != 4 {
			t.Errorf("claims that nobody waits for cost %d touches and %d listings, want 0 and 4", touches.Load(), lists.Load())
		}
		if tickets[0].Err() != nil || !errors.Is(tickets[1].Err(), claim.ErrLost) {
			t.Errorf("a claim that is there has %v, and one that is gone %v", tickets[0].Err(), tickets[1].Err())
		}

		// Neither one that waits nor a sweep takes a claim whose holder lives.
		ctx, cancel := context.WithTimeout(t.Context(), 20*timeout)
		defer cancel()
		if err := other.Hold(ctx, 7, sleeper(0)); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("the waiter got %v", err)
		}
		must(t, other.Sweep(t.Context()))
		wantClaims(t, other, files-1)
	})
}

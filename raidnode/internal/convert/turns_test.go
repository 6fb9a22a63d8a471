package convert

import (
	"context"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

func TestTurnsGoByTicket(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		line, began := &turns{size: 1}, time.Now()
		var order []int
		var all sync.WaitGroup
		for _, n := range []int{9, 3, 1, 0, 2} {
			ctx, giveUp := context.WithCancel(t.Context())
			defer giveUp()
			all.Go(func() {
				err := line.do(ctx, began.Add(time.Duration(n)), func() error {
					order = append(order, n)
					time.Sleep(time.Second)
					return nil
				})
				if (err != nil) != (n == 0) {
					t.Errorf("ticket %d: %v", n, err)
				}
			})
			synctest.Wait()
			if n == 0 {
				giveUp()
			}
		}
		all.Wait()
		if !slices.Equal(order, []int{9, 1, 2, 3}) || time.Since(began) != 4*time.Second || line.busy != 0 {
			t.Errorf("they went in the order %v and took %v, and %d are still busy", order, time.Since(began), line.busy)
		}
	})
}

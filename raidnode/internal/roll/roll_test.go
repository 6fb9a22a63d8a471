package roll

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
)

func TestAJobEndsWithItsRoll(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		scheduler := schedule.New()
		defer scheduler.Start(t.Context())()
		r := &roll{Roller: Roller{Lane: scheduler.NewLane(schedule.Options{})}}
		rolling, loseClaim := context.WithCancel(t.Context())
		batch := r.Lane.NewBatch()
		var afterWait error
		r.start(rolling, batch, jobKey(1), func(ctx context.Context, j job) {
			j.wait(schedule.Until(time.Now().Add(time.Second)))
			afterWait = ctx.Err()
		})
		synctest.Wait()
		loseClaim()
		if err := batch.Wait(t.Context()); err != nil || afterWait == nil {
			t.Errorf("the job went on: %v", err)
		}
	})
}

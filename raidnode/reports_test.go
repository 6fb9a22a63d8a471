package raidnode_test

import (
	"testing"
	"time"
)

func TestThinningDoesNotWaitHoursForBlockReports(t *testing.T) {
	t.Parallel()
	scenario(t, "a file", func(r *rig) {
		r.Write(halfway, 10)
		r.FailOver()
		began := time.Now()
		r.pass()
		r.CheckRaided(halfway, "rs")
		if took := time.Since(began); took > 5*time.Minute {
			r.t.Errorf("the pass took %v", took)
		}
	})
	scenario(t, "bundles", func(r *rig) {
		paths := r.writeSmall(20)
		r.FailOver()
		r.pass()
		r.checkBundled(paths...)
	})
}

package raidnode_test

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func TestAFailedMoveShowsItsCause(t *testing.T) {
	for name, c := range map[string]struct {
		failure error
		want    string
	}{
		"a pinned source":     {errors.Join(store.ErrSource, store.ErrPinned), "cannot be moved"},
		"a busy source":       {errors.Join(store.ErrSource, errors.New("it is busy")), "tries to move it"},
		"targets that refuse": {errors.New("the disk is broken"), "failed to take blocks"},
	} {
		scenario(t, name, func(r *rig) {
			r.Write("/data/a", 40)
			r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, call faulty.Call) error {
				if call.Op == "MoveReplica" {
					return c.failure
				}
				return nil
			}})
			o, _, err := r.tryPass()
			r.Must(err)
			got := o.of("/data/a")
			if got.Result != raidnode.Failed || !strings.Contains(got.Reason, c.want) || !strings.Contains(got.Reason, c.failure.Error()) {
				r.t.Errorf("got %+v", got)
			}
			r.Must(r.Flush())
			racks, _ := r.Racks()
			for rack, nodes := range racks {
				if len(r.whatif(nodes...).Unrecoverable) > 0 {
					r.t.Errorf("it would not survive the loss of %s", rack)
				}
			}
			r.via = r.Cluster
			r.raid("", "/data/a")
			r.CheckRaided("/data/a", "rs")
			r.checkHealthy()
		})
	}
}

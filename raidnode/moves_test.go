package raidnode_test

import (
	"context"
	"errors"
	"strings"
	"sync"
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

func TestABlockIsCopiedFromAHolderThatGivesIt(t *testing.T) {
	for name, failure := range map[string]error{"pinned": errors.Join(store.ErrSource, store.ErrPinned), "busy": store.ErrSource} {
		scenario(t, name, func(r *rig) {
			r.Write("/data/a", 10)
			r.gatherOn("node000", r.File("/data/a").Blocks)
			spy := &reluctant{Cluster: r.Cluster, failure: failure, first: map[uint64]store.NodeID{}}
			r.via = spy
			_, _, err := r.tryPass() // A survivor that is pinned has no other holder to stand in for it.
			r.Must(err)
			r.CheckReplicas("/data/a", 1)
			r.checkAnyRackCanGo("/data/a")
			if spy.others == 0 || spy.again > 0 {
				r.t.Errorf("%d blocks came from another holder, and one that had refused was asked %d times", spy.others, spy.again)
			}
		})
	}
}

// On a reluctant cluster, the first source that is asked for a block refuses for as long as there is another.
type reluctant struct {
	store.Cluster
	failure error

	mu            sync.Mutex
	first         map[uint64]store.NodeID
	others, again int
}

func (c *reluctant) MoveReplica(ctx context.Context, b store.Block, m store.Move) error {
	if len(b.Replicas) > 1 && c.refuses(b.ID, m.Via) {
		return c.failure
	}
	return c.Cluster.MoveReplica(ctx, b, m)
}

func (c *reluctant) refuses(block uint64, source store.NodeID) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch c.first[block] {
	case "":
		c.first[block] = source
	case source:
		c.again++
	default:
		c.others++
	}
	return c.first[block] == source
}

func TestRefusedParityShowsItsCause(t *testing.T) {
	scenario(t, "", func(r *rig) {
		r.Write("/data/a", 100)
		r.via = brokenDisk{r.Cluster, "node005"}
		o, _, _ := r.tryPass()
		if got := o.of("/data/a"); !strings.Contains(got.Reason, "failed to take blocks") || !strings.Contains(got.Reason, "the disk is broken") {
			r.t.Errorf("got %+v", got)
		}
	}, 4, 4, 3, 3)
}

type brokenDisk struct {
	store.Cluster
	node store.NodeID
}

func (c brokenDisk) Create(ctx context.Context, f store.NewFile) (store.BlockWriter, error) {
	if f.Targets[0].Node == c.node {
		return nil, errors.New("the disk is broken")
	}
	return c.Cluster.Create(ctx, f)
}

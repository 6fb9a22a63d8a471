package raidnode_test

import (
	"context"
	"slices"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

// nodeOutside returns a node that has a replica of some block of within, if that is given, and of none of blocks.
func (r *rig) nodeOutside(blocks, within []store.Block) store.NodeID {
	r.t.Helper()
	_, nodes := r.Racks()
	if within != nil {
		nodes = world.Holders(within...)
	}
	taken := world.Holders(blocks...)
	at := slices.IndexFunc(nodes, func(id store.NodeID) bool { return !slices.Contains(taken, id) })
	if at < 0 {
		r.t.Fatalf("each of %v is among %v", nodes, taken)
	}
	return nodes[at]
}

func (r *rig) membersOf(path string) []store.Block {
	_, stripes := r.Stripes(path)
	return slices.Concat(stripes...)
}

func TestOnlyASilentNodeThatAFileNeedsHoldsItUp(t *testing.T) {
	scenario(t, "it has a replica of one file", func(r *rig) {
		r.Write("/data/a", 12)
		r.Write("/data/b", 4)
		silent := r.nodeOutside(r.File("/data/b").Blocks, r.File("/data/a").Blocks)
		r.Must(r.Stop(silent))
		r.checkSkipped(r.pass(), "/data/a", string(silent)+":9866 is silent")
		r.CheckReplicas("/data/a", 3)
		r.CheckRaided("/data/b", "rs")
		if slices.Contains(world.Holders(r.membersOf("/data/b")...), silent) {
			r.t.Errorf("the silent %s was given a block", silent)
		}
		r.Must(r.Kill(silent))
		r.pass()
		r.CheckRaided("/data/a", "rs")
	})
	scenario(t, "it has only parity, and falls silent once that is written", func(r *rig) {
		r.Write("/data/a", 4)
		var silent store.NodeID
		r.intercept(func(_ context.Context, call faulty.Call) error {
			if call.Op == "SetAttr" && silent == "" {
				silent = r.nodeOutside(r.File("/data/a").Blocks, r.Parity()[0].Blocks)
				r.Must(r.Stop(silent))
				time.Sleep(time.Minute)
			}
			return nil
		})
		if got := r.pass().of("/data/a"); got.Kind != "silent_node" {
			r.t.Errorf("got %+v", got)
		}
		r.CheckReplicas("/data/a", 3)
	})
	scenario(t, "a daemon goes on when it is back, though another stays silent", func(r *rig) {
		r.Write("/data/a", 4)
		blocks := r.File("/data/a").Blocks
		needed := blocks[0].Replicas[0].Node
		r.Must(r.Stop(needed, r.nodeOutside(blocks, nil)))
		r.daemon()
		r.CheckReplicas("/data/a", 3)
		r.Must(r.Restart(needed))
		r.within(3*time.Minute, "raiding", r.is("/data/a", parity.Raided))
	})
	scenario(t, "the cluster is too small without it", func(r *rig) {
		r.Write("/data/a", 4)
		silent := r.nodeOutside(r.File("/data/a").Blocks, nil)
		r.Must(r.Stop(silent))
		r.checkSkipped(r.pass(), "/data/a", string(silent)+":9866 is silent")
		r.Must(r.Restart(silent))
		r.pass()
		r.CheckRaided("/data/a", "rs")
	}, 4, 4, 3, 3)
}

func TestOnlyASilentNodeThatABundleNeedsHoldsUpARoll(t *testing.T) {
	scenario(t, "the files that it has no replica of are bundled", func(r *rig) {
		paths := r.writeSmall(40)
		silent := r.File(paths[0]).Blocks[0].Replicas[0].Node
		r.Must(r.Stop(silent))
		others := slices.DeleteFunc(slices.Clone(paths), func(path string) bool {
			return slices.Contains(world.Holders(r.File(path).Blocks...), silent)
		})
		r.checkSkipped(r.pass(), paths[0], string(silent)+":9866 is silent")
		r.checkBundled(others...)
		r.CheckReplicas(paths[0], 3)
		r.checkGuards(1)
		r.CheckBytes()
	}, 5, 5, 5, 5, 5)
	scenario(t, "a broken bundle with a block on it keeps the guard, and no more are taken", func(r *rig) {
		paths := r.writeSmall(20)
		r.pass()
		before, silent := r.guards(), r.File(paths[0]).Blocks[0].Replicas[0].Node
		r.Remove(paths[0])
		r.Must(r.Stop(silent))
		r.Must(r.Mkdir(r.t.Context(), "/raid/paused/repair"))
		for range 2 {
			if o, _, _ := r.tryPass(); o.of("/data").Kind != "silent_node" || !slices.Equal(r.guards(), before) {
				r.t.Errorf("got %+v, and the guards %v", o.of("/data"), r.guards())
			}
		}
		r.Must(r.Restart(silent))
		r.pass()
		r.checkBundled(paths[1:]...)
		if after := r.guards(); len(after) != 1 || after[0] == before[0] {
			r.t.Errorf("the guards are %v, after %v", after, before)
		}
	})
}

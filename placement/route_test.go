package placement_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

func TestAMoveIsCopiedFromAnIdleHolderInItsTargetsRack(t *testing.T) {
	near := 0
	eachSeed(t, 40, func(r *rand.Rand) {
		w := newWorld(builtin(t, "xor"), 5, 5)
		w.raid(t, r)
		w.node(w.Members[0].Replicas[0].Node).Admin = store.Decommissioning
		moves, err := w.cluster().AfterDrop(w.Stripe)
		if err != nil {
			t.Fatal(err)
		}
		sending := map[store.NodeID]bool{}
		for _, move := range moves {
			rack := w.node(move.To.Node).Rack
			if slices.ContainsFunc(w.Members[move.Member].Replicas, func(at store.Replica) bool { return w.node(at.Node).Rack == rack && !sending[at.Node] }) {
				near++
				if w.node(move.Via).Rack != rack {
					t.Fatalf("%+v crosses racks, though the block is on %v", move, w.Members[move.Member].Replicas)
				}
			}
			sending[move.Via] = true
			w.apply(t, move)
		}
	})
	if near == 0 {
		t.Error("no move had a holder in its target's rack")
	}
}

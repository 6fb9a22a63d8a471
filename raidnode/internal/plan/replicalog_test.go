package plan

import (
	"errors"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

func TestABlockIsYoungOnlyWhileItMayHaveAMovedReplica(t *testing.T) {
	on := func(nodes ...store.NodeID) store.Block {
		b := store.Block{ID: 1}
		for _, n := range nodes {
			b.Replicas = append(b.Replicas, store.Replica{Node: n})
		}
		return b
	}
	now, aToD := time.Now(), store.Move{From: "a", Via: "b", To: store.Replica{Node: "d"}}
	for name, c := range map[string]struct {
		failure  error
		listings []store.Block // Since the move.
		young    bool
	}{
		"before the drop":                 {nil, []store.Block{on("b", "c", "d")}, true},
		"the moved replica survives":      {nil, []store.Block{on("b", "c", "d"), on("d")}, true},
		"another survives":                {nil, []store.Block{on("b", "c", "d"), on("b")}, false},
		"the one that was given up stays": {nil, []store.Block{on("a", "b", "c", "d"), on("a")}, true},
		"the NameNode has made a copy":    {nil, []store.Block{on("b", "c", "d"), on("e")}, true},
		"the move was never listed":       {nil, []store.Block{on("b")}, true},
		"the move may yet happen":         {errors.New("timed out"), []store.Block{on("b")}, true},
	} {
		log := newReplicaLog()
		log.Moved(on("a", "b", "c"), aToD, c.failure == nil, now)
		if c.failure != nil {
			log.Failed(1, aToD, c.failure, true)
		}
		for _, b := range c.listings {
			log.Listed([]store.Block{b})
		}
		if got := log.lastArrival(c.listings[len(c.listings)-1]); got.Equal(now) != c.young {
			t.Errorf("%s: the last arrival is %v", name, got)
		}
	}
}

package plan

import (
	"errors"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

func blockOn(nodes ...store.NodeID) store.Block {
	b := store.Block{ID: 1}
	for _, n := range nodes {
		b.Replicas = append(b.Replicas, store.Replica{Node: n})
	}
	return b
}

func TestABlockIsYoungOnlyWhileItMayHaveAMovedReplica(t *testing.T) {
	now, aToD := time.Now(), store.Move{From: "a", Via: "b", To: store.Replica{Node: "d"}}
	for name, c := range map[string]struct {
		failure  error
		listings []store.Block // Since the move.
		young    bool
	}{
		"before the drop":                 {nil, []store.Block{blockOn("b", "c", "d")}, true},
		"the moved replica survives":      {nil, []store.Block{blockOn("b", "c", "d"), blockOn("d")}, true},
		"another survives":                {nil, []store.Block{blockOn("b", "c", "d"), blockOn("b")}, false},
		"the one that was given up stays": {nil, []store.Block{blockOn("a", "b", "c", "d"), blockOn("a")}, true},
		"the NameNode has made a copy":    {nil, []store.Block{blockOn("b", "c", "d"), blockOn("e")}, true},
		"the move was never listed":       {nil, []store.Block{blockOn("b")}, true},
		"the move may yet happen":         {errors.New("timed out"), []store.Block{blockOn("b")}, true},
	} {
		log := newReplicaLog()
		log.Moved(blockOn("a", "b", "c"), aToD, c.failure == nil, now)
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

func TestALaterMoveDoesNotAccountForAnEarlierOne(t *testing.T) {
	for name, c := range map[string]struct{ succeeded, listed, young bool }{
		"the first was listed":       {true, true, false},
		"the first was never listed": {true, false, true},
		"the first may yet happen":   {false, false, true},
	} {
		log, now := newReplicaLog(), time.Now()
		log.Moved(blockOn("a", "b", "c"), store.Move{From: "a", Via: "b", To: store.Replica{Node: "d"}}, c.succeeded, now)
		if c.listed {
			log.Listed([]store.Block{blockOn("b", "c", "d")})
		}
		log.Moved(blockOn("b", "c"), store.Move{From: "c", Via: "b", To: store.Replica{Node: "e"}}, true, now)
		log.Listed([]store.Block{blockOn("b", "e")})
		if got := log.lastArrival(blockOn("b")); got.Equal(now) != c.young {
			t.Errorf("%s: the last arrival is %v", name, got)
		}
	}
}

package raidnode_test

import (
	"context"
	"sync"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// A thrifty cluster answers further questions with the same call, as HDFS does. It leaves every
// third file unanswered, as HDFS may any.
type thrifty struct{ store.Cluster }

func (c thrifty) StatInode(ctx context.Context, inode uint64) (store.File, error) {
	if q := store.AlsoStatted(ctx); q != nil {
		q.Found = map[uint64]store.File{}
		for i, other := range q.Inodes {
			if f, err := c.Cluster.StatInode(ctx, other); err == nil && i%3 != 2 {
				q.Found[other] = f
			}
		}
	}
	return c.Cluster.StatInode(ctx, inode)
}

func (c thrifty) Attr(ctx context.Context, inode uint64, name string) ([]byte, error) {
	if q := store.AlsoAsked(ctx, inode); q != nil {
		value, err := c.Cluster.Attr(ctx, inode, q.Name)
		q.Answered, q.Present, q.Value = err == nil, value != nil, value
	}
	return c.Cluster.Attr(ctx, inode, name)
}

// bundlingCalls counts the calls of a pass over 20 files with 30 blocks, but for those on parity blocks.
func (r *rig) bundlingCalls(cluster store.Cluster) map[string]int {
	paths := r.writeSmall(20)
	isData := map[uint64]bool{}
	for _, path := range paths {
		for _, b := range r.File(path).Blocks {
			isData[b.ID] = true
		}
	}
	var mu sync.Mutex
	calls := map[string]int{}
	r.via = faulty.Wrap(cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
		mu.Lock()
		defer mu.Unlock()
		if c.Block.ID == 0 || isData[c.Block.ID] {
			calls[c.Op]++
		}
		return nil
	}})
	r.pass()
	r.via = r.Cluster
	r.checkBundled(paths...)
	r.checkHealthy()
	return calls
}

func TestWhatBundlingCosts(t *testing.T) {
	var plain, got map[string]int
	scenario(t, "one question a call", func(r *rig) { plain = r.bundlingCalls(r.Cluster) })
	scenario(t, "several", func(r *rig) { got = r.bundlingCalls(thrifty{r.Cluster}) })
	const blocks = 30
	for op, most := range map[string]int{
		"ReadReplica": 2 * blocks, // For the parity and the temporary parity, and the survivors not again.
		"ReplicaCRC":  4 * blocks, // Each replica, and one of them for the temporary parity.
		"StatInode":   plain["StatInode"] * 2 / 3,
		"Attr":        plain["Attr"] * 4 / 5,
	} {
		if got[op] > most {
			t.Errorf("%s was called %d times, want at most %d", op, got[op], most)
		}
	}
}

func TestLargeFilesAreNotListedTogether(t *testing.T) {
	scenario(t, "remainders", func(r *rig) {
		paths := r.writeLarge(5)
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(ctx context.Context, c faulty.Call) error {
			if q := store.AlsoStatted(ctx); q != nil {
				r.t.Errorf("%s asks after %d files at once", c.Op, len(q.Inodes))
			}
			return nil
		}})
		r.pass()
		r.checkSplit(paths...)
	}, 4, 4, 4, 4, 4)
}

func TestNoReplicaVouchesForTheTemporaryParityThatWasMadeFromIt(t *testing.T) {
	scenario(t, "it changes between the two encodings", func(r *rig) {
		pathOf, first := map[uint64]string{}, map[uint64]store.NodeID{}
		for _, path := range r.writeSmall(20) {
			for _, b := range r.File(path).Blocks {
				pathOf[b.ID], first[b.ID] = path, b.Replicas[0].Node
			}
		}
		var mu sync.Mutex
		reads, altered := map[uint64]int{}, ""
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			mu.Lock()
			defer mu.Unlock()
			if c.Op != "ReadReplica" || altered != "" {
				return nil
			}
			reads[c.Block.ID]++
			if reads[c.Block.ID] != 2 || c.Node != first[c.Block.ID] {
				return nil
			}
			altered = pathOf[c.Block.ID]
			return r.Alter(c.Block, c.Node, 3)
		}})
		o, _, err := r.tryPass()
		r.Must(err)
		if got := o.of(altered); got.Result != raidnode.Failed {
			r.t.Fatalf("%q, which has a wrong replica, has the outcome %+v", altered, got)
		}
		r.CheckReplicas(altered, 3)
	})
}

package raidnode_test

import (
	"context"
	"sync"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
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

func TestWhatBundlingCosts(t *testing.T) {
	scenario(t, "on a cluster that needs temporary parity", func(r *rig) {
		const files, blocks = 20, 30
		paths := r.writeSmall(files)
		isData := map[uint64]bool{}
		for _, path := range paths {
			for _, b := range r.File(path).Blocks {
				isData[b.ID] = true
			}
		}
		var mu sync.Mutex
		calls := map[string]int{}
		r.via = faulty.Wrap(thrifty{r.Cluster}, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error {
			mu.Lock()
			defer mu.Unlock()
			if c.Block.ID == 0 || isData[c.Block.ID] {
				calls[c.Op]++
			}
			return nil
		}})
		r.pass()
		r.checkBundled(paths...)
		for op, most := range map[string]int{
			"ReadReplica": 2 * blocks, // Once for each parity, and the survivors not again.
			"ReplicaCRC":  4 * blocks, // Each replica, and one of them for the temporary parity.
			"StatInode":   17 * files,
			"Attr":        7 * files,
		} {
			if calls[op] > most {
				t.Errorf("%s was called %d times, want at most %d", op, calls[op], most)
			}
		}
		r.checkHealthy()
	})
}

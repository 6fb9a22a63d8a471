package chunks

import (
	"slices"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// scan reads the chunks as a long sequential read does, and waits until the cache is idle.
func (c *testCache) scan(t *testing.T, ids []model.ChunkID) {
	t.Helper()
	c.Prefetch(ids, model.ForScan)
	c.readWhole(t, ids...)
	synctest.Wait()
}

func TestOnlyAScanThatRecursSoonIsKept(t *testing.T) {
	const count, size = 20, 1000
	for limit, wantKept := range map[int64]int64{2 * count * size: count * size, count * size: 0} {
		synctest.Test(t, func(t *testing.T) {
			cluster := newCluster()
			cluster.store(t, 1, randomChunks(count, size)...)
			cache := cluster.cache(t, t.TempDir(), limit)
			for round, want := range []int64{0, wantKept} {
				cache.scan(t, idsTo(count))
				cluster.wantReads(t, 1)
				if got := cache.Size(); got != want {
					t.Errorf("with a limit of %d, the disk holds %d bytes after scan %d; want %d", limit, got, round+1, want)
				}
				if cache.fetcher.recentMemory > 0 {
					t.Errorf("scan %d still holds %d bytes of memory", round+1, cache.fetcher.recentMemory)
				}
			}
		})
	}
}

func TestReadAheadThatMustLeaveMemoryWaitsOnTheDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		cluster.store(t, 1, randomChunks(3, 1000)...)
		cache := cluster.cache(t, t.TempDir(), 1<<20)
		cache.Prefetch(idsTo(3), model.ForScan)
		cache.readWhole(t, 1)
		check(t, cache.compare(t.Context(), 2, 0, 500))
		synctest.Wait()
		cache.fetcher.shrink(0) // As other scans would.
		if got := cache.Size(); got != 2000 {
			t.Errorf("the disk holds %d bytes; want the two chunks that were not read through", got)
		}
		cache.readWhole(t, 2, 3)
		cluster.wantReads(t, 1)
	})
}

func TestAScanChecksEachChunk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		pack, chunks := cluster.store(t, 1, randomChunks(3, 1000)...)
		cluster.packs[pack.ID][chunks[1].Offset] ^= 1
		cache := cluster.cache(t, t.TempDir(), 1<<20)
		cache.Prefetch(idsTo(3), model.ForScan)
		var served []model.ChunkID
		for _, id := range idsTo(3) {
			if cache.ReadChunk(t.Context(), id, 0, make([]byte, 10)) == nil {
				served = append(served, id)
			}
		}
		synctest.Wait()
		cache.fetcher.shrink(0)
		if !slices.Equal(served, []model.ChunkID{1, 3}) || cache.disk.touch(chunks[1].Hash) {
			t.Errorf("chunks %v were served; the damaged one must be neither served nor kept", served)
		}
	})
}

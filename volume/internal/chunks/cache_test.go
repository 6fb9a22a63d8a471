package chunks

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func TestAMissFetchesOnlyItsChunkAndOnlyOnce(t *testing.T) {
	for _, limit := range []int64{0, 1 << 30} {
		cluster := newCluster()
		_, chunks := cluster.store(t, 1, random(1, 5000), text(2, 64<<10), random(3, 5000))
		cache := cluster.cache(t, t.TempDir(), limit)
		for from := 0; from < 64<<10; from += 4096 {
			check(t, cache.compare(t.Context(), 2, from, from+4096))
		}
		if got := cluster.takeReads(); !slices.Equal(got, []run{runOf(chunks[1])}) {
			t.Errorf("with a limit of %d, got the reads %v", limit, got)
		}
		cache.Close()
		if _, size := cache.files(t); size != min(limit, 64<<10) {
			t.Errorf("with a limit of %d, the disk holds %d bytes", limit, size)
		}
	}
}

func TestMissesShareAFetchThatOutlivesItsFirstReader(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		cluster.store(t, 1, random(1, 5000))
		gate := cluster.hold()
		cache := cluster.cache(t, t.TempDir(), 0)
		ctx, cancel := context.WithCancel(t.Context())
		results := make(chan error)
		go func() { results <- cache.compare(ctx, 1, 0, 5000) }()
		synctest.Wait()
		for i := range 5 {
			go func() { results <- cache.compare(t.Context(), 1, i, 5000) }()
		}
		synctest.Wait()
		cancel()
		if err := <-results; !errors.Is(err, context.Canceled) {
			t.Errorf("the cancelled reader got %v", err)
		}
		close(gate)
		for range 5 {
			check(t, <-results)
		}
		cluster.wantReads(t, 1)
	})
}

func TestPrefetchJoinsNeighbours(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		cluster.store(t, 1, randomChunks(10, model.MaxChunk)...)
		cluster.store(t, 11, text(1, 9000), random(2, 9000), text(3, 9000))
		cache := cluster.cache(t, t.TempDir(), 0)
		cache.Prefetch([]model.ChunkID{1, 13, 2, 11, 3, 3, 99, 4, 5, 6, 7, 8, 9, 10, 12}, model.ForUse)
		cache.Prefetch(idsTo(13), model.ForUse)
		cache.readWhole(t, idsTo(13)...)
		cluster.wantReads(t, 3)
	})
}

func TestPrefetchIsBoundedAndYieldsToReaders(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		// Each chunk is in a pack of its own.
		_, chunks := cluster.store(t, 1, randomChunks(2*maxQueuedRuns, 10)...)
		for _, c := range chunks {
			pack := cluster.places[c.ID].pack
			pack.ID = packstore.ID(c.Hash[:])
			cluster.packs[pack.ID], c.Pack = cluster.packs[c.Pack], pack.ID
			cluster.places[c.ID] = placed{c, pack}
		}
		gate := cluster.hold()
		cache := cluster.cache(t, t.TempDir(), 0)
		cache.Prefetch(idsTo(len(chunks)), model.ForUse)
		synctest.Wait()
		cluster.wantReads(t, maxFetchesAhead)

		results := make(chan error)
		for id := range model.ChunkID(2 * maxFetches) {
			go func() { results <- cache.compare(t.Context(), 100+id, 0, 10) }()
		}
		synctest.Wait()
		cluster.wantReads(t, maxFetches-maxFetchesAhead)
		close(gate)
		for range 2 * maxFetches {
			check(t, <-results)
		}
		synctest.Wait()
		cluster.wantReads(t, maxQueuedRuns-maxFetches)
	})
}

func TestMemoryForgetsTheOldestFetches(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		datas := make([][]byte, maxRecent/maxCut)
		for i := range datas {
			datas[i] = make([]byte, maxCut/2+1+i) // Each takes a buffer of maxCut.
		}
		cluster.store(t, 1, datas...)
		cache := cluster.cache(t, t.TempDir(), 0)
		for _, id := range idsTo(len(datas)) {
			check(t, cache.compare(t.Context(), id, 0, 1))
			synctest.Wait()
		}
		cluster.takeReads()
		cache.readWhole(t, 2)
		cluster.wantReads(t, 0)
		cache.readWhole(t, 1)
		cluster.wantReads(t, 1)
	})
}

func TestALostNeighbourFailsNoOtherChunk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		_, chunks := cluster.store(t, 1, randomChunks(3, 1000)...)
		gate := cluster.hold()
		held := cluster.fault
		cluster.lose(chunks[1])
		lost := cluster.fault
		cluster.fault = func(ctx context.Context, r run) error { return errors.Join(held(ctx, r), lost(ctx, r)) }
		cache := cluster.cache(t, t.TempDir(), 1<<20)
		cache.Prefetch(idsTo(3), model.ForUse)
		var wg sync.WaitGroup
		for i, want := range []error{nil, packstore.ErrLost, nil} {
			wg.Go(func() {
				if err := cache.compare(t.Context(), chunks[i].ID, 0, 1000); !errors.Is(err, want) {
					t.Errorf("chunk %d: got %v, want %v", i+1, err, want)
				}
			})
		}
		synctest.Wait()
		close(gate)
		wg.Wait()
	})
}

func TestAChunkIsLocatedAgainAfterAFailure(t *testing.T) {
	for _, want := range []error{nil, model.ErrNoChunk} {
		synctest.Test(t, func(t *testing.T) {
			cluster := newCluster()
			old, _ := cluster.store(t, 1, random(1, 1000))
			gate := cluster.hold()
			cache := cluster.cache(t, t.TempDir(), 0)
			result := make(chan error)
			go func() { result <- cache.compare(t.Context(), 1, 0, 1000) }()
			synctest.Wait()
			cluster.mu.Lock()
			delete(cluster.packs, old.ID)
			delete(cluster.places, 1)
			cluster.mu.Unlock()
			if want == nil {
				cluster.store(t, 1, random(1, 1000))
			}
			close(gate)
			if err := <-result; !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		})
	}
}

func TestALocalCopyNeedsNoSecondLookInTheIndex(t *testing.T) {
	const twin = 1 + nameSlots // It takes the slot of chunk 1.
	cluster := newCluster()
	cluster.store(t, 1, random(1, 1000))
	cluster.store(t, twin, random(2, 1000))
	cache := cluster.cache(t, t.TempDir(), 1<<20)
	cache.readWhole(t, twin, 1, twin, 1)
	clear(cluster.places)
	cache.readWhole(t, 1)
	for id, skip := range map[model.ChunkID]int64{1: 991, twin: 0} {
		if cache.ReadChunk(t.Context(), id, skip, make([]byte, 10)) == nil {
			t.Errorf("read 10 bytes from %d of chunk %d", skip, id)
		}
	}
}

func TestDamageInTheClusterIsNeitherServedNorKept(t *testing.T) {
	cluster := newCluster()
	pack, chunks := cluster.store(t, 1, random(1, 9000), text(2, 9000))
	cache := cluster.cache(t, t.TempDir(), 1<<20)
	for _, c := range chunks {
		cluster.packs[pack.ID][c.Offset+c.Stored/2] ^= 1
		if err := cache.compare(t.Context(), c.ID, 0, 1); !errors.Is(err, ErrDamaged) {
			t.Errorf("chunk %d: got %v", c.ID, err)
		}
		cluster.packs[pack.ID][c.Offset+c.Stored/2] ^= 1
		cache.readWhole(t, c.ID)
	}
}

func TestImpossibleReadsAreRefused(t *testing.T) {
	cluster := newCluster()
	pack, chunks := cluster.store(t, 1, randomChunks(2, 100)...)
	chunks[1].Offset++
	cluster.places[2] = placed{chunks[1], pack}
	cache := cluster.cache(t, t.TempDir(), 0)
	for _, c := range []struct {
		id   model.ChunkID
		skip int64
	}{{1, -1}, {1, 91}, {2, 0}, {3, 0}} {
		if cache.ReadChunk(t.Context(), c.id, c.skip, make([]byte, 10)) == nil {
			t.Errorf("read 10 bytes from %d of chunk %d", c.skip, c.id)
		}
	}
	cluster.wantReads(t, 0)
}

func TestCloseFailsThoseWhoWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		cluster.store(t, 1, randomChunks(2*maxFetches, 10)...)
		cluster.hold()
		cache := cluster.cache(t, t.TempDir(), 1<<20)
		results := make(chan error)
		for _, id := range idsTo(2 * maxFetches) {
			go func() { results <- cache.compare(t.Context(), id, 0, 10) }()
		}
		synctest.Wait()
		check(t, cache.Close())
		for range 2 * maxFetches {
			if err := <-results; !errors.Is(err, errClosed) {
				t.Errorf("got %v", err)
			}
		}
	})
}

func TestConcurrentUseGivesTheRightBytes(t *testing.T) {
	cluster := newCluster()
	var datas [][]byte
	for i := range byte(100) {
		datas = append(datas, random(i, 1+int(i)*700), text(i, 1+int(i)*300))
	}
	cluster.store(t, 1, datas...)
	cache := cluster.cache(t, t.TempDir(), 1<<20)
	steps := 3000
	if testing.Short() {
		steps = 150
	}
	var wg sync.WaitGroup
	for seed := range uint64(6) {
		wg.Go(func() {
			r := rand.New(rand.NewPCG(seed, 0))
			for range steps {
				id := model.ChunkID(1 + r.IntN(len(datas)))
				switch r.IntN(12) {
				case 0:
					cache.room.Store(r.Int64N(4 << 20))
					cache.Trim()
				case 1:
					cache.Prefetch([]model.ChunkID{id, id + 1, id + 3}, r.IntN(2) == 0)
				case 2:
					cache.keep(id)
				case 3: // As the pressure of a long read would.
					cache.fetcher.shrink(0)
				default:
					to := r.IntN(len(datas[id-1]) + 1)
					if err := cache.compare(t.Context(), id, r.IntN(to+1), to); err != nil {
						t.Errorf("seed %d: %v", seed, err)
					}
				}
			}
		})
	}
	wg.Wait()
}

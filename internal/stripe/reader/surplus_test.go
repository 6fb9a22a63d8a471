package reader_test

import (
	"context"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

func TestRangesThatFollowEachOtherInLargeUnits(t *testing.T) {
	scenario(t, "", func(r *rig) {
		const mib, size, room = 1 << 20, 18 << 20, 20 << 20
		r.WriteWith(name, 3*size, local.PutOptions{BlockSize: size})
		r.Lose(r.raid(name, "clay")[0][0])
		var fetched atomic.Int64
		r.hooks.Read = func(_ context.Context, _ faulty.Call, _ int64, p []byte) error {
			fetched.Add(int64(len(p)))
			return nil
		}
		pool := memory.NewPool(room)
		r.options.Memory = pool
		f := r.open(name)
		read := func(from, to, step int64) int64 {
			fetched.Store(0)
			for at := from; at < to; at += step {
				r.checkRange(f, at, min(step, to-at))
			}
			return fetched.Load()
		}
		// A quarter of each of six helpers rebuilds the block. Chunk by chunk, it takes nine times its size.
		if got := read(0, size, chunk-100); got > 3*size {
			r.t.Errorf("a block of %d bytes fetched %d", size, got)
		}
		time.Sleep(time.Minute)
		synctest.Wait()
		if left := spare(pool); left != room {
			r.t.Errorf("%d bytes are still lent to an idle reader", room-left)
		}
		if got := read(5*mib, 5*mib+2*chunk, chunk); got > 2*mib || spare(pool) != room {
			r.t.Errorf("two short ranges fetched %d bytes, and hold %d", got, room-spare(pool))
		}

		read(0, 2*mib, chunk)
		giveBack, err := pool.Take(r.t.Context(), room)
		r.Must(err)
		giveBack()
		if got := read(2*mib, 2*mib+4*chunk, chunk); got == 0 || got > 4*mib {
			r.t.Errorf("after the memory was taken back, four ranges fetched %d bytes", got)
		}

		read(0, 2*mib, chunk)
		held := room - spare(pool)
		r.Must(f.Close())
		if held == 0 || spare(pool) != room {
			r.t.Errorf("it held %d bytes, and %d after Close", held, room-spare(pool))
		}
	})
}

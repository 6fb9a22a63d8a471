package fountain

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

func TestALongReadDecodesPackAfterPackInOneBuffer(t *testing.T) {
	withRig(t, []int{4}, func(r *rig) {
		s := r.looker(faulty.Hooks{})
		buffers := map[*byte]bool{}
		for n, size := range []int{10_000, 10_100, 9000} {
			p, data := r.put(byte(n), size)
			r.expectBytes(s, p, data)
			buffers[&s.recent.decodes[0].padded[0]] = true
		}
		if len(buffers) != 1 || len(s.recent.decodes) != 1 {
			r.Errorf("%d buffers were used, and %d packs are kept", len(buffers), len(s.recent.decodes))
		}
	})
}

func TestAPackIsNotRecycledUnderItsReader(t *testing.T) {
	withRig(t, []int{4}, func(r *rig) {
		s := r.looker(faulty.Hooks{})
		first, want := r.put(1, 5000)
		r.expectBytes(s, first, want)
		slow := s.recent.join(r.ctx, first, nil)
		defer s.recent.leave(slow)
		second, other := r.put(2, 5000)
		r.expectBytes(s, second, other)
		got := make([]byte, len(want))
		r.must(slow.read(r.ctx, got, 0))
		if !bytes.Equal(got, want) {
			r.Error("the reader got another pack's bytes")
		}
	})
}

func TestConcurrentReadsOfManyPacksGiveTheRightBytes(t *testing.T) {
	withRig(t, []int{4}, func(r *rig) {
		const count, size = keptPacks + 2, 3000
		var packs [count]packstore.Pack
		var datas [count][]byte
		for n := range byte(count) {
			packs[n], datas[n] = r.put(n, size)
		}
		s := r.looker(faulty.Hooks{})
		var readers sync.WaitGroup
		for seed := range uint64(4) {
			readers.Go(func() {
				random := rand.New(rand.NewPCG(seed, 0))
				for range 20 {
					n, from := random.IntN(count), random.IntN(size)
					got := make([]byte, size-from)
					if err := s.ReadAt(r.ctx, packs[n], got, int64(from)); err != nil || !bytes.Equal(got, datas[n][from:]) {
						r.Errorf("seed %d: pack %d from %d has wrong bytes, or the error %v", seed, n, from, err)
					}
				}
			})
		}
		readers.Wait()
	})
}

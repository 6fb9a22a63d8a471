package volume

import (
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
)

// TestARandomWorkloadMatchesAPlainDirectory mixes every operation with flushes and gc that run
// beside it, snapshots, kills, rot in the journal, and moves to another machine.
func TestARandomWorkloadMatchesAPlainDirectory(t *testing.T) {
	seeds, rounds := 6, 25
	if testing.Short() {
		seeds, rounds = 1, 6
	}
	for seed := range uint64(seeds) {
		storage := []string{"rs", "rs", "lt"}[seed%3]
		scenario(t, fmt.Sprint("seed ", seed), "cache_size: 8MiB, storage: "+storage, func(r *rig) {
			random, work := rand.New(rand.NewPCG(seed, 1)), fstest.NewWorkload(r.t.TempDir(), seed)
			work.MaxWrite = 200_000
			snapshots := rand.New(rand.NewPCG(seed, 2))
			s, taken := r.machine().open(), takenSnapshots{}
			for range rounds {
				ctx, cancel := context.WithCancel(r.t.Context())
				var beside sync.WaitGroup
				if random.IntN(2) == 0 {
					beside.Go(func() { _, _ = s.GC(ctx, false) }) // It may be cut short below.
				}
				for range 40 {
					r.Must(work.Step(r.t.Context(), s.tree))
				}
				r.Must(work.Compare(r.t.Context(), s.tree))
				taken.shuffle(s, snapshots)
				end := random.IntN(4)
				if end < 2 {
					s.m.cutOff()
				}
				cancel()
				beside.Wait()
				switch end {
				case 0, 1:
					s.kill()
					s = s.m.open()
				case 2:
					s.flushOrSync(random.IntN(2) == 0)
					s.kill()
					s, _ = r.machine().recover()
				case 3: // The cluster has a copy of whichever bit rots.
					r.Must(s.tree.Sync())
					s.m.rotAnywhere(random)
				}
				r.Must(work.Compare(r.t.Context(), s.tree))
			}
			s.flush()
			taken.compare(s)
			c, err := s.Check(r.t.Context(), Read)
			r.Must(err)
			if len(c.Problems)+len(c.Affected) > 0 || c.ChunksRead == 0 {
				r.t.Errorf("check found %+v", c)
			}
		})
	}
}

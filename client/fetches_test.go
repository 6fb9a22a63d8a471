package client

import (
	"bytes"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func TestEachBlockIsFetchedOnceAsFarAsMemoryAllows(t *testing.T) {
	const name, blockSize = "/data/f", 320 << 10
	synctest.Test(t, func(t *testing.T) {
		w := world.New(t, 1)
		w.WriteWith(name, 10*blockSize, local.PutOptions{BlockSize: blockSize})
		w.Must(raidnode.New(w.Cluster, w.Config(""), raidnode.Options{}).Raid(t.Context(), []string{name}, "rs", func(raidnode.Outcome) {}))
		for memory, want := range map[int64]func(int) float64{
			0: func(int) float64 { return 10 },
			// With room for one block, all but one of those after the lost block are fetched twice.
			blockSize: func(lost int) float64 { return float64(10 + max(8-lost, 0)) },
		} {
			w.CheckFetches(name, want, func(cluster store.Cluster) []byte {
				f, err := newClient(cluster, settings{parityRoot: "/raid", memory: memory}).OpenFile(t.Context(), name)
				w.Must(err)
				defer f.Close()
				var out bytes.Buffer
				_, err = f.WriteTo(&out)
				w.Must(err)
				return out.Bytes()
			})
		}
	})
}

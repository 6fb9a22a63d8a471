package world

import (
	"bytes"
	"context"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

// CheckFetches stops the holder of each block of a raided file in turn, unknown to the NameNode, and
// has the file read. It checks the bytes, and how many blocks' worth the nodes gave, manifests aside.
func (w *World) CheckFetches(path string, want func(lost int) float64, read func(store.Cluster) []byte) {
	w.T.Helper()
	blocks := w.File(path).Blocks
	size := blocks[0].Length
	for i, b := range blocks {
		var fetched atomic.Int64
		count := func(_ context.Context, _ faulty.Call, offset int64, p []byte) error {
			if offset+int64(len(p)) <= size { // A manifest lies after its parity block's payload.
				fetched.Add(int64(len(p)))
			}
			return nil
		}
		w.Must(w.Stop(b.Replicas[0].Node))
		if !bytes.Equal(read(faulty.Wrap(w.Cluster, faulty.Hooks{Read: count})), w.Files[path]) {
			w.T.Fatalf("without block %d, the bytes are wrong", i)
		}
		if got := float64(fetched.Load()) / float64(size); got != want(i) {
			w.T.Errorf("without block %d, the read fetched %v blocks, want %v", i, got, want(i))
		}
		w.Must(w.Restart(b.Replicas[0].Node))
	}
}

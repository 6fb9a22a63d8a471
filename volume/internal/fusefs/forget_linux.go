package fusefs

import (
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// forgotten are the holds that are yet to be dropped. The kernel waits for no answer to a FORGET,
// so it sends them in floods, and each batch would keep a buffer of 1 MiB while it waited its turn.
type forgotten struct {
	mu       sync.Mutex
	holds    map[uint64]uint64 // By node.
	dropping bool
}

// Forget comes as soon as a removed file has no user left.
func (f *front) Forget(node, replies uint64) {
	q := &f.forgotten
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.holds == nil {
		q.holds = map[uint64]uint64{}
	}
	q.holds[node] += replies
	if !q.dropping {
		q.dropping = true
		go f.dropForgotten()
	}
}

func (f *front) dropForgotten() {
	for holds := f.forgotten.take(); holds != nil; holds = f.forgotten.take() {
		for node, count := range holds {
			f.call("forget", &fuse.InHeader{NodeId: node}, func(ino model.Ino) error {
				for range count {
					f.files.Drop(ino)
				}
				return nil
			})
		}
	}
}

// take gives nil when there are no more, and the next Forget then starts another worker.
func (q *forgotten) take() map[uint64]uint64 {
	q.mu.Lock()
	defer q.mu.Unlock()
	holds := q.holds
	q.holds, q.dropping = nil, holds != nil
	return holds
}

package volume

import (
	"context"
	"io/fs"
	"path/filepath"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore/fountain"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/striped"
)

// leastPack is such that every pack which is not worth merging gets its code.
const leastPack = 2 * striped.MinCoded

// room shares out the cache's disk, and knows how much more the cluster would take.
type room struct {
	v         *Volume
	chunkRoom atomic.Int64
	cluster   atomic.Pointer[vault.Space] // Nil until it is known.
}

// diskUsage counts nothing for what it cannot see, which errs towards a smaller cache.
func diskUsage(root string) (bytes int64) {
	_ = filepath.Walk(root, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			bytes += info.Size()
		}
		return nil
	})
	return bytes
}

// packSize leaves room for two packs in a quarter of the cache. In a small store packs are small,
// since room for moving one is kept free.
func (r *room) packSize() int64 {
	size := min(r.v.settings.PackSize, r.v.settings.CacheSize/8)
	if s := r.cluster.Load(); s != nil {
		size = min(size, (packRoom(*s)+r.v.index.Totals().UniqueBytes)/packsInStore)
	}
	size = max(size, leastPack)
	if r.v.settings.Storage == config.StorageLT {
		return min(size, fountain.MaxPack)
	}
	return size
}

// staging says where to build packs, and how large. With a small cache or a full disk, that is
// in memory, where dir is empty.
func (r *room) staging() (dir string, size int64) {
	size = r.packSize()
	if free, ok := r.v.cacheDir.free(); size == leastPack || ok && free < 3*size {
		return "", leastPack
	}
	return r.v.scratch, size
}

func (r *room) journalLimit() int64 { return max(r.v.settings.CacheSize/2, 1) }

// shareRoom gives clean chunks whatever the journal, the packs being built and the index leave.
func (r *room) shareRoom() {
	v := r.v
	staging, unflushed := min(2*r.packSize(), v.settings.CacheSize/4), v.tree.Layers.Unflushed().Bytes
	room := v.settings.CacheSize - staging - unflushed - diskUsage(v.cacheDir.path(indexName))
	if free, ok := v.cacheDir.free(); ok { // Others may be filling the disk too.
		room = min(room, v.chunks.Size()+free-staging-max(r.journalLimit()-unflushed, 0))
	}
	r.chunkRoom.Store(max(room, 0))
	v.chunks.Trim()
}

func (r *room) keepWithinRoom(ctx context.Context) {
	for wait.For(ctx, tick) == nil {
		r.shareRoom()
	}
}

package chunks

import (
	"context"
	"errors"
	"fmt"
	"log/slog"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// CacheOptions configure a Cache. The functions are called concurrently, and under none of its locks.
type CacheOptions struct {
	Dir    string       // The cache's own. It is made if need be.
	Limit  func() int64 // How many bytes Dir may hold. It may vary, and be zero.
	Locate func(model.ChunkID) (model.Chunk, packstore.Pack, error)
	Packs  packstore.Store
	Log    *slog.Logger
}

// A Cache is a model.ChunkReader that looks in memory, then on the local disk, then in the cluster.
// Trouble with the disk costs only another fetch.
type Cache struct {
	limit   func() int64
	locate  func(model.ChunkID) (model.Chunk, packstore.Pack, error)
	names   names
	passed  passed
	disk    *disk
	fetcher *fetcher
}

var _ model.ChunkReader = (*Cache)(nil)

// NewCache opens a cache with what Dir had at the last Close. It does not call Limit, so call Trim
// if that may have fallen since.
func NewCache(o CacheOptions) (*Cache, error) {
	if o.Dir == "" || o.Limit == nil || o.Locate == nil || o.Packs == nil {
		return nil, errors.New("a chunk cache needs Dir, Limit, Locate and Packs")
	}
	if o.Log == nil {
		o.Log = slog.New(slog.DiscardHandler)
	}
	c := &Cache{limit: o.Limit, locate: o.Locate, disk: openDisk(o.Dir, o.Log)}
	c.fetcher = newFetcher(o.Packs, func(p *piece) { c.Keep(p.chunk.Hash, p.data) })
	return c, nil
}

// ReadChunk fills p from skip bytes into the chunk. Its error may wrap model.ErrNoChunk,
// packstore.ErrLost or ErrDamaged.
func (c *Cache) ReadChunk(ctx context.Context, id model.ChunkID, skip int64, p []byte) error {
	n, known := c.names.find(id)
	if known && c.readLocal(ctx, n, skip, p) {
		return nil
	}
	chunk, pack, err := c.place(id)
	if err != nil {
		return err
	}
	if !nameOf(chunk).holds(skip, p) {
		return chunkError(chunk, fmt.Errorf("it has %d bytes, too few for %d from %d", chunk.Size, len(p), skip))
	}
	if !known && c.readLocal(ctx, nameOf(chunk), skip, p) {
		return nil
	}
	failure := c.fetch(ctx, chunk, pack, skip, p)
	if failure == nil || ctx.Err() != nil {
		return failure
	}
	// The chunk may have moved, and its old pack been deleted.
	again, pack, err := c.place(id)
	if err != nil {
		return err
	}
	if again == chunk && errors.Is(failure, packstore.ErrLost) {
		return failure
	}
	return c.fetch(ctx, again, pack, skip, p)
}

// readLocal reports whether it filled p from the disk, or from a fetch that is recent or under way.
func (c *Cache) readLocal(ctx context.Context, n name, skip int64, p []byte) bool {
	if !n.holds(skip, p) {
		return false
	}
	// A failure of someone else's fetch is not this reader's: it may have covered a lost neighbour.
	if shared := c.fetcher.join(n); shared != nil && c.fetcher.read(ctx, shared, skip, p) == nil {
		c.disk.touch(n.hash)
		return true
	}
	return c.disk.read(n, skip, p)
}

func (c *Cache) place(id model.ChunkID) (model.Chunk, packstore.Pack, error) {
	chunk, pack, err := c.locate(id)
	if err != nil {
		return chunk, pack, fmt.Errorf("locate chunk %d: %w", id, err)
	}
	err = checkPlace(chunk, pack)
	if err == nil {
		c.names.note(nameOf(chunk))
	}
	return chunk, pack, err
}

func (c *Cache) fetch(ctx context.Context, chunk model.Chunk, pack packstore.Pack, skip int64, p []byte) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	wanted, err := c.fetcher.demand(chunk, pack)
	if err != nil {
		return err
	}
	return c.fetcher.read(ctx, wanted, skip, p)
}

// Prefetch starts to fetch those chunks that are not at hand. It is a hint: what fails, or finds
// the queue full, is left to the read that needs it.
//
// A scan's chunks do not go to the disk, where they would cost time and evict what is in use,
// unless a recent scan fetched them too.
func (c *Cache) Prefetch(ids []model.ChunkID, why model.Purpose) {
	var absent []wish
	for _, id := range ids[:min(len(ids), maxQueuedChunks)] {
		if n, known := c.names.find(id); known && (c.disk.touch(n.hash) || c.fetcher.has(n.hash)) {
			continue
		}
		if chunk, pack, err := c.place(id); err == nil && !c.disk.touch(chunk.Hash) {
			passing := why == model.ForScan && !c.passed.again(chunk, c.limit()/2)
			absent = append(absent, wish{placed{chunk, pack}, passing})
		}
	}
	c.fetcher.ahead(absent)
}

// Keep copies a chunk to the disk, if there is room. The data must have that hash.
func (c *Cache) Keep(hash model.Hash, data []byte) { c.disk.put(hash, data, c.limit()) }

// Trim evicts until the cache is within its limit.
func (c *Cache) Trim() { c.disk.trim(c.limit()) }

// Clear evicts all that is on the disk.
func (c *Cache) Clear() { c.disk.trim(0) }

// Size is how many bytes are on the disk, or about to be written there.
func (c *Cache) Size() int64 { return c.disk.bytes() }

// Close ends all fetches, and notes what the disk holds for the next NewCache.
func (c *Cache) Close() error {
	c.fetcher.close()
	c.disk.close()
	return nil
}

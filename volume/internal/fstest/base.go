package fstest

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"math"
	"slices"
	"sort"
	"sync"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A Base is a model.Base and a model.ChunkReader in memory.
type Base struct {
	mu      sync.RWMutex
	head    model.Head
	inodes  map[model.Ino]model.Inode
	entries map[model.Ino][]model.Entry
	extents map[model.Ino][]model.Extent
	chunks  map[model.ChunkID][]byte
	xattrs  map[model.Ino]model.Xattrs
}

// NewBase is empty.
func NewBase() *Base {
	return &Base{
		inodes: map[model.Ino]model.Inode{}, entries: map[model.Ino][]model.Entry{},
		extents: map[model.Ino][]model.Extent{}, chunks: map[model.ChunkID][]byte{},
		xattrs: map[model.Ino]model.Xattrs{},
	}
}

// Apply takes in the next layer, in chunks of the given size, and drops the chunks that no file uses.
func (b *Base) Apply(c *model.Changes, chunkSize int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	if c.Layer != b.head.Layer+1 {
		return fmt.Errorf("layer %d cannot follow %d", c.Layer, b.head.Layer)
	}
	b.head.Seq, b.head.Layer, b.head.LastIno = b.head.Seq+1, c.Layer, c.LastIno
	for _, n := range c.Inodes {
		b.inodes[n.Ino] = n
	}
	for _, ino := range c.Removed {
		delete(b.inodes, ino)
		delete(b.extents, ino)
		delete(b.xattrs, ino)
	}
	for _, f := range c.Xattrs {
		b.xattrs[f.Ino] = f.Xattrs
	}
	for _, e := range c.Entries {
		at, found := b.find(e.Dir, model.Cookie(e.Name))
		switch list := b.entries[e.Dir]; {
		case e.Ino == 0 && !found:
			return fmt.Errorf("there is no %q to remove from %d", e.Name, e.Dir)
		case e.Ino == 0:
			b.entries[e.Dir] = slices.Delete(list, at, at+1)
		case found:
			list[at] = e
		default:
			b.entries[e.Dir] = slices.Insert(list, at, e)
		}
	}
	for _, e := range c.Edits {
		if err := b.edit(e, chunkSize); err != nil {
			return err
		}
	}
	used := map[model.ChunkID][]byte{}
	for _, list := range b.extents {
		for _, e := range list {
			used[e.Chunk] = b.chunks[e.Chunk]
		}
	}
	b.chunks = used
	return nil
}

func (b *Base) edit(e model.Edit[model.Run], chunkSize int64) error {
	if _, found := b.inodes[e.Ino]; !found {
		return fmt.Errorf("there is no inode %d to edit", e.Ino)
	}
	list := without(b.extents[e.Ino], e.Keep, math.MaxInt64)
	for _, hole := range e.Holes {
		list = without(list, hole.Offset, hole.Offset+hole.Length)
	}
	for _, run := range e.Writes {
		data, err := io.ReadAll(run.Open())
		if err != nil {
			return err
		}
		if int64(len(data)) != run.Length {
			return fmt.Errorf("a run of %d bytes gave %d", run.Length, len(data))
		}
		list = without(list, run.Offset, run.Offset+run.Length)
		for at := int64(0); at < run.Length; at += chunkSize {
			length := min(chunkSize, run.Length-at)
			b.head.LastChunk++
			b.chunks[b.head.LastChunk] = data[at:][:length]
			list = append(list, model.Extent{Offset: run.Offset + at, Length: length, Chunk: b.head.LastChunk})
		}
	}
	slices.SortFunc(list, func(a, b model.Extent) int { return cmp.Compare(a.Offset, b.Offset) })
	b.extents[e.Ino] = list
	return nil
}

func without(list []model.Extent, from, to int64) (rest []model.Extent) {
	for _, e := range list {
		end := e.Offset + e.Length
		if e.Offset < from {
			rest = append(rest, model.Extent{Offset: e.Offset, Length: min(end, from) - e.Offset, Chunk: e.Chunk, Skip: e.Skip})
		}
		if start := max(e.Offset, to); start < end {
			rest = append(rest, model.Extent{Offset: start, Length: end - start, Chunk: e.Chunk, Skip: e.Skip + start - e.Offset})
		}
	}
	return rest
}

func (b *Base) find(dir model.Ino, cookie uint64) (at int, found bool) {
	return slices.BinarySearchFunc(b.entries[dir], cookie, func(e model.Entry, cookie uint64) int {
		return cmp.Compare(model.Cookie(e.Name), cookie)
	})
}

// Head implements model.Base.
func (b *Base) Head() model.Head {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.head
}

// Totals implements model.Base.
func (b *Base) Totals() model.Totals {
	b.mu.RLock()
	defer b.mu.RUnlock()
	t := model.Totals{Files: int64(len(b.inodes)), Chunks: int64(len(b.chunks))}
	for _, n := range b.inodes {
		if n.Type() == model.TypeRegular {
			t.LogicalBytes += n.Size
		}
	}
	for _, data := range b.chunks {
		t.UniqueBytes += int64(len(data))
	}
	return t
}

// Inode implements model.Base.
func (b *Base) Inode(ino model.Ino) (model.Inode, bool, error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	n, found := b.inodes[ino]
	return n, found, nil
}

// Xattrs implements model.Base.
func (b *Base) Xattrs(ino model.Ino) (model.Xattrs, error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	return b.xattrs[ino], nil
}

// Lookup implements model.Base.
func (b *Base) Lookup(dir model.Ino, name string) (model.Ino, error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	if at, found := b.find(dir, model.Cookie(name)); found && b.entries[dir][at].Name == name {
		return b.entries[dir][at].Ino, nil
	}
	return 0, nil
}

// Entries implements model.Base.
func (b *Base) Entries(dir model.Ino, after uint64, limit int) ([]model.Entry, error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	at, _ := b.find(dir, after+1)
	list := b.entries[dir][at:]
	return slices.Clone(list[:min(limit, len(list))]), nil
}

// Extents implements model.Base.
func (b *Base) Extents(ino model.Ino, from, to int64, limit int) ([]model.Extent, error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	list := b.extents[ino]
	list = list[sort.Search(len(list), func(i int) bool { return list[i].Offset+list[i].Length > from }):]
	n := sort.Search(len(list), func(i int) bool { return list[i].Offset >= to })
	return slices.Clone(list[:min(n, limit)]), nil
}

// Orphans implements model.Base.
func (b *Base) Orphans() (orphans []model.Ino, _ error) {
	b.mu.RLock()
	defer b.mu.RUnlock()
	for ino, n := range b.inodes {
		if n.Links == 0 {
			orphans = append(orphans, ino)
		}
	}
	return orphans, nil
}

// ReadChunk implements model.ChunkReader.
func (b *Base) ReadChunk(_ context.Context, id model.ChunkID, skip int64, p []byte) error {
	b.mu.RLock()
	defer b.mu.RUnlock()
	data, found := b.chunks[id]
	if !found {
		return model.ErrNoChunk
	}
	if copy(p, data[skip:]) < len(p) {
		return io.ErrUnexpectedEOF
	}
	return nil
}

// Prefetch has nothing to do: all is in memory.
func (b *Base) Prefetch([]model.ChunkID, model.Purpose) {}

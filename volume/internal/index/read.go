package index

import (
	"fmt"
	"math"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A PackUse is a pack, and how much of it is worth keeping.
type PackUse struct {
	packstore.Pack
	Live   int64 // The stored bytes of its chunks that some file uses.
	Chunks int64 // How many it has, used or not.
}

// Head implements model.Base.
func (x *Index) Head() model.Head { return x.summary.Load().head }

// Totals implements model.Base.
func (x *Index) Totals() model.Totals { return x.summary.Load().totals }

// Inode implements model.Base.
func (x *Index) Inode(ino model.Ino) (n model.Inode, found bool, err error) {
	err = x.view(func(s *snapshot) error {
		n, found = s.inode(ino)
		return nil
	})
	return n, found, err
}

// Lookup implements model.Base.
func (x *Index) Lookup(dir model.Ino, name string) (ino model.Ino, err error) {
	err = x.view(func(s *snapshot) error {
		ino = s.lookup(dir, name)
		return nil
	})
	return ino, err
}

// Entries implements model.Base.
func (x *Index) Entries(dir model.Ino, after uint64, limit int) (found []model.Entry, err error) {
	err = x.view(func(s *snapshot) error {
		for e := range s.entriesFrom(dir, min(after, math.MaxInt64)+1) {
			if len(found) >= limit {
				break
			}
			found = append(found, e)
		}
		return nil
	})
	return found, err
}

// Extents implements model.Base.
func (x *Index) Extents(ino model.Ino, from, to int64, limit int) (found []model.Extent, err error) {
	err = x.view(func(s *snapshot) error {
		for e := range s.extentsFrom(ino, from) {
			if len(found) >= limit || max(e.Offset, from) >= to {
				break
			}
			found = append(found, e)
			if endOf(e) >= to {
				break // In a snapshot, the search for one more could pass over all that was appended since.
			}
		}
		return nil
	})
	return found, err
}

// Orphans implements model.Base.
func (x *Index) Orphans() (found []model.Ino, err error) {
	err = x.view(func(s *snapshot) error {
		found = slices.Collect(list(s, orphans, nil, nil, func(key, _ fields) model.Ino { return model.Ino(key.number()) }))
		return nil
	})
	return found, err
}

// Find gives the newest chunk with a hash, even if no file uses it.
func (x *Index) Find(hash model.Hash) (chunk model.Chunk, found bool, err error) {
	err = x.view(func(s *snapshot) error {
		for key := range s.table(hashes).under(hash[:hashPrefix]) {
			if c := s.listedChunk(chunkOfHash(key)); c.Hash == hash {
				chunk, found = c.Chunk, true
			}
		}
		return nil
	})
	return chunk, found, err
}

// Chunk gives a chunk and its pack, or model.ErrNoChunk.
func (x *Index) Chunk(id model.ChunkID) (chunk model.Chunk, pack packstore.Pack, err error) {
	err = x.view(func(s *snapshot) error {
		c, found := s.chunk(id)
		if !found {
			return fmt.Errorf("chunk %d: %w", id, model.ErrNoChunk)
		}
		p, found := s.pack(c.Pack)
		if !found {
			return fmt.Errorf("%w: pack %s of chunk %d is missing", ErrDamaged, c.Pack, id)
		}
		chunk, pack = c.Chunk, p.Pack
		return nil
	})
	return chunk, pack, err
}

// Packs gives every pack, in order of id.
func (x *Index) Packs() (found []PackUse, err error) {
	err = x.view(func(s *snapshot) error {
		found = slices.Collect(list(s, packs, nil, nil, decodePack))
		return nil
	})
	return found, err
}

// ChunksOf gives a pack's chunks that some file uses, by offset.
func (x *Index) ChunksOf(pack packstore.ID) (found []model.Chunk, err error) {
	err = x.walk(func(s *snapshot) error {
		for id := range s.chunksIn(pack) {
			if c := s.listedChunk(id); c.refs > 0 {
				found = append(found, c.Chunk)
			}
		}
		return nil
	})
	return found, err
}

package index

import (
	"fmt"
	"iter"

	bolt "go.etcd.io/bbolt"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	// Mapped pages count as the process's memory. They are given back after each releaseEvery
	// blocks read, unless the whole file is under smallFile.
	releaseEvery = 1 << 14
	smallFile    = 32 << 20
)

// A snapshot reads rows within one transaction, and under guard.
type snapshot struct {
	x       *Index
	tx      *bolt.Tx
	buckets [tableCount]*bolt.Bucket
}

func (s *snapshot) touch() {
	if s.x.touched.Add(1)%releaseEvery == 0 {
		s.release()
	}
}

// release is safe since the mapping stands still during a transaction, and covers its size.
func (s *snapshot) release() {
	if size := s.tx.Size(); size > smallFile {
		releasePages(s.x.db.Info().Data, uintptr(size))
	}
}

func (s *snapshot) bucket(name []byte) *bolt.Bucket {
	b := s.tx.Bucket(name)
	if b == nil {
		panic(damage("it has no " + string(name)))
	}
	return b
}

func (s *snapshot) table(id tableID) table {
	if s.buckets[id] == nil {
		s.buckets[id] = s.bucket([]byte(tableNames[id]))
	}
	return table{s.buckets[id], s, id}
}

func (s *snapshot) summary() (summary, error) {
	return decodeSummary(unseal(summaryKey, s.bucket(summaryKey).Get(summaryKey)))
}

func (s *snapshot) checkBlocks(want summary) error {
	var sum uint64
	for id := range tableCount {
		if s.tx.Bucket([]byte(tableNames[id])) != nil { // Version 1 lacks some. The sum tells if one had rows.
			sum += s.table(id).check()
		}
	}
	if sum != want.checks {
		return fmt.Errorf("%w: blocks are missing or stale", ErrDamaged)
	}
	return nil
}

func (s *snapshot) has(id tableID, key []byte) bool {
	_, found := s.table(id).get(key)
	return found
}

func find[Row any](s *snapshot, id tableID, key []byte, decode func(key, value fields) Row) (row Row, found bool) {
	if value, found := s.table(id).get(key); found {
		return decode(key, value), true
	}
	return row, false
}

func list[Row any](s *snapshot, id tableID, prefix, from []byte, decode func(key, value fields) Row) iter.Seq[Row] {
	return func(yield func(Row) bool) {
		for key, value := range s.table(id).scan(prefix, from) {
			if !yield(decode(key, value)) {
				return
			}
		}
	}
}

func (s *snapshot) inode(ino model.Ino) (model.Inode, bool) {
	return find(s, inodes, numberKey(ino), decodeInode)
}

func (s *snapshot) chunk(id model.ChunkID) (counted, bool) {
	return find(s, chunks, numberKey(id), decodeChunk)
}

// listedChunk is for an id that another table gave.
func (s *snapshot) listedChunk(id model.ChunkID) counted {
	c, found := s.chunk(id)
	if !found {
		panic(damage(fmt.Sprintf("chunk %d is missing", id)))
	}
	return c
}

func (s *snapshot) pack(id packstore.ID) (PackUse, bool) { return find(s, packs, id[:], decodePack) }

func (s *snapshot) lookup(dir model.Ino, name string) model.Ino {
	e, _ := find(s, entries, entryKey(dir, name), decodeEntry)
	return e.Ino
}

func (s *snapshot) entriesFrom(dir model.Ino, cookie uint64) iter.Seq[model.Entry] {
	return list(s, entries, numberKey(dir), cookieKey(dir, cookie), decodeEntry)
}

func (s *snapshot) namesOf(ino model.Ino) iter.Seq[model.Entry] {
	key := numberKey(ino)
	return list(s, names, key, key, func(key, _ fields) model.Entry { return decodeName(key) })
}

// extentsFrom gives a file's extents that end after offset.
func (s *snapshot) extentsFrom(ino model.Ino, offset int64) iter.Seq[model.Extent] {
	offset = min(max(offset, 0), model.MaxFileSize)
	return list(s, extents, numberKey(ino), extentKey(ino, offset+1), func(key, value fields) model.Extent {
		_, e := decodeExtent(key, value)
		return e
	})
}

func (s *snapshot) chunksIn(id packstore.ID) iter.Seq[model.ChunkID] {
	return list(s, places, id[:], id[:], func(key, _ fields) model.ChunkID { return chunkOfPlace(key) })
}

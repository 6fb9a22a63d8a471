package index

import (
	"errors"
	"os"

	bolt "go.etcd.io/bbolt"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const compactBytes = 16 << 20 // In one transaction.

// A Part is an extent that has only some of a stored chunk.
type Part struct {
	Ino model.Ino
	model.Extent
}

// Parts gives up to limit of them that follow another, or the zero Part, in order of file and offset.
func (x *Index) Parts(after Part, limit int) (found []Part, err error) {
	decode := func(key, value fields) Part {
		ino, e := decodeExtent(key, value)
		return Part{ino, e}
	}
	err = x.walk(func(s *snapshot) error {
		for p := range list(s, extents, nil, extentKey(after.Ino, endOf(after.Extent)+1), decode) {
			if len(found) == limit {
				break
			}
			if c := s.listedChunk(p.Chunk); p.Length < c.Size && c.Pack != model.VoidPack {
				found = append(found, p)
			}
		}
		return nil
	})
	return found, err
}

// PartlyShown counts the chunks that only snapshots use, and that none of their extents has whole.
// The rest of such a chunk may have been deleted before any snapshot was taken.
func (x *Index) PartlyShown() (count int, err error) {
	err = x.walk(func(s *snapshot) error {
		parts := map[model.ChunkID]int64{}
		prefix := pastPrefix(extents, nil)
		for r := range list(s, past, prefix, prefix, decodePast) {
			if e, ok := r.extent(); ok && e.Length < s.listedChunk(e.Chunk).Size {
				parts[e.Chunk]++
			}
		}
		for id, n := range parts {
			if c := s.listedChunk(id); c.refs == n && c.Pack != model.VoidPack {
				count++
			}
		}
		return nil
	})
	return count, err
}

// Compact replaces the file by one without free pages, in which deleted names stay until a page is
// used again. It builds that at temporary, which must be on the same disk.
func (x *Index) Compact(temporary string) error {
	x.walks.Lock()
	defer x.walks.Unlock()
	if err := os.RemoveAll(temporary); err != nil {
		return err
	}
	fresh, err := bolt.Open(temporary, 0o600, boltOptions())
	if err != nil {
		return err
	}
	err = guard(func() error { return bolt.Compact(fresh, x.db, compactBytes) })
	if err == nil {
		// Should a power cut undo this, the old file is brought up to date like any other.
		err = os.Rename(temporary, x.path)
	}
	if err != nil {
		return errors.Join(err, fresh.Close(), os.Remove(temporary))
	}
	x.swapping.Lock()
	defer x.swapping.Unlock()
	old := x.db
	x.db = fresh
	return old.Close()
}

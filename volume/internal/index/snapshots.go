package index

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

func snapshotKey(id model.SnapshotID) []byte { return numberKey(uint64(id)) }

func encodeSnapshot(s model.Snapshot) []byte {
	return append(appendUints(nil, uint64(s.Time), uint64(s.LastIno)), s.Name...)
}

func decodeSnapshot(key, f fields) model.Snapshot {
	s := model.Snapshot{ID: model.SnapshotID(key.number()), Time: f.size(), LastIno: model.Ino(f.uint())}
	s.Name = string(f)
	return s
}

func (s *snapshot) snapshots() []model.Snapshot {
	return slices.Collect(list(s, snapshots, nil, nil, decodeSnapshot))
}

// Snapshots gives them all, the oldest first.
func (x *Index) Snapshots() (all []model.Snapshot, err error) {
	err = x.view(func(s *snapshot) error {
		all = s.snapshots()
		return nil
	})
	return all, err
}

// SnapshotFrom gives the oldest snapshot whose number is at least id, or model.ErrNoSnapshot.
func (x *Index) SnapshotFrom(id model.SnapshotID) (found model.Snapshot, err error) {
	err = x.view(func(s *snapshot) error {
		for found = range list(s, snapshots, nil, snapshotKey(id), decodeSnapshot) {
			return nil
		}
		return model.ErrNoSnapshot
	})
	return found, err
}

// AsOf gives the files of a snapshot. Once that is deleted, reads give model.ErrNoSnapshot. Head,
// Totals and Orphans stay those of the live tree.
func (x *Index) AsOf(s model.Snapshot) model.Base { return x.at(s) }

func (x *Index) at(s model.Snapshot) *Index { return &Index{database: x.database, asOf: &s} }

// SnapshotBytes is the size, before compression, of the chunks that snapshots use and no live file does.
func (x *Index) SnapshotBytes() (size int64, err error) {
	err = x.walk(func(s *snapshot) error {
		refs := map[model.ChunkID]int64{}
		prefix := pastPrefix(extents, nil)
		for r := range list(s, past, prefix, prefix, decodePast) {
			if e, ok := r.extent(); ok {
				refs[e.Chunk]++
			}
		}
		for id, n := range refs {
			if c := s.listedChunk(id); c.refs == n {
				size += c.Size
			}
		}
		return nil
	})
	return size, err
}

func (s *snapshot) writeSnapshots(w *record.Writer) {
	for _, taken := range s.snapshots() {
		w.Snapshot(taken)
	}
	for r := range list(s, past, nil, nil, decodePast) {
		w.Past(model.PastRow{
			Table: uint8(slices.Index(versioned, r.table)), Key: string(r.key), Until: r.until, Absent: r.absent, Value: string(r.value),
		})
		if w.Err() != nil {
			return
		}
	}
}

// past counts the references of the snapshots, so it comes before chunks. It reads each row once,
// however many snapshots show it.
func (v *verifier) past() {
	all := v.snapshots()
	for _, s := range all {
		if s.ID > v.head.LastSnapshot || s.LastIno > v.head.LastIno {
			v.report("snapshot %q is past the head", s.Name)
		}
	}
	for r, shown := range v.pastRows(all) {
		if v.ctx.Err() != nil {
			return
		}
		if !shown {
			v.report("a past row of inode %d among the %s belongs to no snapshot", inoOf(r.key), tableNames[r.table])
		}
		e, ok := r.extent()
		if !ok {
			continue
		}
		v.refs[e.Chunk]++
		if c, found := v.chunk(e.Chunk); !found || !fitsChunk(e, c.Chunk) {
			v.report("in a snapshot, inode %d uses chunk %d at %d, which is missing or too short", inoOf(r.key), e.Chunk, e.Offset)
		}
	}
}

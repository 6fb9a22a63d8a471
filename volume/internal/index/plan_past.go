package index

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// keepSnapshots must follow every step that changes a versioned table, and come before packs are
// dropped.
func (p *plan) keepSnapshots() error {
	all := p.base.snapshots()
	if p.summary.restoring {
		return errors.Join(p.takeSnapshots(all), p.restorePast())
	}
	if len(p.commit.Past) > 0 {
		return errors.New("only a checkpoint can have past rows")
	}
	all, err := p.forgetSnapshots(all)
	if err != nil {
		return err
	}
	if len(all) > 0 {
		for _, id := range versioned {
			p.preserve(id, all[len(all)-1])
		}
	}
	return p.takeSnapshots(all)
}

// forgetSnapshots returns those that are left, and drops the past rows that none of them shows.
func (p *plan) forgetSnapshots(all []model.Snapshot) ([]model.Snapshot, error) {
	if len(p.commit.Forgotten) == 0 {
		return all, nil
	}
	for _, id := range p.commit.Forgotten {
		i := slices.IndexFunc(all, func(s model.Snapshot) bool { return s.ID == id })
		if i < 0 {
			return nil, fmt.Errorf("snapshot %d is deleted, but is unknown", id)
		}
		all = slices.Delete(all, i, i+1)
		p.changes[snapshots].delete(snapshotKey(id))
	}
	p.dropUnshown(all)
	return all, nil
}

func (p *plan) dropUnshown(kept []model.Snapshot) {
	for r, shown := range p.base.pastRows(kept) {
		if shown {
			continue
		}
		if !p.mayDelete() {
			return
		}
		p.changes[past].delete(r.pastKey())
		p.referFrom(r, -1)
	}
}

// preserve keeps the rows of a table that the commit is the first to change since a snapshot.
func (p *plan) preserve(id tableID, newest model.Snapshot) {
	p.changes[id] = p.changes[id].settled()
	for _, c := range p.changes[id] {
		if inoOf(c.key) > newest.LastIno {
			continue
		}
		old, existed := p.base.table(id).get(c.key)
		if existed != c.gone && bytes.Equal(old, c.value) {
			continue // It stays as it is.
		}
		r := pastRow{table: id, key: c.key, value: old, until: newest.ID, absent: !existed}
		if !p.base.hasPast(r) {
			p.putPast(r)
		}
	}
}

// hasPast tells whether the row's key has a version with its mark, or with a later one. The latter
// is left when the newest snapshot is deleted.
func (s *snapshot) hasPast(r pastRow) bool {
	key := r.pastKey()
	for range s.table(past).scan(key[:len(key)-pastSuffix+1], key) {
		return true
	}
	return false
}

func (p *plan) putPast(r pastRow) {
	p.changes[past].put(r.pastKey(), r.pastValue())
	p.referFrom(r, 1)
}

func (p *plan) referFrom(r pastRow, refs int64) {
	if e, ok := r.extent(); ok {
		p.refer(p.chunk(e.Chunk), refs)
	}
}

func (p *plan) takeSnapshots(all []model.Snapshot) error {
	head := p.before
	head.LastIno = p.commit.Head.LastIno
	for _, s := range p.commit.Taken {
		switch {
		case !validName(s.Name) || slices.ContainsFunc(all, func(other model.Snapshot) bool { return other.Name == s.Name }):
			return fmt.Errorf("the name of snapshot %q is impossible, or taken", s.Name)
		case s.ID > p.commit.Head.LastSnapshot || len(all) > 0 && s.ID <= all[len(all)-1].ID:
			return fmt.Errorf("snapshot %d is out of order or of range", s.ID)
		case !p.summary.restoring && (uint64(s.ID) != head.NextSnapshot() || s.LastIno != head.LastIno):
			return fmt.Errorf("snapshot %d does not follow from the head", s.ID)
		}
		head.LastSnapshot, all = s.ID, append(all, s)
		p.changes[snapshots].put(snapshotKey(s.ID), encodeSnapshot(s))
	}
	return nil
}

func (p *plan) restorePast() error {
	for _, row := range p.commit.Past {
		if int(row.Table) >= len(versioned) {
			return fmt.Errorf("a past row is of table %d, which is unknown", row.Table)
		}
		p.putPast(pastRow{table: versioned[row.Table], key: fields(row.Key), value: fields(row.Value), until: row.Until, absent: row.Absent})
	}
	return nil
}

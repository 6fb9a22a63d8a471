package index

import (
	"errors"
	"iter"
	"slices"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// stepRows is how many doomed rows one transaction deletes. Each takes about 500 bytes of memory.
const stepRows = 50_000

var errFewLeft = errors.New("the commit can delete the rest at once")

// whittle deletes, a step at a time, most of the rows that a commit would, so that a few bytes of
// commit cannot ask for any amount of memory. The caller holds walks.
//
// The head stays until the commit itself is applied. That is safe, since the commit is in the cluster
// already: after a crash it is applied again before anything is read. Meanwhile the journal hides
// the extents that go, and snapshots that go are hidden here.
func (x *Index) whittle(c *model.Commit) error {
	if len(c.Dropped) > 0 { // Only a full plan can tell whether it is valid.
		return nil
	}
	for first := true; ; first = false {
		err := x.update(func(s *snapshot) (summary, error) {
			p, err := newPlan(s, c, false)
			if err != nil {
				return summary{}, err
			}
			if !p.deleteSome(x.stepRows) {
				return summary{}, errFewLeft
			}
			if first {
				if err := s.validate(c); err != nil {
					return summary{}, err
				}
				x.forgetting.Store(&c.Forgotten)
			}
			defer s.release()
			p.storeCounts()
			return s.write(p.summary, p.changes)
		})
		if errors.Is(err, errFewLeft) {
			return nil
		} else if err != nil {
			return err
		}
	}
}

// isForgetting tells whether whittle has begun on a snapshot.
func (d *database) isForgetting(id model.SnapshotID) bool {
	ids := d.forgetting.Load()
	return ids != nil && slices.Contains(*ids, id)
}

// validate makes a plan that counts only a step's worth of deleted rows. The rest can make no commit
// invalid, unless it drops packs.
func (s *snapshot) validate(c *model.Commit) error {
	p, err := newPlan(s, c, false)
	if err != nil {
		return err
	}
	if len(c.Dropped) == 0 {
		p.deletionsLeft = s.x.stepRows
	}
	return p.workOut()
}

// mayDelete counts a deleted row.
func (p *plan) mayDelete() bool {
	p.deletionsLeft--
	return p.deletionsLeft >= 0
}

// deleteSome plans to delete so many of the rows that the commit dooms, and reports whether there are as many.
func (p *plan) deleteSome(rows int) bool {
	kept := slices.DeleteFunc(p.base.snapshots(), func(s model.Snapshot) bool { return slices.Contains(p.commit.Forgotten, s.ID) })
	p.deletionsLeft = rows
	if len(p.commit.Forgotten) > 0 {
		p.dropUnshown(kept)
	}
	for ino, e := range p.doomedExtents() {
		if p.deletionsLeft <= 0 {
			break
		}
		p.deleteExtent(ino, e)
	}
	if len(kept) > 0 && p.deletionsLeft <= 0 {
		p.preserve(extents, kept[len(kept)-1])
	}
	return p.deletionsLeft <= 0
}

// doomedExtents gives, once each, the extents that are wholly removed, truncated or punched out.
func (p *plan) doomedExtents() iter.Seq2[model.Ino, model.Extent] {
	return func(yield func(model.Ino, model.Extent) bool) {
		within := func(ino model.Ino, c cut) bool {
			for e := range p.base.extentsFrom(ino, c.from) {
				if endOf(e) > c.to {
					break
				}
				if e.Offset >= c.from && !yield(ino, e) {
					return false
				}
			}
			return true
		}
		// The commit is not yet known to be valid, so its order is checked before it is counted on.
		var last model.Ino
		for _, ino := range p.commit.Removed {
			if ino <= last || !within(ino, cut{0, model.KeepAll}) {
				return
			}
			last = ino
		}
		last = 0
		for _, e := range p.commit.Edits {
			cuts, err := cutsOf(edit{Keep: e.Keep, Holes: e.Holes}, 0)
			if err != nil || e.Ino <= last || p.removes(e.Ino) {
				return
			}
			last = e.Ino
			for _, c := range cuts {
				if !within(e.Ino, c) {
					return
				}
			}
		}
	}
}

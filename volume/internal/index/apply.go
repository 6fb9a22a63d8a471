package index

import (
	"fmt"
	"math"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Apply makes the next commit the base, durably, or refuses it with ErrInvalid. It is atomic, but for
// what a huge commit deletes: after any other failure, the same commit must be applied again.
func (x *Index) Apply(c *model.Commit) error {
	x.walks.Lock()
	defer x.walks.Unlock()
	if err := x.whittle(c); err != nil {
		return err
	}
	return x.apply(c, false)
}

// Validate tells whether Apply would accept a commit now, and changes nothing.
func (x *Index) Validate(c *model.Commit) error {
	return x.walk(func(s *snapshot) error { return s.validate(c) })
}

func (x *Index) apply(c *model.Commit, restoring bool) error {
	err := x.update(func(s *snapshot) (summary, error) {
		p, err := makePlan(s, c, restoring)
		if err != nil {
			return summary{}, err
		}
		return s.write(p.summary, p.changes)
	})
	if err == nil {
		// The commit stands whether or not its pages can be given back.
		_ = x.view(func(s *snapshot) error {
			s.release()
			return nil
		})
	}
	return err
}

func (s *snapshot) write(sum summary, all *[tableCount]changes) (summary, error) {
	for id := range tableCount {
		checks, err := s.table(id).merge(all[id])
		if err != nil {
			return summary{}, err
		}
		sum.checks, all[id] = sum.checks+checks, nil
	}
	return sum, nil
}

// A plan is all that a commit changes, worked out from a snapshot that it only reads. So Validate
// and Apply cannot disagree.
type plan struct {
	base    *snapshot
	commit  *model.Commit
	before  model.Head
	summary summary
	changes *[tableCount]changes

	packs  map[packstore.ID]*PackUse  // Those that it touches, as they will be.
	chunks map[model.ChunkID]*counted // The same.

	deletionsLeft int // How many more deleted extents and past rows it takes account of.
}

// makePlan takes a commit, or if restoring a part of a checkpoint.
func makePlan(s *snapshot, c *model.Commit, restoring bool) (*plan, error) {
	p, err := newPlan(s, c, restoring)
	if err != nil {
		return nil, err
	}
	return p, p.workOut()
}

func newPlan(s *snapshot, c *model.Commit, restoring bool) (*plan, error) {
	sum, err := s.summary()
	if err != nil {
		return nil, err
	}
	if sum.restoring && !restoring {
		return nil, fmt.Errorf("%w: it is half restored", ErrDamaged)
	}
	p := &plan{
		base: s, commit: c, before: sum.head, summary: sum, changes: new([tableCount]changes), deletionsLeft: math.MaxInt,
		packs: map[packstore.ID]*PackUse{}, chunks: make(map[model.ChunkID]*counted, len(c.Chunks)),
	}
	p.summary.restoring = restoring
	return p, nil
}

func (p *plan) workOut() error {
	for _, step := range []func() error{
		p.advanceHead, p.addPacks, p.addChunks, p.setInodes, p.removeInodes, p.setEntries, p.editFiles,
		p.setXattrs, p.keepSnapshots, p.dropPacks,
	} {
		if err := step(); err != nil {
			return fmt.Errorf("commit %d: %w: %w", p.commit.Head.Seq, ErrInvalid, err)
		}
	}
	p.storeCounts()
	return nil
}

func (p *plan) advanceHead() error {
	old, head := p.before, p.commit.Head
	switch {
	case p.summary.restoring:
		return nil
	case head.Seq != old.Seq+1:
		return fmt.Errorf("the next must be number %d", old.Seq+1)
	case head.Layer < old.Layer || head.LastIno < old.LastIno || head.LastChunk < old.LastChunk || head.LastSnapshot < old.LastSnapshot:
		return fmt.Errorf("its head %+v goes back from %+v", head, old)
	}
	p.summary.head = head
	return nil
}

package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A relief makes room for a flush that found the cluster full. Its caller holds keeping.
type relief struct {
	*Volume
	// reused has the stored chunks that the unflushed changes have too. It is nil until it is needed.
	reused map[model.ChunkID]bool
}

// relieve tries remedies, the mildest first, and flushes again after each that did something.
func (v *Volume) relieve(ctx context.Context, failure error) error {
	return v.keeping.Do(ctx, func() error {
		if v.readOnly.Load() {
			return failure
		}
		defer v.room.measureSpace(ctx)
		r := &relief{Volume: v}
		remedies := []func(context.Context) (bool, error){r.joinDeletions, r.code, r.collect, r.commitDeletions, r.collect}
		for len(remedies) > 0 {
			if err := r.dropStrays(ctx); err != nil {
				v.Log.Warn("what a failed flush left is not all deleted", "error", err)
			}
			helped, err := remedies[0](ctx)
			if err != nil && !vault.IsFull(err) {
				return errors.Join(failure, err)
			}
			remedies = remedies[1:]
			if helped || len(remedies) == 0 && !v.tree.Layers.Unflushed().Frozen {
				failure = v.flushLayers(ctx)
			}
			if !vault.IsFull(failure) {
				return failure
			}
		}
		return errors.Join(failure, r.dropStrays(ctx))
	})
}

func (r *relief) dropStrays(ctx context.Context) error {
	strays, err := r.house.strays(ctx)
	if err != nil {
		return err
	}
	return errors.Join(r.vault.Tidy(ctx), r.packs.striped.Sweep(ctx), r.house.deletePacks(ctx, strays))
}

// joinDeletions moves the flush to a later instant, so that bytes deleted since need not be stored.
func (r *relief) joinDeletions(ctx context.Context) (helped bool, err error) {
	err = r.records.write(ctx, func() (err error) {
		helped, err = r.tree.Layers.FreezeDeletions()
		return err
	})
	return helped, err
}

// code frees the replicas of earlier flushes. It counts as help if the flush may now fit for any
// reason, as when the strays of an earlier server have gone.
func (r *relief) code(ctx context.Context) (bool, error) {
	_ = r.house.codePacks(ctx) // The housekeeper meets the same failure, and tells of it.
	s := r.room.measureSpace(ctx)
	return s != nil && packRoom(*s) >= 0 && r.room.flushRoom(*s) > 0, nil
}

// collect reclaims dead chunks, as many as the flush could need room for.
func (r *relief) collect(ctx context.Context) (bool, error) {
	packs, err := r.index.Packs()
	if err != nil || !slices.ContainsFunc(packs, hasWaste) {
		return false, err
	}
	spared, err := r.spared(ctx, packs, r.index.Unused)
	if err != nil {
		return false, err
	}
	choose := func(packs []index.PackUse) []index.PackUse {
		packs = slices.DeleteFunc(packs, func(p index.PackUse) bool { return spared[p.ID] })
		// A coded byte frees less than half of what a new one needs.
		return r.house.mostWasteful(packs, 3*(r.tree.Layers.Unflushed().Bytes+r.room.packSize()))
	}
	var c Collected
	err = r.house.rewrite(ctx, choose, hasWaste, &c)
	if vault.IsFull(err) { // Even a commit may have no room.
		deleted, failure := r.deleteUnused(ctx, r.index.Packs, spared)
		if !deleted || failure != nil {
			return c.PacksDropped > 0, failure
		}
		err = r.house.rewrite(ctx, choose, hasWaste, &c)
	}
	if c.BytesMoved > 0 {
		_ = r.house.codePacks(ctx) // As above.
	}
	return c.PacksDropped > 0, err
}

// commitDeletions commits them ahead of the other changes, which cannot be stored until the deleted
// bytes have gone. This is the one commit that is no instant of the tree.
func (r *relief) commitDeletions(ctx context.Context) (bool, error) {
	return r.commitFreeing(ctx, r.deletions)
}

// commitFreeing publishes the commit that next gives, unless that is nil. If there is no room even for
// that, the packs that it frees go first, and it reports so. Were the commit then never to land, what
// it deletes would be back, and be reported as unreadable.
func (r *relief) commitFreeing(ctx context.Context, next func() (*model.Commit, error)) (packsFirst bool, _ error) {
	commit := func() error {
		c, err := next()
		if c == nil || err != nil {
			return err
		}
		return r.records.commit(ctx, c)
	}
	full := r.records.write(ctx, commit)
	if !vault.IsFull(full) {
		return false, full
	}
	after := func() ([]index.PackUse, error) {
		c, err := next()
		if c == nil || err != nil {
			return nil, err
		}
		c.Head.Seq++
		return r.index.PacksAfter(c)
	}
	packs, err := r.index.Packs()
	if err != nil {
		return false, err
	}
	for i := range packs {
		packs[i].Live = 0 // As they will be, if they are deleted.
	}
	spared, err := r.spared(ctx, packs, func(model.ChunkID) (bool, error) { return true, nil })
	if err != nil {
		return false, err
	}
	deleted, err := r.deleteUnused(ctx, after, spared)
	if !deleted || err != nil {
		return deleted, cmp.Or(err, full)
	}
	return true, r.records.write(ctx, commit)
}

// forgetWithoutRoom deletes a snapshot from a cluster that has no room for a commit.
func (v *Volume) forgetWithoutRoom(ctx context.Context, name string) (gone []model.Snapshot, err error) {
	err = v.keeping.Do(ctx, func() error {
		r := &relief{Volume: v}
		packsFirst, err := r.commitFreeing(ctx, func() (*model.Commit, error) {
			all, err := v.index.Snapshots()
			gone = slices.DeleteFunc(all, func(s model.Snapshot) bool { return s.Name != name })
			if err != nil || len(gone) == 0 {
				return nil, err
			}
			c, err := r.deletions() // They may be waiting for room too, and hold the same packs.
			c = cmp.Or(c, &model.Commit{Head: v.index.Head()})
			c.Forgotten = []model.SnapshotID{gone[0].ID}
			return c, err
		})
		if err != nil && packsFirst {
			err = fmt.Errorf("%w; the snapshot is still listed, but has lost the bytes that only it had, so delete it again", err)
		}
		if vault.IsFull(err) {
			err = fmt.Errorf("%w; first %s", err, v.room.advice())
		}
		return err
	})
	return gone, err
}

// deletions is a commit with only those of the frozen layers, or nil. The caller holds writing.
func (r *relief) deletions() (*model.Commit, error) {
	delta, err := r.tree.Layers.Deletions()
	if err != nil || len(delta.Removed)+len(delta.Edits) == 0 {
		return nil, err
	}
	c := &model.Commit{Head: r.index.Head(), Delta: delta}
	for _, ino := range c.Removed {
		names, err := r.index.NamesOf(ino)
		if err != nil {
			return nil, err
		}
		for _, e := range names {
			c.Entries = append(c.Entries, model.Entry{Dir: e.Dir, Name: e.Name})
		}
	}
	return c, nil
}

// deleteUnused deletes packs that no file uses, before a commit has dropped them. No flush can come
// to count on one meanwhile, and a later flush finds that it is lost.
func (r *relief) deleteUnused(ctx context.Context, list func() ([]index.PackUse, error), spared map[packstore.ID]bool) (deleted bool, err error) {
	err = r.records.write(ctx, func() error {
		packs, err := list()
		if err != nil {
			return err
		}
		var unused []packstore.ID
		for _, p := range packs {
			if p.Live == 0 && !spared[p.ID] {
				unused = append(unused, p.ID)
			}
		}
		deleted = len(unused) > 0
		err = r.house.deletePacks(ctx, unused)
		for _, id := range unused {
			r.suspects.add(id) // Whatever a failure has left of it.
		}
		return err
	})
	return deleted, err
}

// spared gives the packs whose dead chunks the flush would mostly bring back to life, as after a file
// was copied and then deleted. To store those again would take more room than deleting them gives.
func (r *relief) spared(ctx context.Context, packs []index.PackUse, isDead func(model.ChunkID) (bool, error)) (map[packstore.ID]bool, error) {
	if r.reused == nil {
		if err := r.records.write(ctx, func() error { return r.findReused(ctx) }); err != nil {
			return nil, err
		}
	}
	revived := map[packstore.ID]int64{}
	for id := range r.reused {
		c, _, err := r.index.Chunk(id) // It may have moved, or gone.
		if errors.Is(err, model.ErrNoChunk) {
			continue
		} else if err != nil {
			return nil, err
		}
		unused, err := isDead(id)
		if err != nil {
			return nil, err
		}
		if unused {
			revived[c.Pack] += c.Stored
		}
	}
	spared := map[packstore.ID]bool{}
	for _, p := range packs {
		spared[p.ID] = 2*revived[p.ID] > dead(p) && !r.suspects.has(p.ID)
	}
	return spared, nil
}

// findReused needs writing, or the journal could be released under it.
func (r *relief) findReused(ctx context.Context) error {
	r.reused = map[model.ChunkID]bool{}
	if !r.tree.Layers.Unflushed().Frozen {
		return nil
	}
	changes, err := r.tree.Layers.Freeze()
	if changes == nil || err != nil {
		return err
	}
	for _, edit := range changes.Edits {
		for _, run := range edit.Writes {
			err := chunks.Split(run.Open(), func(_ []byte, hash model.Hash) error {
				c, found, err := r.index.Find(hash)
				if found {
					r.reused[c.ID] = true
				}
				return errors.Join(err, context.Cause(ctx))
			})
			if err != nil && !errors.Is(err, journal.ErrDamaged) { // The flush will get past that.
				return err
			}
		}
	}
	return nil
}

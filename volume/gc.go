package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/striped"
)

const (
	wasteful    = 10 // A pack is rewritten once one part in so many is dead.
	tolerated   = 5  // Unasked, that is done only while more than one part in so many of all packs is.
	packsAMerge = 4
)

// Collected is what GC did, or would do. Its sizes are before coding.
type Collected struct {
	Name           string `json:"name"`
	PacksDropped   int    `json:"packs_dropped"` // With or without moving chunks out first.
	BytesMoved     int64  `json:"bytes_moved"`
	BytesReclaimed int64  `json:"bytes_reclaimed"`
	// PacksDamaged were kept, because some chunk that a file uses could not be read.
	PacksDamaged int    `json:"packs_damaged"`
	Uncoded      string `json:"uncoded,omitempty"` // As in Flushed.
	// Snapshots is how many there are, which keep their bytes from Erase.
	Snapshots int `json:"snapshots,omitempty"`
}

// GC flushes, reclaims the space of chunks that no file uses, and merges small packs. It may be
// killed at any point: a pack is deleted only after a commit has dropped it.
func (v *Volume) GC(ctx context.Context, dryRun bool) (Collected, error) {
	return v.collect(ctx, dryRun, isWasteful, func(ctx context.Context, c *Collected) error { return v.house.reclaim(ctx, isWasteful, c) })
}

// collect flushes, does the work, and codes the packs that it made.
func (v *Volume) collect(ctx context.Context, dryRun bool, worthwhile packTest, work func(context.Context, *Collected) error) (Collected, error) {
	c := Collected{Name: v.settings.Name}
	if dryRun {
		packs, err := v.index.Packs()
		for _, p := range v.house.collectable(packs, worthwhile) {
			c.count(p)
		}
		return c, err
	}
	if v.tree == nil {
		return c, errInspecting
	}
	if err := v.flushAll(ctx); err != nil {
		return c, err
	}
	err := v.keeping.Do(ctx, func() error {
		if v.readOnly.Load() {
			return fmt.Errorf("volume %s: %w", c.Name, errRecovering)
		}
		defer v.room.measureSpace(ctx)
		if err := work(ctx, &c); err != nil {
			return fmt.Errorf("gc volume %s: %w", c.Name, err)
		}
		if err := v.house.codePacks(ctx); err != nil {
			c.Uncoded = err.Error()
		}
		return context.Cause(ctx)
	})
	return c, err
}

// reclaim rewrites the packs that are worth it, and writes a checkpoint. The caller holds keeping.
func (h *housekeeper) reclaim(ctx context.Context, worthwhile packTest, c *Collected) error {
	choose := func(packs []index.PackUse) []index.PackUse { return h.collectable(packs, worthwhile) }
	err := h.rewrite(ctx, choose, worthwhile, c)
	if err == nil && c.PacksDamaged == 0 { // Each of its commits may have left a small pack.
		err = h.rewrite(ctx, choose, worthwhile, c)
	}
	if vault.IsFull(err) {
		err = fmt.Errorf("%w; %s", err, h.v.room.advice())
	}
	return cmp.Or(err, h.tidy(ctx, true))
}

func (c *Collected) count(p index.PackUse) {
	c.PacksDropped++
	c.BytesMoved += p.Live
	c.BytesReclaimed += dead(p)
}

func dead(p index.PackUse) int64 { return max(p.Size-p.Live-chunks.HeaderSize, 0) }

// A packTest says whether a pack is worth rewriting for its own sake.
type packTest func(index.PackUse) bool

func hasWaste(p index.PackUse) bool { return dead(p) > 0 || p.Live == 0 }

func isWasteful(p index.PackUse) bool { return dead(p)*wasteful >= p.Size || p.Live == 0 }

// A housekeeper merges, drops and codes packs.
type housekeeper struct {
	v     *Volume
	coded map[packstore.ID]bool // Guarded by the volume's keeping.
}

// collectable picks the packs that are worthwhile, and the small ones if there is any to join them.
func (h *housekeeper) collectable(packs []index.PackUse, worthwhile packTest) (chosen []index.PackUse) {
	var small []index.PackUse
	for _, p := range packs {
		if worthwhile(p) {
			chosen = append(chosen, p)
		} else if h.isSmall(p) {
			small = append(small, p)
		}
	}
	if len(small) > 1 || slices.ContainsFunc(chosen, func(p index.PackUse) bool { return p.Live > 0 }) {
		return append(chosen, small...)
	}
	return chosen
}

func (h *housekeeper) isSmall(p index.PackUse) bool {
	return p.Size < h.v.room.packSize()/2 && p.Chunks < h.v.packChunks/2
}

// mergeable picks small packs to merge unasked. None is larger than the rest together, so a byte
// is moved only when its pack at least doubles; or else the merge lifts tiny ones to a code.
func (h *housekeeper) mergeable(packs []index.PackUse) (chosen []index.PackUse) {
	packs = slices.DeleteFunc(packs, func(p index.PackUse) bool { return p.Live == 0 || !h.isSmall(p) })
	slices.SortFunc(packs, func(a, b index.PackUse) int { return cmp.Compare(a.Live, b.Live) })
	var smaller int64
	for i, p := range packs {
		lifts := !p.Fountain && p.Size < striped.MinCoded && smaller+p.Live >= striped.MinCoded
		if lifts || i+1 >= packsAMerge && p.Live <= smaller {
			chosen = packs[:i+1]
		}
		smaller += p.Live
	}
	return chosen
}

// mostWasteful picks the packs that no file uses, and then those that give most for the least
// moving, until they hold so many dead bytes. It passes over packs that are known to be damaged.
func (h *housekeeper) mostWasteful(packs []index.PackUse, bytes int64) []index.PackUse {
	packs = slices.DeleteFunc(packs, func(p index.PackUse) bool { return !hasWaste(p) || p.Live > 0 && h.v.suspects.has(p.ID) })
	slices.SortFunc(packs, func(a, b index.PackUse) int {
		return cmp.Compare(float64(a.Live)/float64(a.Size), float64(b.Live)/float64(b.Size))
	})
	for i, p := range packs {
		if bytes <= 0 && p.Live > 0 {
			return packs[:i]
		}
		bytes -= dead(p)
	}
	return packs
}

// overdue picks packs until the waste is tolerable. Each is at least a fifth dead, so at most four
// bytes are moved for one that is reclaimed.
func (h *housekeeper) overdue(packs []index.PackUse) []index.PackUse {
	var waste, live int64
	for _, p := range packs {
		waste, live = waste+dead(p), live+p.Live
	}
	chosen := h.mostWasteful(packs, waste-live/(tolerated-1))
	return slices.DeleteFunc(chosen, func(p index.PackUse) bool { return dead(p)*(tolerated-1) < p.Live })
}

// collectUnasked leaves the packs alone while a flush is failing, since that may count on their
// dead chunks. If it fails for lack of room, it collects by itself.
func (h *housekeeper) collectUnasked(ctx context.Context) (c Collected, err error) {
	err = h.v.keeping.Do(ctx, func() error {
		stuck := false
		err := h.v.records.write(ctx, func() error {
			stuck = h.v.tree.Layers.Unflushed().Frozen
			return nil
		})
		if err != nil || stuck || h.v.readOnly.Load() {
			return err
		}
		return h.rewriteUnasked(ctx, h.overdue, hasWaste, &c)
	})
	return c, err
}

// rewriteUnasked only drops unused packs while nodes are away that a new pack would need. Moving
// chunks then would leave them less safe than they were, and nothing is waiting for it.
func (h *housekeeper) rewriteUnasked(ctx context.Context, choose func([]index.PackUse) []index.PackUse, worthwhile packTest, c *Collected) error {
	var narrow error
	err := h.rewrite(ctx, func(packs []index.PackUse) []index.PackUse {
		chosen, inUse := choose(packs), func(p index.PackUse) bool { return p.Live > 0 }
		if slices.ContainsFunc(chosen, inUse) {
			narrow = h.v.vault.CheckSpread(ctx)
		}
		if narrow != nil {
			return slices.DeleteFunc(chosen, inUse)
		}
		return chosen
	}, worthwhile, c)
	return errors.Join(err, narrow)
}

// rewrite moves the live chunks out of some packs and deletes them, a few packs to a commit so that
// flushes get their turns and little room is needed. A pack that has no others to join is rewritten
// only if that is worthwhile. The caller holds keeping.
func (h *housekeeper) rewrite(ctx context.Context, choose func([]index.PackUse) []index.PackUse, worthwhile packTest, c *Collected) error {
	v := h.v
	packs, err := v.index.Packs()
	if err != nil {
		return err
	}
	packs = slices.DeleteFunc(packs, func(p index.PackUse) bool { return p.ID == voidPack.ID && p.Live > 0 })
	left := choose(packs)
	// Those that need no room go first, and make some for the others.
	slices.SortStableFunc(left, func(a, b index.PackUse) int { return cmp.Compare(min(a.Live, 1), min(b.Live, 1)) })
	for len(left) > 0 {
		batch := h.nextBatch(ctx, left)
		left = left[len(batch):]
		if len(batch) == 1 && !worthwhile(batch[0]) {
			continue
		}
		if err := h.rewriteBatch(ctx, batch, c); err != nil {
			return err
		}
	}
	return nil
}

// nextBatch takes as many packs as suit one commit and the cluster's room, and at least one.
func (h *housekeeper) nextBatch(ctx context.Context, left []index.PackUse) []index.PackUse {
	room := int64(math.MaxInt64)
	if s := h.v.room.measureSpace(ctx); s != nil {
		room = max(packRoom(*s), 0)
	}
	var moved, rows int64
	for i, p := range left {
		if i > 0 && (moved >= packsAMerge*h.v.room.packSize() || rows >= h.v.packChunks/2 || moved+p.Live > room) {
			return left[:i]
		}
		moved, rows = moved+p.Live, rows+p.Chunks
	}
	return left
}

func (h *housekeeper) rewriteBatch(ctx context.Context, batch []index.PackUse, c *Collected) error {
	v := h.v
	var done Collected
	var dropped []packstore.ID
	err := v.records.write(ctx, func() error {
		return v.pack(ctx, func(p *packing) error {
			for _, from := range batch {
				if err := p.evacuate(from.Pack, &done); err != nil {
					return err
				}
			}
			dropped = p.next.Dropped
			return nil
		})
	})
	if err != nil {
		return err
	}
	c.PacksDropped, c.PacksDamaged = c.PacksDropped+done.PacksDropped, c.PacksDamaged+done.PacksDamaged
	c.BytesMoved, c.BytesReclaimed = c.BytesMoved+done.BytesMoved, c.BytesReclaimed+done.BytesReclaimed
	return h.deletePacks(ctx, dropped)
}

// evacuate saves what it can of a damaged pack, and keeps the pack: its nodes may come back.
func (p *packing) evacuate(from packstore.Pack, c *Collected) error {
	live, err := p.index.ChunksOf(from.ID)
	if err != nil {
		return err
	}
	moved, use := 0, index.PackUse{Pack: from}
	err = chunks.Scan(p.ctx, p.packs, from, live, func(chunk model.Chunk, stored []byte, damage error) error {
		if damage != nil {
			p.suspects.add(from.ID)
			return nil
		}
		moved, use.Live = moved+1, use.Live+chunk.Stored
		return p.add(func(to *chunks.Packer) (model.Chunk, error) { return to.AddStored(chunk, stored) })
	})
	switch {
	case err != nil && !errors.Is(err, packstore.ErrLost):
		return err
	case moved < len(live):
		c.PacksDamaged++
		p.Log.Error("a pack cannot be read whole; run raidvolume check --read", "pack", from.ID)
	default:
		c.count(use)
		p.next.Dropped = append(p.next.Dropped, from.ID)
	}
	return nil
}

// tidy deletes the packs and records that the last commit does not need. The packs go first, since
// a checkpoint needs room. The caller holds keeping.
func (h *housekeeper) tidy(ctx context.Context, checkpoint bool) error {
	strays, err := h.strays(ctx)
	if err != nil {
		return err
	}
	return errors.Join(h.deletePacks(ctx, strays), h.v.records.write(ctx, func() error {
		return errors.Join(h.v.vault.Tidy(ctx), h.v.records.condense(ctx, checkpoint))
	}))
}

// strays are the packs of which the cluster has a trace, and the last commit none.
func (h *housekeeper) strays(ctx context.Context) (strays []packstore.ID, err error) {
	v := h.v
	err = v.records.write(ctx, func() error {
		packs, err := v.index.Packs()
		if err != nil {
			return err
		}
		known := map[packstore.ID]bool{}
		for _, p := range packs {
			known[p.ID] = true
		}
		strays, err = v.packs.List(ctx)
		strays = slices.DeleteFunc(strays, func(id packstore.ID) bool { return known[id] })
		return err
	})
	return strays, err
}

// deletePacks goes on past a failure, so that one pack cannot hold the space of all. The caller holds keeping.
func (h *housekeeper) deletePacks(ctx context.Context, ids []packstore.ID) (first error) {
	if len(ids) == 0 {
		return nil
	}
	before := h.v.room.measureSpace(ctx)
	for _, id := range ids {
		delete(h.coded, id)
		h.v.suspects.acquit(id)
		first = cmp.Or(first, h.v.packs.Delete(ctx, id))
	}
	if first == nil {
		h.v.room.awaitMore(ctx, before)
	}
	return first
}

// codePacks returns the first reason why a pack keeps its replicas. The caller holds keeping.
func (h *housekeeper) codePacks(ctx context.Context) error {
	packs, err := h.v.index.Packs()
	if err != nil {
		return err
	}
	done := make([]bool, len(packs))
	var group errgroup.Group
	group.SetLimit(packsAtOnce)
	for i, p := range packs {
		if h.coded[p.ID] || p.Fountain || p.Live == 0 || p.Size < striped.MinCoded {
			continue
		}
		group.Go(func() error {
			condition, err := h.v.packs.Examine(ctx, p.Pack)
			if err == nil && !condition.Coded && !condition.Lost {
				err = h.v.packs.Tend(ctx, p.Pack)
			}
			done[i] = err == nil && !condition.Lost
			return err
		})
	}
	err = group.Wait()
	for i, p := range packs {
		h.coded[p.ID] = h.coded[p.ID] || done[i]
	}
	return err
}

// keepHouse merges, tidies and codes. It leaves a volume that is read-only as it was found.
func (h *housekeeper) keepHouse(ctx context.Context) error {
	return h.v.keeping.Do(ctx, func() error {
		if h.v.readOnly.Load() {
			return nil
		}
		h.v.room.measureSpace(ctx) // For statfs, which should see both the flush and what coding gives back.
		defer h.v.room.measureSpace(ctx)
		return errors.Join(h.rewriteUnasked(ctx, h.mergeable, isWasteful, new(Collected)), h.tidy(ctx, false), h.codePacks(ctx))
	})
}

package volume

import (
	"context"
	"errors"
	"fmt"
	"syscall"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

var errInspecting = errors.New("the volume was opened only to be inspected")

// Flushed is what a flush left.
type Flushed struct {
	Name   string `json:"name"`
	Commit uint64 `json:"commit"`
	// Uncoded says why some packs keep their three replicas for now.
	Uncoded string `json:"uncoded,omitempty"`
}

// Flush returns once every change made before the call is in the cluster. With code, it also waits
// until small packs are merged, and until packs have their code in place of replicas.
func (v *Volume) Flush(ctx context.Context, code bool) (Flushed, error) {
	if v.tree == nil {
		return Flushed{}, errInspecting
	}
	f := Flushed{Name: v.settings.Name}
	if err := v.flushAll(ctx); err != nil {
		return f, err
	}
	if !code {
		v.flushed.Raise()
	} else if err := v.house.keepHouse(ctx); err != nil {
		f.Uncoded = err.Error() // The bytes are safe all the same.
	}
	f.Commit = v.index.Head().Seq
	return f, context.Cause(ctx)
}

func (v *Volume) flushAll(ctx context.Context) error {
	err := v.flushLayers(ctx)
	if vault.IsFull(err) {
		err = v.relieve(ctx, err)
	}
	var full error
	switch {
	case vault.IsFull(err):
		err = fmt.Errorf("%w; %s", err, v.room.advice())
		full = err
	case errors.Is(err, syscall.ENOSPC):
		err = fmt.Errorf("%w; a flush needs some room beside the journal, so free some on the disk of %s", err, v.settings.CacheDir)
	}
	if ctx.Err() == nil {
		v.tree.Layers.SetStalled(err)
		v.tree.Layers.SetFull(full)
		v.failures.note(err)
	}
	if err != nil {
		return fmt.Errorf("flush volume %s: %w", v.settings.Name, err)
	}
	return nil
}

func (v *Volume) flushLayers(ctx context.Context) error {
	defer v.mirror.sweep(ctx)
	return v.records.write(ctx, func() error {
		if v.tree.Layers.Unflushed().Frozen { // It was left by a failure, and is not all there is.
			if err := v.flushLayer(ctx); err != nil {
				return err
			}
		}
		return v.flushLayer(ctx)
	})
}

func (v *Volume) flushLayer(ctx context.Context) error {
	return v.pastDamage(func() error { return v.commitLayer(ctx) })
}

func (v *Volume) commitLayer(ctx context.Context) error {
	changes, err := v.tree.Layers.Freeze()
	if changes == nil || err != nil {
		return err
	}
	if changes.Layer <= v.index.Head().Layer {
		return v.tree.Layers.Release() // It was committed, and only this step failed.
	}
	if _, err := v.noteLosses(); err != nil {
		return err
	}
	var f *flush
	err = v.pack(ctx, func(p *packing) error {
		f = newFlush(p)
		p.admit = v.room.admission(ctx)
		return f.describe(changes)
	})
	if err == nil {
		v.Log.Info("flushed", "commit", v.index.Head().Seq, "files", len(changes.Inodes), "removed", len(changes.Removed), "new_chunks", len(f.next.Chunks))
	}
	return err
}

// A flush turns one layer of the journal into a commit.
type flush struct {
	*packing
	placed   map[model.Hash]model.ChunkID // The chunks in this commit's packs.
	readable map[packstore.ID]bool
}

func newFlush(p *packing) *flush {
	return &flush{packing: p, placed: map[model.Hash]model.ChunkID{}, readable: map[packstore.ID]bool{}}
}

func (f *flush) describe(changes *model.Changes) error {
	c := &f.next
	c.Head.Layer, c.Head.LastIno = changes.Layer, changes.LastIno
	c.Inodes, c.Removed, c.Entries = changes.Inodes, changes.Removed, changes.Entries
	c.Xattrs = changes.Xattrs
	for _, written := range changes.Edits {
		edit := model.Edit[model.Extent]{Ino: written.Ino, Keep: written.Keep, Holes: written.Holes}
		for _, run := range written.Writes {
			if run.Lost {
				lost, err := f.lose(run.Span)
				if err != nil {
					return err
				}
				edit.Writes = append(edit.Writes, lost...)
				continue
			}
			at := run.Offset
			err := chunks.Split(run.Open(), func(data []byte, hash model.Hash) error {
				id, err := f.store(data, hash)
				edit.Writes = append(edit.Writes, model.Extent{Offset: at, Length: int64(len(data)), Chunk: id})
				at += int64(len(data))
				return err
			})
			if err == nil && at != run.Offset+run.Length {
				err = fmt.Errorf("the journal gave %d bytes of %d", at-run.Offset, run.Length)
			}
			if err != nil {
				return fmt.Errorf("inode %d: %w", written.Ino, err)
			}
		}
		c.Edits = append(c.Edits, edit)
	}
	return nil
}

// store adds a chunk unless the cluster has it. One whose pack is lost or suspect is stored again under its
// old number, which also mends the files that had it.
func (f *flush) store(data []byte, hash model.Hash) (model.ChunkID, error) {
	if f.ctx.Err() != nil {
		return 0, context.Cause(f.ctx)
	}
	if id, ok := f.placed[hash]; ok {
		return id, nil
	}
	f.chunks.Keep(hash, data)
	known, found, err := f.index.Find(hash)
	if err != nil {
		return 0, err
	}
	id := known.ID
	if !found {
		f.next.Head.LastChunk++
		id = f.next.Head.LastChunk
	} else if readable, err := f.isReadable(known); readable || err != nil {
		return id, err
	}
	f.placed[hash] = id
	return id, f.add(func(p *chunks.Packer) (model.Chunk, error) { return p.Add(id, hash, data) })
}

func (f *flush) isReadable(c model.Chunk) (bool, error) {
	if readable, ok := f.readable[c.Pack]; ok {
		return readable, nil
	}
	if f.suspects.has(c.Pack) {
		f.readable[c.Pack] = false
		return false, nil
	}
	_, pack, err := f.index.Chunk(c.ID)
	if err != nil {
		return false, err
	}
	condition, err := f.packs.Examine(f.ctx, pack)
	f.readable[c.Pack] = !condition.Lost
	return !condition.Lost, err
}

package tree_test

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// runChunks makes each run a chunk, in a pack of its own.
type runChunks map[model.ChunkID][]byte

func (runChunks) Prefetch([]model.ChunkID, model.Purpose) {}

func (all runChunks) ReadChunk(_ context.Context, id model.ChunkID, skip int64, p []byte) error {
	copy(p, all[id][skip:])
	return nil
}

func (all runChunks) commit(t testing.TB, head model.Head, changes *model.Changes) *model.Commit {
	c := &model.Commit{Head: model.Head{Seq: head.Seq + 1, Layer: changes.Layer, LastIno: changes.LastIno, LastChunk: head.LastChunk}}
	c.Inodes, c.Removed, c.Entries = changes.Inodes, changes.Removed, changes.Entries
	c.Xattrs = changes.Xattrs
	for _, e := range changes.Edits {
		edit := model.Edit[model.Extent]{Ino: e.Ino, Keep: e.Keep, Holes: e.Holes}
		for _, run := range e.Writes {
			data, err := io.ReadAll(run.Open())
			ok(t, err)
			c.Head.LastChunk++
			chunk := model.Chunk{ID: c.Head.LastChunk, Size: run.Length, Stored: run.Length}
			copy(chunk.Hash[:], fmt.Sprint(chunk.ID))
			copy(chunk.Pack[:], fmt.Sprint(chunk.ID))
			all[chunk.ID] = data
			c.Packs, c.Chunks = append(c.Packs, packstore.Pack{ID: chunk.Pack, Size: run.Length}), append(c.Chunks, chunk)
			edit.Writes = append(edit.Writes, model.Extent{Offset: run.Offset, Length: run.Length, Chunk: chunk.ID})
		}
		c.Edits = append(c.Edits, edit)
	}
	return c
}

func TestTheRealIndexAgreesWithEveryLayer(t *testing.T) {
	eachSeed(t, 1, 4, func(t *testing.T, random *rand.Rand, w *fstest.Workload) {
		x, err := index.Open(filepath.Join(scratch(t), "index"))
		ok(t, err)
		defer x.Close()
		chunks := runChunks{}
		r := newRig(t, func(r *rig) { r.options.Base, r.options.Chunks, r.options.SpentIno = x, chunks, 1<<32 })
		held := r.create(root, "held", model.TypeDir)
		equal(t, "the first number", held, 1<<32+1)
		ok(t, r.Hold(held))
		ok(t, r.Rmdir(ctx, root, "held"))
		for range 25 {
			for range random.IntN(80) {
				ok(t, w.Step(ctx, r))
			}
			if changes := r.freeze(); changes != nil {
				ok(t, x.Apply(chunks.commit(t, x.Head(), changes)))
				ok(t, r.Layers.Release())
			}
			problems, err := x.Verify(ctx)
			ok(t, err)
			equal(t, "problems", fmt.Sprint(problems), "[]")
			ok(t, w.Compare(ctx, r))
			if random.IntN(5) == 0 {
				r.reopen()
			}
		}
	})
}

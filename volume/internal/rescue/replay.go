package rescue

import (
	"context"
	"crypto/rand"
	"io"
	"os"
	"path/filepath"

	"github.com/zeebo/blake3"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/tree"
)

// replayJournals adds to each lineage what fsync acknowledged after its last commit.
func (s *sorter) replayJournals(ctx context.Context, all []excerpt) {
	for _, l := range s.all {
		layers := s.unflushed(l, all)
		if len(layers) == 0 || ctx.Err() != nil {
			continue
		}
		if err := s.replay(l, layers); err != nil {
			s.leaveOut(layers[0][0], err)
		}
	}
}

// replay does what a server's start and flush would, with packs in the scratch directory.
func (s *sorter) replay(l *lineage, layers [][]excerpt) error {
	dir, err := os.MkdirTemp(s.scratch, "journal")
	if err != nil {
		return err
	}
	for i, chain := range layers {
		var ranges []journal.Range
		files := map[journal.Range]string{}
		for _, e := range chain {
			ranges, files[e.Range] = append(ranges, e.Range), e.file
		}
		err := journal.Restore(dir, chain[0].layer, ranges, i+1 < len(layers), func(r journal.Range) ([]byte, error) {
			_, _, records, err := readExcerpt(files[r])
			return records, err
		})
		if err != nil {
			return err
		}
	}
	t, err := tree.Open(tree.Options{Dir: dir, Base: l.index})
	if err != nil {
		return err
	}
	defer t.Close()
	for {
		changes, err := t.Layers.Freeze()
		if changes == nil || err != nil {
			return err
		}
		c, err := s.commitOf(changes, l.index.Head())
		if err == nil {
			err = l.index.Apply(c)
		}
		if err == nil {
			err = t.Layers.Release()
		}
		if err != nil {
			return err
		}
	}
}

func (s *sorter) commitOf(changes *model.Changes, head model.Head) (*model.Commit, error) {
	var pack packstore.Pack
	rand.Read(pack.ID[:])
	file, err := os.Create(filepath.Join(s.scratch, pack.ID.String()))
	if err != nil {
		return nil, err
	}
	defer file.Close()
	s.packs.replayed[pack.ID] = file.Name()

	c := &model.Commit{Head: head}
	c.Head.Seq, c.Head.Layer, c.Head.LastIno = head.Seq+1, changes.Layer, changes.LastIno
	c.Inodes, c.Removed, c.Entries, c.Xattrs = changes.Inodes, changes.Removed, changes.Entries, changes.Xattrs
	buffer := make([]byte, model.MaxChunk)
	for _, written := range changes.Edits {
		edit := model.Edit[model.Extent]{Ino: written.Ino, Keep: written.Keep, Holes: written.Holes}
		for _, run := range written.Writes {
			if run.Lost {
				return nil, journal.ErrDamaged
			}
			from := run.Open()
			for done := int64(0); done < run.Length; done += model.MaxChunk {
				size := min(run.Length-done, model.MaxChunk)
				if _, err := io.ReadFull(from, buffer[:size]); err != nil {
					return nil, err
				}
				if _, err := file.Write(buffer[:size]); err != nil {
					return nil, err
				}
				c.Head.LastChunk++
				c.Chunks = append(c.Chunks, model.Chunk{
					ID: c.Head.LastChunk, Hash: blake3.Sum256(buffer[:size]), Size: size, Pack: pack.ID, Offset: pack.Size, Stored: size,
				})
				edit.Writes = append(edit.Writes, model.Extent{Offset: run.Offset + done, Length: size, Chunk: c.Head.LastChunk})
				pack.Size += size
			}
		}
		c.Edits = append(c.Edits, edit)
	}
	c.Packs = []packstore.Pack{pack}
	return c, nil
}

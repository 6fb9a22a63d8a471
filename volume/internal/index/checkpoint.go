package index

import (
	"errors"
	"fmt"
	"io"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

// restoreRows is how many rows of a checkpoint one transaction takes.
const restoreRows = 100_000

// Checkpoint streams the whole index as one record. Apply waits for it; reads do not.
func (x *Index) Checkpoint(to io.Writer) error {
	return x.walk(func(s *snapshot) error {
		sum, err := s.summary()
		if err != nil {
			return err
		}
		// A checkpoint replaces the commits before it, so it must not pass on a hole in the file.
		if err := s.checkBlocks(sum); err != nil {
			return err
		}
		w := record.NewCheckpoint(to, sum.head)
		for p := range list(s, packs, nil, nil, decodePack) {
			w.Pack(p.Pack)
		}
		for c := range list(s, chunks, nil, nil, decodeChunk) {
			w.Chunk(c.Chunk)
			if w.Err() != nil {
				return w.Err()
			}
		}
		for n := range list(s, inodes, nil, nil, decodeInode) {
			s.writeFile(w, n)
			if w.Err() != nil {
				return w.Err()
			}
		}
		s.writeSnapshots(w)
		return w.Close()
	})
}

func (s *snapshot) writeFile(w *record.Writer, n model.Inode) {
	w.Inode(n)
	for e := range s.namesOf(n.Ino) {
		w.Entry(e)
	}
	if x := s.xattrs(n.Ino); x != "" {
		w.Xattrs(model.FileXattrs{Ino: n.Ino, Xattrs: x})
	}
	begun := false
	for e := range s.extentsFrom(n.Ino, 0) {
		if !begun {
			w.Edit(edit{Ino: n.Ino, Keep: model.KeepAll})
			begun = true
		}
		w.Extent(e)
	}
}

// Restore fills an empty index from a checkpoint. If it fails or is killed, the index is empty
// again. Nothing else may read the index meanwhile.
func (x *Index) Restore(from io.Reader) error { return x.restore(from, restoreRows) }

func (x *Index) restore(from io.Reader, rowsAtOnce int) error {
	x.walks.Lock()
	defer x.walks.Unlock()
	if head := x.Head(); head.Seq != 0 {
		return fmt.Errorf("restore a checkpoint: the index is not empty, but at commit %d", head.Seq)
	}
	if err := x.fill(from, rowsAtOnce); err != nil {
		return errors.Join(fmt.Errorf("restore a checkpoint: %w", err), x.empty())
	}
	return nil
}

// fill keeps the file marked as restoring until the end, and Open empties one that is so marked.
func (x *Index) fill(from io.Reader, rowsAtOnce int) error {
	r, err := record.OpenCheckpoint(from)
	if err != nil {
		return err
	}
	var part *model.Commit
	for more := true; more; {
		part, more, err = r.Next(rowsAtOnce)
		if err != nil {
			return err
		}
		if err := x.apply(part, true); err != nil {
			return err
		}
	}
	return x.update(func(s *snapshot) (summary, error) {
		sum, err := s.summary()
		sum.head, sum.restoring = part.Head, false
		return sum, err
	})
}

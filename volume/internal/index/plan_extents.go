package index

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sort"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

type edit = model.Edit[model.Extent]

// A cut is a range of a file whose old bytes go.
type cut struct{ from, to int64 }

func (p *plan) edits(ino model.Ino) bool {
	_, found := slices.BinarySearchFunc(p.commit.Edits, ino, func(e edit, ino model.Ino) int { return cmp.Compare(e.Ino, ino) })
	return found
}

func (p *plan) editFiles() error {
	var last model.Ino
	for _, e := range p.commit.Edits {
		if e.Ino <= last {
			return fmt.Errorf("the edit of inode %d is out of order", e.Ino)
		}
		last = e.Ino
		if err := p.editFile(e); err != nil {
			return fmt.Errorf("edit of inode %d: %w", e.Ino, err)
		}
	}
	return nil
}

func (p *plan) editFile(e edit) error {
	n, _ := p.inode(e.Ino)
	if n.Type() != model.TypeRegular {
		return errors.New("there is no such regular file")
	}
	cuts, err := cutsOf(e, n.Size)
	if err != nil {
		return err
	}
	if err := p.checkEnd(n, cuts); err != nil {
		return err
	}
	var done int64 // The extents that end by here have had all their cuts.
	for _, c := range cuts {
		for old := range p.base.extentsFrom(e.Ino, max(c.from, done)) {
			if old.Offset >= c.to {
				break
			}
			p.deleteExtent(e.Ino, old)
			for _, piece := range remains(old, cuts) {
				p.putExtent(e.Ino, piece)
			}
			done = endOf(old)
		}
	}
	for _, w := range e.Writes {
		if c := p.chunk(w.Chunk); c == nil {
			return fmt.Errorf("chunk %d is unknown", w.Chunk)
		} else if !fitsChunk(w, c.Chunk) {
			return fmt.Errorf("extent %+v does not fit its chunk of %d bytes", w, c.Size)
		}
		p.putExtent(e.Ino, w)
	}
	return nil
}

func fitsChunk(e model.Extent, c model.Chunk) bool {
	return e.Length > 0 && 0 <= e.Skip && e.Skip <= c.Size-e.Length
}

// cutsOf gives the ranges that an edit replaces, in order and apart.
func cutsOf(e edit, size int64) ([]cut, error) {
	if e.Keep < 0 {
		return nil, fmt.Errorf("it keeps %d bytes", e.Keep)
	}
	cuts := make([]cut, 0, 1+len(e.Holes)+len(e.Writes))
	if e.Keep != model.KeepAll {
		cuts = append(cuts, cut{e.Keep, model.KeepAll})
	}
	var end int64
	for _, h := range e.Holes {
		if h.Offset < end || h.Length < 0 || h.Length > model.KeepAll-h.Offset {
			return nil, fmt.Errorf("hole %+v is out of order or of range", h)
		}
		end = h.Offset + h.Length
		if h.Length > 0 {
			cuts = append(cuts, cut{h.Offset, end})
		}
	}
	end = 0
	for _, w := range e.Writes {
		if w.Offset < end || w.Length <= 0 || w.Length > size-w.Offset {
			return nil, fmt.Errorf("extent %+v is empty, out of order, or past the file's %d bytes", w, size)
		}
		end = endOf(w)
		cuts = append(cuts, cut{w.Offset, end})
	}
	slices.SortFunc(cuts, func(a, b cut) int { return cmp.Compare(a.from, b.from) })
	joined := cuts[:0]
	for _, c := range cuts {
		if last := len(joined) - 1; last >= 0 && c.from <= joined[last].to {
			joined[last].to = max(joined[last].to, c.to)
		} else {
			joined = append(joined, c)
		}
	}
	return joined, nil
}

// remains gives what the cuts leave of an extent.
func remains(e model.Extent, cuts []cut) (pieces []model.Extent) {
	at := e.Offset
	keepTo := func(to int64) {
		if to > at {
			pieces = append(pieces, model.Extent{Offset: at, Length: to - at, Chunk: e.Chunk, Skip: e.Skip + at - e.Offset})
		}
	}
	for _, c := range cuts[sort.Search(len(cuts), func(i int) bool { return cuts[i].to > at }):] {
		if c.from >= endOf(e) {
			break
		}
		keepTo(c.from)
		at = c.to
	}
	keepTo(endOf(e))
	return pieces
}

// checkEnd refuses to leave bytes past a file's end, which would come back if the file grew.
func (p *plan) checkEnd(n model.Inode, cuts []cut) error {
	for old := range p.base.extentsFrom(n.Ino, n.Size) {
		if left := remains(old, cuts); len(left) > 0 && endOf(left[len(left)-1]) > n.Size {
			return fmt.Errorf("it keeps bytes past its size of %d", n.Size)
		}
	}
	return nil
}

func (p *plan) putExtent(ino model.Ino, e model.Extent) {
	p.changes[extents].put(extentKey(ino, endOf(e)), encodeExtent(e))
	p.refer(p.chunk(e.Chunk), 1)
}

func (p *plan) deleteExtent(ino model.Ino, e model.Extent) {
	if !p.mayDelete() {
		return
	}
	p.changes[extents].delete(extentKey(ino, endOf(e)))
	p.refer(p.chunk(e.Chunk), -1)
}

package tree

import (
	"io"
	"maps"
	"math"
	"slices"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A Remnant is a file as a journal alone tells of it.
type Remnant struct {
	model.Inode
	Path string
	// Runs are the bytes that the journal has, in order. Any others are holes, or were written before it.
	Runs []model.Run
	// Damaged means that it had more, which are lost.
	Damaged bool
}

// Salvage visits the files that a journal made, wrote or renamed, and did not delete. It needs no
// base and changes nothing. It counts the places where records are lost.
func Salvage(dir string, flushed Namer, visit func(Remnant) error) (gaps int, _ error) {
	l := newLayer(0, nil)
	files, gaps, err := journal.Salvage(dir, func(_ *journal.File, rows []byte, data *journal.Blob) error {
		c, err := decode(rows, data)
		if err == nil {
			for i := range c.names { // A removal must hide the name that flushed may give.
				c.names[i].added = false
			}
			l.apply(c, data, 1)
		}
		return err
	})
	for _, f := range files {
		defer f.Abandon()
	}
	if err != nil {
		return gaps, err
	}
	paths := view{layers: []*layer{l}}.paths(flushed)
	for _, ino := range slices.Sorted(maps.Keys(l.inodes)) {
		n := l.inodes[ino]
		_, edited := l.keep[ino]
		_, named := paths.latest[ino]
		if n == nil || n.Links == 0 || !edited && !named {
			continue
		}
		r := Remnant{Inode: *n, Path: paths.of(ino)}
		l.overlapping(ino, 0, math.MaxInt64, func(e extent) bool {
			if e.blob != nil {
				err = e.blob.Scrub(e.skip, e.to-e.from)
			}
			return err == nil
		})
		if err != nil {
			return gaps, err
		}
		r.Runs = l.edit(ino).Writes
		all := len(r.Runs)
		r.Runs = slices.DeleteFunc(r.Runs, func(run model.Run) bool { return run.Lost })
		r.Damaged = len(r.Runs) < all
		if err := visit(r); err != nil {
			return gaps, err
		}
	}
	return gaps, nil
}

// WriteRuns puts each run in its place, and leaves the rest alone.
func (r Remnant) WriteRuns(to io.WriterAt) error {
	for _, run := range r.Runs {
		if _, err := io.Copy(io.NewOffsetWriter(to, run.Offset), run.Open()); err != nil {
			return err
		}
	}
	return nil
}

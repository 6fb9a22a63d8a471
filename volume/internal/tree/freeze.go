package tree

import (
	"fmt"
	"io"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A Backlog is what the cluster does not have yet.
type Backlog struct {
	Bytes   int64     // Of journal.
	Changes int       // Inodes, names and extents.
	Since   time.Time // The oldest change, or zero if there is none.
	Frozen  bool
}

// Unflushed sums up both layers.
func (ls *Layers) Unflushed() Backlog {
	ls.mu.RLock()
	defer ls.mu.RUnlock()
	b := Backlog{Bytes: ls.journalBytes(), Frozen: len(ls.view.layers) > 1}
	for _, l := range ls.view.layers {
		if l.bytes > 0 {
			b.Changes += l.rows()
			b.Since = l.since
		}
	}
	return b
}

// frozen is the oldest layer that has ended, or nil. The list of layers changes only under
// freezing.
func (ls *Layers) frozen() *layer {
	if len(ls.view.layers) == 1 {
		return nil
	}
	return ls.view.layers[len(ls.view.layers)-1]
}

// Freeze gives the frozen layers as one, synced. If there is none it freezes the active one, or gives nil
// if nothing has changed. The runs can be read until Release.
func (ls *Layers) Freeze() (*model.Changes, error) {
	ls.freezing.Lock()
	defer ls.freezing.Unlock()
	if ls.closed {
		return nil, errClosed
	}
	if ls.frozen() == nil {
		if ls.Unflushed().Bytes == 0 {
			return nil, nil
		}
		if err := ls.endLayer(); err != nil {
			return nil, err
		}
	}
	l, err := ls.joinFrozen()
	if err != nil {
		return nil, err
	}
	return l.changes(), nil
}

func (ls *Layers) endLayer() (err error) {
	old := ls.active()
	// Making the file now spares writers the wait. A full disk must not stop the flush that would
	// relieve it, so a failure is left for the next writer to meet.
	next, _ := journal.Create(ls.dir, old.number+1, ls.journal.Spare)
	ls.alter(func() {
		err = old.journal.Seal()
		if err != nil {
			return
		}
		ls.push(newLayer(old.number+1, next))
		select {
		case <-ls.pressure: // This answers it. Writers that still find no room raise it again.
		default:
		}
	})
	if err != nil && next != nil {
		next.Abandon()
	}
	return err
}

// Release forgets the frozen layers that the base now includes, as it must the oldest.
func (ls *Layers) Release() error {
	ls.freezing.Lock()
	defer ls.freezing.Unlock()
	if ls.closed {
		return errClosed
	}
	for {
		err := ls.releaseOldest()
		if l := ls.frozen(); err != nil || l == nil || l.number > ls.view.base.Head().Layer {
			return err
		}
	}
}

func (ls *Layers) releaseOldest() error {
	l := ls.frozen()
	if l == nil {
		return nil
	}
	if have := ls.view.base.Head().Layer; have < l.number {
		return fmt.Errorf("layer %d of the journal cannot be released: the index has only up to %d", l.number, have)
	}
	ls.alter(func() {
		ls.view.layers = slices.Clone(ls.view.layers[:len(ls.view.layers)-1])
		ls.checkPressure()
	})
	return l.journal.Remove()
}

func (l *layer) changes() *model.Changes {
	c := &model.Changes{Layer: l.number, LastIno: l.lastIno}
	for _, ino := range slices.Sorted(maps.Keys(l.inodes)) {
		if n := l.inodes[ino]; n != nil {
			c.Inodes = append(c.Inodes, *n)
		} else {
			c.Removed = append(c.Removed, ino)
		}
	}
	l.entries.Ascend(func(e entry) bool {
		c.Entries = append(c.Entries, e.Entry)
		return true
	})
	for _, ino := range slices.Sorted(maps.Keys(l.keep)) {
		c.Edits = append(c.Edits, l.edit(ino))
	}
	for _, ino := range slices.Sorted(maps.Keys(l.xattrs)) {
		c.Xattrs = append(c.Xattrs, model.FileXattrs{Ino: ino, Xattrs: l.xattrs[ino]})
	}
	return c
}

// edit joins the extents that touch.
func (l *layer) edit(ino model.Ino) model.Edit[model.Run] {
	var rest []piece
	l.overlapping(ino, 0, math.MaxInt64, func(e extent) bool {
		rest = e.appendPieces(rest)
		return true
	})
	edit := model.Edit[model.Run]{Ino: ino, Keep: l.keep[ino]}
	for len(rest) > 0 {
		n, hole, lost := 1, rest[0].blob == nil, rest[0].lost
		for n < len(rest) && rest[n].from == rest[n-1].to && (rest[n].blob == nil) == hole && rest[n].lost == lost {
			n++
		}
		run := rest[:n]
		rest = rest[n:]
		span := model.Span{Offset: run[0].from, Length: run[n-1].to - run[0].from}
		if hole {
			edit.Holes = append(edit.Holes, span)
		} else {
			edit.Writes = append(edit.Writes, model.Run{Span: span, Lost: lost, Open: func() io.Reader { return &runReader{run, span.Offset} }})
		}
	}
	return edit
}

type runReader struct {
	rest []piece
	at   int64
}

func (r *runReader) Read(p []byte) (n int, _ error) {
	if len(r.rest) == 0 {
		return 0, io.EOF
	}
	for n < len(p) && len(r.rest) > 0 {
		e := r.rest[0].clip(r.at, r.at+int64(len(p)-n))
		if err := e.blob.Read(p[n:][:e.to-e.from], e.skip); err != nil {
			return n, err
		}
		n += int(e.to - e.from)
		r.at = e.to
		if r.at == r.rest[0].to {
			r.rest = r.rest[1:]
		}
	}
	return n, nil
}

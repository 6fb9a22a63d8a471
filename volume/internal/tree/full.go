package tree

import (
	"maps"
	"math"
	"slices"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// SetFull says that the cluster has no room for a flush. Data is then refused, until something is
// deleted or nil says that there is room.
func (ls *Layers) SetFull(cause error) {
	ls.alter(func() {
		if ls.full == nil && cause != nil {
			ls.raisePressure() // Writers must not wait for the next flush that is due to learn of new room.
		}
		ls.full, ls.mayFit = cause, false
		ls.checkFreed()
	})
}

// Freed is raised when something is deleted while the cluster is full.
func (ls *Layers) Freed() <-chan struct{} { return ls.freed }

func (ls *Layers) checkFreed() {
	if ls.full == nil || !ls.active().frees {
		return
	}
	ls.mayFit = true
	select {
	case ls.freed <- struct{}{}:
	default:
	}
}

// FreezeDeletions ends the active layer too if it deletes anything, and reports whether it did. The
// next Freeze gives all frozen layers as one, without the bytes that a later one has deleted.
func (ls *Layers) FreezeDeletions() (bool, error) {
	ls.freezing.Lock()
	defer ls.freezing.Unlock()
	if ls.closed {
		return false, errClosed
	}
	ls.mu.RLock()
	frees := ls.active().frees
	ls.mu.RUnlock()
	if !frees {
		return false, nil
	}
	return true, ls.endLayer()
}

// joinFrozen syncs the frozen layers, and gives one that has the same effect as they, or nil. Once a
// commit may have been made of a layer, no crash may shorten it or open it again.
func (ls *Layers) joinFrozen() (*layer, error) {
	frozen := ls.view.layers[1:]
	for _, l := range slices.Backward(frozen) {
		if err := l.journal.Sync(); err != nil {
			return nil, err
		}
	}
	if len(frozen) <= 1 {
		return ls.frozen(), nil
	}
	joined := newLayer(frozen[0].number, nil)
	for _, l := range slices.Backward(frozen) {
		joined.absorb(l)
	}
	return joined, nil
}

// absorb lays the next layer over l.
func (l *layer) absorb(next *layer) {
	l.lastIno = max(l.lastIno, next.lastIno)
	next.entries.Ascend(func(e entry) bool {
		l.applyNaming(naming{e.Entry, e.fresh})
		return true
	})
	for ino, keep := range next.keep {
		l.applyEdit(edit{truncateEdit, ino, model.Span{Offset: keep}}, nil)
	}
	next.extents.Ascend(func(e extent) bool {
		l.cut(e.ino, e.from, e.to)
		l.extents.ReplaceOrInsert(e)
		return true
	})
	for ino, x := range next.xattrs {
		l.setXattrs(ino, x)
	}
	for ino, n := range next.inodes {
		l.inodes[ino] = n
		if n == nil {
			delete(l.keep, ino)
			l.forgetXattrs(ino)
			l.cut(ino, 0, math.MaxInt64)
		}
	}
}

// Deletions gives what the frozen layers remove, truncate or punch out of the base's regular files,
// and none of their other changes. It lacks the entries of the removed files. The layers hide all of
// it, so readers see no change when the base takes it.
func (ls *Layers) Deletions() (d model.Delta[model.Extent], _ error) {
	ls.freezing.Lock()
	defer ls.freezing.Unlock()
	if ls.closed {
		return d, errClosed
	}
	l, err := ls.joinFrozen()
	if l == nil || err != nil {
		return d, err
	}
	base := view{base: ls.view.base}
	for _, ino := range slices.Sorted(maps.Keys(l.inodes)) {
		n, found, err := base.base.Inode(ino)
		switch {
		case err != nil:
		case !found || n.Type() != model.TypeRegular:
		case l.inodes[ino] == nil:
			d.Removed = append(d.Removed, ino)
		default:
			err = base.shorten(&d, n, l.edit(ino).Holes, l.kept(ino), l.inodes[ino].Ctime)
		}
		if err != nil {
			return d, err
		}
	}
	return d, nil
}

// shorten adds to d what a truncation and holes take from a file, if they take anything. The
// file's Mtime becomes the time of its latest change, and after a truncation its Ctime does too.
// That is how finishCut tells what a journal without its end has missed.
func (v view) shorten(d *model.Delta[model.Extent], n model.Inode, holes []model.Span, keep, changed int64) error {
	dropped, err := v.used(n, keep, n.Size)
	if err != nil {
		return err
	}
	for _, h := range holes {
		punched, err := v.used(n, h.Offset, min(h.Offset+h.Length, keep))
		if err != nil {
			return err
		}
		dropped += punched
	}
	if dropped > 0 {
		n.Used, n.Mtime = n.Used-dropped, changed
		if keep < n.Size {
			n.Size, n.Ctime = keep, changed
		}
		d.Inodes = append(d.Inodes, n)
		d.Edits = append(d.Edits, model.Edit[model.Extent]{Ino: n.Ino, Keep: keep, Holes: holes})
	}
	return nil
}

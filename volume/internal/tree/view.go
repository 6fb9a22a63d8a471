package tree

import (
	"fmt"
	"math"
	"slices"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A view reads the layers over the base. The base may come to include the frozen layer between any
// two calls to it, but the two states differ only where that layer hides them.
type view struct {
	layers []*layer // The active one, then the frozen ones, the latest first.
	base   model.Base
}

// failure keeps only the text of its cause, lest an errno within it pass for a refusal.
func failure(cause error) error { return fmt.Errorf("%w: %s", syscall.EIO, cause.Error()) }

func (v view) inode(ino model.Ino) (model.Inode, error) {
	for _, l := range v.layers {
		if n, changed := l.inodes[ino]; n != nil {
			return *n, nil
		} else if changed {
			return model.Inode{}, syscall.ESTALE
		}
	}
	n, found, err := v.base.Inode(ino)
	if err != nil {
		return n, failure(err)
	}
	if !found {
		return n, syscall.ESTALE
	}
	return n, nil
}

func (v view) directory(ino model.Ino) (model.Inode, error) {
	n, err := v.inode(ino)
	if err == nil && n.Type() != model.TypeDir {
		err = syscall.ENOTDIR
	}
	return n, err
}

func (v view) regular(ino model.Ino) (model.Inode, error) {
	n, err := v.inode(ino)
	switch {
	case err != nil || n.Type() == model.TypeRegular:
		return n, err
	case n.Type() == model.TypeDir:
		return n, syscall.EISDIR
	}
	return n, syscall.EINVAL
}

// lookup gives zero for a name that is not there.
func (v view) lookup(dir model.Ino, name string) (model.Ino, error) {
	key := entryOf(model.Entry{Dir: dir, Name: name})
	for _, l := range v.layers {
		if e, changed := l.entries.Get(key); changed {
			return e.Ino, nil
		}
	}
	ino, err := v.base.Lookup(dir, name)
	if err != nil {
		return 0, failure(err)
	}
	return ino, nil
}

func (v view) child(dir model.Ino, name string) (model.Inode, error) {
	ino, err := v.lookup(dir, name)
	if err != nil {
		return model.Inode{}, err
	}
	if ino == 0 {
		return model.Inode{}, syscall.ENOENT
	}
	return v.inode(ino)
}

// entries gives up to limit whose cookies are in (after, last].
func (v view) entries(dir model.Ino, after, last uint64, limit int) ([]entry, error) {
	var live []entry
	for size := min(limit, 1024); len(live) < limit && after < last; size = min(2*size, 1024) {
		// Each source gives a page, and all is known up to the end of the shortest full one.
		var rows []entry
		known := last
		add := func(page []entry) {
			if len(page) >= size {
				known = min(known, page[len(page)-1].cookie)
			}
			rows = append(rows, page...)
		}
		for _, l := range v.layers {
			add(l.page(dir, after, size))
		}
		flushed, err := v.base.Entries(dir, after, size)
		if err != nil {
			return nil, failure(err)
		}
		page := make([]entry, len(flushed))
		for i, e := range flushed {
			page[i] = entryOf(e)
		}
		add(page)
		slices.SortStableFunc(rows, compareEntries)
		for _, e := range slices.CompactFunc(rows, func(a, b entry) bool { return a.Name == b.Name }) {
			if e.Ino != 0 && e.cookie <= known && len(live) < limit {
				live = append(live, e)
			}
		}
		after = known
	}
	return live, nil
}

// data visits in order the parts of [from, to) that are no holes, until visit gives false.
func (v view) data(ino model.Ino, from, to int64, visit func(extent) bool) error {
	_, err := v.walk(ino, from, to, visit)
	return err
}

func (v view) walk(ino model.Ino, from, to int64, visit func(extent) bool) (more bool, err error) {
	if from >= to {
		return true, nil
	}
	if len(v.layers) == 0 {
		return v.walkBase(ino, from, to, visit)
	}
	top, below := v.layers[0], view{v.layers[1:], v.base}
	keep := top.kept(ino)
	more = true
	top.overlapping(ino, from, to, func(e extent) bool {
		e = e.clip(from, to)
		more, err = below.walk(ino, from, min(e.from, keep), visit)
		more = more && (e.blob == nil || visit(e))
		from = e.to
		return more
	})
	if !more {
		return false, err
	}
	return below.walk(ino, from, min(to, keep), visit)
}

func (v view) walkBase(ino model.Ino, from, to int64, visit func(extent) bool) (more bool, _ error) {
	const pageSize = 256
	for from < to {
		page, err := v.base.Extents(ino, from, to, pageSize)
		if err != nil {
			return false, failure(err)
		}
		for _, e := range page {
			part := extent{ino: ino, from: e.Offset, to: e.Offset + e.Length, chunk: e.Chunk, skip: e.Skip}.clip(from, to)
			if !visit(part) {
				return false, nil
			}
			from = part.to
		}
		if len(page) < pageSize {
			break
		}
	}
	return true, nil
}

// used counts the bytes of a range that are no holes.
func (v view) used(n model.Inode, from, to int64) (used int64, _ error) {
	to = min(to, n.Size)
	switch {
	case from >= to:
		return 0, nil
	case n.Used == n.Size:
		return to - from, nil
	case to-from == n.Size:
		return n.Used, nil
	}
	err := v.data(n.Ino, from, to, func(e extent) bool {
		used += e.to - e.from
		return true
	})
	return used, err
}

func (v view) checkEmpty(dir model.Ino) error {
	some, err := v.entries(dir, 0, math.MaxUint64, 1)
	if len(some) > 0 {
		return syscall.ENOTEMPTY
	}
	return err
}

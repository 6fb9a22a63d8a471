package tree

import (
	"cmp"
	"math"
	"time"

	"github.com/google/btree"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A layer is what changed between two instants. Its rows are states and not steps, so laying it
// over a base that already includes it changes nothing.
type layer struct {
	number  uint64
	journal *journal.File // Nil until it is needed.
	bytes   int64
	since   time.Time
	lastIno model.Ino
	frees   bool // It removes a file, or bytes of one.

	inodes  map[model.Ino]*model.Inode // Nil is removed.
	keep    map[model.Ino]int64        // For each edited file, where the layers below stop showing.
	entries *btree.BTreeG[entry]
	extents *btree.BTreeG[extent]

	xattrs      map[model.Ino]model.Xattrs
	xattrWeight int
}

type entry struct {
	model.Entry
	cookie uint64
	fresh  bool // No layer below has the name, so its removal need not be remembered.
}

func entryOf(e model.Entry) entry { return entry{Entry: e, cookie: model.Cookie(e.Name)} }

func compareEntries(a, b entry) int {
	if c := cmp.Or(cmp.Compare(a.Dir, b.Dir), cmp.Compare(a.cookie, b.cookie)); c != 0 {
		return c
	}
	return cmp.Compare(a.Name, b.Name)
}

// An extent is a part of a file: in the journal, in a chunk, or with neither a hole.
type extent struct {
	ino      model.Ino
	from, to int64
	blob     *journal.Blob
	chunk    model.ChunkID
	skip     int64
}

func (e extent) clip(from, to int64) extent {
	if from > e.from {
		e.skip += from - e.from
		e.from = from
	}
	e.to = min(e.to, to)
	return e
}

func newLayer(number uint64, f *journal.File) *layer {
	const degree = 16
	return &layer{
		number: number, journal: f,
		inodes: map[model.Ino]*model.Inode{}, keep: map[model.Ino]int64{}, xattrs: map[model.Ino]model.Xattrs{},
		entries: btree.NewG(degree, func(a, b entry) bool { return compareEntries(a, b) < 0 }),
		// By their ends, so that one search finds the first that overlaps a range.
		extents: btree.NewG(degree, func(a, b extent) bool { return a.ino < b.ino || a.ino == b.ino && a.to < b.to }),
	}
}

func (l *layer) rows() int { return len(l.inodes) + l.entries.Len() + l.extents.Len() + l.xattrWeight }

func (l *layer) apply(c *change, data *journal.Blob, cost int64) {
	if l.bytes == 0 {
		l.since = time.UnixMilli(c.millis)
	}
	l.bytes += cost
	l.lastIno = c.tally.lastIno
	l.frees = l.frees || len(c.removed) > 0 || c.edit.kind == punchEdit || c.edit.kind == truncateEdit
	for _, n := range c.inodes {
		if row := l.inodes[n.Ino]; row != nil {
			*row = n
		} else {
			l.inodes[n.Ino] = new(n)
		}
	}
	for _, n := range c.names {
		l.applyNaming(n)
	}
	if c.edit.kind != noEdit {
		l.applyEdit(c.edit, data)
	}
	for _, f := range c.xattrs {
		l.setXattrs(f.Ino, f.Xattrs)
	}
	for _, ino := range c.removed {
		l.inodes[ino] = nil
		delete(l.keep, ino)
		l.forgetXattrs(ino)
		l.cut(ino, 0, math.MaxInt64)
	}
}

func (l *layer) applyNaming(n naming) {
	e := entryOf(n.Entry)
	old, had := l.entries.Get(e)
	e.fresh = old.fresh || n.added && !had
	if e.Ino == 0 && e.fresh {
		l.entries.Delete(e)
	} else {
		l.entries.ReplaceOrInsert(e)
	}
}

func (l *layer) applyEdit(e edit, data *journal.Blob) {
	keep := l.kept(e.ino)
	if e.kind == truncateEdit {
		keep = min(keep, e.Offset)
		l.cut(e.ino, e.Offset, math.MaxInt64)
	} else {
		l.cut(e.ino, e.Offset, e.Offset+e.Length)
		l.extents.ReplaceOrInsert(extent{ino: e.ino, from: e.Offset, to: e.Offset + e.Length, blob: data})
	}
	l.keep[e.ino] = keep
}

func (l *layer) kept(ino model.Ino) int64 {
	if keep, edited := l.keep[ino]; edited {
		return keep
	}
	return model.KeepAll
}

// overlapping visits whole extents in order, until visit gives false.
func (l *layer) overlapping(ino model.Ino, from, to int64, visit func(extent) bool) {
	l.extents.AscendGreaterOrEqual(extent{ino: ino, to: from + 1}, func(e extent) bool {
		return e.ino == ino && e.from < to && visit(e)
	})
}

// cut leaves no extent in a range.
func (l *layer) cut(ino model.Ino, from, to int64) {
	var hit []extent
	l.overlapping(ino, from, to, func(e extent) bool {
		hit = append(hit, e)
		return true
	})
	for _, e := range hit {
		l.extents.Delete(e)
		if e.from < from {
			l.extents.ReplaceOrInsert(e.clip(0, from))
		}
		if e.to > to {
			l.extents.ReplaceOrInsert(e.clip(to, e.to))
		}
	}
}

// page gives about limit of a directory's rows, and never parts two that share a cookie.
func (l *layer) page(dir model.Ino, after uint64, limit int) (page []entry) {
	l.entries.AscendGreaterOrEqual(entry{Entry: model.Entry{Dir: dir}, cookie: after + 1}, func(e entry) bool {
		if e.Dir != dir || len(page) >= limit && e.cookie != page[len(page)-1].cookie {
			return false
		}
		page = append(page, e)
		return true
	})
	return page
}

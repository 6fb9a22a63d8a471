package index

import (
	"bytes"
	"encoding/binary"
	"iter"
	"slices"
	"sort"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Taking a snapshot copies nothing. Instead, the first commit to change a row after it keeps what
// the row was in the table past, marked with the newest snapshot's number. So a snapshot sees, of
// each row, the first past version whose mark is not below its own number, or else the live row.
//
// A past extent counts as a reference to its chunk, which is all that gc needs to know.

// versioned are the tables whose past is kept. A table's place in the list is stored. Each key starts
// with an inode's number, and has no NUL where another key of the table ends.
var versioned = []tableID{inodes, entries, names, extents, xattrs}

// pastSuffix is the length of what follows a row's own key: a NUL, which keeps the rows in the order
// of their tables, and the mark.
const pastSuffix = 1 + 4

func pastPrefix(id tableID, key []byte) []byte {
	return append(append(make([]byte, 0, 1+len(key)+pastSuffix), byte(slices.Index(versioned, id))), key...)
}

// A pastRow is a row of the table past. Its key is valid until the next.
type pastRow struct {
	table      tableID
	key, value fields
	until      model.SnapshotID
	absent     bool
}

func (r pastRow) pastKey() []byte {
	return binary.BigEndian.AppendUint32(append(pastPrefix(r.table, r.key), 0), uint32(r.until))
}

func (r pastRow) pastValue() []byte {
	if r.absent {
		return nil
	}
	return append([]byte{1}, r.value...)
}

func decodePast(key, value fields) pastRow {
	end := len(key) - pastSuffix
	if end < 1 || int(key[0]) >= len(versioned) {
		panic(damage("a past row is of no table"))
	}
	return pastRow{
		table: versioned[key[0]], key: key[1:end], until: model.SnapshotID(binary.BigEndian.Uint32(key[end+1:])),
		absent: len(value) == 0, value: value[min(1, len(value)):],
	}
}

func inoOf(key fields) model.Ino { return model.Ino(key.number()) }

// extent gives the extent that the row holds, if it holds one.
func (r pastRow) extent() (_ model.Extent, ok bool) {
	if r.table != extents || r.absent {
		return model.Extent{}, false
	}
	_, e := decodeExtent(r.key, r.value)
	return e, true
}

// pastRows gives every past row, and whether any of the snapshots, which are in order, shows it.
func (s *snapshot) pastRows(all []model.Snapshot) iter.Seq2[pastRow, bool] {
	return func(yield func(pastRow, bool) bool) {
		var before pastRow
		for r := range list(s, past, nil, nil, decodePast) {
			var since model.SnapshotID
			if r.table == before.table && bytes.Equal(r.key, before.key) {
				since = before.until
			}
			// If the newest that it could serve has no use for it, older ones have none either.
			n := sort.Search(len(all), func(i int) bool { return all[i].ID > r.until })
			if !yield(r, n > 0 && all[n-1].ID > since && all[n-1].LastIno >= inoOf(r.key)) {
				return
			}
			before = pastRow{table: r.table, key: append(before.key[:0], r.key...), until: r.until}
		}
	}
}

// scan gives the rows whose keys have prefix and are not below from, as of the index's snapshot if
// it has one.
func (t table) scan(prefix, from []byte) iter.Seq2[[]byte, []byte] {
	if t.snap.x.asOf == nil || !slices.Contains(versioned, t.id) {
		return t.scanLive(prefix, from)
	}
	return func(yield func(key, value []byte) bool) {
		last := t.snap.x.asOf.LastIno // Nothing is kept of later files, so their live rows would show.
		t.scanPast(prefix, from, func(key, value []byte) bool { return inoOf(key) <= last && yield(key, value) })
	}
}

// scanPast catches up with the live rows at each past one. It cannot pull from both in turn, since
// iter.Pull would read the file on a goroutine that guard does not cover.
func (t table) scanPast(prefix, from []byte, yield func(key, value []byte) bool) {
	next := bytes.Clone(from) // All rows below it are settled.
	for r := range list(t.snap, past, pastPrefix(t.id, prefix), pastPrefix(t.id, from), decodePast) {
		if bytes.Compare(next, r.key) < 0 {
			for key, value := range t.scanLive(prefix, next) {
				if bytes.Compare(key, r.key) >= 0 {
					break
				}
				if !yield(key, value) {
					return
				}
			}
			next = bytes.Clone(r.key)
		}
		if r.until < t.snap.x.asOf.ID || !bytes.Equal(next, r.key) {
			continue
		}
		if !r.absent && !yield(r.key, r.value) {
			return
		}
		next = append(next, 0)
	}
	t.scanLive(prefix, next)(yield)
}

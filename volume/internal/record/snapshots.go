package record

import (
	"fmt"
	"math"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// The kinds of row for snapshots, since version 2.
const (
	rowLastSnapshot = 12 + iota // It completes the head.
	rowForgotten
	rowSnapshot
	rowPast
)

// maxPastField bounds the key and the value of a past row, so that the row fits its frame.
const maxPastField = model.MaxXattrBytes

func (w *Writer) lastSnapshot(id model.SnapshotID) {
	if id != 0 {
		w.row(rowLastSnapshot)
		w.uint(colRare, uint64(id))
	}
}

func (w *Writer) snapshotChanges(c model.SnapshotChanges) {
	for _, id := range c.Forgotten {
		w.row(rowForgotten)
		w.uint(colRare, uint64(id))
	}
	for _, s := range c.Taken {
		w.Snapshot(s)
	}
	for _, row := range c.Past {
		w.Past(row)
	}
}

// Snapshot adds a snapshot.
func (w *Writer) Snapshot(s model.Snapshot) {
	w.row(rowSnapshot)
	w.uint(colRare, uint64(s.ID), uint64(s.Time), uint64(s.LastIno))
	w.text(colName, s.Name, model.MaxName)
}

// Past adds a row that only snapshots show. It must follow the chunk that it uses.
func (w *Writer) Past(row model.PastRow) {
	if max(len(row.Key), len(row.Value)) > maxPastField && w.err == nil {
		w.err = fmt.Errorf("a snapshot's row has more than %d bytes, so no record can hold it", maxPastField)
	}
	w.row(rowPast)
	w.uint(colShape, uint64(row.Table), bit(row.Absent, 1))
	w.uint(colKeep, uint64(row.Until))
	w.uint(colLength, uint64(len(row.Key)), uint64(len(row.Value)))
	w.bytes(colName, []byte(row.Key))
	w.bytes(colAttr, []byte(row.Value))
}

func (r *Reader) snapshotRow(kind uint64, c *model.Commit) {
	switch kind {
	case rowLastSnapshot:
		r.head.LastSnapshot = r.snapshotID(colRare)
		c.Head = r.head
	case rowForgotten:
		c.Forgotten = append(c.Forgotten, r.snapshotID(colRare))
	case rowSnapshot:
		c.Taken = append(c.Taken, model.Snapshot{
			ID: r.snapshotID(colRare), Time: int64(r.uint(colRare)), LastIno: model.Ino(r.uint(colRare)),
			Name: r.text(colName, model.MaxName),
		})
	case rowPast:
		c.Past = append(c.Past, model.PastRow{
			Table: uint8(r.upTo(colShape, math.MaxUint8)), Absent: r.flag(colShape), Until: r.snapshotID(colKeep),
			Key: r.pastField(colName), Value: r.pastField(colAttr),
		})
		r.weight += model.Xattrs(c.Past[len(c.Past)-1].Value).Weight() // Only such a value is large.
	}
}

func (r *Reader) snapshotID(column int) model.SnapshotID {
	return model.SnapshotID(r.upTo(column, model.MaxSnapshotID))
}

func (r *Reader) pastField(column int) string {
	field := make([]byte, r.upTo(colLength, min(maxPastField, uint64(len(r.columns[column])))))
	r.bytes(column, field)
	return string(field)
}

package record

import (
	"encoding/binary"
	"fmt"
	"io"
	"math/bits"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A Writer streams rows. After a failure it writes no more, and Err and Close give the cause.
type Writer struct {
	to      io.Writer
	chain   chain
	columns columns
	last    history
	rows    int
	err     error
}

// NewCheckpoint starts a checkpoint. Packs must come before their chunks, and chunks and inodes
// before the rows that use them. It is smallest with each file's entries and edit after its inode.
func NewCheckpoint(to io.Writer, head model.Head) *Writer { return newWriter(to, kindCheckpoint, head) }

func newWriter(to io.Writer, kind byte, head model.Head) *Writer {
	h := header(version, kind)
	w := &Writer{to: to, chain: newChain(h)}
	w.write(h)
	w.uint(colRow, rowHead)
	w.uint(colRare, head.Seq, head.Layer, uint64(head.LastIno), uint64(head.LastChunk))
	w.lastSnapshot(head.LastSnapshot)
	return w
}

// Err is the first failure so far.
func (w *Writer) Err() error { return w.err }

// Close ends the record, which is not valid without that.
func (w *Writer) Close() error {
	w.flush()
	w.write(w.chain.frame(nil))
	return w.err
}

func (w *Writer) write(p []byte) {
	if w.err == nil {
		_, w.err = w.to.Write(p)
	}
}

func (w *Writer) flush() {
	w.write(w.chain.frame(w.columns.pack()))
	for i := range w.columns {
		w.columns[i] = w.columns[i][:0]
	}
}

func (w *Writer) row(kind uint64) {
	if w.columns.size() >= fullFrame {
		w.flush()
	}
	w.rows++
	w.uint(colRow, kind)
}

func (w *Writer) uint(column int, values ...uint64) {
	for _, v := range values {
		w.columns[column] = binary.AppendUvarint(w.columns[column], v)
	}
}

func (w *Writer) int(column int, v int64) {
	w.columns[column] = binary.AppendVarint(w.columns[column], v)
}

// optional is zero for the predicted value, or else one and the value.
func (w *Writer) optional(column int, v, predicted int64) {
	if v == predicted {
		w.uint(column, 0)
	} else {
		w.uint(column, 1, uint64(v))
	}
}

func (w *Writer) bytes(column int, p []byte) { w.columns[column] = append(w.columns[column], p...) }

// text ends with a NUL, which compresses better than a length would.
func (w *Writer) text(column int, s string, limit int) {
	if (len(s) > limit || strings.ContainsRune(s, 0)) && w.err == nil {
		w.err = fmt.Errorf("%.40q has a NUL or more than %d bytes, so no record can hold it", s, limit)
	}
	w.columns[column] = append(append(w.columns[column], s...), 0)
}

func (w *Writer) ino(ino model.Ino) {
	w.int(colIno, int64(ino-w.last.ino))
	w.last.ino = ino
}

func (w *Writer) parent(dir model.Ino) {
	switch dir {
	case w.last.parent:
		w.uint(colDir, dirSame)
	case w.last.dir.Ino:
		w.uint(colDir, dirNewest)
	default:
		w.uint(colDir, dirOther)
		w.int(colDir, int64(dir-w.last.parent))
	}
	w.last.parent = dir
}

// Pack adds a pack.
func (w *Writer) Pack(p packstore.Pack) {
	w.row(rowPack)
	w.bytes(colRare, p.ID[:])
	w.uint(colRare, uint64(p.Size), bit(p.Fountain, 1))
}

// Chunk adds a chunk.
func (w *Writer) Chunk(c model.Chunk) {
	w.row(rowChunk)
	last := w.last.chunk
	w.int(colChunkID, int64(c.ID-last.ID))
	w.bytes(colHash, c.Hash[:])
	w.uint(colChunkSize, uint64(c.Size))
	w.uint(colStored, uint64(c.Size-c.Stored))
	w.uint(colChunkPlace, bit(c.Pack != last.Pack, 1))
	if c.Pack != last.Pack {
		w.bytes(colRare, c.Pack[:])
	}
	w.int(colChunkPlace, c.Offset-last.Offset-last.Stored)
	w.last.chunk = c
}

// Inode adds an inode.
func (w *Writer) Inode(n model.Inode) {
	w.row(rowInode)
	w.ino(n.Ino)
	dir := n.Type() == model.TypeDir
	like := w.last.like(dir)
	shape := bit(dir, shapeDir) | bit(n.Mode != like.Mode, shapeMode) |
		bit(n.UID != like.UID || n.GID != like.GID, shapeOwner) | bit(n.Links != like.Links, shapeLinks) |
		bit(n.Size != like.Size, shapeSize) | bit(n.Used != n.Size, shapeUsed) |
		bit(n.Rdev != 0 || n.Target != "" || !dir && n.Parent != 0, shapeRare)
	w.uint(colShape, shape)
	if shape&shapeMode != 0 {
		w.uint(colAttr, uint64(n.Mode))
	}
	if shape&shapeOwner != 0 {
		w.uint(colAttr, uint64(n.UID), uint64(n.GID))
	}
	if shape&shapeLinks != 0 {
		w.uint(colAttr, uint64(n.Links))
	}
	if shape&shapeSize != 0 {
		// The low byte is noise, and would spoil the statistics of the rest.
		w.bytes(colSizeLow, []byte{byte(n.Size)})
		w.uint(colSizeHigh, uint64(n.Size)>>8)
	}
	if shape&shapeUsed != 0 {
		w.uint(colAttr, uint64(n.Used))
	}
	if shape&shapeRare != 0 {
		w.uint(colAttr, uint64(n.Rdev), uint64(n.Parent))
		w.text(colName, n.Target, model.MaxTarget)
	}
	if dir {
		w.parent(n.Parent)
	}
	w.time(colCtime, n.Ctime, w.last.inode.Ctime, w.last.file.Ctime, w.last.dir.Ctime)
	w.time(colMtime, n.Mtime, n.Ctime, like.Mtime, w.last.inode.Mtime)
	w.time(colAtime, n.Atime, n.Mtime, n.Ctime, w.last.inode.Atime)
	*like, w.last.inode = n, n
}

func (w *Writer) time(column int, t int64, bases ...int64) {
	var tag uint64
	var millis, nanos int64
	least := 1 << 10
	for i, base := range bases {
		m := t/milli - base/milli
		n := t%milli - nanosNear(base, m)
		unit := bit(m != 0, timeMillis)
		if m != 0 && m%1000 == 0 {
			unit, m = timeSeconds, m/1000
		}
		if cost := bits.Len64(uint64(max(m, -m))) + bits.Len64(uint64(max(n, -n))); cost < least {
			least, tag, millis, nanos = cost, uint64(i)|unit|bit(n != 0, timeNanos), m, n
		}
	}
	w.uint(column, tag)
	if millis != 0 {
		w.int(colMillis, millis)
	}
	if nanos != 0 {
		w.int(colNanos, nanos)
	}
}

func (w *Writer) removed(ino model.Ino) {
	w.row(rowRemoved)
	w.ino(ino)
}

// Entry adds a name.
func (w *Writer) Entry(e model.Entry) {
	w.row(rowEntry)
	w.ino(e.Ino)
	w.parent(e.Dir)
	w.text(colName, e.Name, model.MaxName)
}

// Edit adds an edit, to which Extent can add more writes.
func (w *Writer) Edit(e model.Edit[model.Extent]) {
	w.row(rowEdit)
	w.ino(e.Ino)
	w.optional(colKeep, e.Keep, model.KeepAll)
	w.last.edited, w.last.end = e.Ino, 0
	for _, h := range e.Holes {
		w.row(rowHole)
		w.uint(colRare, uint64(h.Offset), uint64(h.Length))
	}
	for _, x := range e.Writes {
		w.Extent(x)
	}
}

// Extent adds a write to the last edit.
func (w *Writer) Extent(e model.Extent) {
	w.row(rowExtent)
	w.int(colOffset, e.Offset-w.last.end)
	w.optional(colLength, e.Length, w.last.rest(e.Offset))
	w.int(colChunk, int64(e.Chunk-w.last.used))
	w.uint(colSkip, uint64(e.Skip))
	w.last.end, w.last.used = e.Offset+e.Length, e.Chunk
}

func (w *Writer) dropped(id packstore.ID) {
	w.row(rowDropped)
	w.bytes(colRare, id[:])
}

func bit(set bool, value uint64) uint64 {
	if set {
		return value
	}
	return 0
}

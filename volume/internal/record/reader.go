package record

import (
	"bytes"
	"encoding/binary"
	"io"
	"math"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A Reader streams rows, each from a frame that has passed its check.
type Reader struct {
	from    io.Reader
	chain   chain
	columns columns
	last    history
	head    model.Head
	weight  int // What the part so far counts for, beyond its number of rows.
	editing bool
	ended   bool
	err     error
}

// OpenCheckpoint starts to read a checkpoint.
func OpenCheckpoint(from io.Reader) (*Reader, error) { return newReader(from, kindCheckpoint) }

func newReader(from io.Reader, kind byte) (*Reader, error) {
	chain, err := readHeader(from, kind)
	if err != nil {
		return nil, err
	}
	r := &Reader{from: from, chain: chain}
	if !r.more() || r.uint(colRow) != rowHead {
		r.fail("it has no head")
	}
	r.head = model.Head{
		Seq: r.uint(colRare), Layer: r.uint(colRare),
		LastIno: model.Ino(r.uint(colRare)), LastChunk: model.ChunkID(r.uint(colRare)),
	}
	return r, r.err
}

// Next gives up to limit rows, under the record's head. An edit that it has to cut goes on in the
// next part, as one that keeps all. The record is known to be whole only when there is no more.
func (r *Reader) Next(limit int) (part *model.Commit, more bool, _ error) {
	part = &model.Commit{Head: r.head}
	for r.weight = 0; limit > r.weight && r.more(); limit-- {
		r.row(part)
	}
	more = r.more()
	if r.err != nil {
		return nil, false, r.err
	}
	return part, more, nil
}

// more loads frames until there is a row to read.
func (r *Reader) more() bool {
	for r.err == nil && !r.ended && len(r.columns[colRow]) == 0 {
		r.err = r.load()
	}
	return r.err == nil && !r.ended
}

func (r *Reader) load() error {
	if r.columns.size() > 0 {
		return damaged("a frame has fields of no row")
	}
	body, err := r.chain.readFrame(r.from)
	if err != nil {
		return err
	}
	r.ended = len(body) == 0
	if r.ended {
		return expectEnd(r.from)
	}
	return r.columns.unpack(body)
}

func (r *Reader) fail(why string) {
	if r.err == nil {
		r.err = damaged("%s", why)
	}
}

func (r *Reader) uint(column int) uint64 {
	v, n := binary.Uvarint(r.columns[column])
	if n <= 0 {
		r.fail("a row lacks a number")
		return 0
	}
	r.columns[column] = r.columns[column][n:]
	return v
}

func (r *Reader) upTo(column int, most uint64) uint64 {
	v := r.uint(column)
	if v > most {
		r.fail("a number is out of range")
		return 0
	}
	return v
}

func (r *Reader) attr() uint32 { return uint32(r.upTo(colAttr, math.MaxUint32)) }

func (r *Reader) flag(column int) bool { return r.upTo(column, 1) == 1 }

func (r *Reader) int(column int) int64 {
	v := r.uint(column)
	return int64(v>>1) ^ -int64(v&1)
}

func (r *Reader) optional(column int, predicted int64) int64 {
	if r.flag(column) {
		return int64(r.uint(column))
	}
	return predicted
}

func (r *Reader) bytes(column int, p []byte) {
	n := copy(p, r.columns[column])
	r.columns[column] = r.columns[column][n:]
	if n < len(p) {
		r.fail("a row lacks some bytes")
	}
}

func (r *Reader) text(column, limit int) string {
	s, rest, found := bytes.Cut(r.columns[column], []byte{0})
	if !found || len(s) > limit {
		r.fail("a name is too long")
		return ""
	}
	r.columns[column] = rest
	return string(s)
}

func (r *Reader) ino() model.Ino {
	r.last.ino += model.Ino(r.int(colIno))
	return r.last.ino
}

func (r *Reader) parent() model.Ino {
	switch r.upTo(colDir, dirOther) {
	case dirNewest:
		r.last.parent = r.last.dir.Ino
	case dirOther:
		r.last.parent += model.Ino(r.int(colDir))
	}
	return r.last.parent
}

func (r *Reader) packID() (id packstore.ID) {
	r.bytes(colRare, id[:])
	return id
}

func (r *Reader) row(c *model.Commit) {
	switch kind := r.uint(colRow); kind {
	case rowPack:
		c.Packs = append(c.Packs, packstore.Pack{ID: r.packID(), Size: int64(r.uint(colRare)), Fountain: r.flag(colRare)})
	case rowChunk:
		c.Chunks = append(c.Chunks, r.chunk())
	case rowInode:
		c.Inodes = append(c.Inodes, r.inode())
	case rowRemoved:
		c.Removed = append(c.Removed, r.ino())
	case rowEntry:
		c.Entries = append(c.Entries, model.Entry{Ino: r.ino(), Dir: r.parent(), Name: r.text(colName, model.MaxName)})
	case rowEdit:
		r.editing, r.last.edited, r.last.end = true, r.ino(), 0
		c.Edits = append(c.Edits, model.Edit[model.Extent]{Ino: r.last.edited, Keep: r.optional(colKeep, model.KeepAll)})
	case rowHole:
		e := r.edit(c)
		e.Holes = append(e.Holes, model.Span{Offset: int64(r.uint(colRare)), Length: int64(r.uint(colRare))})
	case rowExtent:
		e := r.edit(c)
		e.Writes = append(e.Writes, r.extent())
	case rowXattrs:
		c.Xattrs = append(c.Xattrs, r.xattrs(false))
	case rowSameXattrs:
		c.Xattrs = append(c.Xattrs, r.xattrs(true))
	case rowDropped:
		c.Dropped = append(c.Dropped, r.packID())
	case rowLastSnapshot, rowForgotten, rowSnapshot, rowPast:
		r.snapshotRow(kind, c)
	default:
		r.fail("a row is of no known kind")
	}
}

func (r *Reader) edit(c *model.Commit) *model.Edit[model.Extent] {
	if !r.editing {
		r.fail("a part of a file comes before any edit")
	}
	if len(c.Edits) == 0 {
		c.Edits = append(c.Edits, model.Edit[model.Extent]{Ino: r.last.edited, Keep: model.KeepAll})
	}
	return &c.Edits[len(c.Edits)-1]
}

func (r *Reader) chunk() model.Chunk {
	c := &r.last.chunk
	end := c.Offset + c.Stored
	c.ID += model.ChunkID(r.int(colChunkID))
	r.bytes(colHash, c.Hash[:])
	c.Size = int64(r.uint(colChunkSize))
	c.Stored = c.Size - int64(r.uint(colStored))
	if r.flag(colChunkPlace) {
		c.Pack = r.packID()
	}
	c.Offset = end + r.int(colChunkPlace)
	return *c
}

func (r *Reader) inode() (n model.Inode) {
	n.Ino = r.ino()
	shape := r.upTo(colShape, shapeLimit-1)
	like := r.last.like(shape&shapeDir != 0)
	n.Mode, n.UID, n.GID, n.Links, n.Size = like.Mode, like.UID, like.GID, like.Links, like.Size
	if shape&shapeMode != 0 {
		n.Mode = r.attr()
	}
	if shape&shapeOwner != 0 {
		n.UID, n.GID = r.attr(), r.attr()
	}
	if shape&shapeLinks != 0 {
		n.Links = r.attr()
	}
	if shape&shapeSize != 0 {
		var low [1]byte
		r.bytes(colSizeLow, low[:])
		n.Size = int64(r.uint(colSizeHigh))<<8 | int64(low[0])
	}
	n.Used = n.Size
	if shape&shapeUsed != 0 {
		n.Used = int64(r.uint(colAttr))
	}
	if shape&shapeRare != 0 {
		n.Rdev, n.Parent, n.Target = r.attr(), model.Ino(r.uint(colAttr)), r.text(colName, model.MaxTarget)
	}
	if shape&shapeDir != 0 {
		n.Parent = r.parent()
	}
	n.Ctime = r.time(colCtime, r.last.inode.Ctime, r.last.file.Ctime, r.last.dir.Ctime)
	n.Mtime = r.time(colMtime, n.Ctime, like.Mtime, r.last.inode.Mtime)
	n.Atime = r.time(colAtime, n.Mtime, n.Ctime, r.last.inode.Atime)
	*like, r.last.inode = n, n
	return n
}

func (r *Reader) time(column int, bases ...int64) int64 {
	tag := r.upTo(column, timeNanos|timeSeconds|timeBase)
	if int(tag&timeBase) >= len(bases) {
		r.fail("a time has no base")
		return 0
	}
	base := bases[tag&timeBase]
	var millis, nanos int64
	switch {
	case tag&timeMillis != 0:
		millis = r.int(colMillis)
	case tag&timeSeconds != 0:
		millis = r.int(colMillis) * 1000
	}
	if tag&timeNanos != 0 {
		nanos = r.int(colNanos)
	}
	return (base/milli+millis)*milli + nanosNear(base, millis) + nanos
}

func (r *Reader) extent() (e model.Extent) {
	e.Offset = r.last.end + r.int(colOffset)
	e.Length = r.optional(colLength, r.last.rest(e.Offset))
	e.Chunk = r.last.used + model.ChunkID(r.int(colChunk))
	e.Skip = int64(r.uint(colSkip))
	r.last.end, r.last.used = e.Offset+e.Length, e.Chunk
	return e
}

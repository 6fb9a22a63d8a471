package index

import (
	"encoding/binary"
	"math/bits"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

type tableID int

// The tables, with their keys and values.
const (
	inodes  tableID = iota // inode: its attributes
	orphans                // inode
	entries                // directory, cookie, name: inode
	names                  // inode, directory, name
	extents                // inode, end: length, chunk, skip
	chunks                 // chunk: hash, pack, size, offset, stored, references
	hashes                 // start of the hash, chunk
	places                 // pack, offset, chunk
	packs                  // pack: size, fountain, live bytes

	snapshots // snapshot: time, last inode, name
	past      // table, key, snapshot: what the row was
	xattrs    // inode: all its extended attributes
	tableCount
)

var tableNames = [tableCount]string{"inodes", "orphans", "entries", "names", "extents", "chunks", "hashes", "places", "packs", "snapshots", "past", "xattrs"}

// hashPrefix is enough of a hash to make false matches rare. Find compares all of it.
const hashPrefix = 6

// appendNumber keeps numbers in order: it gives their length, then their big-endian bytes.
func appendNumber[N ~uint64 | ~int64](key []byte, v N) []byte {
	n := (bits.Len64(uint64(v)) + 7) / 8
	var all [8]byte
	binary.BigEndian.PutUint64(all[:], uint64(v))
	return append(append(key, byte(n)), all[8-n:]...)
}

func numberKey[N ~uint64](v N) []byte { return appendNumber(make([]byte, 0, 8), v) }

func cookieKey(dir model.Ino, cookie uint64) []byte {
	return binary.BigEndian.AppendUint64(appendNumber(make([]byte, 0, 32), dir), cookie)
}

func entryKey(dir model.Ino, name string) []byte {
	return append(cookieKey(dir, model.Cookie(name)), name...)
}

func nameKey(e model.Entry) []byte { return append(appendNumber(numberKey(e.Ino), e.Dir), e.Name...) }

// extentKey has the extent's end, so that a search finds the one that holds an offset.
func extentKey(ino model.Ino, end int64) []byte { return appendNumber(numberKey(ino), end) }

func hashKey(c model.Chunk) []byte {
	return appendNumber(append(make([]byte, 0, 16), c.Hash[:hashPrefix]...), c.ID)
}

func placeKey(c model.Chunk) []byte {
	return appendNumber(appendNumber(append(make([]byte, 0, 32), c.Pack[:]...), c.Offset), c.ID)
}

func appendUints(b []byte, values ...uint64) []byte {
	for _, v := range values {
		b = binary.AppendUvarint(b, v)
	}
	return b
}

// fields takes a key or a value apart.
type fields []byte

func (f *fields) uint() uint64 {
	if b := *f; len(b) > 0 && b[0] < 0x80 {
		*f = b[1:]
		return uint64(b[0])
	}
	v, n := binary.Uvarint(*f)
	if n <= 0 {
		panic(damage("a row lacks a number"))
	}
	*f = (*f)[n:]
	return v
}

func (f *fields) size() int64 { return int64(f.uint()) }

func (f *fields) signed() int64 {
	v := f.uint()
	return int64(v>>1) ^ -int64(v&1)
}

func (f *fields) bytes(n uint64) []byte {
	if n > uint64(len(*f)) {
		panic(damage("a row is too short"))
	}
	b := (*f)[:n:n]
	*f = (*f)[n:]
	return b
}

func (f *fields) number() (v uint64) {
	for _, b := range f.bytes(uint64(f.bytes(1)[0])) {
		v = v<<8 | uint64(b)
	}
	return v
}

func (f *fields) packID() packstore.ID { return packstore.ID(f.bytes(uint64(len(packstore.ID{})))) }

func encodeInode(n model.Inode) []byte {
	b := appendUints(make([]byte, 0, 48), uint64(n.Mode), uint64(n.UID), uint64(n.GID), uint64(n.Links), uint64(n.Rdev),
		uint64(n.Size), uint64(n.Size-n.Used), uint64(n.Parent))
	for _, t := range [...]int64{n.Ctime, n.Mtime - n.Ctime, n.Atime - n.Mtime} {
		b = binary.AppendVarint(b, t)
	}
	return append(b, n.Target...)
}

func decodeInode(key, f fields) (n model.Inode) {
	n.Ino = model.Ino(key.number())
	n.Mode, n.UID, n.GID = uint32(f.uint()), uint32(f.uint()), uint32(f.uint())
	n.Links, n.Rdev, n.Size = uint32(f.uint()), uint32(f.uint()), f.size()
	n.Used, n.Parent = n.Size-f.size(), model.Ino(f.uint())
	n.Ctime = f.signed()
	n.Mtime = n.Ctime + f.signed()
	n.Atime = n.Mtime + f.signed()
	n.Target = string(f)
	return n
}

func decodeEntry(key, f fields) model.Entry {
	dir := key.number()
	key.bytes(8)
	return model.Entry{Dir: model.Ino(dir), Name: string(key), Ino: model.Ino(f.uint())}
}

func decodeName(key fields) model.Entry {
	ino, dir := key.number(), key.number()
	return model.Entry{Dir: model.Ino(dir), Name: string(key), Ino: model.Ino(ino)}
}

func encodeExtent(e model.Extent) []byte {
	return appendUints(nil, uint64(e.Length), uint64(e.Chunk), uint64(e.Skip))
}

func decodeExtent(key, f fields) (model.Ino, model.Extent) {
	ino, end, length := key.number(), int64(key.number()), f.size()
	return model.Ino(ino), model.Extent{Offset: end - length, Length: length, Chunk: model.ChunkID(f.uint()), Skip: f.size()}
}

func endOf(e model.Extent) int64 { return e.Offset + e.Length }

// A counted is a chunk with the number of extents that name it.
type counted struct {
	model.Chunk
	refs int64
}

func encodeChunk(c counted) []byte {
	b := append(append(make([]byte, 0, 64), c.Hash[:]...), c.Pack[:]...)
	return appendUints(b, uint64(c.Size), uint64(c.Offset), uint64(c.Stored), uint64(c.refs))
}

func decodeChunk(key, f fields) (c counted) {
	c.ID, c.Hash, c.Pack = model.ChunkID(key.number()), model.Hash(f.bytes(uint64(len(c.Hash)))), f.packID()
	c.Size, c.Offset, c.Stored, c.refs = f.size(), f.size(), f.size(), f.size()
	return c
}

// chunkOfHash and chunkOfPlace read the keys of hashes and places.
func chunkOfHash(key fields) model.ChunkID {
	key.bytes(hashPrefix)
	return model.ChunkID(key.number())
}

func chunkOfPlace(key fields) model.ChunkID {
	key.packID()
	key.number()
	return model.ChunkID(key.number())
}

func encodePack(p PackUse) []byte {
	var fountain uint64
	if p.Fountain {
		fountain = 1
	}
	return appendUints(nil, uint64(p.Size), fountain, uint64(p.Live), uint64(p.Chunks))
}

func decodePack(key, f fields) PackUse {
	return PackUse{packstore.Pack{ID: key.packID(), Size: f.size(), Fountain: f.uint() != 0}, f.size(), f.size()}
}

// A summary is the one row that is in no table.
type summary struct {
	head      model.Head
	totals    model.Totals
	checks    uint64 // The sum of every block's check, which shows that none is missing or stale.
	restoring bool
}

func encodeSummary(s summary) []byte {
	var restoring uint64
	if s.restoring {
		restoring = 1
	}
	return appendUints(nil, version, s.head.Seq, s.head.Layer, uint64(s.head.LastIno), uint64(s.head.LastChunk),
		uint64(s.totals.Files), uint64(s.totals.LogicalBytes), uint64(s.totals.Chunks), uint64(s.totals.UniqueBytes),
		s.checks, restoring, uint64(s.head.LastSnapshot))
}

func decodeSummary(f fields) (summary, error) {
	v := f.uint()
	if v > version {
		return summary{}, newer(v)
	}
	s := summary{
		head:      model.Head{Seq: f.uint(), Layer: f.uint(), LastIno: model.Ino(f.uint()), LastChunk: model.ChunkID(f.uint())},
		totals:    model.Totals{Files: f.size(), LogicalBytes: f.size(), Chunks: f.size(), UniqueBytes: f.size()},
		checks:    f.uint(),
		restoring: f.uint() != 0,
	}
	if v > 1 {
		s.head.LastSnapshot = model.SnapshotID(f.uint())
	}
	return s, nil
}

package journal

import (
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
)

// The format is described in docs/volume-format.md.
const (
	magic   = "HRVOLJNL"
	version = 2

	markSize   = 12
	layerAt    = 12
	syncedAt   = layerAt + markSize
	sealedAt   = syncedAt + markSize
	headerSize = sealedAt + markSize

	frameSize = 12
	blockSize = 16 << 10
	maxRows   = 1 << 20
)

// MaxData is the most bytes that a record may carry.
const MaxData = 1 << 30

// ErrDamaged means that the journal does not hold what was written to it.
var ErrDamaged = errors.New("the journal is damaged")

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	order      = binary.LittleEndian
)

func checksum(p []byte) uint32 { return crc32.Checksum(p, castagnoli) }

// A mark is a number with a checksum of its own, so that it can be rewritten in place.
func appendMark(p []byte, n uint64) []byte {
	p = order.AppendUint64(p, n)
	return order.AppendUint32(p, checksum(p[len(p)-8:]))
}

func parseMark(p []byte) (n uint64, ok bool) {
	return order.Uint64(p), order.Uint32(p[8:]) == checksum(p[:8])
}

func newHeader(layer uint64) []byte {
	p := order.AppendUint32([]byte(magic), version)
	return appendMark(appendMark(appendMark(p, layer), headerSize), 0)
}

func parseHeader(p []byte, layer uint64) (synced, sealed int64, _ error) {
	if len(p) < headerSize || string(p[:len(magic)]) != magic {
		return 0, 0, fmt.Errorf("%w: it has no header", ErrDamaged)
	}
	v := order.Uint32(p[len(magic):])
	if v > version {
		return 0, 0, fmt.Errorf("the journal has format %d, and this program knows up to %d; use a newer release", v, version)
	}
	named, ok1 := parseMark(p[layerAt:])
	a, ok2 := parseMark(p[syncedAt:])
	b, ok3 := parseMark(p[sealedAt:])
	if v == 0 || !ok1 || !ok2 || !ok3 || named != layer || int64(a) < headerSize || int64(b) < 0 {
		return 0, 0, fmt.Errorf("%w in its header", ErrDamaged)
	}
	return int64(a), int64(b), nil
}

// frameSum covers a record's place too, so that a disk's stale blocks cannot pass for records.
func frameSum(layer uint64, at int64, frame []byte) uint32 {
	place := order.AppendUint64(order.AppendUint64(make([]byte, 0, 16), layer), uint64(at))
	return crc32.Update(checksum(place), castagnoli, frame[4:])
}

func blocks(size int64) int64 { return (size + blockSize - 1) / blockSize }

// Cost is how much a record adds to a journal.
func Cost(rows, data int) int64 { return frameSize + int64(rows) + 4*blocks(int64(data)) + int64(data) }

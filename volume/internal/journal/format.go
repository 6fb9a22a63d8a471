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

	// maxVersion is the last that there will be, so a higher one is damage.
	maxVersion = 15

	markSize   = 12
	layerAt    = 12
	syncedAt   = layerAt + markSize
	sealedAt   = syncedAt + markSize
	headerSize = sealedAt + markSize

	frameSize = 12
	blockSize = 16 << 10
	maxRows   = 1 << 20
)

// Start is where a journal's first record is.
const Start = headerSize

// BlockSize is how much data one checksum covers, and so how much one bad bit costs.
const BlockSize = blockSize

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

func (h header) encode(layer uint64) []byte {
	p := order.AppendUint32([]byte(magic), version)
	return appendMark(appendMark(appendMark(p, layer), uint64(h.synced)), uint64(h.sealed))
}

// A header's marks are zero where they cannot be read.
type header struct {
	synced, sealed int64
	// unsure means that some of it is damaged, so that a zero proves nothing.
	unsure bool
}

// parseHeader needs only the magic or the layer to be right, since each record proves its own place.
func parseHeader(p []byte, layer uint64) (header, error) {
	if len(p) < headerSize {
		return header{}, fmt.Errorf("%w: it has no header", ErrDamaged)
	}
	known, v := string(p[:len(magic)]) == magic, order.Uint32(p[len(magic):])
	if known && v > version && v <= maxVersion {
		return header{}, fmt.Errorf("the journal has format %d, and this program knows up to %d; use a newer release", v, version)
	}
	named, hasLayer := parseMark(p[layerAt:])
	if hasLayer && named != layer || !hasLayer && !known {
		return header{}, fmt.Errorf("%w in its header", ErrDamaged)
	}
	h := header{unsure: !known || !hasLayer || v < 1 || v > version}
	length := func(at int) int64 {
		n, ok := parseMark(p[at:])
		if !ok || int64(n) < 0 {
			h.unsure = true
			return 0
		}
		return int64(n)
	}
	h.synced = length(syncedAt)
	h.sealed = length(sealedAt)
	return h, nil
}

// frameSum covers a record's place too, so that a disk's stale blocks cannot pass for records.
func frameSum(layer uint64, at int64, frame []byte) uint32 {
	place := order.AppendUint64(order.AppendUint64(make([]byte, 0, 16), layer), uint64(at))
	return crc32.Update(checksum(place), castagnoli, frame[4:])
}

func blocks(size int64) int64 { return (size + blockSize - 1) / blockSize }

// Cost is how much a record adds to a journal.
func Cost(rows, data int) int64 { return frameSize + int64(rows) + 4*blocks(int64(data)) + int64(data) }

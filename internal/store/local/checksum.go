package local

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	chunkSize = 512 // Bytes under one checksum.
	sumSize   = crc32.Size
)

// A content is the bytes of a replica and the CRC32C of each chunk. It is never changed.
type content struct{ data, sums []byte }

func checksummed(data []byte) content {
	table := crc32.MakeTable(crc32.Castagnoli)
	sums := make([]byte, 0, sumsLength(int64(len(data))))
	for chunk := range slices.Chunk(data, chunkSize) {
		sums = binary.BigEndian.AppendUint32(sums, crc32.Checksum(chunk, table))
	}
	return content{data, sums}
}

func sumsLength(dataLength int64) int64 { return (dataLength + chunkSize - 1) / chunkSize * sumSize }

func (c content) verify() error {
	if !bytes.Equal(checksummed(c.data).sums, c.sums) {
		return store.ErrChecksum
	}
	return nil
}

// spliced is the first keep bytes, and then tail. Only the chunk that is cut gets checked, so rot
// in the others stays as it was, and can still be found.
func (c content) spliced(keep int64, tail []byte) (content, error) {
	start := keep - keep%chunkSize
	if start < keep {
		end := min(start+chunkSize, int64(len(c.data)))
		if err := (content{c.data[start:end], c.sums[sumsLength(start):sumsLength(end)]}).verify(); err != nil {
			return content{}, err
		}
	}
	data := slices.Concat(c.data[:keep], tail)
	return content{data, slices.Concat(c.sums[:sumsLength(start)], checksummed(data[start:]).sums)}, nil
}

// foldSums gives the CRC of a whole replica from those of its chunks. A CRC is linear, so that of
// a and then b is the CRC of a, run on through as many zeros as b has bytes, xor the CRC of b.
func foldSums(sums []byte, length int64) uint32 {
	table := crc32.MakeTable(crc32.Castagnoli)
	zeros := make([]byte, chunkSize)
	var crc uint32
	for sum := range slices.Chunk(sums, sumSize) {
		n := min(length, chunkSize)
		crc = ^crc32.Update(^crc, table, zeros[:n]) ^ binary.BigEndian.Uint32(sum)
		length -= n
	}
	return crc
}

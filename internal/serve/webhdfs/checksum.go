package webhdfs

import (
	"bufio"
	"context"
	"crypto/md5"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"hash/crc32"
	"io"
	"net/http"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/serve/slow"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

// checksum gives what hadoop fs -checksum does. DataNodes give each block's part of it. That of a
// block that none can give is worked out from the bytes, so a lost block makes no difference.
func (x *exchange) checksum() error {
	noRedirect, err := x.flag("noredirect")
	if err != nil {
		return err
	}
	return x.reading(func(f *reader.File) error {
		switch {
		case noRedirect:
			return x.out.ok(object{"Location": x.location()})
		case f.Info().Open:
			return failed.errorf("%s is open for writing, and has no checksum until it is closed", x.path)
		}
		return x.sendChecksum(f)
	})
}

func (x *exchange) sendChecksum(f *reader.File) error {
	begun, err := slow.Answer(x.ctx, x.out.w, func(ctx context.Context) (any, error) {
		defer context.AfterFunc(ctx, func() { f.Close() })()
		return x.sumFile(ctx, f)
	})
	if begun {
		x.out.status = http.StatusOK
	}
	if f.Notes().Decoded > 0 || len(f.Notes().Bad) > 0 || errors.Is(err, reader.ErrLost) {
		x.opts.Damaged(f.Info())
	}
	return err
}

func (x *exchange) sumFile(ctx context.Context, f *reader.File) (any, error) {
	info := f.Info()
	kind := store.Checksums{Type: store.CRC32} // As Hadoop has it for an empty file.
	var sums []byte
	var chunksInBlock int64
	silent := map[store.NodeID]bool{}
	for _, b := range info.Blocks {
		if b.Offset >= info.Length {
			break
		}
		b.Length = min(b.Length, info.Length-b.Offset)
		own, sum, err := x.sumBlock(ctx, f, b, silent)
		switch {
		case err != nil:
			return nil, x.conceal(err, b.Offset)
		case sum == nil, b.Offset > 0 && own != kind:
			return nil, failed.errorf("%s has no checksum, since its blocks were written with none, or with several kinds; compare its bytes", x.path)
		}
		kind = own
		if b.Offset == 0 && b.Length < info.Length {
			chunksInBlock = (partsOf(b)[0].Length + int64(kind.Chunk) - 1) / int64(kind.Chunk)
		}
		sums = append(sums, sum...)
	}
	encoded := binary.BigEndian.AppendUint32(nil, uint32(kind.Chunk))
	encoded = binary.BigEndian.AppendUint64(encoded, uint64(chunksInBlock))
	encoded = append(encoded, sumOfSums(sums)...)
	return object{"FileChecksum": object{
		"algorithm": fmt.Sprintf("MD5-of-%dMD5-of-%d%s", chunksInBlock, kind.Chunk, kind.Type),
		"bytes":     hex.EncodeToString(padded(encoded)), "length": len(encoded),
	}}, nil
}

// partsOf returns a block, or the data members of a group that have bytes.
func partsOf(b store.Block) []store.Block {
	if b.Group == nil {
		return []store.Block{b}
	}
	return slices.DeleteFunc(slices.Clone(b.Group.Members[:b.Group.Data]), func(m store.Block) bool { return m.Length == 0 })
}

// sumBlock gives no sum for a block that was written without checksums.
func (x *exchange) sumBlock(ctx context.Context, f *reader.File, b store.Block, silent map[store.NodeID]bool) (store.Checksums, []byte, error) {
	kind, sum := x.askNodes(ctx, b, silent)
	if sum != nil {
		return kind, sum, nil
	}
	kind, err := x.checksumsOf(ctx, f.Info(), b, silent)
	if err != nil || kind.Type == store.NoChecksums || kind.Chunk < 1 {
		return kind, nil, err
	}
	if _, err := f.Seek(b.Offset, io.SeekStart); err != nil {
		return kind, nil, err
	}
	f.Expect(b.Length)
	sum, err = sumBytes(bufio.NewReaderSize(io.LimitReader(f, b.Length), sendBuffer), b.Length, b.Group, kind)
	return kind, sum, err
}

// askNodes gives no sum unless each part of the block has a holder that answers.
func (x *exchange) askNodes(ctx context.Context, b store.Block, silent map[store.NodeID]bool) (kind store.Checksums, sum []byte) {
	for _, part := range partsOf(b) {
		var own []byte
		for _, r := range part.Replicas {
			if own != nil || part.Corrupt || silent[r.Node] {
				continue
			}
			got, its, err := x.cluster.ReplicaMD5(ctx, part, r.Node)
			if err == nil {
				own, kind = got, its
			}
			silent[r.Node] = err != nil && !errors.Is(err, store.ErrChecksum)
		}
		if own == nil {
			return kind, nil
		}
		sum = append(sum, own...)
	}
	if b.Group != nil && sum != nil {
		sum = sumOfSums(sum)
	}
	return kind, sum
}

// checksumsOf asks a node which kind a block's writer chose, or else the block's manifest.
func (x *exchange) checksumsOf(ctx context.Context, f store.File, b store.Block, silent map[store.NodeID]bool) (store.Checksums, error) {
	parts := []store.Block{b}
	if b.Group != nil {
		parts = b.Group.Members
	}
	for _, part := range parts {
		for _, r := range part.Replicas {
			if silent[r.Node] {
				continue
			}
			crc, err := x.cluster.Superuser.ReplicaCRC(ctx, part, r.Node)
			if err == nil {
				return crc.Checksums, nil
			}
			silent[r.Node] = true
		}
	}
	opened, err := reader.OpenBlock(ctx, x.cluster.survey, f, b, x.opts.Failures)
	if err != nil {
		return store.Checksums{}, err
	}
	return opened.Checksums, nil
}

// sumBytes reads a block, or a block group.
func sumBytes(source io.Reader, length int64, group *store.Group, kind store.Checksums) (sum []byte, _ error) {
	width, cell := 1, length
	if group != nil {
		width, cell = group.Data, group.Cell
	}
	if width < 1 || cell < 1 {
		return nil, errors.New("a block is empty, or its erasure coding policy makes no sense")
	}
	var members []*chunkSums
	for i := 0; length > 0; i, length = (i+1)%width, length-cell {
		if i == len(members) {
			members = append(members, newChunkSums(kind))
		}
		if _, err := io.CopyN(members[i], source, min(cell, length)); err != nil {
			return nil, err
		}
	}
	for _, m := range members {
		m.endChunk()
		sum = m.ofCRCs.Sum(sum)
	}
	if group != nil {
		sum = sumOfSums(sum)
	}
	return sum, nil
}

// padded adds zeros, because Hadoop hashes and sends the whole of a buffer that doubles as it fills.
func padded(b []byte) []byte {
	size := 32
	for size < len(b) {
		size *= 2
	}
	whole := make([]byte, size)
	copy(whole, b)
	return whole
}

func sumOfSums(sums []byte) []byte {
	sum := md5.Sum(padded(sums))
	return sum[:]
}

// chunkSums hashes the CRCs that a DataNode would keep for the bytes written to it.
type chunkSums struct {
	table        *crc32.Table
	size, filled int
	crc          uint32
	ofCRCs       hash.Hash
	scratch      [4]byte
}

func newChunkSums(kind store.Checksums) *chunkSums {
	c := &chunkSums{table: crc32.IEEETable, size: kind.Chunk, ofCRCs: md5.New()}
	if kind.Type == store.CRC32C {
		c.table = crc32.MakeTable(crc32.Castagnoli)
	}
	return c
}

func (c *chunkSums) Write(p []byte) (int, error) {
	for rest := p; len(rest) > 0; {
		n := min(len(rest), c.size-c.filled)
		c.crc = crc32.Update(c.crc, c.table, rest[:n])
		c.filled += n
		rest = rest[n:]
		if c.filled == c.size {
			c.endChunk()
		}
	}
	return len(p), nil
}

func (c *chunkSums) endChunk() {
	if c.filled > 0 {
		c.ofCRCs.Write(binary.BigEndian.AppendUint32(c.scratch[:0], c.crc))
		c.crc, c.filled = 0, 0
	}
}

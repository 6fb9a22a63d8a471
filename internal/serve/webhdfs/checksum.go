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

	"github.com/hdfsraid/hdfsraid/internal/serve/slow"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

// checksum gives what hadoop fs -checksum does. It is worked out from the bytes, so that a lost
// block makes no difference to it.
func (x *exchange) checksum() error {
	noRedirect, err := x.flag("noredirect")
	if err != nil {
		return err
	}
	if err := x.awaitTurn(x.reads, "reads"); err != nil {
		return err
	}
	defer func() { <-x.reads }()
	f, err := x.openAsUser()
	if err != nil {
		return err
	}
	defer f.Close()
	x.user.Close()
	switch {
	case noRedirect:
		return x.out.ok(object{"Location": x.location()})
	case f.Info().Open:
		return failed.errorf("%s is open for writing, and has no checksum until it is closed", x.path)
	}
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
	source := bufio.NewReaderSize(f, sendBuffer)
	silent := map[store.NodeID]bool{}
	for _, b := range info.Blocks {
		if b.Offset >= info.Length {
			break
		}
		own, err := x.checksumsOf(ctx, info, b, silent)
		switch {
		case err != nil:
			return nil, x.conceal(err, b.Offset)
		case own.Type == store.NoChecksums, own.Chunk < 1, b.Offset > 0 && own != kind:
			return nil, failed.errorf("%s has no checksum, since its blocks were written with none, or with several kinds; compare its bytes", x.path)
		}
		kind = own
		sum, chunks, err := sumBlock(source, min(b.Length, info.Length-b.Offset), b.Group, kind)
		if err != nil {
			return nil, x.conceal(err, b.Offset)
		}
		if b.Offset == 0 && b.Length < info.Length {
			chunksInBlock = chunks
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
	opened, err := reader.OpenBlock(ctx, x.cluster.survey, f, b, &x.failures)
	if err != nil {
		return store.Checksums{}, err
	}
	return opened.Checksums, nil
}

// sumBlock reads a block, or a block group, and also counts the chunks in it or in its first member.
func sumBlock(source io.Reader, length int64, group *store.Group, kind store.Checksums) (sum []byte, chunks int64, _ error) {
	width, cell := 1, length
	if group != nil {
		width, cell = group.Data, group.Cell
	}
	if width < 1 || cell < 1 {
		return nil, 0, errors.New("a block is empty, or its erasure coding policy makes no sense")
	}
	var members []*chunkSums
	for i := 0; length > 0; i, length = (i+1)%width, length-cell {
		if i == len(members) {
			members = append(members, newChunkSums(kind))
		}
		if _, err := io.CopyN(members[i], source, min(cell, length)); err != nil {
			return nil, 0, err
		}
	}
	for _, m := range members {
		m.endChunk()
		sum = m.ofCRCs.Sum(sum)
	}
	if group != nil {
		sum = sumOfSums(sum)
	}
	return sum, members[0].chunks, nil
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
	chunks       int64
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
		c.chunks++
	}
}

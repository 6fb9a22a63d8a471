package transfer

import (
	"bufio"
	"context"
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"
	"net"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// Checksums is the kind of checksum that a node keeps beside a replica. The block's writer chose it.
type Checksums struct {
	Type  pb.ChecksumType
	Chunk int // Bytes under each checksum.
}

// defaultChecksums is Hadoop's default, which new files get.
var defaultChecksums = Checksums{pb.ChecksumType_CRC32C, 512}

// maxChunk leaves room in a packet for a chunk and its checksum.
const maxChunk = maxPacket - maxHeader

func (c Checksums) chunking() (chunking, error) {
	if c.Chunk < 1 || c.Chunk > maxChunk {
		return chunking{}, fmt.Errorf("%w: checksums of %d bytes each", errMalformed, c.Chunk)
	}
	switch c.Type {
	case pb.ChecksumType_CRC32C:
		return chunking{crc32.MakeTable(crc32.Castagnoli), c.Chunk}, nil
	case pb.ChecksumType_CRC32:
		return chunking{crc32.IEEETable, c.Chunk}, nil
	case pb.ChecksumType_NONE:
		return chunking{nil, c.Chunk}, nil
	}
	return chunking{}, fmt.Errorf("%w: checksums of type %v", errMalformed, c.Type)
}

// garbled fails for chunks that no packet could have carried. A node repeats what the header of its
// file of checksums says.
func (c Checksums) garbled() error {
	if c.Chunk > maxChunk {
		return fmt.Errorf("%w: the replica's checksums claim to cover %d bytes each", ErrChecksum, c.Chunk)
	}
	return nil
}

// A CRC is the checksum of a whole replica. Its Sum is zero if the replica has no checksums.
type CRC struct {
	Checksums
	Sum uint32
}

// Checksum has a node fold the checksums that it keeps for the first b.Length bytes of a replica.
func (c Client) Checksum(ctx context.Context, node *pb.NodeAddress, b Block) (CRC, error) {
	crc, err := c.askCRC(ctx, node, b)
	if !hungUp(err) || b.GetLength() == 0 {
		return crc, err
	}
	// A node hangs up without a word if it lacks the replica, or has no checksums to fold. It
	// answers a read with its reason. Reading the end also shows checksums that were cut short.
	// That takes more than the last chunk, whose checksum the node has in memory.
	tail := min(int64(b.GetLength()), 16<<10)
	r, cause := c.open(ctx, node, b, Range{int64(b.GetLength()) - tail, tail}, new(Queue), nil)
	if cause == nil {
		defer r.Close()
		_, cause = io.Copy(io.Discard, r)
	}
	switch {
	case errors.Is(cause, ErrNoReplica), errors.Is(cause, ErrChecksum):
		return CRC{}, cause
	case cause == nil && r.chunks.table == nil:
		return CRC{Checksums: Checksums{pb.ChecksumType_NONE, r.chunks.size}}, nil
	}
	return CRC{}, err
}

// ChecksumWhole is Checksum and checkLength together. A sound replica takes one connection, or none
// if the pool has one. Whatever else happens, the two are asked in turn, since they can tell why.
func (c Client) ChecksumWhole(ctx context.Context, node *pb.NodeAddress, b Block) (CRC, error) {
	if b.GetLength() > 0 {
		crc, err := c.lastByteAndChecksum(ctx, node, b)
		if err == nil || unlessHungUp(ctx, err) != nil || errors.Is(err, fs.ErrPermission) {
			return crc, err
		}
		if failed, ok := errors.AsType[*net.OpError](err); ok && failed.Op == "dial" {
			return CRC{}, err
		}
	}
	crc, err := c.Checksum(ctx, node, b)
	if err != nil {
		return CRC{}, err
	}
	return crc, c.checkLength(ctx, node, b)
}

// lastByteAndChecksum reads first, because a node hangs up once it has given a checksum.
func (c Client) lastByteAndChecksum(ctx context.Context, node *pb.NodeAddress, b Block) (CRC, error) {
	r, err := c.open(ctx, node, b, Range{int64(b.GetLength()) - 1, 1}, new(Queue), nil)
	if err != nil {
		return CRC{}, err
	}
	defer r.link.Close()
	r.explain = nil
	if _, err := io.ReadFull(r, make([]byte, 1)); err != nil {
		return CRC{}, err
	}
	if !r.finished.Load() {
		return CRC{}, errMalformed
	}
	request, err := appendOp(nil, opChecksum, checksumOp(b, pb.BlockChecksumType_COMPOSITE_CRC))
	if err == nil {
		err = r.link.send(&net.Buffers{request})
	}
	if err != nil {
		return CRC{}, err
	}
	return readCRC(r.link.in)
}

func checksumOp(b Block, how pb.BlockChecksumType) *pb.ChecksumOp {
	return &pb.ChecksumOp{Header: b.header(), Options: &pb.ChecksumOptions{Type: &how}}
}

func (c Client) askCRC(ctx context.Context, node *pb.NodeAddress, b Block) (CRC, error) {
	link, err := c.start(ctx, node, b, opChecksum, checksumOp(b, pb.BlockChecksumType_COMPOSITE_CRC))
	if err != nil {
		return CRC{}, err
	}
	defer link.Close()
	return readCRC(link.in)
}

func (c Client) askMD5(ctx context.Context, node *pb.NodeAddress, b Block) (*pb.BlockChecksum, error) {
	link, err := c.start(ctx, node, b, opChecksum, checksumOp(b, pb.BlockChecksumType_MD5_OF_CRCS))
	if err != nil {
		return nil, err
	}
	defer link.Close()
	reply, err := readReply(link.in)
	return reply.GetBlockChecksum(), err
}

// MD5 has a node hash the checksums that it keeps for the first b.Length bytes of a replica. Those
// hashes make up what hadoop fs -checksum gives.
func (c Client) MD5(ctx context.Context, node *pb.NodeAddress, b Block) ([]byte, Checksums, error) {
	answer, err := c.askMD5(ctx, node, b)
	if err != nil {
		return nil, Checksums{}, err
	}
	kind := Checksums{answer.GetType(), int(answer.GetChunkSize())}
	if _, err := kind.chunking(); err != nil || len(answer.GetSum()) != md5.Size {
		return nil, kind, fmt.Errorf("%w: its answer is not an MD5 of checksums", errMalformed)
	}
	if answer.GetChunks()*uint64(kind.Chunk) < b.GetLength() { // A node hashes whatever it has.
		return nil, kind, fmt.Errorf("%w: the replica's checksums do not cover the block", ErrChecksum)
	}
	return answer.GetSum(), kind, nil
}

func readCRC(in *bufio.Reader) (CRC, error) {
	reply, err := readReply(in)
	if err != nil {
		return CRC{}, err
	}
	sum := reply.GetBlockChecksum()
	kind := Checksums{sum.GetType(), int(sum.GetChunkSize())}
	if err := kind.garbled(); err != nil {
		return CRC{}, err
	}
	chunks, err := kind.chunking()
	if err != nil || chunks.table == nil || sum.GetOptions().GetType() != pb.BlockChecksumType_COMPOSITE_CRC || len(sum.GetSum()) != sumSize {
		return CRC{}, fmt.Errorf("%w: its answer is not a composite CRC", errMalformed)
	}
	return CRC{kind, binary.BigEndian.Uint32(sum.GetSum())}, nil
}

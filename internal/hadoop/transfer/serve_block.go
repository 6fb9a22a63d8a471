package transfer

import (
	"crypto/md5"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// servedPacket is the data in each packet that a Server sends, unless a chunk is longer.
const servedPacket = 128 << 10

var wireTypes = map[store.ChecksumType]pb.ChecksumType{
	store.CRC32C: pb.ChecksumType_CRC32C, store.CRC32: pb.ChecksumType_CRC32, store.NoChecksums: pb.ChecksumType_NONE,
}

// WireChecksums reports whether HDFS has such checksums.
func WireChecksums(kind store.Checksums) (_ Checksums, known bool) {
	wire, known := wireTypes[kind.Type]
	return Checksums{wire, kind.Chunk}, known
}

// Stored is the reverse of WireChecksums.
func (c Checksums) Stored() store.Checksums {
	kind := store.Checksums{Chunk: c.Chunk}
	for name, wire := range wireTypes {
		if wire == c.Type {
			kind.Type = name
		}
	}
	return kind
}

// sendBlock widens the range to whole chunks, since the client checks each against its checksum.
func (v *visit) sendBlock(b store.Supply, request *pb.ReadOp) error {
	size, offset, length := b.Block().Length, int64(request.GetOffset()), int64(request.GetLength())
	if length < 0 { // Java's way to ask for the rest.
		length = size - offset
	}
	if offset < 0 || offset > size || length > size-offset {
		return v.refuse(pb.Status_ERROR, fmt.Errorf("%d bytes from offset %d are not within the block's %d", length, offset, size))
	}
	kind, _ := WireChecksums(b.Checksums())
	if !request.GetSendChecksums() {
		kind.Type = pb.ChecksumType_NONE
	}
	chunks, err := kind.chunking()
	if err != nil {
		return v.fail(err)
	}
	chunk := int64(chunks.size)
	start, end := offset/chunk*chunk, min((offset+length+chunk-1)/chunk*chunk, size)
	opening := &pb.OpReply{Status: pb.Status_SUCCESS.Enum(), ReadStart: &pb.ReadStart{
		Checksum: &pb.Checksum{Type: &kind.Type, ChunkSize: new(uint32(kind.Chunk))}, Offset: new(uint64(start)),
	}}
	if err := v.sendPackets(opening, b, chunks, start, end); err != nil {
		return err
	}
	b.Rest()
	// A client that is done early just hangs up.
	if err := v.socket.SetReadDeadline(time.Now().Add(clientStall)); err != nil {
		return err
	}
	return v.receive(new(pb.ReadEnd))
}

// sendPackets holds the opening back until it has the first bytes, so that most failures can be told.
func (v *visit) sendPackets(opening *pb.OpReply, b store.Supply, chunks chunking, at, end int64) error {
	source := b.Range(at, end-at)
	buffer := spares.Get().(*[]byte)
	defer spares.Put(buffer)
	for seq := int64(0); ; seq++ {
		p := packet{offset: at, seq: seq, last: at == end, dataLen: int(min(end-at, int64(chunks.whole(servedPacket))))}
		p.sumsLen = chunks.sumsLen(p.dataLen)
		frame := p.appendHeader((*buffer)[:0])
		sums := len(frame)
		frame = slices.Grow(frame, p.sumsLen+p.dataLen)[:sums+p.sumsLen+p.dataLen]
		*buffer = frame
		data := frame[sums+p.sumsLen:]
		_, err := io.ReadFull(source, data)
		switch {
		case err != nil && seq == 0:
			return v.fail(err)
		case err != nil:
			return errors.Join(ErrUndecoded, err)
		case seq == 0:
			err = v.reply(opening)
		}
		chunks.appendSums(frame[:sums], data)
		if err == nil {
			err = v.sendPatiently(frame, b)
		}
		if err != nil || p.last {
			return err
		}
		v.BytesSent.Add(int64(p.dataLen))
		at += int64(p.dataLen)
	}
}

func (v *visit) sendPatiently(frame []byte, b store.Supply) error {
	rested := make(chan struct{})
	timer := time.AfterFunc(restAfter, func() {
		defer close(rested)
		b.Rest()
	})
	err := v.send(frame)
	if !timer.Stop() {
		<-rested
	}
	return err
}

// sendChecksum decodes as much of the block as the client asks about, which may be less than all in a snapshot.
func (v *visit) sendChecksum(b store.Supply, request *pb.ChecksumOp) error {
	composite := request.GetOptions().GetType() == pb.BlockChecksumType_COMPOSITE_CRC
	kind, _ := WireChecksums(b.Checksums())
	chunks, err := kind.chunking()
	if err != nil {
		return v.fail(err)
	}
	if composite && (chunks.table == nil || request.GetOptions().GetStripeLength() > 0) {
		return v.refuse(pb.Status_ERROR_UNSUPPORTED, errors.New("the block has no composite CRC of that kind"))
	}
	left := int64(min(request.GetHeader().GetBlock().GetLength(), uint64(b.Block().Length)))
	source, data := b.Range(0, left), make([]byte, min(int64(chunks.whole(servedPacket)), left))
	ofSums, crc := md5.New(), uint32(0)
	var sums []byte
	for left > 0 {
		data = data[:min(int64(len(data)), left)]
		if _, err := io.ReadFull(source, data); err != nil {
			return v.fail(err)
		}
		if composite {
			crc = crc32.Update(crc, chunks.table, data)
		} else {
			sums = chunks.appendSums(sums[:0], data)
			ofSums.Write(sums)
		}
		left -= int64(len(data))
	}
	answer := &pb.BlockChecksum{
		ChunkSize: new(uint32(kind.Chunk)), Chunks: new(uint64(chunks.sumsLen(int(b.Block().Length)) / sumSize)),
		Sum: ofSums.Sum(nil), Type: &kind.Type, Options: request.GetOptions(),
	}
	if composite {
		answer.Sum = binary.BigEndian.AppendUint32(nil, crc)
	}
	return v.reply(&pb.OpReply{Status: pb.Status_SUCCESS.Enum(), BlockChecksum: answer})
}

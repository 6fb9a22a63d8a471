package transfer

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// A Reader streams a range of a replica.
type Reader interface {
	io.ReadCloser
	Checksums() Checksums
}

// Read streams a range of a replica. It hands out no byte before checking it, unless the block was
// written without checksums, and gives io.EOF only after the last one. The length is positive.
func (c Client) Read(ctx context.Context, node *pb.NodeAddress, b Block, offset, length int64) (Reader, error) {
	return c.ReadAhead(ctx, node, b, Range{offset, length}, new(Queue), nil)
}

// ReadAhead is Read for a caller that knows which ranges it will read next, with the same Queue.
func (c Client) ReadAhead(ctx context.Context, node *pb.NodeAddress, b Block, want Range, q *Queue, next []Range) (Reader, error) {
	r, err := c.open(ctx, node, b, want, q, next)
	if err != nil {
		return nil, err
	}
	return r, nil
}

func (c Client) open(ctx context.Context, node *pb.NodeAddress, b Block, want Range, q *Queue, next []Range) (*connReader, error) {
	address := c.address(node, node.GetTransferPort())
	var err error
	link := q.take(ctx, address, b, want)
	if link != nil {
		link, err = awaitAnswer(link)
		if link == nil {
			q.Close()
		}
	}
	if link == nil && err == nil {
		link, err = c.resume(ctx, address, c.readOp(b, want))
	}
	if link == nil && err == nil {
		// A node may be set to hang up after one operation. Unread requests would then reset the
		// connection, so they go only on one that it has kept before.
		next = nil
		link, err = c.start(ctx, node, b, opRead, c.readOp(b, want))
	}
	if err != nil {
		return nil, err
	}
	r, err := newReader(link.in, want.Offset, want.Length)
	if err == nil && r.chunks.table == nil {
		err = suspect{c, node, b}.allowUnchecked(ctx)
	}
	if err == nil {
		err = q.extend(c, link, address, b, next)
	}
	if err != nil {
		link.Close()
		return nil, err
	}
	link.expected = link.received - int64(link.in.Buffered()) + want.Length + q.bytes()
	explain := func(err error) error { return suspect{c, node, b}.explainBreak(ctx, r.end, err) }
	return &connReader{reader: r, link: link, pool: c.Pool, queue: q, address: address, explain: explain}, nil
}

func (c Client) readOp(b Block, r Range) *pb.ReadOp {
	return &pb.ReadOp{
		Header: &pb.ClientHeader{Base: b.header(), Client: &c.Name},
		Offset: new(uint64(r.Offset)), Length: new(uint64(r.Length)),
	}
}

func readStatus(status pb.Status) []byte { return []byte{2, 1 << 3, byte(status)} }

// resume starts a read on an idle connection, if there is one.
func (c Client) resume(ctx context.Context, address string, request *pb.ReadOp) (*conn, error) {
	socket := c.Pool.take(address)
	if socket == nil {
		return nil, nil
	}
	link, err := c.startOn(ctx, socket, opRead, request)
	if err != nil {
		return nil, unlessHungUp(ctx, err)
	}
	return awaitAnswer(link)
}

// awaitAnswer returns neither a connection nor an error if the node has hung up on a kept one.
func awaitAnswer(link *conn) (*conn, error) {
	if _, err := link.in.Peek(1); err != nil {
		link.Close()
		return nil, unlessHungUp(link.ctx, err)
	}
	return link, nil
}

// unlessHungUp drops an error that a new connection may cure. A stall is not waited out twice.
func unlessHungUp(ctx context.Context, err error) error {
	if ctx.Err() != nil || errors.Is(err, os.ErrDeadlineExceeded) {
		return err
	}
	return nil
}

type connReader struct {
	*reader
	link     *conn
	pool     *Pool
	queue    *Queue
	address  string
	explain  func(error) error // If set, it is given the first failure, and may replace it.
	finished atomic.Bool       // The node awaits another operation.
	closed   atomic.Bool
}

func (r *connReader) Read(p []byte) (int, error) {
	if err := r.link.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := r.reader.Read(p)
	if n > 0 && r.next >= r.end && len(r.ready) == 0 && r.err == nil {
		r.sayGoodbye()
	}
	if err != nil && r.err != nil && r.explain != nil {
		r.err, r.explain = r.explain(r.err), nil
		return n, r.err
	}
	return n, err
}

// sayGoodbye takes the empty last packet and tells the node that all went well, without which it
// counts a network error. The caller has its bytes by now, so a failure here is of no interest.
func (r *connReader) sayGoodbye() {
	switch p, err := readPacketHeader(r.in); {
	case err != nil || !p.last:
	case len(r.queue.asked) > 0: // The status went ahead, with the next request.
		r.finished.Store(p.dataLen+p.sumsLen == 0)
	default:
		err = r.link.send(&net.Buffers{readStatus(pb.Status_CHECKSUM_OK)})
		r.finished.Store(err == nil && p.dataLen+p.sumsLen+r.in.Buffered() == 0)
	}
}

func (r *connReader) Close() error {
	switch {
	case r.closed.Swap(true): // The socket may be another read's by now.
	case !r.finished.Load() || !r.link.unwatch():
		return r.link.Close()
	case len(r.queue.asked) > 0:
		r.queue.link = r.link
	default:
		r.pool.put(r.address, r.link.socket)
	}
	return nil
}

// A reader turns packets into checked bytes. Nodes send whole chunks, so the packets may start
// before the range and end after it.
type reader struct {
	in         *bufio.Reader
	kind       Checksums
	chunks     chunking
	start, end int64 // The range asked for.
	next       int64 // The offset of the next packet.
	sums       []byte
	spare      *[]byte // Takes a packet that cannot go straight to the caller.
	ready      []byte  // The part of spare that is checked and not yet handed out.
	err        error
}

// spares keeps each short read from allocating a packet's worth of garbage.
var spares = sync.Pool{New: func() any { return new([]byte) }}

func newReader(in *bufio.Reader, offset, length int64) (*reader, error) {
	reply, err := readReply(in)
	if err != nil {
		return nil, err
	}
	checksum := reply.GetReadStart().GetChecksum()
	r := &reader{in: in, start: offset, end: offset + length, next: int64(reply.GetReadStart().GetOffset())}
	if checksum == nil {
		return nil, fmt.Errorf("%w: it names no checksums", errMalformed)
	}
	kind := Checksums{checksum.GetType(), int(checksum.GetChunkSize())}
	if err := kind.garbled(); err != nil {
		return nil, err
	}
	r.kind = kind
	r.chunks, err = kind.chunking()
	if err != nil {
		return nil, err
	}
	if r.next < 0 || r.next > offset || offset-r.next >= int64(r.chunks.size) {
		return nil, fmt.Errorf("%w: chunks of %d bytes from offset %d", errMalformed, r.chunks.size, r.next)
	}
	return r, nil
}

// Checksums is the kind that the node keeps beside the replica.
func (r *reader) Checksums() Checksums { return r.kind }

func (r *reader) Read(p []byte) (int, error) {
	for len(r.ready) == 0 && len(p) > 0 {
		if r.err != nil {
			return 0, r.err
		}
		if r.next >= r.end {
			return 0, io.EOF
		}
		var n int
		n, r.err = r.receive(p)
		if n > 0 {
			return n, nil
		}
	}
	n := copy(p, r.ready)
	r.ready = r.ready[n:]
	if len(r.ready) == 0 && r.spare != nil {
		spares.Put(r.spare)
		r.spare, r.ready = nil, nil
	}
	return n, nil
}

// receive reads one packet: into p if it fits, returning its length, and otherwise into r.ready.
// The chunks before a bad one are good, and are delivered along with the error.
func (r *reader) receive(p []byte) (int, error) {
	h, err := readPacketHeader(r.in)
	switch {
	case err != nil:
		return 0, err
	case h.dataLen == 0:
		return 0, fmt.Errorf("the replica ends at byte %d: %w", r.next, io.ErrUnexpectedEOF)
	case h.offset != r.next || h.sumsLen != r.chunks.sumsLen(h.dataLen):
		return 0, fmt.Errorf("%w: expected offset %d, got %+v", errMalformed, r.next, h)
	}
	r.sums = slices.Grow(r.sums[:0], h.sumsLen)[:h.sumsLen]
	direct := h.offset >= r.start && h.dataLen <= len(p)
	if !direct {
		if r.spare == nil {
			r.spare = spares.Get().(*[]byte)
		}
		*r.spare = slices.Grow((*r.spare)[:0], h.dataLen)[:h.dataLen]
		p = *r.spare
	}
	data := p[:h.dataLen]
	_, err = io.ReadFull(r.in, r.sums)
	if err == nil {
		_, err = io.ReadFull(r.in, data)
	}
	if err != nil {
		clear(data)
		return 0, unexpected(err)
	}
	r.next += int64(h.dataLen)
	good := r.chunks.intact(r.sums, data)
	if good < len(data) {
		clear(data[good:])
		err = fmt.Errorf("%w in the chunk at byte %d", ErrChecksum, h.offset+int64(good))
	}
	to := min(int64(good), r.end-h.offset)
	if direct {
		return int(to), err
	}
	r.ready = data[min(max(r.start-h.offset, 0), to):to]
	return 0, err
}

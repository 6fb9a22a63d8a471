package transfer

import (
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

const (
	packetSize = 256 << 10
	// Writes of this size go out from the caller's buffer. Smaller ones are gathered.
	gatherSize = 64 << 10
	// A node hangs up on a writer after a minute of silence.
	keepAliveInterval = 15 * time.Second
	abortWait         = time.Second
)

// A Target is a place for a new replica.
type Target struct {
	Node      *pb.Node
	Storage   pb.StorageType
	StorageID string // Optional.
}

// A Writer streams one block. No node finishes its replica before Commit.
type Writer struct {
	link     *conn
	chunks   chunking
	gathered []byte
	crc      uint32 // Of all that was sent.
	err      error
	confirm  func(sum uint32) error // Set if the node sends no acks.

	ended    chan struct{} // Closed when the node has no more to say.
	endErr   error
	progress chan struct{}
	packets  atomic.Int64 // How many there are in all. Zero until the last is on its way.

	mu    sync.Mutex // Orders packets of data and those that keep the connection alive.
	sent  int64
	seq   int64
	head  []byte
	parts [2][]byte
	queue net.Buffers
}

func writeOp(client string, b Block, targets []Target, sums Checksums) *pb.WriteOp {
	op := &pb.WriteOp{
		Header: &pb.ClientHeader{Base: b.header(), Client: &client},
		Stage:  pb.WriteStage_PIPELINE_SETUP_CREATE.Enum(), PipelineSize: new(uint32(len(targets))),
		MinReceived: new(uint64(0)), MaxReceived: new(uint64(0)),
		// With any other stamp, Hadoop 3.4 and later first delete a replica that the node has.
		LatestStamp: new(uint64(0)),
		Checksum:    &pb.Checksum{Type: &sums.Type, ChunkSize: new(uint32(sums.Chunk))},
		StorageType: &targets[0].Storage,
	}
	if targets[0].StorageID != "" {
		op.StorageId = &targets[0].StorageID
	}
	for _, t := range targets[1:] {
		op.Downstream = append(op.Downstream, t.Node)
		op.DownstreamStorageTypes = append(op.DownstreamStorageTypes, t.Storage)
		op.DownstreamStorageIds = append(op.DownstreamStorageIds, t.StorageID)
	}
	return op
}

// WritePipeline writes a new block of an open file through a chain of one or more nodes.
func (c Client) WritePipeline(ctx context.Context, b Block, targets []Target) (*Writer, error) {
	chunks, err := defaultChecksums.chunking()
	if err != nil {
		return nil, err
	}
	link, err := c.start(ctx, targets[0].Node.GetAddress(), b, opWrite, writeOp(c.Name, b, targets, defaultChecksums))
	if err != nil {
		return nil, err
	}
	if _, err := readReply(link.in); err != nil {
		link.Close()
		return nil, err
	}
	w := newWriter(link, chunks)
	go w.listen(func() error { return w.awaitAcks(len(targets)) })
	return w, nil
}

// WriteReplica adds a replica of a finished block, the way that one DataNode does for another:
// with no client name. The node then discards a write that is cut off, where it would keep a
// client's and refuse the block from then on. The price is that it never answers, and hangs up
// alike on success and on refusal. So we ask for its checksum of the block, before and after.
// The first answer also shows that it takes the token, which must allow reading too. The second
// comes from recheck, since the token may have expired by then.
func (c Client) WriteReplica(ctx context.Context, b Block, to Target, sums Checksums, recheck func() (CRC, error)) (*Writer, error) {
	chunks, err := sums.chunking()
	if err != nil {
		return nil, err
	}
	node := to.Node.GetAddress()
	switch err := (suspect{c, node, b}).exists(ctx); {
	case err == nil:
		return nil, fmt.Errorf("the node has a replica: %w", fs.ErrExist)
	case !hungUp(err) && !errors.Is(err, ErrNoReplica):
		return nil, err
	}
	link, err := c.start(ctx, node, b, opWrite, writeOp("", b, []Target{to}, sums))
	if err != nil {
		return nil, err
	}
	w := newWriter(link, chunks)
	w.confirm = func(sum uint32) error {
		got, err := recheck()
		if err != nil {
			return fmt.Errorf("the node did not keep the replica; see its log: %w", err)
		}
		if got != (CRC{sums, sum}) {
			return fmt.Errorf("the node has another replica: %w", fs.ErrExist)
		}
		return nil
	}
	go w.listen(w.awaitHangUp)
	return w, nil
}

func newWriter(link *conn, chunks chunking) *Writer {
	w := &Writer{
		link:   link,
		chunks: chunks,
		ended:  make(chan struct{}), progress: make(chan struct{}, 1),
	}
	go w.keepAlive()
	return w
}

func (w *Writer) Write(p []byte) (int, error) {
	// Only the last packet with data may end in mid-chunk.
	total, gather := len(p), w.chunks.whole(gatherSize)
	for len(p) > 0 && w.err == nil {
		var n int
		if len(w.gathered) == 0 && len(p) >= gather {
			n = w.chunks.whole(min(len(p), packetSize))
			w.err = w.sendData(p[:n])
		} else {
			if w.gathered == nil {
				w.gathered = make([]byte, 0, gather)
			}
			n = min(len(p), gather-len(w.gathered))
			w.gathered = append(w.gathered, p[:n]...)
			if len(w.gathered) == gather {
				w.flush()
			}
		}
		p = p[n:]
	}
	return total - len(p), w.err
}

func (w *Writer) flush() {
	if len(w.gathered) > 0 && w.err == nil {
		w.err = w.sendData(w.gathered)
		w.gathered = w.gathered[:0]
	}
}

func (w *Writer) sendData(data []byte) error {
	if w.confirm != nil && w.chunks.table != nil {
		w.crc = crc32.Update(w.crc, w.chunks.table, data)
	}
	return w.sendNext(data, false)
}

func (w *Writer) sendNext(data []byte, last bool) error {
	select {
	case <-w.ended:
		return w.endErr
	default:
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	p := packet{offset: w.sent, seq: w.seq, last: last, dataLen: len(data), sumsLen: w.chunks.sumsLen(len(data))}
	w.sent, w.seq = w.sent+int64(len(data)), w.seq+1
	if last {
		w.packets.Store(w.seq)
	}
	return w.send(p, data)
}

func (w *Writer) send(p packet, data []byte) error {
	w.head = w.chunks.appendSums(p.appendHeader(w.head[:0]), data)
	w.parts = [2][]byte{w.head, data}
	w.queue = w.parts[:]
	return w.link.send(&w.queue)
}

// Commit syncs and finishes the replicas, and returns once every node has confirmed its own.
func (w *Writer) Commit() error {
	defer w.Abort()
	w.flush()
	if w.err == nil {
		w.err = w.sendNext(nil, true)
	}
	for w.err == nil {
		select {
		case <-w.progress:
		case <-time.After(w.link.timeout):
			w.err = stalled(w.link.timeout)
		case <-w.ended:
			w.err = w.endErr
			if w.err == nil && w.confirm != nil {
				w.err = w.confirm(w.crc)
			}
			return w.err
		}
	}
	return w.err
}

// Abort hangs up without the last packet. After Commit it does nothing.
func (w *Writer) Abort() {
	// The node hangs up in turn once it has cleaned up, and from then on takes the block again.
	if socket, ok := w.link.socket.(interface{ CloseWrite() error }); ok && w.err == nil && socket.CloseWrite() == nil {
		select {
		case <-w.ended:
		case <-time.After(abortWait):
		}
	}
	w.link.Close()
	if w.err == nil {
		w.err = fs.ErrClosed
	}
}

package hdfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// busyWait bounds the wait for a node that cannot take a block just now. It spans a few
// heartbeats, which is how the NameNode learns that a node is fit again.
const busyWait = 10 * time.Second

func wireBlock(b store.Block) transfer.Block {
	return transfer.Block{
		Block: &pb.Block{Pool: &b.Pool, Id: &b.ID, Stamp: &b.Stamp, Length: new(uint64(b.Length))},
		Token: b.Token,
	}
}

func translateTransfer(err error) error {
	switch {
	case errors.Is(err, transfer.ErrChecksum):
		return classified{err, store.ErrChecksum}
	case errors.Is(err, transfer.ErrNoReplica):
		return classified{err, store.ErrNoReplica}
	}
	return err
}

// replicas implements store.Replicas.
type replicas struct{ *link }

// Moved counts the bytes of blocks that have passed through this process.
func (d replicas) Moved() (read, written int64) { return d.bytesRead.Load(), d.bytesWritten.Load() }

// Ping implements store.Replicas.
func (d replicas) Ping(ctx context.Context, node store.NodeID) error {
	n, err := d.nodes.node(ctx, node)
	if err == nil {
		err = d.datanodes.Ping(ctx, n.GetAddress())
	}
	return describe(err, "ping node %s", node)
}

// ReadReplica implements store.Replicas.
func (d replicas) ReadReplica(ctx context.Context, b store.Block, node store.NodeID, offset, length int64) (io.ReadCloser, error) {
	fail := func(err error) error { return d.nodes.failed(err, "read", b, node) }
	if offset < 0 || length < 0 || length > b.Length-offset {
		return nil, fail(fmt.Errorf("%d bytes from offset %d are not within its %d", length, offset, b.Length))
	}
	n, err := d.nodes.node(ctx, node)
	if err != nil {
		return nil, fail(err)
	}
	if length == 0 {
		return io.NopCloser(strings.NewReader("")), nil
	}
	var r transfer.Reader
	err = d.gate.pass(ctx, b, blocktoken.Read, func(b transfer.Block) (err error) {
		r, err = d.read(ctx, n.GetAddress(), b, offset, length)
		return err
	})
	if err != nil {
		return nil, fail(err)
	}
	store.TellChecksums(ctx, r.Checksums().Stored())
	return replicaReader{r, fail, &d.bytesRead}, nil
}

func (d replicas) read(ctx context.Context, node *pb.NodeAddress, b transfer.Block, offset, length int64) (transfer.Reader, error) {
	s := store.SeriesOf(ctx)
	if s == nil {
		return d.datanodes.Read(ctx, node, b, offset, length)
	}
	queue, ok := s.Kept.(*transfer.Queue)
	if !ok {
		queue = new(transfer.Queue)
		s.Kept = queue
	}
	return d.datanodes.ReadAhead(ctx, node, b, transfer.Range{Offset: offset, Length: length}, queue, s.Next)
}

type replicaReader struct {
	io.ReadCloser
	fail  func(error) error
	count *atomic.Int64
}

func (r replicaReader) Read(p []byte) (int, error) {
	n, err := r.ReadCloser.Read(p)
	r.count.Add(int64(n))
	if err != nil && !errors.Is(err, io.EOF) {
		err = r.fail(err)
	}
	return n, err
}

// WriteReplica implements store.Replicas.
func (d replicas) WriteReplica(ctx context.Context, b store.Block, to store.Replica, sums store.Checksums) (store.BlockWriter, error) {
	fail := func(err error) error { return d.nodes.failed(err, "write", b, to.Node) }
	target, err := d.nodes.target(ctx, to)
	if err != nil {
		return nil, fail(err)
	}
	kind, known := transfer.WireChecksums(sums)
	if !known {
		return nil, fail(fmt.Errorf("HDFS has no checksum type %q", sums.Type))
	}
	recheck := func() (transfer.CRC, error) { return d.checksum(ctx, b, target.Node) }
	var stream *transfer.Writer
	err = d.gate.pass(ctx, b, writeModes, func(b transfer.Block) (err error) {
		stream, err = d.datanodes.WriteReplica(ctx, b, target, kind, recheck)
		return err
	})
	if err != nil {
		return nil, fail(err)
	}
	return &replicaWriter{blockStream{stream: stream, block: b, limit: b.Length, fail: fail, count: &d.bytesWritten}}, nil
}

// A blockStream is a write of a block that may not grow past a limit.
type blockStream struct {
	stream  *transfer.Writer
	block   store.Block
	limit   int64
	written int64
	err     error // Of the first write that failed.
	fail    func(error) error
	count   *atomic.Int64
}

func (s *blockStream) Block() store.Block { return s.block }

func (s *blockStream) Write(p []byte) (n int, _ error) {
	if s.err == nil && int64(len(p)) > s.limit-s.written {
		s.err = fmt.Errorf("more than the block's %d bytes were written", s.limit)
	}
	if s.err == nil {
		n, s.err = s.stream.Write(p)
		s.written += int64(n)
		s.count.Add(int64(n))
	}
	return n, s.fail(s.err)
}

type replicaWriter struct{ blockStream }

func (w *replicaWriter) Commit() error {
	defer w.Abort()
	if w.err == nil && w.written != w.limit { // A node would finish a replica of any length.
		w.err = fmt.Errorf("only %d of the block's %d bytes were written", w.written, w.limit)
	}
	if w.err == nil {
		w.err = w.stream.Commit()
	}
	return w.fail(w.err)
}

func (w *replicaWriter) Abort() { w.stream.Abort() }

// MoveReplica implements store.Replicas.
func (d replicas) MoveReplica(ctx context.Context, b store.Block, m store.Move) error {
	target, err := d.nodes.target(ctx, m.To)
	var source *pb.Node
	if err == nil {
		source, err = d.nodes.node(ctx, cmp.Or(m.Via, m.From))
	}
	if err == nil {
		err = poll(ctx, min(d.site.Timeout, busyWait), func() (bool, error) {
			err := d.gate.pass(ctx, b, moveModes, func(b transfer.Block) error {
				return d.datanodes.Replace(ctx, target, b, source, string(m.From))
			})
			return !errors.Is(err, transfer.ErrBusy), err
		})
	}
	switch {
	case errors.Is(err, transfer.ErrPinned):
		err = classified{store.ErrPinned, store.ErrSource}
	case errors.Is(err, transfer.ErrSource):
		err = classified{err, store.ErrSource}
	default:
		return d.nodes.failed(err, "place", b, m.To.Node)
	}
	return d.nodes.failed(err, "copy", b, nodeID(source))
}

// ReplicaCRC implements store.Replicas.
func (d replicas) ReplicaCRC(ctx context.Context, b store.Block, node store.NodeID) (store.CRC, error) {
	n, err := d.nodes.node(ctx, node)
	var crc transfer.CRC
	switch {
	case err == nil && b.Open:
		crc, err = d.checksum(ctx, b, n)
	case err == nil:
		err = d.gate.pass(ctx, b, blocktoken.Read, func(b transfer.Block) (err error) {
			crc, err = d.datanodes.ChecksumWhole(ctx, n.GetAddress(), b)
			return err
		})
	}
	if err != nil {
		return store.CRC{}, d.nodes.failed(err, "checksum", b, node)
	}
	return store.CRC{Checksums: crc.Stored(), Sum: crc.Sum}, nil
}

// ReplicaMD5 is the hash of a replica's checksums, for a gateway that answers as Hadoop does.
func (d replicas) ReplicaMD5(ctx context.Context, b store.Block, node store.NodeID) (sum []byte, _ store.Checksums, _ error) {
	var kind transfer.Checksums
	n, err := d.nodes.node(ctx, node)
	if err == nil {
		err = d.gate.pass(ctx, b, blocktoken.Read, func(b transfer.Block) (err error) {
			sum, kind, err = d.datanodes.MD5(ctx, n.GetAddress(), b)
			return err
		})
	}
	return sum, kind.Stored(), d.nodes.failed(err, "checksum", b, node)
}

func (d replicas) checksum(ctx context.Context, b store.Block, n *pb.Node) (crc transfer.CRC, err error) {
	err = d.gate.pass(ctx, b, blocktoken.Read, func(b transfer.Block) (err error) {
		crc, err = d.datanodes.Checksum(ctx, n.GetAddress(), b)
		return err
	})
	return crc, err
}

// ReportCorrupt implements store.Replicas.
func (d replicas) ReportCorrupt(ctx context.Context, b store.Block, node store.NodeID) error {
	n, err := d.nodes.node(ctx, node)
	if err == nil {
		err = d.namenode.do(ctx, "reportBadBlocks", &pb.BadBlocksRequest{Blocks: []*pb.LocatedBlock{{
			Block: wireBlock(b).Block, Offset: new(uint64(0)), Nodes: []*pb.Node{n},
			Corrupt: new(false), Token: transfer.NoToken(), Cached: []bool{false},
		}}})
	}
	return d.nodes.failed(err, "report corrupt", b, node)
}

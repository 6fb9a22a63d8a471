package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// packetSize is how much a reader verifies at a time.
const packetSize = 64 << 10

// A place prints as the subject of an error.
type place struct {
	block store.Block
	node  store.NodeID
}

func (p place) String() string { return fmt.Sprintf("%v on %s", p.block, p.node) }

// transfers implements store.Replicas.
type transfers struct{ *core }

// Ping implements store.Replicas.
func (c transfers) Ping(ctx context.Context, id store.NodeID) error {
	return c.call(ctx, "ping", id, func() error {
		_, err := c.nodes.dial(id)
		return err
	})
}

// ReadReplica implements store.Replicas.
func (c transfers) ReadReplica(ctx context.Context, b store.Block, id store.NodeID, offset, length int64) (io.ReadCloser, error) {
	return query(ctx, c.core, "read", place{b, id}, func() (io.ReadCloser, error) {
		n, r, err := c.nodes.dialHolder(b, id)
		if err != nil {
			return nil, err
		}
		if offset < 0 || length < 0 || length > r.length-offset {
			return nil, fmt.Errorf("%w: %d bytes at %d are outside its %d", fs.ErrInvalid, length, offset, r.length)
		}
		sums, err := n.loadSums(b.ID)
		if err != nil {
			return nil, err
		}
		file, err := n.disk.open(dataName(b.ID))
		if err != nil {
			return nil, err
		}
		store.TellChecksums(ctx, n.kind(b.ID))
		return &replicaReader{
			conn: connect(ctx, n), place: place{b, id}, file: file, sums: sums, kind: n.kind(b.ID),
			size: r.length, next: offset, end: offset + length,
		}, nil
	})
}

// A conn stands for a connection to a node. It breaks when the node stops or the context ends.
type conn struct {
	ctx   context.Context
	node  *node
	stops uint64
}

func connect(ctx context.Context, n *node) conn { return conn{ctx, n, n.stops.Load()} }

func (c conn) broken() error {
	if c.node.stops.Load() != c.stops {
		return fmt.Errorf("%s: %w", c.node.id, errStopped)
	}
	return c.ctx.Err()
}

type replicaReader struct {
	conn
	place     place
	file      diskFile
	sums      []byte
	kind      store.Checksums
	size      int64
	next, end int64  // The range still to fetch.
	packet    []byte // Reused for each fetch.
	verified  []byte // The part of packet still to hand out.
}

func (r *replicaReader) Read(p []byte) (int, error) {
	if len(r.verified) == 0 && r.next == r.end {
		return 0, io.EOF
	}
	err := r.broken()
	if err == nil && len(r.verified) == 0 {
		err = r.fetch()
	}
	if err != nil {
		return 0, fmt.Errorf("read %v: %w", r.place, err)
	}
	n := copy(p, r.verified)
	r.verified = r.verified[n:]
	return n, nil
}

// fetch reads and verifies the whole chunks that cover the next part of the range.
func (r *replicaReader) fetch() error {
	start := r.next - r.next%chunkSize
	stop := min(start+packetSize, (r.end+chunkSize-1)/chunkSize*chunkSize, r.size)
	if r.packet == nil {
		r.packet = make([]byte, stop-start) // No later packet is longer than the first.
	}
	packet := r.packet[:stop-start]
	if _, err := r.file.ReadAt(packet, start); errors.Is(err, io.EOF) {
		return errCutShort
	} else if err != nil {
		return err
	}
	if err := (content{packet, r.sums[sumsLength(start):sumsLength(stop)], r.kind}).verify(); err != nil {
		return err
	}
	stop = min(stop, r.end)
	r.verified, r.next = packet[r.next-start:stop-start], stop
	return nil
}

func (r *replicaReader) Close() error { return r.file.Close() }

// MoveReplica implements store.Replicas. It verifies the copy, but reports no mismatch.
func (c transfers) MoveReplica(ctx context.Context, b store.Block, m store.Move) error {
	m.Via = cmp.Or(m.Via, m.From)
	return c.call(ctx, "move", place{b, m.From}, func() error {
		from, err := c.nodes.find(m.From)
		if err != nil {
			return err
		}
		via, r, err := c.nodes.dialHolder(b, m.Via)
		if err != nil {
			return fmt.Errorf("by way of %s: %w", m.Via, err)
		}
		to, err := c.nodes.dialNonHolder(b, m.To)
		if err != nil {
			return fmt.Errorf("to %s: %w", m.To.Node, err)
		}
		if r.stamp != b.Stamp {
			return fmt.Errorf("the block has changed, and its generation stamp is now %d", r.stamp)
		}
		data, err := via.loadVerified(b.ID)
		if err != nil {
			return fmt.Errorf("by way of %s: %w", m.Via, err)
		}
		if err := to.save(b.ID, b.Stamp, data); err != nil {
			return err
		}
		if c.home == nil {
			to.moved[b.ID] = c.clock.now
		}
		return c.blocks.received(to, b.ID, from)
	})
}

// ReplicaCRC implements store.Replicas.
func (c transfers) ReplicaCRC(ctx context.Context, b store.Block, id store.NodeID) (store.CRC, error) {
	return query(ctx, c.core, "checksum", place{b, id}, func() (store.CRC, error) {
		n, r, err := c.nodes.dialHolder(b, id)
		if err != nil {
			return store.CRC{}, err
		}
		if r.stamp != b.Stamp {
			return store.CRC{}, fmt.Errorf("the block has changed, and its generation stamp is now %d", r.stamp)
		}
		length := min(b.Length, r.length)
		if err := n.checkLength(b.ID, length); err != nil {
			return store.CRC{}, err
		}
		sums, err := n.sumsOfFirst(b.ID, length)
		if err != nil {
			return store.CRC{}, err
		}
		return store.CRC{Checksums: n.kind(b.ID), Sum: foldSums(sums, length, n.kind(b.ID))}, nil
	})
}

// sumsOfFirst reads data only to sum a replica that is cut short.
func (n *node) sumsOfFirst(id uint64, length int64) ([]byte, error) {
	if length == n.replicas[id].length {
		return n.loadSums(id)
	}
	whole, err := n.load(id)
	if err != nil {
		return nil, err
	}
	first, err := whole.spliced(length, nil)
	return first.sums, err
}

// ReportCorrupt implements store.Replicas. The NameNode takes the caller's word for it.
func (c transfers) ReportCorrupt(ctx context.Context, b store.Block, id store.NodeID) error {
	return c.call(ctx, "report", place{b, id}, func() error {
		n, err := c.nodes.find(id)
		if err != nil {
			return err
		}
		if known := c.blocks.byID[b.ID]; known != nil {
			c.blocks.markCorrupt(known, n)
		}
		return nil
	})
}

// ReplicaLength implements store.Replicas.
func (c transfers) ReplicaLength(ctx context.Context, b store.Block, id store.NodeID) (int64, error) {
	return query(ctx, c.core, "ask the length of", place{b, id}, func() (int64, error) {
		_, r, err := c.nodes.dialHolder(b, id)
		return r.length, err
	})
}

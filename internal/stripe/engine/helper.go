package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A helper reads one member, from whichever of its replicas gives the right bytes.
type helper struct {
	reader  Reader
	number  int
	member  Member
	end     int64
	replica int // The one to try first: the last that worked.
	stream  io.ReadCloser
	at      int64 // Where stream stands.
	series  store.Series
	route   []store.Range   // The requests for large units that are not finished.
	kind    store.Checksums // Of the replica last opened.
	reads   []Read
	bad     []Fault
	tasks   chan func()
}

// start hands a task to the helper's goroutine. A new one for each window would grow its stack anew.
func (h *helper) start(task func()) {
	if h.tasks == nil {
		h.tasks = make(chan func(), 1)
		go func(tasks <-chan func()) {
			for task := range tasks {
				task()
			}
		}(h.tasks)
	}
	h.tasks <- task
}

// stop hangs up and ends the goroutine, which must be idle.
func (h *helper) stop() {
	h.hangUp()
	if h.tasks != nil {
		close(h.tasks)
		h.tasks = nil
	}
}

// fill reads the window at offset, with zeros past the member's end. Given parts of the window,
// it reads only those, which only HDFS's own checksums can check.
func (h *helper) fill(ctx context.Context, offset int64, window []byte, parts []codes.Part) error {
	n := min(int64(len(window)), max(h.end-offset, 0))
	clear(window[n:])
	if n == 0 {
		return nil
	}
	return h.fromAnyReplica(func(node store.NodeID) error {
		if parts == nil {
			return h.read(ctx, node, offset, window[:n])
		}
		return h.readParts(ctx, node, offset, window[:n], parts)
	})
}

// fromAnyReplica tries a read on each replica in turn, and notes those that are at fault.
func (h *helper) fromAnyReplica(read func(store.NodeID) error) error {
	var causes []error
	replicas := h.member.Block.Replicas
	for range replicas {
		node := replicas[h.replica].Node
		err := read(node)
		if err == nil {
			return nil
		}
		h.hangUp()
		known := slices.ContainsFunc(h.bad, func(f Fault) bool { return f.Node == node })
		if Accuses(err) && !known {
			h.bad = append(h.bad, Fault{h.number, node, err})
		}
		causes = append(causes, fmt.Errorf("%v on node %s: %w", h.member.Block, node, err))
		h.replica = (h.replica + 1) % len(replicas)
	}
	return errors.Join(causes...)
}

// read checks p, and leaves the stream open for the bytes after it.
func (h *helper) read(ctx context.Context, node store.NodeID, offset int64, p []byte) error {
	h.series.End()
	if err := h.take(ctx, node, offset, h.end, p); err != nil {
		return err
	}
	return h.check(offset, p)
}

func (h *helper) check(offset int64, p []byte) error {
	if h.member.Digest != nil && !h.member.Digest.Holds(offset, p) {
		return ErrMismatch
	}
	return nil
}

// readParts asks for each part by itself, since a node sends all that it is asked for. It announces
// the next window's too, so that the node sends them while this one is decoded.
func (h *helper) readParts(ctx context.Context, node store.NodeID, offset int64, window []byte, parts []codes.Part) error {
	h.closeStream()
	ctx = store.WithSeries(ctx, &h.series)
	now := h.ranges(offset, parts)
	all := slices.Concat(now, h.ranges(offset+int64(len(window)), parts))
	for i, r := range now {
		h.series.Next = all[i+1:]
		err := h.take(ctx, node, r.Offset, r.Offset+r.Length, window[r.Offset-offset:][:r.Length])
		h.closeStream()
		if err != nil {
			return err
		}
	}
	return nil
}

// ranges places the parts of the window at offset in the block, and cuts them off at its end.
func (h *helper) ranges(offset int64, parts []codes.Part) []store.Range {
	ranges := make([]store.Range, 0, len(parts))
	for _, part := range parts {
		if start := offset + int64(part.Offset); start < h.end {
			ranges = append(ranges, store.Range{Offset: start, Length: min(int64(part.Length), h.end-start)})
		}
	}
	return ranges
}

// take fills p from the open stream if that stands at offset, or else from a new one up to end.
func (h *helper) take(ctx context.Context, node store.NodeID, offset, end int64, p []byte) error {
	if h.stream == nil || h.at != offset {
		h.closeStream()
		stream, err := h.reader.ReadReplica(store.LearningChecksums(ctx, &h.kind), h.member.Block, node, offset, end-offset)
		if err != nil {
			return err
		}
		h.stream, h.at = stream, offset
	}
	n, err := io.ReadFull(h.stream, p)
	h.at += int64(n)
	i := slices.IndexFunc(h.reads, func(r Read) bool { return r.Node == node })
	if i < 0 {
		i, h.reads = len(h.reads), append(h.reads, Read{Member: h.number, Node: node})
	}
	h.reads[i].Bytes += int64(n)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

func (h *helper) hangUp() {
	h.closeStream()
	h.series.End()
}

func (h *helper) closeStream() {
	if h.stream != nil {
		h.stream.Close()
		h.stream = nil
	}
}

// ProvesBad reports whether an error shows that a replica holds wrong bytes. Any other error
// may be the network's, and says nothing about the replica.
func ProvesBad(err error) bool {
	return errors.Is(err, store.ErrChecksum) || errors.Is(err, ErrMismatch)
}

// Accuses reports whether an error is the replica's fault: it is bad, or its node does not have it.
// The second is damage only if the NameNode still counts on it, since listings age.
func Accuses(err error) bool { return ProvesBad(err) || errors.Is(err, store.ErrNoReplica) }

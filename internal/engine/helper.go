package engine

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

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
	reads   []Read
	bad     []Fault
}

// fill reads the window at offset, with zeros past the member's end.
func (h *helper) fill(ctx context.Context, offset int64, window []byte) error {
	n := min(int64(len(window)), max(h.end-offset, 0))
	clear(window[n:])
	if n == 0 {
		return nil
	}
	var causes []error
	replicas := h.member.Block.Replicas
	for range replicas {
		node := replicas[h.replica].Node
		err := h.read(ctx, node, offset, window[:n])
		if err == nil {
			return nil
		}
		h.hangUp()
		known := slices.ContainsFunc(h.bad, func(f Fault) bool { return f.Node == node })
		if ProvesBad(err) && !known {
			h.bad = append(h.bad, Fault{h.number, node, err})
		}
		causes = append(causes, fmt.Errorf("%v on node %s: %w", h.member.Block, node, err))
		h.replica = (h.replica + 1) % len(replicas)
	}
	return errors.Join(causes...)
}

func (h *helper) read(ctx context.Context, node store.NodeID, offset int64, p []byte) error {
	if h.stream == nil || h.at != offset {
		h.hangUp()
		stream, err := h.reader.ReadReplica(ctx, h.member.Block, node, offset, h.end-offset)
		if err != nil {
			return err
		}
		h.stream, h.at = stream, offset
		h.reads = append(h.reads, Read{Member: h.number, Node: node})
	}
	n, err := io.ReadFull(h.stream, p)
	h.at += int64(n)
	h.reads[len(h.reads)-1].Bytes += int64(n)
	switch {
	case errors.Is(err, io.EOF):
		return io.ErrUnexpectedEOF
	case err != nil:
		return err
	case h.member.Digest != nil && !h.member.Digest.Holds(offset, p):
		return ErrMismatch
	}
	return nil
}

func (h *helper) hangUp() {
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

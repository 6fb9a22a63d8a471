package tree

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A reading is where a range's bytes were at one instant. Those places never change, though they
// may go away.
type reading struct {
	end      int64
	parts    []extent
	prefetch []model.ChunkID
	purpose  model.Purpose
}

// ReadAt implements model.FS.
func (t *Tree) ReadAt(ctx context.Context, ino model.Ino, p []byte, offset int64) (int, error) {
	if offset < 0 {
		return 0, syscall.EINVAL
	}
	var gone extent
	for {
		r, err := read(t, func(v view) (reading, error) { return t.locate(v, ino, offset, int64(len(p))) })
		if err != nil {
			return 0, err
		}
		if len(r.prefetch) > 0 {
			t.chunks.Prefetch(r.prefetch, r.purpose)
		}
		failed, err := fill(ctx, t.chunks, p[:r.end-offset], offset, r.parts)
		switch {
		case err == nil:
			return int(r.end - offset), nil
		case ctx.Err() != nil:
			return 0, fmt.Errorf("%w: %w", syscall.EINTR, ctx.Err())
		case failed != gone && (errors.Is(err, model.ErrNoChunk) || errors.Is(err, os.ErrClosed)):
			gone = failed // A flush or a collection overtook us, unless the file still leads there.
		default:
			return 0, failure(fmt.Errorf("read inode %d at %d: %w", ino, failed.from, err))
		}
	}
}

func (t *Tree) locate(v view, ino model.Ino, offset, length int64) (reading, error) {
	n, err := v.regular(ino)
	r := reading{end: offset + max(0, min(length, n.Size-offset))}
	if err != nil || r.end == offset {
		return r, err
	}
	want := func(e extent) bool {
		if last := len(r.prefetch) - 1; e.blob == nil && (last < 0 || r.prefetch[last] != e.chunk) {
			r.prefetch = append(r.prefetch, e.chunk)
		}
		return true
	}
	err = v.data(ino, offset, r.end, func(e extent) bool {
		r.parts = append(r.parts, e)
		return want(e)
	})
	if err != nil {
		return r, err
	}
	needed := len(r.prefetch)
	from, to, purpose := t.streams.ahead(t.shift+ino, offset, r.end)
	r.purpose = purpose
	_ = v.data(ino, from, min(to, n.Size), want) // The read that needs them will meet the error.
	if needed == 1 && len(r.prefetch) == 1 {
		r.prefetch = nil
	}
	return r, nil
}

func fill(ctx context.Context, chunks model.ChunkReader, p []byte, offset int64, parts []extent) (failed extent, err error) {
	var done int64
	for _, e := range parts {
		clear(p[done : e.from-offset])
		done = e.to - offset
		if into := p[e.from-offset : done]; e.blob != nil {
			err = e.blob.Read(into, e.skip)
		} else {
			err = chunks.ReadChunk(ctx, e.chunk, e.skip, into)
		}
		if err != nil {
			return e, err
		}
	}
	clear(p[done:])
	return extent{}, nil
}

const (
	minWindow = 256 << 10
	maxWindow = 16 << 20
	minScan   = 16 << 20 // A stream that has read this much is taken for a scan.
)

// streams spots sequential reads. A file shares its slot with others, which bounds the memory.
type streams struct {
	mu    sync.Mutex
	slots [1021]stream
}

type stream struct {
	ino                   model.Ino
	next, window, fetched int64
	taken                 int64 // How many bytes it has read.
}

// ahead notes a read, and gives the range that should now be prefetched, and what for.
func (all *streams) ahead(ino model.Ino, offset, end int64) (from, to int64, why model.Purpose) {
	all.mu.Lock()
	defer all.mu.Unlock()
	s := &all.slots[ino%model.Ino(len(all.slots))]
	// Kernels send several reads of a stream at once, and they arrive in any order.
	slack := min(16*(end-offset), maxWindow)
	if s.ino != ino || offset < s.next-slack || offset > s.next+slack {
		*s = stream{ino: ino, next: end}
		if offset > 0 {
			return 0, 0, model.ForUse
		}
	}
	s.next = max(s.next, end)
	s.window = min(max(2*s.window, minWindow), maxWindow)
	s.taken += end - offset
	if s.taken >= minScan {
		why = model.ForScan
	}
	if s.fetched-s.next > s.window*3/4 {
		return 0, 0, why
	}
	from, s.fetched = max(s.fetched, end), s.next+s.window
	return from, s.fetched, why
}

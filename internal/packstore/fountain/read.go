package fountain

import (
	"context"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
)

// A decode holds its pack twice, so these bound the memory of reads at seven times MaxPack.
const (
	keptPacks     = 3
	decodesAtOnce = 2
)

// ReadAt implements packstore.Store.
func (s *Store) ReadAt(ctx context.Context, p packstore.Pack, buf []byte, offset int64) error {
	if offset < 0 || offset > p.Size-int64(len(buf)) {
		return describe(fmt.Errorf("it has %d bytes, not %d from %d: %w", p.Size, len(buf), offset, io.ErrUnexpectedEOF), "read", p.ID)
	}
	d := s.recent.join(ctx, p, func(ctx context.Context) ([]byte, error) { return s.decode(ctx, p, new(int64), s.recent.recycle) })
	defer s.recent.leave(d)
	return describe(d.read(ctx, buf, offset), "read", p.ID)
}

// recent has the decodes under way and the last few that succeeded.
type recent struct {
	turns   chan struct{}
	mu      sync.Mutex
	decodes []*sharedDecode // The last used comes first.
}

// A sharedDecode goes on for as long as any reader waits for it.
type sharedDecode struct {
	pack    packstore.Pack
	readers int
	cancel  context.CancelFunc
	done    chan struct{}
	padded  []byte
	err     error
	given   atomic.Int64 // How many bytes readers have taken.
}

// read must come between join and leave, which keep the pack's memory from being recycled.
func (d *sharedDecode) read(ctx context.Context, buf []byte, offset int64) error {
	select {
	case <-d.done:
	case <-ctx.Done():
		return ctx.Err()
	}
	if d.err == nil {
		d.given.Add(int64(copy(buf, d.padded[offset:])))
	}
	return d.err
}

// spent reports whether the pack has been read through. It allows for a header that nobody reads.
func (d *sharedDecode) spent() bool { return d.given.Load() >= d.pack.Size-d.pack.Size/1024 }

// recycle is an allocator. It takes the memory of a pack that is spent, or that the new one would
// push out. A long read thus uses the same memory for pack after pack.
func (r *recent) recycle(size int) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	kept := 0
	for _, d := range r.decodes {
		if d.padded == nil {
			continue
		}
		kept++
		if d.readers == 0 && cap(d.padded) >= size && (d.spent() || kept == keptPacks) {
			r.drop(d)
			return d.padded[:size]
		}
	}
	return make([]byte, size, size+size/32) // The next pack may be a little longer.
}

func (r *recent) join(ctx context.Context, p packstore.Pack, decode func(context.Context) ([]byte, error)) *sharedDecode {
	r.mu.Lock()
	defer r.mu.Unlock()
	var d *sharedDecode
	if i := slices.IndexFunc(r.decodes, func(d *sharedDecode) bool { return d.pack == p }); i >= 0 {
		d = r.decodes[i]
		r.drop(d)
	} else {
		d = &sharedDecode{pack: p, done: make(chan struct{})}
		ctx, d.cancel = context.WithCancel(context.WithoutCancel(ctx))
		go r.run(ctx, d, decode)
	}
	d.readers++
	r.decodes = slices.Insert(r.decodes, 0, d)
	return d
}

func (r *recent) run(ctx context.Context, d *sharedDecode, decode func(context.Context) ([]byte, error)) {
	r.turns <- struct{}{}
	padded, err := decode(ctx)
	<-r.turns

	r.mu.Lock()
	defer r.mu.Unlock()
	d.padded, d.err = padded, err
	close(d.done)
	kept := 0
	r.decodes = slices.DeleteFunc(r.decodes, func(other *sharedDecode) bool {
		if other.padded == nil {
			return other.err != nil
		}
		kept++
		return kept > keptPacks
	})
}

func (r *recent) leave(d *sharedDecode) {
	r.mu.Lock()
	defer r.mu.Unlock()
	d.readers--
	if d.readers == 0 {
		d.cancel()
		if d.padded == nil {
			r.drop(d)
		}
	}
}

func (r *recent) drop(d *sharedDecode) {
	r.decodes = slices.DeleteFunc(r.decodes, func(other *sharedDecode) bool { return other == d })
}

func (r *recent) forget(id packstore.ID) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.decodes = slices.DeleteFunc(r.decodes, func(d *sharedDecode) bool { return d.pack.ID == id })
}

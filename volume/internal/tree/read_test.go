package tree_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

type watchedChunks struct {
	model.ChunkReader
	before     func() error
	prefetched []model.ChunkID
	purpose    model.Purpose // Of the last Prefetch.
}

func (w *watchedChunks) ReadChunk(ctx context.Context, id model.ChunkID, skip int64, p []byte) error {
	if w.before != nil {
		if err := w.before(); err != nil {
			return err
		}
	}
	return w.ChunkReader.ReadChunk(ctx, id, skip, p)
}

func (w *watchedChunks) Prefetch(ids []model.ChunkID, why model.Purpose) {
	w.prefetched, w.purpose = append(w.prefetched, ids...), why
}

func (w *watchedChunks) install(r *rig) { w.ChunkReader, r.options.Chunks = r.base, w }

func TestAReadThatIsOvertakenLooksAgain(t *testing.T) {
	var chunks watchedChunks
	r := newRig(t, chunks.install)
	f := r.file("f", []byte("old"))
	r.flush()
	chunks.before = func() error {
		chunks.before = nil
		ok(t, r.WriteAt(ctx, f, []byte("new"), 0))
		r.flush()
		return nil
	}
	equal(t, "after its chunk was collected", r.text(f), "new")

	ok(t, r.WriteAt(ctx, f, []byte("er"), 3))
	chunks.before = func() error { r.flush(); return nil }
	equal(t, "after its journal was deleted", r.text(f), "newer")

	chunks.before = func() error { return model.ErrNoChunk }
	refused(t, errOf(r.ReadAt(ctx, f, make([]byte, 1), 0)), syscall.EIO)
}

func TestReadAhead(t *testing.T) {
	const chunk, scanned, size = 64 << 10, 21 << 20, 40 << 20
	var chunks watchedChunks
	r := newRig(t, chunks.install)
	f := r.file("f", make([]byte, size))
	r.flush()
	read := func(offset, length int64) (furthest int64) {
		chunks.prefetched = nil
		ok(t, errOf(r.ReadAt(ctx, f, make([]byte, length), offset)))
		for _, id := range chunks.prefetched {
			furthest = max(furthest, int64(id)*chunk)
		}
		return furthest
	}
	for _, offset := range []int64{9 << 20, 2 << 20, 17 << 20} {
		equal(t, "for a scattered read", read(offset, 4096), 0)
	}
	equal(t, "for one large read", read(1<<20, 3*chunk), 1<<20+3*chunk)
	equal(t, "its chunks", len(chunks.prefetched), 3)

	read(20<<20, 1)
	furthest := read(0, chunk)
	equal(t, "at first", furthest, 5*chunk)
	for i := int64(1); i < 32; i++ {
		furthest = max(furthest, read((i^1)*chunk, chunk)) // In swapped pairs.
	}
	if ahead := furthest - 32*chunk; ahead < 12<<20 || ahead > 16<<20 {
		t.Errorf("a stream is %d bytes ahead", ahead)
	}
	equal(t, "the purpose of a short stream", chunks.purpose, model.ForUse)
	for offset := int64(32 * chunk); offset < scanned; offset += chunk {
		read(offset, chunk)
	}
	equal(t, "that of a long one", chunks.purpose, model.ForScan)
	read(0, chunk)
	equal(t, "that of the next", chunks.purpose, model.ForUse)
}

func TestRotInTheJournalIsNoticed(t *testing.T) {
	r := newRig(t)
	f := r.file("f", []byte(strings.Repeat("x", 100_000)))
	run := r.freeze().Edits[0].Writes[0]
	file, err := os.OpenFile(r.journals()[0], os.O_WRONLY, 0)
	ok(t, err)
	ok(t, errOf(file.WriteAt([]byte("y"), 60_000)))
	ok(t, file.Close())
	refused(t, errOf(io.ReadAll(run.Open())), journal.ErrDamaged)
	refused(t, errOf(r.ReadAt(ctx, f, make([]byte, 2000), 58_500)), syscall.EIO)
	ok(t, errOf(r.ReadAt(ctx, f, make([]byte, 2000), 0)))
}

// BenchmarkSequential sets the journal against a plain file beside it.
func BenchmarkSequential(b *testing.B) {
	const total = 256 << 20
	for _, size := range []int{128 << 10, 1 << 20} {
		for _, side := range []string{"plain", "tree"} {
			p := make([]byte, size)
			pass := func(b *testing.B, do func(offset int64) error) {
				for at := int64(0); at < total; at += int64(size) {
					ok(b, do(at))
				}
			}
			open := func(b *testing.B) (write, read func(int64) error) {
				if side == "plain" {
					f, err := os.Create(filepath.Join(b.TempDir(), "f"))
					ok(b, err)
					b.Cleanup(func() { f.Close() })
					return func(at int64) error { return errOf(f.WriteAt(p, at)) }, func(at int64) error { return errOf(f.ReadAt(p, at)) }
				}
				r := newRig(b, func(r *rig) { r.options.Dir = b.TempDir() })
				f := r.file("f", nil)
				return func(at int64) error { return r.WriteAt(ctx, f, p, at) }, func(at int64) error { return errOf(r.ReadAt(ctx, f, p, at)) }
			}
			b.Run(fmt.Sprint("write/", size, "/", side), func(b *testing.B) {
				write, _ := open(b)
				b.SetBytes(total)
				for b.Loop() {
					pass(b, write)
				}
			})
			b.Run(fmt.Sprint("read/", size, "/", side), func(b *testing.B) {
				write, read := open(b)
				pass(b, write)
				b.SetBytes(total)
				for b.Loop() {
					pass(b, read)
				}
			})
		}
	}
}

func BenchmarkSmallWrite(b *testing.B) {
	for _, size := range []int64{10 << 20, 10 << 30} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			r := newRig(b)
			f, p := r.file("f", nil), make([]byte, 4096)
			ok(b, errOf(r.Setattr(ctx, f, model.SetAttr{Size: &size})))
			r.Layers.SetStalled(io.EOF)
			b.ReportAllocs()
			for i := 1; b.Loop(); i++ {
				ok(b, r.WriteAt(ctx, f, p, rand.Int64N(size/4096)*4096))
				if i%50_000 == 0 {
					b.StopTimer()
					ok(b, r.Punch(ctx, f, 0, size))
					r.flush()
					b.StartTimer()
				}
			}
		})
	}
}

func TestAFailureNeverPassesForARefusal(t *testing.T) {
	var chunks watchedChunks
	r := newRig(t, chunks.install)
	f := r.file("f", []byte("abc"))
	r.flush()
	chunks.before = func() error { return &os.PathError{Op: "open", Path: "pack", Err: syscall.ENOENT} }
	err := errOf(r.ReadAt(ctx, f, make([]byte, 1), 0))
	refused(t, err, syscall.EIO)
	equal(t, "it passes for ENOENT", errors.Is(err, syscall.ENOENT), false)
	equal(t, "it tells the cause", strings.Contains(err.Error(), "open pack"), true)
}

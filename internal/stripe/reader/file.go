// Package reader reads a file at any offset, and decodes around blocks that are lost or bad.
package reader

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"sync"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	unreadableAttr = "security.hdfs.unreadable.by.superuser"
	copyBuffer     = 1 << 20
)

// DefaultMemory is for a program that has no setting for memory. The collector lets a heap grow to
// twice what is in use, so more could take a reader past 256 MiB.
const DefaultMemory = 64 << 20

// Errors of a read. Both come wrapped in an *fs.PathError.
var (
	ErrLost    = errors.New("data is lost")
	ErrChanged = errors.New("the file was changed or removed while it was being read; open it again")
)

// Options tune a File. The zero value is ready.
type Options struct {
	// Verify checks healthy reads against the manifest too, where parity can be read. That
	// finds a replica whose HDFS checksums agree with its wrong bytes.
	Verify bool
	// Failures lets files share what they learn about nodes. By default each has its own.
	Failures *Failures
	// Memory lends to sequential reads, so that they fetch each block once although one is lost. The
	// default is the Surveyor's Buffers, or else DefaultMemory for this file alone.
	Memory *memory.Pool
	// Raw gives a file in an encryption zone as it is stored: ciphertext, for which no key is needed.
	Raw bool
	// Unlock gets what decrypts a file in an encryption zone. Without it or Raw, one is refused.
	Unlock func(context.Context, store.Encryption) (decrypt func(p []byte, offset int64), err error)
	// Relay is asked for what no replica gives, if the user may not read parity.
	Relay Relay
}

// A File is a file as it was when opened. Its methods are safe for concurrent use.
type File struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	survey   *survey.Surveyor
	watched  *survey.Surveyor // On the same cluster, but notes the nodes that fail.
	info     store.File
	verify   bool
	failures *Failures
	memory   *memory.Pool
	decrypt  func(p []byte, offset int64) // Nil if the stored bytes are the ones to give.
	relay    Relay

	cursorTurn wait.Slots
	cursor     cursor
	views      views
	manifests  manifests
	decoded    atomic.Pointer[decodedWindow]
	surplus    surplus

	mu    sync.Mutex
	notes Notes
	bad   map[replicaID]bool
}

// Open opens a file. The context bounds all reads of it. At most one Options may be given.
func Open(ctx context.Context, s *survey.Surveyor, path string, options ...Options) (*File, error) {
	var o Options
	if len(options) > 0 {
		o = options[0]
	}
	info, err := s.Cluster.Stat(store.Opening(ctx), path)
	if err == nil {
		err = admit(ctx, s.Cluster, info)
	}
	var decrypt func([]byte, int64)
	if err == nil {
		decrypt, err = o.decrypter(ctx, info)
	}
	if err != nil {
		return nil, &fs.PathError{Op: "open", Path: path, Err: err}
	}
	return newFile(ctx, s, info, o, decrypt), nil
}

func newFile(ctx context.Context, s *survey.Surveyor, info store.File, o Options, decrypt func([]byte, int64)) *File {
	if o.Failures == nil {
		o.Failures = new(Failures)
	}
	o.Memory = cmp.Or(o.Memory, s.Buffers, memory.NewPool(DefaultMemory))
	f := &File{
		survey: s, watched: survey.New(watcher{s.Cluster, o.Failures}, string(s.Root), s.Log),
		info: info, verify: o.Verify, failures: o.Failures, memory: o.Memory, decrypt: decrypt, relay: o.Relay,
		cursorTurn: make(wait.Slots, 1), bad: map[replicaID]bool{},
	}
	f.watched.Catalog, f.watched.Snapshots = s.Catalog, s.Snapshots // So that no file walks a snapshot again.
	f.ctx, f.cancel = context.WithCancelCause(ctx)
	f.surplus.ctx = f.ctx
	f.cursor = cursor{file: f, end: info.Length}
	f.surplus.shelf.pool = o.Memory
	f.views.turn, f.manifests.turn = make(wait.Slots, 1), make(wait.Slots, 1)
	f.views.current.Store(newView(info))
	return f
}

func (o Options) decrypter(ctx context.Context, f store.File) (func([]byte, int64), error) {
	switch {
	case f.Encryption == nil || o.Raw:
		return nil, nil
	case o.Unlock == nil:
		return nil, fmt.Errorf("it is in an encryption zone, and no key server is known: %w", errors.ErrUnsupported)
	}
	return o.Unlock(ctx, *f.Encryption)
}

// admit makes the checks that the NameNode skips when it is asked not to touch the access time.
// That call gives blocks and their tokens even to a user who may not read the file.
func admit(ctx context.Context, c store.Cluster, f store.File) error {
	switch {
	case f.Mode.IsDir():
		return errors.New("it is a directory")
	case !f.Mode.IsRegular():
		return errors.New("it is not a regular file")
	}
	forbidden, err := attr(ctx, c, f, unreadableAttr)
	if errors.Is(err, store.ErrOnlySnapshot) {
		return fs.ErrNotExist
	} else if err != nil || forbidden == nil {
		return err
	}
	// Only the superuser may ask for a trusted attribute.
	if _, err := attr(ctx, c, f, parity.MarkerAttr); errors.Is(err, fs.ErrPermission) {
		return nil
	} else if err != nil {
		return err
	}
	return fmt.Errorf("%w: the file has %s; read it as its owner", fs.ErrPermission, unreadableAttr)
}

// attr fails for a user who may not read the file, whatever the attribute.
func attr(ctx context.Context, c store.Cluster, f store.File, name string) ([]byte, error) {
	if survey.InSnapshot(f.Path) {
		return c.AttrAt(ctx, f.Path, name)
	}
	return c.Attr(ctx, f.Inode, name)
}

// Info describes the file as it was when opened.
func (f *File) Info() store.File { return f.info }

// Read implements io.Reader. It keeps its streams open from one call to the next.
func (f *File) Read(p []byte) (n int, err error) {
	if err := f.withCursor("read", func(c *cursor) { n, err = c.Read(p) }); err != nil {
		return 0, err
	}
	return n, err
}

// Expect says how many bytes Read will be asked for from here on, until the next Seek. Nothing is then
// fetched or kept for the bytes after those, and the read looks ahead from its start. It is only
// advice, and Read may go further.
func (f *File) Expect(length int64) {
	_ = f.withCursor("read", func(c *cursor) { c.expect(length) }) // The next Read tells of a closed file.
}

// ReadAt implements io.ReaderAt. Calls run side by side.
func (f *File) ReadAt(p []byte, offset int64) (n int, err error) {
	switch {
	case f.ctx.Err() != nil:
		return 0, f.fail("read", context.Cause(f.ctx))
	case offset < 0:
		return 0, f.fail("read", fmt.Errorf("%w: the offset %d is negative", fs.ErrInvalid, offset))
	}
	c := f.newCursor(offset, min(int64(len(p)), f.info.Length-offset))
	defer c.release()
	for n < len(p) && err == nil {
		var got int
		got, err = c.Read(p[n:])
		n += got
	}
	return n, err
}

// Seek implements io.Seeker.
func (f *File) Seek(offset int64, whence int) (to int64, err error) {
	if err := f.withCursor("seek", func(c *cursor) {
		base, ok := map[int]int64{io.SeekStart: 0, io.SeekCurrent: c.at, io.SeekEnd: f.info.Length}[whence]
		if !ok || offset < -base || offset > math.MaxInt64-base {
			err = f.fail("seek", fmt.Errorf("%w: offset %d, whence %d", fs.ErrInvalid, offset, whence))
			return
		}
		to = base + offset
		c.seek(to)
	}); err != nil {
		return 0, err
	}
	return to, err
}

// WriteTo implements io.WriterTo.
func (f *File) WriteTo(w io.Writer) (int64, error) {
	f.Expect(math.MaxInt64)
	buffer := make([]byte, min(max(f.info.Length, 1), copyBuffer))
	return io.CopyBuffer(struct{ io.Writer }{w}, struct{ io.Reader }{f}, buffer)
}

// Close ends the reads under way, and hangs up.
func (f *File) Close() error {
	f.cancel(fs.ErrClosed)
	f.cursorTurn <- struct{}{}
	f.cursor.release()
	f.surplus.clear()
	<-f.cursorTurn
	return nil
}

func (f *File) withCursor(op string, use func(*cursor)) error {
	f.cursorTurn <- struct{}{} // Its holder watches the context.
	defer func() { <-f.cursorTurn }()
	if f.ctx.Err() != nil {
		return f.fail(op, context.Cause(f.ctx))
	}
	use(&f.cursor)
	return nil
}

func (f *File) fail(op string, err error) error {
	return &fs.PathError{Op: op, Path: f.info.Path, Err: err}
}

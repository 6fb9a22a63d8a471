package striped

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

// filesKept bounds the open packs. Each keeps its locations and its manifest, and no connection.
const filesKept = 128

var errInterrupted = errors.New("the pack was closed during the read")

// ReadAt implements packstore.Store. A pack that is not there gives packstore.ErrLost and fs.ErrNotExist.
func (s *Store) ReadAt(ctx context.Context, p packstore.Pack, buf []byte, offset int64) error {
	if offset < 0 || int64(len(buf)) > p.Size-offset {
		return fmt.Errorf("%w: pack %v has %d bytes, and not %d from offset %d", fs.ErrInvalid, p.ID, p.Size, len(buf), offset)
	}
	for reopened := false; ; {
		if err := cmp.Or(context.Cause(ctx), context.Cause(s.ctx)); err != nil {
			return err
		}
		switch err := s.readOpen(ctx, p, buf, offset); {
		case err == nil:
			return nil
		case errors.Is(err, errInterrupted):
		case errors.Is(err, reader.ErrChanged) && !reopened: // Opening it again tells whether it is gone.
			reopened = true
		case errors.Is(err, reader.ErrLost):
			return fmt.Errorf("reading pack %v: %w: %w", p.ID, packstore.ErrLost, err)
		default:
			return fmt.Errorf("reading pack %v: %w", p.ID, err)
		}
	}
}

// readOpen can be stopped only by closing the file, which interrupts all who share it.
func (s *Store) readOpen(ctx context.Context, p packstore.Pack, buf []byte, offset int64) error {
	f := s.files.acquire(s.ctx, p.ID)
	defer s.files.release(f)
	defer context.AfterFunc(ctx, f.cancel)()
	f.opening.Do(func() { f.file, f.err = s.open(f.ctx, p) })
	err := f.err
	if err == nil {
		_, err = f.file.ReadAt(buf, offset)
	}
	if err == nil {
		return nil
	}
	s.files.forget(p.ID)
	if f.ctx.Err() != nil {
		return errInterrupted
	}
	return err
}

// open checks replicas against the manifest too. A wrong byte that passes HDFS's checksums is then decoded
// around, where the chunk's hash could only call the chunk lost.
func (s *Store) open(ctx context.Context, p packstore.Pack) (file *reader.File, _ error) {
	discard := func() {
		if file != nil {
			file.Close()
		}
	}
	err := s.vault.In(ctx, vault.Packs, func(dir string) (err error) {
		discard()
		file, err = reader.Open(ctx, s.survey, packPath(dir, p.ID), reader.Options{Verify: true, Failures: &s.failures, Unlock: s.cluster.Unlock})
		if errors.Is(err, fs.ErrNotExist) {
			return fmt.Errorf("%w: %w", packstore.ErrLost, err)
		} else if err == nil && file.Info().Length != p.Size {
			return fmt.Errorf("%w: %s has %d bytes, and should have %d", packstore.ErrLost, file.Info().Path, file.Info().Length, p.Size)
		}
		return err
	})
	if err != nil {
		discard()
		return nil, err
	}
	return file, nil
}

// An openFile is closed when it is neither kept nor being read.
type openFile struct {
	id      packstore.ID
	users   int // Being kept counts as one.
	ctx     context.Context
	cancel  context.CancelFunc
	opening sync.Once
	file    *reader.File
	err     error
}

type openFiles struct {
	mu   sync.Mutex
	kept []*openFile // The last used first.
}

func (o *openFiles) acquire(ctx context.Context, id packstore.ID) *openFile {
	o.mu.Lock()
	defer o.mu.Unlock()
	f := o.remove(id)
	if f == nil {
		f = &openFile{id: id, users: 1}
		f.ctx, f.cancel = context.WithCancel(ctx)
	}
	if len(o.kept) == filesKept {
		o.remove(o.kept[filesKept-1].id).leave()
	}
	o.kept = slices.Insert(o.kept, 0, f)
	f.users++
	return f
}

func (o *openFiles) release(f *openFile) {
	o.mu.Lock()
	defer o.mu.Unlock()
	f.leave()
}

// forget has the next read open the pack afresh.
func (o *openFiles) forget(id packstore.ID) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if f := o.remove(id); f != nil {
		f.leave()
	}
}

func (o *openFiles) remove(id packstore.ID) *openFile {
	i := slices.IndexFunc(o.kept, func(f *openFile) bool { return f.id == id })
	if i < 0 {
		return nil
	}
	f := o.kept[i]
	o.kept = slices.Delete(o.kept, i, i+1)
	return f
}

func (f *openFile) leave() {
	f.users--
	if f.users > 0 {
		return
	}
	f.cancel()
	if f.file != nil {
		f.file.Close()
	}
}

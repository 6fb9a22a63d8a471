package journal

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

const (
	suffix     = ".journal"
	tempSuffix = ".new"
)

// A Visitor gets each record in order. The rows are valid only during the call.
type Visitor func(f *File, rows []byte, data *Blob) error

// Options say what Recover may count on.
type Options struct {
	// Steady means that the machine has been up since the journal was last replayed. Then nothing
	// but its last record can be torn, and any other fault is damage.
	Steady bool
	Spare  Spare // For the reads that follow. It may be nil.
}

// A BreakError is damage that hides a change, so that those after it make no sense.
type BreakError struct {
	Layer uint64
	At    int64 // The records before it are sound.
	Cause error
}

func (e *BreakError) Error() string { return e.Cause.Error() }

// Unwrap gives ErrDamaged too.
func (e *BreakError) Unwrap() []error { return []error{ErrDamaged, e.Cause} }

// Recover replays the layers that follow flushed, and returns them synced. All but the last are
// sealed. It deletes the other layers, and what a crash tore. Damaged data is left for its readers
// to meet; but on finding a record that it cannot read, it gives a *BreakError and changes nothing.
func Recover(dir string, flushed uint64, o Options, visit Visitor) (_ []*File, err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	layers, err := list(dir)
	if err != nil {
		return nil, err
	}
	var kept []*File
	defer func() {
		if err != nil {
			for _, f := range kept {
				f.Abandon()
			}
		}
	}()
	var useless []string
	var unended uint64 // The last layer seen that has no seal.
	for _, layer := range layers {
		if layer <= flushed {
			useless = append(useless, pathOf(dir, layer))
			continue
		}
		f, h, err := open(dir, layer, os.O_RDWR)
		if errors.Is(err, ErrDamaged) {
			return nil, &BreakError{layer, Start, err}
		} else if err != nil {
			return nil, err
		}
		next := flushed + 1 + uint64(len(kept))
		// A power cut may keep the start of a layer, and lose the end of the one before.
		stranded := unended != 0 && unended == layer-1
		unended = layer
		if f.synced == headerSize && (f.Size() == 0 || stranded && !o.Steady) {
			useless = append(useless, f.path)
			f.Abandon()
			continue
		}
		kept = append(kept, f)
		switch {
		case stranded:
			return nil, &BreakError{layer, Start, fmt.Errorf("%s: %w: the layer before it has no end", f.path, ErrDamaged)}
		case layer != next:
			return nil, &BreakError{layer, Start, fmt.Errorf("%s: %w: it holds layer %d, but the volume's next is %d", f.path, ErrDamaged, layer, next)}
		}
		if h.unsure && layer != layers[len(layers)-1] {
			h.sealed = cmp.Or(h.sealed, f.end.Load())
		}
		if err := f.replay(h.sealed, o.Steady || h.synced == 0, visit); err != nil {
			return nil, err
		}
		if f.Sealed() {
			unended = 0
		}
	}
	for _, path := range useless {
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	if err := errors.Join(syncDir(dir), syncDir(filepath.Dir(filepath.Clean(dir)))); err != nil {
		return nil, err
	}
	for _, f := range kept {
		if err := f.trimToReplayed(); err != nil {
			return nil, err
		}
		f.spare = o.Spare
	}
	return kept, nil
}

// Pending tells whether any journal in dir has more than a header.
func Pending(dir string) (bool, error) {
	layers, err := list(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	for _, layer := range layers {
		f, _, err := open(dir, layer, os.O_RDONLY)
		if err != nil {
			return false, err
		}
		f.Abandon()
		if f.Size() > 0 || f.synced > headerSize {
			return true, nil
		}
	}
	return false, err
}

func list(dir string) ([]uint64, error) {
	entries, err := os.ReadDir(dir)
	var layers []uint64
	for _, e := range entries {
		layer, err := strconv.ParseUint(strings.TrimSuffix(e.Name(), suffix), 16, 64)
		if err == nil && e.Name() == filepath.Base(pathOf(dir, layer)) {
			layers = append(layers, layer)
		}
	}
	return layers, err
}

// open takes the file's length for its end, until replay knows better.
func open(dir string, layer uint64, mode int) (_ *File, h header, err error) {
	f := &File{Layer: layer, path: pathOf(dir, layer)}
	f.file, err = os.OpenFile(f.path, mode, 0)
	if err != nil {
		return nil, h, err
	}
	h, err = f.load()
	if err != nil {
		f.Abandon()
		return nil, h, err
	}
	return f, h, nil
}

func (f *File) load() (header, error) {
	length, err := f.file.Seek(0, io.SeekEnd)
	if err != nil {
		return header{}, err
	}
	f.end.Store(length)
	h, err := f.readHeader()
	f.synced = max(h.synced, headerSize)
	return h, err
}

func (f *File) readHeader() (header, error) {
	p := make([]byte, headerSize)
	if err := f.readAt(p, 0); err != nil {
		return header{}, err
	}
	h, err := parseHeader(p, f.Layer)
	if err != nil {
		return h, fmt.Errorf("%s: %w", f.path, err)
	}
	return h, nil
}

// replay takes a fault past the synced length for a crash's doing, unless steady rules that out.
func (f *File) replay(sealedEnd int64, steady bool, visit Visitor) error {
	r, at := reader{File: f}, int64(headerSize)
	for at < max(f.end.Load(), f.synced) {
		written := steady || at < f.synced
		rows, data, err := r.record(at, written)
		if err == nil {
			err = data.Scrub(0, data.Size())
		}
		if n, lost := data.Stretch(0, data.Size()); err == nil && !written && (lost || n < data.Size()) {
			break
		}
		if errors.Is(err, ErrDamaged) && at >= f.synced && (!steady || r.next(at) == f.end.Load()) {
			break
		}
		if errors.Is(err, ErrDamaged) {
			return &BreakError{f.Layer, at, err}
		} else if err != nil {
			return err
		}
		if err := visit(f, rows, data); err != nil {
			return &BreakError{f.Layer, at, fmt.Errorf("%w: %w", f.damaged(at), err)}
		}
		at += Cost(len(rows), int(data.Size()))
	}
	f.end.Store(at)
	f.sealed.Store(at == sealedEnd)
	return nil
}

// trimToReplayed makes the disk hold just what was replayed, under a sound header. That has
// this version, since an older release may have begun the file and must refuse what is added to it.
func (f *File) trimToReplayed() error {
	h := header{synced: f.synced}
	if f.Sealed() {
		h.sealed = f.end.Load()
	}
	if _, err := f.file.WriteAt(h.encode(f.Layer), 0); err != nil {
		return err
	}
	if err := f.file.Truncate(f.end.Load()); err != nil {
		return err
	}
	f.bad.Range(func(at, _ any) bool { // New records will lie where the torn ones did.
		if at.(int64) >= f.end.Load() {
			f.bad.Delete(at)
		}
		return true
	})
	f.synced = 0
	return f.Sync()
}

func (f *File) damaged(at int64) error {
	return fmt.Errorf("%s: %w at byte %d", f.path, ErrDamaged, at)
}

// readAt calls a bad sector damage. It does the same for io.EOF, which a caller could take for the
// proper end of the data.
func (f *File) readAt(p []byte, at int64) error {
	_, err := f.file.ReadAt(p, at)
	if errors.Is(err, syscall.EIO) {
		if err := f.probeDisk(); err != nil {
			return err
		}
		_, err = f.file.ReadAt(p, at)
	}
	if errors.Is(err, io.EOF) || errors.Is(err, syscall.EIO) {
		return f.damaged(at)
	}
	return err
}

// probeDisk tells a bad sector from a disk that is away, whose bytes may come back and so must not
// be given up. It writes what is there already.
func (f *File) probeDisk() error {
	_, err := f.file.WriteAt([]byte(magic), 0)
	if errors.Is(err, syscall.EBADF) { // It is only being read, so nothing is given up.
		return nil
	}
	if err == nil {
		err = syncData(f.file)
	}
	if err != nil {
		return f.fail(err)
	}
	return nil
}

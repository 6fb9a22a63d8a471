package journal

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

const (
	suffix     = ".journal"
	tempSuffix = ".new"
)

// A Visitor gets each record in order. The rows are valid only during the call.
type Visitor func(f *File, rows []byte, data *Blob) error

// Recover replays the layers that follow flushed, and returns them synced. All but the last are
// sealed. It deletes the other layers, and what a crash tore; but if it finds damage, it changes
// nothing.
func Recover(dir string, flushed uint64, visit Visitor) (_ []*File, err error) {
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
		f, sealedEnd, err := open(dir, layer)
		if err != nil {
			return nil, err
		}
		next := flushed + 1 + uint64(len(kept))
		// A power cut may keep the start of a layer, and lose the end of the one before.
		stranded := unended != 0 && unended == layer-1
		unended = layer
		if f.synced == headerSize && (f.Size() == 0 || stranded) {
			useless = append(useless, f.path)
			f.Abandon()
			continue
		}
		kept = append(kept, f)
		switch {
		case stranded:
			return nil, fmt.Errorf("%s: %w: the layer before it has no end; %s", f.path, ErrDamaged, advice)
		case layer != next:
			return nil, fmt.Errorf("%s: %w: it holds layer %d, but the volume's next is %d; %s", f.path, ErrDamaged, layer, next, advice)
		}
		if err := f.replay(sealedEnd, visit); err != nil {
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
		f, _, err := open(dir, layer)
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
func open(dir string, layer uint64) (_ *File, sealedEnd int64, err error) {
	f := &File{Layer: layer, path: pathOf(dir, layer)}
	f.file, err = os.OpenFile(f.path, os.O_RDWR, 0)
	if err != nil {
		return nil, 0, err
	}
	header, err := io.ReadAll(io.LimitReader(f.file, headerSize))
	if err == nil {
		f.synced, sealedEnd, err = parseHeader(header, layer)
	}
	var length int64
	if err == nil {
		length, err = f.file.Seek(0, io.SeekEnd)
	}
	if errors.Is(err, ErrDamaged) {
		err = fmt.Errorf("%w; %s", err, advice)
	}
	if err != nil {
		f.Abandon()
		return nil, 0, fmt.Errorf("%s: %w", f.path, err)
	}
	f.end.Store(length)
	return f, sealedEnd, nil
}

func (f *File) replay(sealedEnd int64, visit Visitor) error {
	at := int64(headerSize)
	buffer := make([]byte, min(64*blockSize, f.Size()))
	for {
		rows, data, err := f.readRecord(at, buffer)
		if errors.Is(err, ErrDamaged) && at >= f.synced {
			break
		}
		if err != nil {
			return fmt.Errorf("%w; %s", err, advice)
		}
		if err := visit(f, rows, data); err != nil {
			return fmt.Errorf("%w: %w; %s", f.damaged(at), err, advice)
		}
		at += Cost(len(rows), int(data.Size()))
	}
	f.end.Store(at)
	f.sealed.Store(at == sealedEnd)
	return nil
}

// readRecord checks the data too, by way of the buffer.
func (f *File) readRecord(at int64, buffer []byte) (rows []byte, data *Blob, _ error) {
	frame := slices.Grow(f.frame[:0], frameSize)[:frameSize]
	if _, err := f.file.ReadAt(frame, at); err != nil {
		return nil, nil, f.readError(at, err)
	}
	rowsSize, size := int64(order.Uint32(frame[4:])), int64(order.Uint32(frame[8:]))
	if rowsSize == 0 || rowsSize > maxRows || size > MaxData || at+Cost(int(rowsSize), int(size)) > f.end.Load() {
		return nil, nil, f.damaged(at)
	}
	rest := int(rowsSize + 4*blocks(size))
	frame = slices.Grow(frame, rest)[:frameSize+rest]
	f.frame = frame
	if _, err := f.file.ReadAt(frame[frameSize:], at+frameSize); err != nil {
		return nil, nil, f.readError(at, err)
	}
	if order.Uint32(frame) != frameSum(f.Layer, at, frame) {
		return nil, nil, f.damaged(at)
	}
	data = f.blob(at+int64(len(frame)), size, slices.Clone(frame[frameSize+rowsSize:]))
	for skip := int64(0); skip < size; skip += int64(len(buffer)) {
		if err := data.Read(buffer[:min(int64(len(buffer)), size-skip)], skip); err != nil {
			return nil, nil, err
		}
	}
	return frame[frameSize:][:rowsSize], data, nil
}

// trimToReplayed makes the disk hold just what was replayed.
func (f *File) trimToReplayed() error {
	if !f.Sealed() {
		// An older release may have begun the file, and must refuse what this one adds to it.
		if _, err := f.file.WriteAt(order.AppendUint32(nil, version), int64(len(magic))); err != nil {
			return err
		}
		if err := f.setMark(sealedAt, 0); err != nil {
			return err
		}
	}
	if err := f.file.Truncate(f.end.Load()); err != nil {
		return err
	}
	f.synced = 0
	return f.Sync()
}

const advice = "nothing was deleted, so it can be restored from a backup"

func (f *File) damaged(at int64) error {
	return fmt.Errorf("%s: %w at byte %d", f.path, ErrDamaged, at)
}

// readError hides io.EOF, which a caller could take for the proper end of the data.
func (f *File) readError(at int64, err error) error {
	if errors.Is(err, io.EOF) {
		return f.damaged(at)
	}
	return err
}

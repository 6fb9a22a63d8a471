package journal

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// A Spare gives, from another copy of a layer, the whole records that start at from and include
// the byte at. They are nil if there is no such copy.
type Spare func(layer uint64, at int64) (from int64, records []byte, _ error)

// Synced is the length that is known to be durable.
func (f *File) Synced() int64 {
	f.syncing.Lock()
	defer f.syncing.Unlock()
	return f.synced
}

// Excerpt gives some whole records, checked, under a header whose synced length is their end.
func (f *File) Excerpt(from, to int64) ([]byte, error) {
	excerpt := append(header{synced: to}.encode(f.Layer), make([]byte, to-from)...)
	if err := f.readAt(excerpt[headerSize:], from); err != nil {
		return nil, err
	}
	if !sound(f.Layer, from, excerpt[headerSize:]) {
		return nil, fmt.Errorf("%s: %w between bytes %d and %d", f.path, ErrDamaged, from, to)
	}
	return excerpt, nil
}

// Records checks that an excerpt is the one wanted, and whole, and takes off its header.
func Records(excerpt []byte, layer uint64, from, to int64) ([]byte, error) {
	h, err := parseHeader(excerpt, layer)
	if err != nil {
		return nil, err
	}
	records := excerpt[headerSize:]
	if h.synced != to || int64(len(records)) != to-from || !sound(layer, from, records) {
		return nil, ErrDamaged
	}
	return records, nil
}

// sound checks whole records, and their data.
func sound(layer uint64, at int64, p []byte) bool {
	for len(p) >= frameSize {
		rows, size, ok := lengths(p, int64(len(p)))
		if !ok {
			return false
		}
		end := Cost(int(rows), int(size))
		frame, data := p[:end-size], p[end-size:end]
		if order.Uint32(frame) != frameSum(layer, at, frame) || string(Sum(data).sums) != string(frame[frameSize+rows:]) {
			return false
		}
		p, at = p[end:], at+end
	}
	return len(p) == 0
}

// A Range is some whole records of a layer.
type Range struct{ From, To int64 }

// Restore makes a layer's file, which may be damaged or missing, hold the ranges. It fetches only
// those that the file lacks. One for which fetch gives nil is left as it is, for Recover to meet.
// With ended, the layer has no more than the ranges.
func Restore(dir string, layer uint64, ranges []Range, ended bool, fetch func(Range) ([]byte, error)) (err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	f := &File{Layer: layer, path: pathOf(dir, layer)}
	f.file, err = os.OpenFile(f.path, os.O_RDWR, 0)
	if errors.Is(err, fs.ErrNotExist) {
		f, err = Create(dir, layer, nil)
	}
	if err != nil {
		return err
	}
	defer f.Abandon()
	h, err := f.load()
	if err != nil && !errors.Is(err, ErrDamaged) {
		return err
	}
	if err != nil || h.synced == 0 { // What follows the ranges must not be cut off as a torn tail.
		h.synced = f.end.Load()
	}
	if _, noNext := os.Stat(pathOf(dir, layer+1)); noNext == nil && (err != nil || h.unsure) {
		h.sealed = cmp.Or(h.sealed, f.end.Load())
	}
	for _, r := range ranges {
		h.synced = max(h.synced, r.To)
		if ended {
			h.sealed = max(h.sealed, r.To)
		}
		if _, err := f.Excerpt(r.From, r.To); err == nil {
			continue
		}
		records, err := fetch(r)
		if err == nil {
			_, err = f.file.WriteAt(records, r.From)
		}
		if err != nil {
			return err
		}
	}
	if err := syncData(f.file); err != nil {
		return err
	}
	if _, err := f.file.WriteAt(h.encode(layer), 0); err != nil {
		return err
	}
	return syncData(f.file)
}

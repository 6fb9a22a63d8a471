package journal

import (
	"errors"
	"io"
	"os"
)

// Salvage visits every record that can be read, whatever lies between them, and changes nothing.
// It counts the gaps, in each of which some records are lost. The caller abandons the files.
func Salvage(dir string, visit Visitor) (files []*File, gaps int, _ error) {
	layers, err := list(dir)
	if err != nil {
		return nil, 0, err
	}
	for i, layer := range layers {
		if i > 0 && layer != layers[i-1]+1 {
			gaps++
		}
		f := &File{Layer: layer, path: pathOf(dir, layer)}
		f.file, err = os.Open(f.path)
		if err != nil {
			return files, gaps, err
		}
		files = append(files, f)
		if _, err := f.load(); err != nil && !errors.Is(err, ErrDamaged) {
			return files, gaps, err
		}
		n, err := f.salvage(visit)
		gaps += n
		if err != nil {
			return files, gaps, err
		}
	}
	return files, gaps, nil
}

func (f *File) salvage(visit Visitor) (gaps int, _ error) {
	r, end := reader{File: f}, f.end.Load()
	at := int64(headerSize)
	for at < end {
		rows, data, err := r.record(at, true)
		if errors.Is(err, ErrDamaged) {
			next := r.next(at)
			if next == end && at >= f.synced {
				return gaps, nil // It is a write that never returned.
			}
			gaps++
			if next == end {
				return gaps, nil
			}
			at = next
			continue
		} else if err != nil {
			return gaps, err
		}
		if visit(f, rows, data) != nil {
			gaps++
		}
		at += Cost(len(rows), int(data.Size()))
	}
	if at < f.synced {
		gaps++
	}
	return gaps, nil
}

// CopyBefore makes a new directory with the part of a journal that precedes a break.
func CopyBefore(b *BreakError, from, to string) error {
	layers, err := list(from)
	if err != nil {
		return err
	}
	if err := os.Mkdir(to, 0o700); err != nil {
		return err
	}
	for _, layer := range layers {
		switch {
		case layer < b.Layer:
			err = copyLayer(from, to, layer, 0)
		case layer == b.Layer && b.At > Start:
			err = copyLayer(from, to, layer, b.At)
		}
		if err != nil {
			return err
		}
	}
	return syncDir(to)
}

// copyLayer copies all of it if length is zero. Otherwise the copy ends there, and is not sealed.
func copyLayer(from, to string, layer uint64, length int64) error {
	old, err := os.Open(pathOf(from, layer))
	if err != nil {
		return err
	}
	defer old.Close()
	f, err := os.OpenFile(pathOf(to, layer), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if length == 0 {
		_, err = io.Copy(f, old)
	} else {
		_, err = f.Write(header{synced: length}.encode(layer))
		if err == nil {
			_, err = io.Copy(f, io.NewSectionReader(old, Start, length-Start))
		}
	}
	return errors.Join(err, f.Sync(), f.Close())
}

// Package journal keeps a volume's unflushed changes on the local disk, in one append-only file
// for each layer. A record has rows, which mean nothing to this package, and may have data.
package journal

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// A File is one layer's journal. Append and Seal need one caller at a time; all else may overlap.
type File struct {
	Layer uint64

	path   string
	file   *os.File
	end    atomic.Int64
	sealed atomic.Bool
	broken atomic.Pointer[error]
	frame  []byte

	spare Spare    // May be nil.
	bad   sync.Map // The offsets of the blocks of data that failed their last read.
	hurt  atomic.Bool

	syncing    sync.Mutex
	synced     int64
	sealSynced bool
}

func pathOf(dir string, layer uint64) string {
	return filepath.Join(dir, fmt.Sprintf("%016x%s", layer, suffix))
}

// Create makes an empty journal. It gets its name last, so a bad header is never a crash's doing.
func Create(dir string, layer uint64, spare Spare) (*File, error) {
	path := pathOf(dir, layer)
	file, err := os.OpenFile(path+tempSuffix, os.O_RDWR|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return nil, err
	}
	_, err = file.Write(header{synced: headerSize}.encode(layer))
	if err == nil {
		err = file.Sync()
	}
	if err == nil {
		err = os.Rename(file.Name(), path)
	}
	if err == nil {
		err = syncDir(dir)
	}
	if err != nil {
		_ = os.Remove(file.Name())
		return nil, errors.Join(err, file.Close())
	}
	f := &File{Layer: layer, path: path, file: file, spare: spare, synced: headerSize}
	f.end.Store(headerSize)
	return f, nil
}

// Size is the sum of the records' costs.
func (f *File) Size() int64 { return f.end.Load() - headerSize }

// Sealed tells whether the layer has ended.
func (f *File) Sealed() bool { return f.sealed.Load() }

// Append writes a record, and gives its data's place if it has any. After a failure the journal
// is as it was.
func (f *File) Append(rows []byte, data Summed) (*Blob, error) {
	if err := f.broken.Load(); err != nil {
		return nil, *err
	}
	if f.Sealed() || len(rows) == 0 || len(rows) > maxRows || len(data.bytes) > MaxData {
		return nil, fmt.Errorf("%s cannot take a record of %d and %d bytes", f.path, len(rows), len(data.bytes))
	}
	at := f.end.Load()
	frame := order.AppendUint32(f.frame[:0], 0)
	frame = order.AppendUint32(frame, uint32(len(rows)))
	frame = order.AppendUint32(frame, uint32(len(data.bytes)))
	frame = append(append(frame, rows...), data.sums...)
	order.PutUint32(frame, frameSum(f.Layer, at, frame))
	f.frame = frame
	if err := f.write(frame, data.bytes, at); err != nil {
		// What is left of a user's data must not lie where the next record but one would be sought.
		if err := f.file.Truncate(at); err != nil {
			return nil, f.fail(err)
		}
		return nil, fmt.Errorf("write %s: %w", f.path, err)
	}
	at += int64(len(frame))
	f.end.Store(at + int64(len(data.bytes)))
	return f.blob(at, int64(len(data.bytes)), data.sums), nil
}

func (f *File) write(frame, data []byte, at int64) error {
	return control(f.file, func(fd int) error {
		for len(frame)+len(data) > 0 {
			n, err := unix.Pwritev(fd, [][]byte{frame, data}, at)
			if err != nil {
				return err
			}
			at += int64(n)
			ofFrame := min(n, len(frame))
			frame, data = frame[ofFrame:], data[n-ofFrame:]
		}
		return nil
	})
}

// Seal ends the layer. It needs no room on the disk. The next layer may be written at once, but
// not synced before this one.
func (f *File) Seal() error {
	if err := f.setMark(sealedAt, f.end.Load()); err != nil {
		return f.fail(err)
	}
	f.sealed.Store(true)
	return nil
}

func (f *File) setMark(at, value int64) error {
	_, err := f.file.WriteAt(appendMark(nil, uint64(value)), at)
	return err
}

// Sync makes all so far durable. Callers that overlap share one trip to the disk.
func (f *File) Sync() error {
	end, sealed := f.end.Load(), f.Sealed()
	f.syncing.Lock()
	defer f.syncing.Unlock()
	if err := f.broken.Load(); err != nil {
		return *err
	}
	if f.synced >= end && (f.sealSynced || !sealed) {
		return nil
	}
	end, sealed = f.end.Load(), f.Sealed()
	if err := syncData(f.file); err != nil {
		return f.fail(err)
	}
	f.synced, f.sealSynced = end, sealed
	// The mark reaches the disk later, so it may understate what is synced, but never overstates.
	// That is also why failing to write it is harmless.
	_ = f.setMark(syncedAt, end)
	return nil
}

// fail is for good: after a failed fsync, the kernel may drop the pages and report the next as fine.
func (f *File) fail(cause error) error {
	err := fmt.Errorf("the disk under %s has failed: %v; check it, then start the volume again", f.path, cause) //nolint:errorlint // Its errno would pass for a refusal.
	f.broken.CompareAndSwap(nil, &err)
	return *f.broken.Load()
}

// Close syncs the file, and then the mark that says so.
func (f *File) Close() error {
	err := f.Sync()
	if err == nil {
		err = syncData(f.file)
	}
	return errors.Join(err, f.file.Close())
}

// Abandon closes the file, and syncs nothing.
func (f *File) Abandon() { _ = f.file.Close() }

// Remove deletes the journal. Reads under way finish, and later ones give os.ErrClosed.
func (f *File) Remove() error {
	return errors.Join(os.Remove(f.path), f.file.Close())
}

// control keeps the descriptor from being closed and reused during a call.
func control(f *os.File, call func(fd int) error) error {
	raw, err := f.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		for err = unix.EINTR; errors.Is(err, unix.EINTR); {
			err = call(int(fd))
		}
	})
	return errors.Join(closed, err)
}

func syncDir(dir string) error {
	d, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(d.Sync(), d.Close())
}

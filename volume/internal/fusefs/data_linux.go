package fusefs

import (
	"context"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// openFlags ask for no word of close, which has nothing to report: each write reaches the file
// system before it returns.
const openFlags = fuse.FOPEN_KEEP_CACHE | fuse.FOPEN_NOFLUSH

// Open keeps nothing, since the kernel does not forget a file that is open.
func (f *front) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	out.OpenFlags = openFlags
	return f.call("open", &in.InHeader, func(ino model.Ino) error {
		// Refusing only the writes would let an mmap change the pages that other readers see.
		if ino.Frozen() && in.Flags&unix.O_ACCMODE != unix.O_RDONLY {
			return syscall.EROFS
		}
		return nil
	})
}

func (f *front) Read(interrupt <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	var n int
	status := f.slowCall("read", interrupt, &in.InHeader, func(ctx context.Context, ino model.Ino) (err error) {
		n, err = f.files.ReadAt(ctx, ino, buf, int64(in.Offset))
		return err
	})
	if !status.Ok() {
		return nil, status // The kernel would take a short read for the end of the file.
	}
	return fuse.ReadResultData(buf[:n]), fuse.OK
}

func (f *front) Write(interrupt <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	return uint32(len(data)), f.slowCall("write", interrupt, &in.InHeader, func(ctx context.Context, ino model.Ino) error {
		if in.WriteFlags&fuse.WRITE_KILL_SUIDGID != 0 {
			if err := f.dropSetuid(ctx, ino); err != nil {
				return err
			}
		}
		return f.files.WriteAt(ctx, ino, data, int64(in.Offset))
	})
}

// Fsync may wait for the cluster. If its caller is killed or the mount ends, the sync goes on
// without it, since others may be sharing it.
func (f *front) Fsync(interrupt <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return f.slowCall("fsync", interrupt, &in.InHeader, func(ctx context.Context, ino model.Ino) error {
		synced := make(chan error, 1)
		go func() { synced <- f.files.Sync() }()
		select {
		case err := <-synced:
			if err != nil {
				return err
			}
		case <-ctx.Done():
			return ctx.Err()
		}
		return f.files.Intact(ino)
	})
}

// Fallocate reserves nothing, since every write takes new space. It makes holes and sets the size,
// which spares the C library from writing to each block instead.
func (f *front) Fallocate(interrupt <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	const zeroing = unix.FALLOC_FL_PUNCH_HOLE | unix.FALLOC_FL_ZERO_RANGE
	offset, length := int64(in.Offset), int64(in.Length)
	return f.slowCall("fallocate", interrupt, &in.InHeader, func(ctx context.Context, ino model.Ino) error {
		if in.Mode&^(zeroing|unix.FALLOC_FL_KEEP_SIZE) != 0 {
			return syscall.EOPNOTSUPP
		}
		if in.Uid != 0 { // This request has no flag to say so.
			if err := f.dropSetuid(ctx, ino); err != nil {
				return err
			}
		}
		if in.Mode&unix.FALLOC_FL_KEEP_SIZE == 0 {
			if err := f.grow(ctx, ino, offset+length); err != nil {
				return err
			}
		}
		if in.Mode&zeroing == 0 {
			return nil
		}
		return f.files.Punch(ctx, ino, offset, length)
	})
}

// grow races with no write, because the kernel has locked the file.
func (f *front) grow(ctx context.Context, ino model.Ino, size int64) error {
	a, err := f.files.Getattr(ino)
	if err == nil && a.Size < size {
		_, err = f.files.Setattr(ctx, ino, model.SetAttr{Size: &size})
	}
	return err
}

// Lseek is asked only for SEEK_DATA and SEEK_HOLE.
func (f *front) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	return f.call("lseek", &in.InHeader, func(ino model.Ino) error {
		offset, err := f.files.Seek(ino, int64(in.Offset), in.Whence == unix.SEEK_DATA)
		out.Offset = uint64(offset)
		return err
	})
}

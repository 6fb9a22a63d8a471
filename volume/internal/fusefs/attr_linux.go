package fusefs

import (
	"context"
	"math"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	// cacheFor can be long, because every change passes through the kernel that caches.
	cacheFor = time.Hour
	// ioSize is the buffer that programs are advised to use.
	ioSize    = 128 << 10
	blockSize = 4096
)

func toAttr(a model.Attr) fuse.Attr {
	out := fuse.Attr{
		Ino: uint64(a.Ino), Mode: a.Mode, Nlink: a.Links, Rdev: a.Rdev, Owner: fuse.Owner{Uid: a.UID, Gid: a.GID},
		Size: uint64(a.Size), Blocks: uint64(a.Used+511) / 512, Blksize: ioSize,
	}
	out.Atime, out.Atimensec = splitTime(a.Atime)
	out.Mtime, out.Mtimensec = splitTime(a.Mtime)
	out.Ctime, out.Ctimensec = splitTime(a.Ctime)
	return out
}

// splitTime gives seconds that the kernel reads as signed.
func splitTime(nanos int64) (uint64, uint32) {
	t := time.Unix(0, nanos)
	return uint64(t.Unix()), uint32(t.Nanosecond())
}

// toNanos clamps a time to the years 1677 to 2262, as other file systems do to their ranges.
func toNanos(t time.Time) int64 {
	const limit = math.MaxInt64 / int64(time.Second)
	switch seconds := t.Unix(); {
	case seconds >= limit:
		return limit * int64(time.Second)
	case seconds < -limit:
		return -limit * int64(time.Second)
	}
	return t.UnixNano()
}

func setAttr(out *fuse.AttrOut, a model.Attr) {
	out.Attr = toAttr(a)
	out.SetTimeout(cacheTime(a.Ino))
}

// cacheTime is how long the kernel may keep a file's attributes, and the names in a directory.
// Snapshots come and go without its knowledge.
func cacheTime(ino model.Ino) time.Duration {
	if ino == model.SnapshotsDir {
		return 0
	}
	return cacheFor
}

func (f *front) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	return f.call("getattr", &in.InHeader, func(ino model.Ino) error {
		a, err := f.files.Getattr(ino)
		setAttr(out, a)
		return err
	})
}

// SetAttr is also how O_TRUNC arrives, and the clearing of setuid bits.
func (f *front) SetAttr(interrupt <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	var set model.SetAttr
	if perm, ok := in.GetMode(); ok {
		set.Perm = &perm
	}
	if uid, ok := in.GetUID(); ok {
		set.UID = &uid
	}
	if gid, ok := in.GetGID(); ok {
		set.GID = &gid
	}
	if size, ok := in.GetSize(); ok {
		set.Size = new(int64(size))
		set.Mtime = new(model.Now) // The kernel leaves this to us, even for the same size.
	}
	if t, ok := in.GetATime(); in.Valid&fuse.FATTR_ATIME_NOW != 0 {
		set.Atime = new(model.Now)
	} else if ok {
		set.Atime = new(toNanos(t))
	}
	if t, ok := in.GetMTime(); in.Valid&fuse.FATTR_MTIME_NOW != 0 {
		set.Mtime = new(model.Now)
	} else if ok {
		set.Mtime = new(toNanos(t))
	}
	return f.slowCall("setattr", interrupt, &in.InHeader, func(ctx context.Context, ino model.Ino) (err error) {
		set.Perm, err = f.permAfter(in, set)
		if err != nil {
			return err
		}
		a, err := f.files.Setattr(ctx, ino, set)
		setAttr(out, a)
		if a.Unprivileged() != nil {
			out.SetTimeout(0) // A write may follow and change the mode, which its reply cannot say.
		}
		return err
	})
}

func (f *front) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return f.call("statfs", in, func(model.Ino) error {
		s := f.files.Statfs()
		*out = fuse.StatfsOut{
			Blocks: s.Bytes / blockSize, Bfree: s.FreeBytes / blockSize, Bavail: s.FreeBytes / blockSize,
			Files: s.Files, Ffree: s.FreeFiles, Bsize: blockSize, Frsize: blockSize, NameLen: model.MaxName,
		}
		return nil
	})
}

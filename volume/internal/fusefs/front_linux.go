package fusefs

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A front turns the kernel's requests into calls. What it leaves out gets ENOSYS, after which the
// kernel stops asking and does without.
type front struct {
	fuse.RawFileSystem
	files model.FS
	log   *slog.Logger

	aclFlags bool // The kernel sends them. Before Linux 5.13, the attribute's name lies in their place.

	serving context.Context
	stop    context.CancelFunc
	calls   sync.RWMutex // Each call holds it for reading.

	forgotten forgotten
}

func newFront(files model.FS, log *slog.Logger) *front {
	f := &front{RawFileSystem: fuse.NewDefaultRawFileSystem(), files: files, log: log}
	f.serving, f.stop = context.WithCancel(context.Background())
	return f
}

// shut ends the calls under way and refuses later ones. It lets go of the files that the kernel
// still knows, since an unmount does not forget them one by one.
func (f *front) shut() {
	f.stop()
	f.calls.Lock()
	defer f.calls.Unlock()
	f.files.DropAll()
}

// refusals are the errors that tell a program about its request. Others, such as a refused
// connection, are about the volume's insides, and some would make the kernel stop asking.
var refusals = []syscall.Errno{
	syscall.EACCES, syscall.EBUSY, syscall.EDQUOT, syscall.EEXIST, syscall.EFBIG, syscall.EINVAL,
	syscall.EISDIR, syscall.ELOOP, syscall.EMLINK, syscall.ENAMETOOLONG, syscall.ENOENT, syscall.ENOSPC,
	syscall.ENOTDIR, syscall.ENOTEMPTY, syscall.ENXIO, syscall.EOPNOTSUPP, syscall.EPERM, syscall.EROFS,
	syscall.ESTALE, syscall.E2BIG, syscall.ENODATA, syscall.ERANGE,
}

// call is the only way to the file system.
func (f *front) call(op string, in *fuse.InHeader, do func(ino model.Ino) error) fuse.Status {
	f.calls.RLock()
	defer f.calls.RUnlock()
	if f.serving.Err() != nil {
		return fuse.Status(syscall.ENOTCONN)
	}
	err := do(model.Ino(in.NodeId))
	if err == nil {
		return fuse.OK
	}
	errno, _ := errors.AsType[syscall.Errno](err)
	switch {
	case slices.Contains(refusals, errno):
		return fuse.Status(errno)
	case f.serving.Err() != nil:
		return fuse.Status(syscall.ENOTCONN)
	case errors.Is(err, errCallerDying):
		return fuse.EINTR
	}
	f.log.Error("a file operation failed", "op", op, "inode", in.NodeId, "error", err)
	return fuse.EIO
}

// enter tells the kernel of a file, which must then last until the kernel forgets it. Each reply
// counts, for the kernel and for the file system alike.
func (f *front) enter(out *fuse.EntryOut, dir model.Ino, a model.Attr) error {
	if err := f.files.Hold(a.Ino); err != nil {
		return err
	}
	out.NodeId, out.Attr = uint64(a.Ino), toAttr(a)
	out.SetEntryTimeout(cacheTime(dir))
	out.SetAttrTimeout(cacheTime(a.Ino))
	return nil
}

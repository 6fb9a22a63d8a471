package fusefs

import (
	"context"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// xattrCapabilities leave three jobs to us. DONT_MASK is the umask, which a default ACL overrides.
// SETXATTR_EXT is the setgid bit when an ACL is set. HANDLE_KILLPRIV_V2 is the setuid and setgid
// bits when a file changes; without it, the kernel asks for security.capability before each write.
const xattrCapabilities = fuse.CAP_DONT_MASK | fuse.CAP_SETXATTR_EXT | fuse.CAP_HANDLE_KILLPRIV_V2

// Init comes before any other request.
func (f *front) Init(server *fuse.Server) {
	f.aclFlags = server.KernelSettings().Flags64()&fuse.CAP_SETXATTR_EXT != 0
}

// readXattrs answers with the part of a file's attributes that pick gives. A buffer that is too
// small gets only the size.
func (f *front) readXattrs(op string, in *fuse.InHeader, buf []byte, pick func(model.Xattrs) (string, error)) (uint32, fuse.Status) {
	var answer string
	status := f.call(op, in, func(ino model.Ino) error {
		all, err := f.files.Xattrs(ino)
		if err != nil {
			return err
		}
		answer, err = pick(all)
		if copy(buf, answer) < len(answer) {
			return syscall.ERANGE
		}
		return err
	})
	return uint32(len(answer)), status
}

func (f *front) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, buf []byte) (uint32, fuse.Status) {
	return f.readXattrs("getxattr", in, buf, func(all model.Xattrs) (string, error) {
		value, found := all.Get(name)
		if !found {
			return "", syscall.ENODATA
		}
		return value, nil
	})
}

// ListXAttr hides the trusted names from all but root. The kernel guards only their values.
func (f *front) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, buf []byte) (uint32, fuse.Status) {
	return f.readXattrs("listxattr", in, buf, func(all model.Xattrs) (string, error) {
		var names strings.Builder
		for name := range all.All() {
			if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
				names.WriteString(name + "\x00")
			}
		}
		return names.String(), nil
	})
}

func (f *front) SetXAttr(interrupt <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	set := model.SetXattr{
		Name: name, Value: string(value),
		MustBeNew: in.Flags&unix.XATTR_CREATE != 0, MustExist: in.Flags&unix.XATTR_REPLACE != 0,
		DropSetgid: f.aclFlags && in.SetXAttrFlags&fuse.SETXATTR_ACL_KILL_SGID != 0,
	}
	return f.slowCall("setxattr", interrupt, &in.InHeader, func(ctx context.Context, ino model.Ino) error {
		return f.files.SetXattr(ctx, ino, set)
	})
}

func (f *front) RemoveXAttr(interrupt <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.slowCall("removexattr", interrupt, in, func(ctx context.Context, ino model.Ino) error {
		return f.files.RemoveXattr(ctx, ino, name)
	})
}

package fusefs

import (
	"context"
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func (f *front) Lookup(_ <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	return f.call("lookup", in, func(dir model.Ino) error {
		for {
			a, err := f.files.Lookup(dir, name)
			if errors.Is(err, syscall.ENOENT) {
				out.SetEntryTimeout(cacheTime(dir)) // Node zero lets the kernel remember that there is none.
				return nil
			} else if err != nil {
				return err
			}
			// If the file has gone meanwhile, the name may be another's.
			if err := f.enter(out, dir, a); !errors.Is(err, syscall.ESTALE) {
				return err
			}
		}
	})
}

func (f *front) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	var target string
	status := f.call("readlink", in, func(ino model.Ino) (err error) {
		target, err = f.files.Readlink(ino)
		return err
	})
	return []byte(target), status
}

// create makes a file that belongs to the caller.
func (f *front) create(interrupt <-chan struct{}, in *fuse.InHeader, name string, file model.NewFile, out *fuse.EntryOut) fuse.Status {
	file.UID, file.GID = in.Uid, in.Gid
	return f.slowCall("create", interrupt, in, func(ctx context.Context, dir model.Ino) error {
		a, err := f.files.Create(ctx, dir, name, file)
		if err != nil {
			return err
		}
		return f.enter(out, dir, a)
	})
}

func (f *front) Create(interrupt <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	file := model.NewFile{Mode: model.TypeRegular | in.Mode&model.PermMask, Umask: in.Umask}
	out.OpenFlags = openFlags
	return f.create(interrupt, &in.InHeader, name, file, &out.EntryOut)
}

func (f *front) Mknod(interrupt <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.create(interrupt, &in.InHeader, name, model.NewFile{Mode: in.Mode, Rdev: in.Rdev, Umask: in.Umask}, out)
}

func (f *front) Mkdir(interrupt <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.create(interrupt, &in.InHeader, name, model.NewFile{Mode: model.TypeDir | in.Mode&model.PermMask, Umask: in.Umask}, out)
}

func (f *front) Symlink(interrupt <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return f.create(interrupt, in, name, model.NewFile{Mode: model.TypeSymlink | 0o777, Target: target}, out)
}

func (f *front) Link(interrupt <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return f.slowCall("link", interrupt, &in.InHeader, func(ctx context.Context, dir model.Ino) error {
		a, err := f.files.Link(ctx, model.Ino(in.Oldnodeid), dir, name)
		if err != nil {
			return err
		}
		return f.enter(out, dir, a)
	})
}

func (f *front) Unlink(interrupt <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.slowCall("unlink", interrupt, in, func(ctx context.Context, dir model.Ino) error {
		return f.files.Unlink(ctx, dir, name)
	})
}

func (f *front) Rmdir(interrupt <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return f.slowCall("rmdir", interrupt, in, func(ctx context.Context, dir model.Ino) error {
		return f.files.Rmdir(ctx, dir, name)
	})
}

func (f *front) Rename(interrupt <-chan struct{}, in *fuse.RenameIn, name, toName string) fuse.Status {
	if in.Flags&^unix.RENAME_NOREPLACE != 0 {
		return fuse.EINVAL // Two renames would not make an exchange atomic.
	}
	return f.slowCall("rename", interrupt, &in.InHeader, func(ctx context.Context, dir model.Ino) error {
		return f.files.Rename(ctx, dir, name, model.Ino(in.Newdir), toName, in.Flags == 0)
	})
}

package nfs

import (
	"errors"
	"math"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const createUnchecked, createGuarded, createExclusive = 0, 1, 2

func serveCreate(r *request) error {
	handle, name, how := r.in.handle(), r.in.string(), r.in.upTo(createExclusive)
	var s settings
	if how == createExclusive {
		// The client's token is kept in the times, which it sets next. So even after a restart, a
		// retransmission can be told from a rival.
		s.Atime, s.Mtime = new(int64(r.in.uint32()&math.MaxInt32)*second), new(int64(r.in.uint32()&math.MaxInt32)*second)
	} else {
		s = r.in.settings()
	}
	dir, err := r.directory(handle, mayExecute)
	if err != nil {
		return err
	}
	a, err := r.fs.Lookup(dir.Ino, name)
	switch {
	case errors.Is(err, syscall.ENOENT):
		a, err = r.createRegular(dir, name, s)
	case err != nil:
	case a.Type() != model.TypeRegular, how == createGuarded:
		err = syscall.EEXIST
	case how == createUnchecked: // As with open, an existing file is at most truncated.
		a, err = r.set(a, settings{SetAttr: model.SetAttr{Size: s.Size}})
	case a.Atime != *s.Atime || a.Mtime != *s.Mtime || a.Size != 0:
		err = syscall.EEXIST
	}
	if err != nil {
		return err
	}
	r.putCreated(dir, a)
	return nil
}

func (r *request) createRegular(dir model.Attr, name string, s settings) (model.Attr, error) {
	switch {
	case !r.may(dir, mayEdit):
		return model.Attr{}, syscall.EACCES
	case s.Size != nil && *s.Size > model.MaxFileSize:
		return model.Attr{}, syscall.EFBIG
	}
	a, err := r.fs.Create(noWait, dir.Ino, name, r.user.newFile(dir, model.TypeRegular, s))
	if err != nil || s.Size == nil || *s.Size == 0 {
		return a, err
	}
	// This one waits for room, since a second attempt would find that the file exists.
	return r.fs.Setattr(r.ctx, a.Ino, model.SetAttr{Size: s.Size, Mtime: s.Mtime})
}

func serveMkdir(r *request) error {
	handle, name, s := r.in.handle(), r.in.string(), r.in.settings()
	return r.createOther(handle, name, s, model.NewFile{Mode: model.TypeDir})
}

func serveSymlink(r *request) error {
	handle, name, s, target := r.in.handle(), r.in.string(), r.in.settings(), r.in.string()
	return r.createOther(handle, name, s, model.NewFile{Mode: model.TypeSymlink, Target: target})
}

func serveMknod(r *request) error {
	handle, name := r.in.handle(), r.in.string()
	switch fileType := fileTypes[r.in.upTo(uint32(len(fileTypes)-1))]; fileType {
	case model.TypeSocket, model.TypeFIFO:
		return r.createOther(handle, name, r.in.settings(), model.NewFile{Mode: fileType})
	case model.TypeBlock, model.TypeChar:
		s, major, minor := r.in.settings(), r.in.uint32(), r.in.uint32()
		if !r.user.isRoot() {
			return syscall.EPERM
		}
		if major > maxMajor || minor > maxMinor {
			return syscall.EINVAL
		}
		return r.createOther(handle, name, s, model.NewFile{Mode: fileType, Rdev: joinDevice(major, minor)})
	}
	return errBadType
}

// createOther makes a file with the type, device and target of kind.
func (r *request) createOther(handle []byte, name string, s settings, kind model.NewFile) error {
	dir, err := r.directory(handle, mayExecute)
	if err != nil {
		return err
	}
	if !r.may(dir, mayEdit) {
		// Clients send MKDIR without looking first, and mkdir -p expects to hear of what exists.
		if _, err := r.fs.Lookup(dir.Ino, name); err == nil {
			return syscall.EEXIST
		}
		return syscall.EACCES
	}
	f := r.user.newFile(dir, kind.Mode, s)
	f.Rdev, f.Target = kind.Rdev, kind.Target
	a, err := r.fs.Create(noWait, dir.Ino, name, f)
	if err != nil {
		return err
	}
	r.putCreated(dir, a)
	return nil
}

func (r *request) putCreated(dirBefore, a model.Attr) {
	r.out.bool(true)
	r.putHandle(a.Ino)
	r.putOptionalAttr(a)
	r.putChange(dirBefore)
}

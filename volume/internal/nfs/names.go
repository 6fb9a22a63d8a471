package nfs

import (
	"context"
	"errors"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func serveLookup(r *request) error {
	handle, name := r.in.handle(), r.in.string()
	dir, err := r.directory(handle, mayExecute)
	if err != nil {
		return err
	}
	a, err := r.fs.Lookup(dir.Ino, name)
	if err != nil {
		return err
	}
	r.putHandle(a.Ino)
	r.putOptionalAttr(a)
	r.putOptionalAttr(dir)
	return nil
}

func serveRemove(r *request) error { return r.removeWith(r.fs.Unlink) }
func serveRmdir(r *request) error  { return r.removeWith(r.fs.Rmdir) }

func (r *request) removeWith(remove func(context.Context, model.Ino, string) error) error {
	handle, name := r.in.handle(), r.in.string()
	dir, err := r.directory(handle, mayEdit)
	if err != nil {
		return err
	}
	if _, err := r.removable(dir, name); err != nil {
		return err
	}
	if err := remove(noWait, dir.Ino, name); err != nil {
		return err
	}
	r.putChange(dir)
	return nil
}

// removable looks up a name that is about to go.
func (r *request) removable(dir model.Attr, name string) (model.Attr, error) {
	a, err := r.fs.Lookup(dir.Ino, name)
	if err == nil && !r.user.mayUnlink(dir, a) {
		err = syscall.EPERM
	}
	return a, err
}

func serveRename(r *request) error {
	fromHandle, name, toHandle, toName := r.in.handle(), r.in.string(), r.in.handle(), r.in.string()
	from, err := r.directory(fromHandle, mayEdit)
	if err != nil {
		return err
	}
	to, err := r.directory(toHandle, mayEdit)
	if err != nil {
		return err
	}
	a, err := r.removable(from, name)
	if err != nil {
		return err
	}
	if _, err := r.removable(to, toName); err != nil && !errors.Is(err, syscall.ENOENT) {
		return err
	}
	if a.Type() == model.TypeDir && from.Ino != to.Ino && !r.may(a, mayWrite) {
		return syscall.EACCES // Its ".." would change.
	}
	if err := r.fs.Rename(noWait, from.Ino, name, to.Ino, toName, true); err != nil {
		return err
	}
	r.putChange(from)
	r.putChange(to)
	return nil
}

func serveLink(r *request) error {
	handle, dirHandle, name := r.in.handle(), r.in.handle(), r.in.string()
	a, err := r.file(handle)
	if err != nil {
		return err
	}
	dir, err := r.directory(dirHandle, mayEdit)
	if err != nil {
		return err
	}
	a, err = r.fs.Link(noWait, a.Ino, dir.Ino, name)
	if err != nil {
		return err
	}
	r.putOptionalAttr(a)
	r.putChange(dir)
	return nil
}

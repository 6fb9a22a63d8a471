package nfs

import (
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A handle is a version, the volume's id and an inode's number. It depends on no state of the
// server, and so outlives restarts and renames.
const (
	handleVersion = 1
	handleSize    = 4 + 16 + 8
	maxHandle     = 64
)

func (r *request) putHandle(ino model.Ino) {
	r.out.uint32(handleSize, handleVersion)
	r.out = append(r.out, r.VolumeID[:]...)
	r.out.uint64(uint64(ino))
}

func (d *decoder) handle() []byte { return d.opaque(maxHandle) }

// file resolves a handle. Nothing can be done without it, so this is also where malformed
// arguments stop a procedure.
func (r *request) file(handle []byte) (model.Attr, error) {
	d := decoder{rest: handle}
	switch {
	case r.in.bad:
		return model.Attr{}, errGarbage
	case len(handle) != handleSize || d.uint32() != handleVersion:
		return model.Attr{}, errBadHandle
	case [16]byte(d.rest) != r.VolumeID:
		return model.Attr{}, syscall.ESTALE
	}
	d.rest = d.rest[len(r.VolumeID):]
	return r.fs.Getattr(model.Ino(d.uint64()))
}

// directory resolves the handle of a directory in which the user has the wanted rights.
func (r *request) directory(handle []byte, want uint32) (model.Attr, error) {
	dir, err := r.file(handle)
	switch {
	case err != nil:
	case dir.Type() != model.TypeDir:
		err = syscall.ENOTDIR
	case !r.may(dir, want):
		err = syscall.EACCES
	}
	return dir, err
}

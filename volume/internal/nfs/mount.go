package nfs

import (
	"path"
	"strings"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const maxMountPath = 1024

func serveMount(r *request) error {
	asked := string(r.in.opaque(maxMountPath))
	if r.in.bad {
		return errGarbage
	}
	names := strings.Split(path.Clean("/" + asked)[1:], "/")
	if names[0] != r.Name {
		r.warn("an NFS client asked for a path that is not exported", "asked", asked, "exported", "/"+r.Name)
		return syscall.ENOENT
	}
	dir, err := r.fs.Getattr(model.Root)
	if err != nil {
		return err
	}
	for _, name := range names[1:] {
		if !r.may(dir, mayExecute) {
			return syscall.EACCES
		}
		dir, err = r.fs.Lookup(dir.Ino, name)
		if err != nil {
			return err
		}
		if dir.Type() != model.TypeDir {
			return syscall.ENOTDIR
		}
	}
	r.putHandle(dir.Ino)
	r.out.uint32(1, authUnix) // The list of flavors to use.
	return nil
}

// serveListMounts gives an empty list: the protocol makes it advisory, and none is kept.
func serveListMounts(r *request) error {
	r.out.bool(false)
	return nil
}

func serveListExports(r *request) error {
	r.out.bool(true)
	r.out.string("/" + r.Name)
	for _, p := range r.Allow {
		r.out.bool(true)
		r.out.string(p.String())
	}
	r.out.bool(true)
	r.out.string("localhost")
	r.out.bool(false)
	r.out.bool(false)
	return nil
}

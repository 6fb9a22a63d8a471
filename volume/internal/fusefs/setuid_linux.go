package fusefs

import (
	"context"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// dropSetuid comes before a change to a file's bytes. The kernel has locked the file, and has
// removed its security.capability.
func (f *front) dropSetuid(ctx context.Context, ino model.Ino) error {
	a, err := f.files.Getattr(ino)
	if perm := a.Unprivileged(); err == nil && perm != nil {
		_, err = f.files.Setattr(ctx, ino, model.SetAttr{Perm: perm})
	}
	return err
}

// permAfter gives the permissions that a request with no mode leaves, or nil if they stay.
//
// A request that changes nothing is a chown to the same owner and group, or comes before a write
// to a setuid file. The kernel lets anyone make the former, so it counts only from the owner or root.
func (f *front) permAfter(in *fuse.SetAttrIn, set model.SetAttr) (*uint32, error) {
	told := in.Valid&fuse.FATTR_KILL_SUIDGID != 0
	if set.Perm != nil || !told && set != (model.SetAttr{}) {
		return set.Perm, nil
	}
	a, err := f.files.Getattr(model.Ino(in.NodeId))
	if err != nil || !told && in.Caller.Uid != 0 && in.Caller.Uid != a.UID {
		return nil, err
	}
	return a.Unprivileged(), nil
}

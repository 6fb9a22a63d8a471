package nfs

import (
	"github.com/hdfsraid/hdfsraid/volume/internal/acl"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// may tells whether the caller has the wanted rights to a file.
func (r *request) may(a model.Attr, want uint32) bool {
	return r.allowed(a, want, r.user.modeAllows(a, want))
}

// allowed asks a file's ACL, or gives byMode if it has none. An ACL that cannot be read grants nothing.
func (r *request) allowed(a model.Attr, want uint32, byMode bool) bool {
	if r.user.owns(a) { // The mode shows all that an ACL says of the owner.
		return byMode
	}
	all, err := r.fs.Xattrs(a.Ino)
	value, found := all.Get(model.AccessACL)
	if err == nil && !found {
		return byMode
	}
	var list acl.ACL
	if err == nil {
		list, err = acl.Parse(value)
	}
	if err != nil {
		r.Log.Warn("access was refused, since the file's ACL cannot be read", "inode", a.Ino, "error", err)
		return false
	}
	return list.Allows(r.user.uid, r.user.inGroup, a.GID, want)
}

// dropCapability comes before a change to a file's bytes or owner, whoever makes it.
func (r *request) dropCapability(a model.Attr) error {
	all, err := r.fs.Xattrs(a.Ino)
	if _, found := all.Get(model.Capability); !found || a.Type() == model.TypeDir {
		return err
	}
	return r.fs.RemoveXattr(noWait, a.Ino, model.Capability)
}

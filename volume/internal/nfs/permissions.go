package nfs

import (
	"slices"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	mayRead, mayWrite, mayExecute = 4, 2, 1
	mayEdit                       = mayWrite | mayExecute // The names in a directory.

	setgid, sticky = 0o2000, 0o1000

	nobody = 65534
)

// A user is who the client says is calling.
type user struct {
	uid, gid uint32
	groups   []uint32
}

func (u user) squashed() user {
	squash := func(id uint32) uint32 {
		if id == 0 {
			return nobody
		}
		return id
	}
	s := user{uid: squash(u.uid), gid: squash(u.gid)}
	for _, g := range u.groups {
		s.groups = append(s.groups, squash(g))
	}
	return s
}

func (u user) isRoot() bool           { return u.uid == 0 }
func (u user) owns(a model.Attr) bool { return u.isRoot() || u.uid == a.UID }
func (u user) inGroup(gid uint32) bool {
	return u.isRoot() || u.gid == gid || slices.Contains(u.groups, gid)
}

func (u user) modeAllows(a model.Attr, want uint32) bool {
	granted := a.Mode
	switch {
	case u.isRoot():
		return want&mayExecute == 0 || a.Type() == model.TypeDir || a.Mode&0o111 != 0
	case u.uid == a.UID:
		granted >>= 6
	case u.inGroup(a.GID):
		granted >>= 3
	}
	return granted&want == want
}

// checkIO lets the owner through whatever the mode, which may have changed since the client opened
// the file, and lets a program be read by whoever may run it (RFC 1813, section 4.4), unless it has an ACL.
func (r *request) checkIO(a model.Attr, want uint32) error {
	byMode := r.user.modeAllows(a, want) || want == mayRead && r.user.modeAllows(a, mayExecute)
	switch {
	case a.Type() == model.TypeDir:
		return syscall.EISDIR
	case a.Type() != model.TypeRegular:
		return syscall.EINVAL
	case r.user.owns(a), r.allowed(a, want, byMode):
		return nil
	}
	return syscall.EACCES
}

// mayUnlink is the rule of the sticky bit.
func (u user) mayUnlink(dir, file model.Attr) bool {
	return dir.Mode&sticky == 0 || u.owns(dir) || u.owns(file)
}

// permitted applies the rules of chown, chmod, utimes and truncate, and gives the change to make.
func (r *request) permitted(a model.Attr, s settings) (model.SetAttr, error) {
	u, change := r.user, s.SetAttr
	chown := s.UID != nil || s.GID != nil
	switch {
	case (chown || s.Perm != nil || s.chosenTime) && !u.owns(a),
		s.UID != nil && *s.UID != a.UID && !u.isRoot(),
		s.GID != nil && *s.GID != a.GID && !u.inGroup(*s.GID):
		return change, syscall.EPERM
	case (s.Atime != nil || s.Mtime != nil) && !u.owns(a) && !r.may(a, mayWrite):
		return change, syscall.EACCES
	}
	if s.Size != nil {
		if err := r.checkIO(a, mayWrite); err != nil {
			return change, err
		}
	}
	switch {
	case s.Perm != nil && s.GID == nil && !u.inGroup(a.GID),
		s.Perm != nil && s.GID != nil && !u.inGroup(*s.GID):
		change.Perm = new(*s.Perm &^ setgid)
	case s.Perm == nil && (chown || s.Size != nil && !u.isRoot()):
		change.Perm = a.Unprivileged()
	}
	return change, nil
}

// newFile describes what the user gets on asking for a file in dir. An owner or a group that is
// not theirs to give is ignored, as a squashed root would otherwise be unable to create anything.
func (u user) newFile(dir model.Attr, fileType uint32, s settings) model.NewFile {
	f := model.NewFile{Mode: 0o600, UID: u.uid, GID: u.gid, Atime: s.Atime, Mtime: s.Mtime}
	switch {
	case fileType == model.TypeSymlink:
		f.Mode = 0o777
	case s.Perm != nil:
		f.Mode = *s.Perm
	case fileType == model.TypeDir:
		f.Mode = 0o700
	}
	if s.UID != nil && u.isRoot() {
		f.UID = *s.UID
	}
	if s.GID != nil && u.inGroup(*s.GID) {
		f.GID = *s.GID
	}
	if dir.Mode&setgid != 0 && !u.inGroup(dir.GID) && fileType != model.TypeDir {
		f.Mode &^= setgid
	}
	f.Mode |= fileType
	return f
}

func serveAccess(r *request) error {
	handle, asked := r.in.handle(), r.in.uint32()
	a, err := r.file(handle)
	if err != nil {
		return err
	}
	const read, lookup, modify, extend, remove, execute = 1, 2, 4, 8, 16, 32
	var granted uint32
	grant := func(bits, want uint32) {
		if r.may(a, want) {
			granted |= bits
		}
	}
	grant(read, mayRead)
	if a.Type() == model.TypeDir {
		grant(lookup, mayExecute)
		grant(modify|extend|remove, mayEdit)
	} else {
		grant(execute, mayExecute)
		grant(modify|extend, mayWrite)
	}
	if a.Ino.Frozen() { // The client would otherwise take writes into its cache, and fail them later.
		granted &^= modify | extend | remove
	}
	r.putOptionalAttr(a)
	r.out.uint32(asked & granted)
	return nil
}

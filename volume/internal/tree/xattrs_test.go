package tree_test

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func (r *rig) setXattr(ino model.Ino, name, value string) error {
	return r.SetXattr(ctx, ino, model.SetXattr{Name: name, Value: value})
}

// wantACLs takes "" for an ACL that must be absent.
func (r *rig) wantACLs(ino model.Ino, perm uint32, access, inherited string) {
	r.t.Helper()
	var want model.Xattrs
	for name, entries := range map[string]string{model.AccessACL: access, model.DefaultACL: inherited} {
		if entries != "" {
			want = want.With(name, fstest.ACL(entries))
		}
	}
	got, err := r.Xattrs(ino)
	ok(r.t, err)
	equal(r.t, "mode and ACLs", fmt.Sprintf("%o %q", r.attr(ino).Mode&model.PermMask, got), fmt.Sprintf("%o %q", perm, want))
}

func TestXattrRefusals(t *testing.T) {
	r := newRig(t)
	f, largest := r.file("f", nil), strings.Repeat("v", model.MaxXattrValue)
	ok(t, r.setXattr(f, "user."+strings.Repeat("n", model.MaxXattrName-5), largest))
	for i := range model.MaxXattrCount {
		ok(t, r.setXattr(root, fmt.Sprint("user.", i), ""))
	}
	before := snapshot(t, r)
	refused(t, r.setXattr(root, "user.more", ""), syscall.ENOSPC)
	refused(t, r.setXattr(f, "user.more", largest), syscall.ENOSPC)
	refused(t, r.setXattr(f, "user.more", largest+"v"), syscall.E2BIG)
	refused(t, r.setXattr(f, "user."+strings.Repeat("n", model.MaxXattrName-4), ""), syscall.ERANGE)
	refused(t, r.setXattr(f, "user.", ""), syscall.EINVAL)
	refused(t, r.setXattr(f, "system.other", ""), syscall.EOPNOTSUPP)
	refused(t, r.setXattr(f, model.AccessACL, "text"), syscall.EINVAL)
	refused(t, r.setXattr(f, model.DefaultACL, fstest.ACL("u::6 g::4 o::0")), syscall.EACCES)
	refused(t, r.setXattr(f+1, "user.a", ""), syscall.ESTALE)
	refused(t, r.SetXattr(ctx, root, model.SetXattr{Name: "user.0", MustBeNew: true}), syscall.EEXIST)
	refused(t, r.SetXattr(ctx, f, model.SetXattr{Name: "user.0", MustExist: true}), syscall.ENODATA)
	refused(t, r.RemoveXattr(ctx, f, "user.0"), syscall.ENODATA)
	ok(t, r.RemoveXattr(ctx, f, model.AccessACL))
	r.reopen()
	equal(t, "the tree", snapshot(t, r), before)
}

func TestXattrsCountTowardsALayersMemory(t *testing.T) {
	r := newRig(t)
	f := r.file("f", nil)
	before := r.Layers.Unflushed().Changes
	for range 2 {
		ok(t, r.setXattr(f, "user.a", ""))
		ok(t, r.setXattr(f, "user.a", strings.Repeat("v", model.MaxXattrValue)))
	}
	equal(t, "changes", r.Layers.Unflushed().Changes, before+256)
	ok(t, r.Unlink(ctx, root, "f"))
	equal(t, "changes once the name has gone too", r.Layers.Unflushed().Changes, before-1)
}

func TestTheModeAndTheACLFollowEachOther(t *testing.T) {
	r := newRig(t)
	f := r.create(root, "f", model.TypeRegular|0o2600)
	ok(t, r.setXattr(f, model.AccessACL, fstest.ACL("u::7 u:11:7 g::4 m::6 o::1")))
	r.flush()
	r.wantACLs(f, 0o2761, "u::7 u:11:7 g::4 m::6 o::1", "")
	ok(t, errOf(r.Setattr(ctx, f, model.SetAttr{Perm: new(uint32(0o2410))})))
	r.reopen()
	r.wantACLs(f, 0o2410, "u::4 u:11:7 g::4 m::1 o::0", "")
	ok(t, r.SetXattr(ctx, f, model.SetXattr{Name: model.AccessACL, Value: fstest.ACL("u::6 g::4 o::4"), DropSetgid: true}))
	r.wantACLs(f, 0o644, "", "")
}

func TestADefaultACLTakesThePlaceOfTheUmask(t *testing.T) {
	r := newRig(t)
	create := func(dir model.Ino, name string, mode uint32) model.Ino {
		attr, err := r.Create(ctx, dir, name, model.NewFile{Mode: mode, Umask: 0o077, Target: "t"})
		ok(t, err)
		return attr.Ino
	}
	const inherited = "u::7 g::5 g:20:7 m::7 o::1"
	top := create(root, "top", model.TypeDir|0o777)
	ok(t, r.setXattr(top, model.DefaultACL, fstest.ACL(inherited)))
	r.flush()
	sub := create(top, "sub", model.TypeDir|0o1777)
	file, link := create(sub, "file", model.TypeRegular|0o666), create(sub, "link", model.TypeSymlink|0o777)
	r.reopen()
	r.wantACLs(top, 0o700, "", inherited)
	r.wantACLs(sub, 0o1771, inherited, inherited)
	r.wantACLs(file, 0o660, "u::6 g::5 g:20:7 m::6 o::0", "")
	r.wantACLs(link, 0o777, "", "")
	ok(t, r.setXattr(top, model.DefaultACL, fstest.ACL("u::7 g::5 o::4")))
	r.wantACLs(create(top, "plain", model.TypeRegular|0o666), 0o644, "", "")
}

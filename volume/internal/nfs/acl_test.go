package nfs

import (
	"fmt"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func setXattr(t *testing.T, fs model.FS, a model.Attr, name, value string) {
	t.Helper()
	if err := fs.SetXattr(t.Context(), a.Ino, model.SetXattr{Name: name, Value: value}); err != nil {
		t.Fatal(err)
	}
}

func TestACLsDecideAccess(t *testing.T) {
	fs := fstest.New(t)
	root, _ := start(t, fs, exported)
	owner := root.as(10)
	open := root.mkdir(root.root, "open", 0o777)
	file := owner.create(open, "f", 0o600)
	want := func(c client, rights string) {
		t.Helper()
		outcome := map[bool]uint32{true: ok, false: denied}
		reads, writes := rights[0] == 'r', rights[1] == 'w'
		c.call(outcome[reads], callRead, file, int64(0), 1)
		c.call(outcome[writes], callWrite, file, int64(0), 1, 0, "y")
		c.call(outcome[writes], callSetattr, file, setSize(0), 0)
		c.call(outcome[writes], callSetattr, file, setNow, 0)
		access := c.call(ok, callAccess, file, 1|4).skipAttr().uint32()
		equal(t, "access", fmt.Sprint(access&1 != 0, access&4 != 0), fmt.Sprint(reads, writes))
	}
	setXattr(t, fs, root.stat(file), model.AccessACL, fstest.ACL("u::6 u:11:6 u:12:0 u:13:1 g::0 g:20:4 g:21:2 m::7 o::4"))
	want(root.as(11), "rw")
	want(root.as(12, 20), "--") // A user's own entry is final.
	want(root.as(13), "--")
	want(root.as(14, 10), "--") // The mode shows the mask, which is not the group's.
	want(root.as(14, 10, 20), "r-")
	want(root.as(14, 20, 21), "rw")
	want(root.as(14), "r-")
	owner.call(ok, callSetattr, file, setMode(0o640), 0)
	want(root.as(11), "r-")
	want(root.as(14, 21), "--")
	want(root.as(14), "--")

	dir := owner.mkdir(open, "d", 0o700)
	setXattr(t, fs, root.stat(dir), model.AccessACL, fstest.ACL("u::7 u:11:7 g::0 g:20:1 g:21:2 m::7 o::0"))
	setXattr(t, fs, root.stat(dir), model.DefaultACL, fstest.ACL("u::7 u:12:7 g::0 m::7 o::0"))
	file = root.as(11).create(dir, "f", 0o666)
	want(root.as(12), "rw")
	want(root.as(14, 11), "--")
	root.as(14, 10).call(denied, callLookup, dir, "f")
	root.as(14, 20, 21).call(ok, callLookup, dir, "f")
	root.as(14, 20, 21).call(denied, callRemove, dir, "f") // No one entry has both rights.
	root.as(11).call(ok, callRemove, dir, "f")
}

type unreadableXattrs struct{ model.FS }

func (unreadableXattrs) Xattrs(model.Ino) (model.Xattrs, error) { return "", syscall.EIO }

func TestAnUnreadableACLGrantsNothing(t *testing.T) {
	root, _ := start(t, unreadableXattrs{fstest.New(t)}, exported)
	root.as(11).call(denied, callRead, root.create(root.root, "f", 0o666), int64(0), 1)
}

func TestAChangedFileLosesItsCapabilities(t *testing.T) {
	fs := fstest.New(t)
	root, _ := start(t, fs, exported)
	file := root.create(root.root, "f", 0o755)
	for name, change := range map[string]func(){
		"write":    func() { root.write(file, 0, 0, "y") },
		"truncate": func() { root.call(ok, callSetattr, file, setSize(0), 0) },
		"chown":    func() { root.call(ok, callSetattr, file, setOwner(10), 0) },
		"chmod":    func() { root.call(ok, callSetattr, file, setMode(0o700), 0) },
	} {
		setXattr(t, fs, root.stat(file), model.Capability, "some")
		change()
		left, err := fs.Xattrs(root.stat(file).Ino)
		equal(t, "error", err, nil)
		equal(t, "kept after "+name, left != "", name == "chmod")
	}
}

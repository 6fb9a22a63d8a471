package nfs

import (
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func TestPermissionsOfFiles(t *testing.T) {
	root, _ := start(t, fstest.New(t), exported)
	owner, member, other := root.as(10, 50), root.as(11, 10), root.as(12)
	file := owner.create(root.mkdir(root.root, "open", 0o777), "f", 0o040)
	equal(t, "owner", root.stat(file).UID, 10)

	owner.write(file, 0, 0, "x") // The owner may have opened it before a chmod.
	owner.call(ok, callSetattr, file, setSize(1), 0)
	member.read(file, 0, 1)
	member.call(denied, callWrite, file, int64(0), 1, 0, "y")
	member.call(denied, callSetattr, file, setSize(0), 0)
	member.call(denied, callSetattr, file, setNow, 0)
	other.call(denied, callRead, file, int64(0), 1)
	for want, c := range map[uint32]client{0: owner, 1: member, 1 | 4 | 8: root} {
		equal(t, "access", c.call(ok, callAccess, file, 63).skipAttr().uint32(), want)
	}

	owner.call(ok, callSetattr, file, setMode(0o6771), 0)
	other.read(file, 0, 1) // To run it.
	member.call(ok, callSetattr, file, setNow, 0)
	for _, change := range [][]any{setChosenTime, setMode(0o777), setOwner(11), setGroup(11)} {
		member.call(notPermitted, callSetattr, file, change, 0)
	}
	owner.call(notPermitted, callSetattr, file, setOwner(11), 0)
	owner.call(notPermitted, callSetattr, file, setGroup(51), 0)
	owner.call(ok, callSetattr, file, setChosenTime, 0)
	equal(t, "time", root.stat(file).Mtime, 1000e9+5)

	for name, change := range map[string]func(){
		"write":    func() { member.write(file, 0, 0, "y") },
		"truncate": func() { member.call(ok, callSetattr, file, setSize(0), 0) },
		"chgrp":    func() { owner.call(ok, callSetattr, file, setGroup(10), 0) },
	} {
		owner.call(ok, callSetattr, file, setMode(0o6771), 0)
		change()
		equal(t, "mode after "+name, root.stat(file).Mode&model.PermMask, 0o771)
	}
	root.call(ok, callSetattr, file, setGroup(99), 0)
	owner.call(ok, callSetattr, file, setMode(0o2755), 0)
	equal(t, "setgid for another's group", root.stat(file).Mode&model.PermMask, 0o755)
}

func TestPermissionsOfDirectories(t *testing.T) {
	root, _ := start(t, fstest.New(t), exported)
	owner, other := root.as(10), root.as(11)
	shared, open := root.mkdir(root.root, "shared", 0o1777), root.mkdir(root.root, "open", 0o777)
	theirs := other.create(shared, "theirs", 0o666)
	owner.create(shared, "f", 0o666)
	other.call(notPermitted, callRemove, shared, "f")
	other.call(notPermitted, callRename, shared, "f", shared, "g")
	other.call(notPermitted, callRename, shared, "theirs", shared, "f")
	owner.call(ok, callRemove, shared, "f")

	dir := owner.mkdir(open, "dir", 0o755)
	owner.create(dir, "f", 0o666)
	other.call(denied, callCreate, dir, "g", 0, setNothing)
	other.call(ok, callCreate, dir, "f", 0, setSize(0))
	other.call(denied, callMkdir, dir, "g", setNothing)
	other.call(exists, callMkdir, dir, "f", setNothing)
	other.call(denied, callLink, theirs, dir, "g")
	other.call(denied, callRemove, dir, "f")
	other.call(denied, callRename, shared, "theirs", dir, "g")
	other.call(denied, callRename, dir, "f", shared, "g")
	other.call(denied, callRename, open, "dir", shared, "dir")
	other.call(notPermitted, callMknod, open, "disk", 3, setNothing, 8, 0)
	equal(t, "owner of a gift", root.stat(other.call(ok, callCreate, open, "gift", 0, setOwner(0)).created()).UID, 11)

	owner.call(ok, callSetattr, dir, setMode(0o744), 0)
	other.call(denied, callLookup, dir, "f")
	d := other.call(ok, callReaddirplus, dir, int64(2), int64(0), 999, 999).skipAttr()
	_, _, _, name, _ := d.uint64(), d.bool(), d.uint64(), d.string(), d.uint64()
	equal(t, "name", name, "f")
	equal(t, "attributes or a handle without the right to search", [2]bool{d.bool(), d.bool()}, [2]bool{})
	owner.call(ok, callSetattr, dir, setMode(0o711), 0)
	other.call(denied, callReaddir, dir, int64(0), int64(0), 999)
}

func TestRootSquash(t *testing.T) {
	fs, squashing := fstest.New(t), exported
	squashing.TrustRoot = false
	root, _ := start(t, fs, exported)
	secret, open := root.create(root.root, "secret", 0o660), root.mkdir(root.root, "open", 0o777)
	c, _ := start(t, fs, squashing)
	c.call(denied, callRead, secret, int64(0), 1)
	c.as(5, 0).call(denied, callRead, secret, int64(0), 1)
	a := c.stat(c.create(open, "f", 0o644))
	equal(t, "owner and group", [2]uint32{a.UID, a.GID}, [2]uint32{65534, 65534})
}

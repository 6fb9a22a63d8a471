package nfs

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/tree"
)

func TestASnapshotIsReadOnlyAndHasThePermissionsOfItsTime(t *testing.T) {
	const readOnly, read, modify = 30, 1, 4
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	x, err := index.Open(filepath.Join(t.TempDir(), "index"))
	check(err)
	head := model.Head{Seq: 1, LastIno: 2, LastSnapshot: 1}
	first := &model.Commit{Head: head}
	first.Inodes = []model.Inode{
		{Attr: model.Attr{Ino: model.Root, Mode: model.TypeDir | 0o777, Links: 2}, Parent: model.Root},
		{Attr: model.Attr{Ino: 2, Mode: model.TypeRegular | 0o600, UID: 1000, Links: 1, Size: 2}},
	}
	first.Entries = []model.Entry{{Dir: model.Root, Name: "file", Ino: 2}}
	first.Taken = []model.Snapshot{{ID: 1, Name: "then", Time: 18e17, LastIno: 2}}
	check(x.Apply(first))
	files, err := tree.Open(tree.Options{Dir: t.TempDir(), Base: x})
	check(err)
	t.Cleanup(func() { check(errors.Join(files.Close(), x.Close())) })

	c, _ := start(t, files.WithSnapshots(x), exported)
	owner, other := c.as(1000), c.as(1001)
	lookup := func(dir []byte, name string) []byte { return owner.call(ok, callLookup, dir, name).handle() }
	all, live := lookup(c.root, ".snapshots"), lookup(c.root, "file")
	then := lookup(all, "then")
	old := lookup(then, "file")
	owner.call(ok, callSetattr, live, setMode(0o644), 0)
	other.call(ok, callRead, live, int64(0), 9)
	other.call(denied, callRead, old, int64(0), 9)
	data, _ := owner.read(old, 0, 9)
	equal(t, "the old bytes", data, "\x00\x00")
	equal(t, "the owner's access", owner.call(ok, callAccess, old, read|modify).skipAttr().uint32(), read)
	owner.call(readOnly, callWrite, old, int64(0), 1, 0, "x")
	owner.call(readOnly, callRemove, then, "file")

	before := c.stat(all).Mtime
	head.Seq++
	check(x.Apply(&model.Commit{Head: head, SnapshotChanges: model.SnapshotChanges{Forgotten: []model.SnapshotID{1}}}))
	c.call(stale, callGetattr, old)
	equal(t, "the time of .snapshots has changed", c.stat(all).Mtime != before, true)
}

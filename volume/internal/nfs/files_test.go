package nfs

import (
	"encoding/hex"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func TestHandlesOutliveRenamesAndRestarts(t *testing.T) {
	fs := fstest.New(t)
	c, stop := start(t, fs, exported)
	// Mounted clients hold handles across upgrades, so these bytes may never change.
	equal(t, "root", hex.EncodeToString(c.root), "00000001"+"0102030405060708090a0b0c0d0e0f10"+"0000000000000001")
	dir := c.mkdir(c.root, "dir", 0o755)
	file := c.create(dir, "a", 0o644)
	_, before := c.write(file, 0, 0, "hello")
	equal(t, "verifier", c.commit(file), before)
	c.call(ok, callLink, file, c.root, "b")
	equal(t, "links", c.stat(file).Links, 2)
	c.call(ok, callRename, dir, "a", c.root, "c")
	c.call(ok, callRmdir, c.root, "dir")
	stop()

	c, _ = start(t, fs, exported)
	data, _ := c.read(file, 0, 100)
	equal(t, "bytes", data, "hello")
	equal(t, "the verifier is the same after a restart", c.commit(file) == before, false)
	equal(t, "handle", string(c.call(ok, callLookup, c.root, "c").handle()), string(file))
	c.call(stale, callGetattr, dir)
	c.call(badHandle, callGetattr, file[1:])
	c.call(badHandle, callGetattr, append([]byte{0, 0, 0, 2}, file[4:]...))

	other, _ := start(t, fs, Options{Name: "home", AnyPort: true})
	other.call(stale, callGetattr, file)
}

func TestReadAndWriteAtTheEdges(t *testing.T) {
	c, _ := start(t, fstest.New(t), exported)
	file := c.create(c.root, "f", 0o644)
	big := strings.Repeat("x", maxData)
	c.write(file, 2, 0, big)
	for _, r := range []struct {
		offset int64
		count  int
		want   string
		eof    bool
	}{
		{0, 3, "\x00\x00x", false},
		{1, 1<<31 - 1, "\x00" + big[1:], false},
		{2, maxData, big, true},
		{maxData + 1, 9, "x", true},
		{-1, 9, "", true},
	} {
		if got, eof := c.read(file, r.offset, r.count); got != r.want || eof != r.eof {
			t.Errorf("read %d at %d: got %d bytes and end %v, want %d and %v", r.count, r.offset, len(got), eof, len(r.want), r.eof)
		}
	}
	c.call(tooBig, callWrite, file, int64(-1), 1, 0, "x")
	c.call(tooBig, callSetattr, file, setSize(-1), 0)
	c.call(isDir, callRead, c.root, int64(0), 1)
	c.call(notDir, callLookup, file, "x")

	ctime := c.stat(file).Ctime
	c.call(notInSync, callSetattr, file, setSize(1), 1, 1, 0)
	c.call(ok, callSetattr, file, setSize(3), 1, int(ctime/1e9), int(ctime%1e9))
	equal(t, "size", c.stat(file).Size, 3)
}

func TestCreate(t *testing.T) {
	fs := fstest.New(t)
	c, stop := start(t, fs, exported)
	const token = int64(-0x1234_5678_9abc)
	file := c.call(ok, callCreate, c.root, "f", 2, token).created()
	stop()
	c, _ = start(t, fs, exported)
	equal(t, "repeated", string(c.call(ok, callCreate, c.root, "f", 2, token).created()), string(file))
	c.call(exists, callCreate, c.root, "f", 2, token+1)
	c.call(exists, callCreate, c.root, "f", 1, setNothing)

	c.write(file, 0, 0, "abc")
	c.call(ok, callCreate, c.root, "f", 0, setMode(0o777))
	equal(t, "mode", c.stat(file).Mode, model.TypeRegular|0o600)
	equal(t, "size", c.stat(file).Size, 3)
	c.call(ok, callCreate, c.root, "f", 0, setSize(0))
	equal(t, "truncated size", c.stat(file).Size, 0)
	equal(t, "first size", c.stat(c.call(ok, callCreate, c.root, "g", 0, setSize(7)).created()).Size, 7)

	link := c.call(ok, callSymlink, c.root, "l", setNothing, "../t").created()
	equal(t, "target", c.call(ok, callReadlink, link).skipAttr().string(), "../t")
	device := c.stat(c.call(ok, callMknod, c.root, "d", 4, setMode(0o640), 0x123, 0x45678).created())
	equal(t, "device", device.Rdev, 0x45612378)
	equal(t, "device's mode", device.Mode, model.TypeChar|0o640)

	c.call(exists, callCreate, c.root, "..", 0, setNothing)
	c.call(nameTooLong, callCreate, c.root, strings.Repeat("n", 256), 0, setNothing)
	c.call(invalid, callCreate, c.root, "a/b", 0, setNothing)
	c.call(invalid, callMkdir, c.root, "a\x00b", setNothing)
}

func TestListingResumesAfterRemovals(t *testing.T) {
	for procedure, sizes := range map[int][]any{callReaddir: {1000}, callReaddirplus: {1000, 1000}} {
		fs := fstest.New(t)
		c, _ := start(t, fs, exported)
		want := []string{".", ".."}
		for i := range listBatch + 20 {
			want = append(want, fmt.Sprint("file", i))
			if _, err := fs.Create(t.Context(), model.Root, want[2+i], model.NewFile{Mode: model.TypeRegular}); err != nil {
				t.Fatal(err)
			}
		}
		var got []string
		for cookie, end := int64(0), false; !end; {
			d := c.call(ok, procedure, c.root, cookie, int64(0), sizes)
			equal(t, "the reply fits", len(d.rest) <= 1000, true)
			d.skipAttr().uint64()
			for d.bool() {
				d.uint64()
				got, cookie = append(got, d.string()), int64(d.uint64())
				if procedure == callReaddirplus {
					d.skipAttr().created()
				}
			}
			end = d.bool()
			if d.bad {
				t.Fatal("the listing is malformed")
			}
			if err := fs.Unlink(t.Context(), model.Root, got[len(got)-1]); err != nil {
				t.Fatal(err)
			}
		}
		if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
			t.Errorf("procedure %d listed %q", procedure, got)
		}
		c.call(tooSmall, procedure, c.root, int64(0), int64(0), 100, 100)
	}
}

func TestMountPaths(t *testing.T) {
	c, _ := start(t, fstest.New(t), exported)
	dir := c.mkdir(c.root, "private", 0o700)
	c.create(dir, "file", 0o644)
	c.send(message(c.user, 100005, 1, "/home//private/"))
	equal(t, "handle", string(c.result(ok).handle()), string(dir))
	for path, want := range map[string]uint32{"/": noEntry, "/homes": noEntry, "/home/..": noEntry, "/home/private/file": notDir} {
		c.send(message(c.user, 100005, 1, path))
		c.result(want)
	}
	c.send(message(user{uid: 7}, 100005, 1, "/home/private/file"))
	c.result(denied)
}

func TestTheServersTimeIsTheFileSystemsOwn(t *testing.T) {
	c, _ := start(t, fstest.New(t), exported)
	file := c.create(c.root, "f", 0o644)
	c.call(ok, callSetattr, file, setNow, 0)
	a := c.stat(file)
	equal(t, "times", [2]int64{a.Atime, a.Mtime}, [2]int64{a.Ctime, a.Ctime})
}

package storetest

import (
	"context"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

func testMkdirTouchDelete(f *fixture) {
	for range 2 {
		f.ok(f.c.Mkdir(f.ctx, f.path("a/b")))
	}
	equal(f, "mode", f.stat("a/b").Mode, fs.ModeDir|0o700)
	equal(f, "mode of a parent", f.stat("a").Mode, fs.ModeDir|0o700)
	f.put("a/b/file", 0, 1)
	f.fails("mkdir over a file", f.c.Mkdir(f.ctx, f.path("a/b/file")))

	old := time.Now().Add(-48 * time.Hour).Truncate(time.Second)
	for _, name := range []string{"a/b", "a/b/file"} {
		f.ok(f.h.SetTimes(f.path(name), old, old))
		f.ok(f.c.Touch(f.ctx, f.path(name)))
		equal(f, name+" is fresh after a touch", time.Since(f.stat(name).Modified).Abs() < time.Hour, true)
	}
	equal(f, "a touch keeps the access time", f.stat("a/b/file").Accessed.Equal(old), true)
	f.is("touch a missing file", f.c.Touch(f.ctx, f.path("missing")), fs.ErrNotExist)

	for range 2 {
		f.ok(f.c.Delete(f.ctx, f.path("a")))
	}
	f.is("stat in a deleted tree", errOf(f.c.Stat(f.ctx, f.path("a/b/file"))), fs.ErrNotExist)
}

func testCreate(f *fixture) {
	first, others := f.racks()
	targets := []store.Replica{first[2], others[1]}
	data := f.bytes(BlockSize - 3)
	w, err := f.c.Create(f.ctx, f.newFile("a", targets...))
	f.ok(err)
	promised := w.Block()
	equal(f, "open before the commit", f.stat("a").Open, true)
	f.ok(commit(w, data))

	b := f.awaitHolders("a", targets...)
	promised.Length = int64(len(data))
	equal(f, "the block is the one promised", sameBlock(b, promised), true)
	file := f.stat("a")
	equal(f, "mode", file.Mode, 0o600)
	equal(f, "replication", file.Replication, 2)
	equal(f, "length", file.Length, int64(len(data)))
	equal(f, "open", file.Open, false)
	for _, target := range targets {
		f.checkReplica(b, target.Node, data)
	}

	f.is("create over a file", errOf(f.c.Create(f.ctx, f.newFile("a", first[0]))), fs.ErrExist)
	f.is("create in a missing directory", errOf(f.c.Create(f.ctx, f.newFile("missing/a", first[0]))), fs.ErrNotExist)
	f.checkFile("a", data)

	hot := f.newFile("hot", first[0])
	hot.StoragePolicy = 7
	w, err = f.c.Create(f.ctx, hot)
	f.ok(err)
	f.ok(commit(w, f.bytes(BlockSize)))
	equal(f, "storage policy", f.stat("hot").StoragePolicy, 7)
}

func testCreateAborted(f *fixture) {
	first, _ := f.racks()
	w, err := f.c.Create(f.ctx, f.newFile("a", first[0]))
	f.ok(err)
	f.ok(errOf(w.Write(f.bytes(200_000))))
	w.Abort()
	f.fails("commit after an abort", w.Commit())
	f.is("stat an aborted file", errOf(f.c.Stat(f.ctx, f.path("a"))), fs.ErrNotExist)
	_, data := f.create("a", 10, first[0])
	f.checkFile("a", data)
}

func testRename(f *fixture) {
	a, _ := f.put("a", 0, 1)
	b, _ := f.put("b", 0, 1)
	f.ok(f.c.Mkdir(f.ctx, f.path("dir")))
	f.is("rename onto a file", f.c.Rename(f.ctx, a.Path, b.Path), fs.ErrExist)
	f.fails("rename onto a directory", f.c.Rename(f.ctx, a.Path, f.path("dir")))
	f.is("rename a missing file", f.c.Rename(f.ctx, f.path("missing"), f.path("c")), fs.ErrNotExist)
	f.is("rename into a missing directory", f.c.Rename(f.ctx, a.Path, f.path("missing/a")), fs.ErrNotExist)
	equal(f, "inode of the file in the way", f.stat("b").Inode, b.Inode)

	f.ok(f.c.Rename(f.ctx, a.Path, f.path("dir/c")))
	equal(f, "inode after a rename", f.stat("dir/c").Inode, a.Inode)
	f.is("stat the old name", errOf(f.c.Stat(f.ctx, a.Path)), fs.ErrNotExist)
}

func testConcat(f *fixture) {
	first, others := f.racks()
	a, aData := f.create("a", 1000, first[0])
	b, bData := f.create("b", BlockSize, first[1])
	c, cData := f.create("c", 77, first[2], others[0])
	f.ok(f.c.Mkdir(f.ctx, f.path("dir")))
	f.create("dir/far", 1, first[0])
	target, source := f.stat("a"), f.stat("b")

	f.fails("concat across directories", f.c.Concat(f.ctx, target.Path, []string{source.Path, f.path("dir/far")}))
	f.is("concat a missing file", f.c.Concat(f.ctx, target.Path, []string{source.Path, f.path("missing")}), fs.ErrNotExist)
	f.ok(f.c.Concat(f.ctx, target.Path, []string{source.Path, f.path("c")}))

	joined := f.awaitReplicas("a", 1) // The last block had two.
	equal(f, "inode", joined.Inode, target.Inode)
	if !slices.EqualFunc(joined.Blocks, []store.Block{a, b, c}, sameBlock) {
		f.Fatalf("got blocks %v, want %v, %v and %v", joined.Blocks, a, b, c)
	}
	equal(f, "offset after a short block", joined.Blocks[1].Offset, 1000)
	equal(f, "offset of the last block", joined.Blocks[2].Offset, 1000+BlockSize)
	f.checkFile("a", slices.Concat(aData, bData, cData))
	f.is("stat a source", errOf(f.c.StatInode(f.ctx, source.Inode)), fs.ErrNotExist)
	equal(f, "a source's block exists", f.blockExists(b), true)

	for range 2 { // The first answer may have been lost.
		f.ok(f.c.Shorten(f.ctx, target.Path, joined.Blocks[1].Offset))
	}
	short := f.stat("a")
	equal(f, "a shortened file is open", short.Open, false)
	equal(f, "it has just its first block", slices.EqualFunc(short.Blocks, []store.Block{a}, sameBlock), true)
	f.checkFile("a", aData)
	f.is("shorten a missing file", f.c.Shorten(f.ctx, f.path("missing"), 0), fs.ErrNotExist)
}

func (f *fixture) keptReplication(inode uint64) int {
	f.Helper()
	kept, err := f.c.KeptReplication(f.ctx, inode)
	f.ok(err)
	return kept
}

func testSetReplication(f *fixture) {
	// The surplus could go between two calls, but hardly five times in a row.
	var file store.File
	var data []byte
	late := false
	for try := 0; try < 5 && !late; try++ {
		file, data = f.put("a", 1000, 3)
		f.ok(f.c.SetReplication(f.ctx, file.Inode, 2))
		late = len(f.stat("a").Blocks[0].Replicas) == 3
	}
	equal(f, "a surplus replica stays listed for a while", late, true)
	equal(f, "replication", f.stat("a").Replication, 2)
	equal(f, "kept replication", f.keptReplication(file.Inode), 2)
	two := f.awaitReplicas("a", 2).Blocks[0].Replicas
	equal(f, "two replicas keep two racks", f.node(two[0].Node).Rack != f.node(two[1].Node).Rack, true)

	f.ok(f.c.SetReplication(f.ctx, file.Inode, 4))
	b := f.awaitReplicas("a", 4).Blocks[0]
	for _, r := range b.Replicas {
		f.checkReplica(b, r.Node, data)
	}
	f.fails("replication 0", f.c.SetReplication(f.ctx, file.Inode, 0))
	f.fails("replication of a directory", f.c.SetReplication(f.ctx, f.stat(".").Inode, 1))
}

func testSnapshotPinsReplication(f *fixture) {
	pinned, _ := f.put("pinned", 100, 3)
	deleteSnapshot := f.snapshot()
	later, _ := f.put("later", 100, 3)
	f.ok(f.c.SetReplication(f.ctx, pinned.Inode, 1))
	f.ok(f.c.SetReplication(f.ctx, later.Inode, 1))
	f.awaitReplicas("later", 1) // So the NameNode has had the time to thin both.

	equal(f, "replication", f.stat("pinned").Replication, 1)
	equal(f, "replicas", len(f.stat("pinned").Blocks[0].Replicas), 3)
	equal(f, "kept replication", f.keptReplication(pinned.Inode), 3)
	equal(f, "kept replication of a later file", f.keptReplication(later.Inode), 1)

	deleteSnapshot()
	equal(f, "kept replication without the snapshot", f.keptReplication(pinned.Inode), 1)
	f.awaitReplicas("pinned", 1)
}

func testAppendAndTruncate(f *fixture) {
	file, data := f.put("a", BlockSize+1000, 1)
	full, last := file.Blocks[0], file.Blocks[1]
	// change checks that only the last block differs, and returns it.
	change := func(what string, err error, want []byte) store.Block {
		f.Helper()
		f.ok(err)
		now := f.awaitReplicas("a", 1)
		if now.Inode != file.Inode || len(now.Blocks) != 2 || !sameBlock(now.Blocks[0], full) {
			f.Fatalf("%s: got %+v, want the inode and first block of %+v", what, now, file)
		}
		f.checkFile("a", want)
		return now.Blocks[1]
	}

	extra := f.bytes(500)
	data = append(data, extra...)
	grown := change("append", f.h.Append(file.Path, extra), data)
	equal(f, "an append keeps the id and raises the stamp", grown.ID == last.ID && grown.Stamp > last.Stamp, true)

	data = data[:BlockSize+700]
	cut := change("truncate", f.h.Truncate(file.Path, int64(len(data))), data)
	equal(f, "a truncate keeps the id and raises the stamp", cut.ID == last.ID && cut.Stamp > grown.Stamp, true)

	f.snapshot()
	copied := change("truncate under a snapshot", f.h.Truncate(file.Path, BlockSize+9), data[:BlockSize+9])
	equal(f, "a truncate under a snapshot makes a new block", copied.ID != cut.ID, true)
	equal(f, "the snapshot's block exists", f.blockExists(cut), true)
	f.checkFile(".snapshot/s/a", data)
}

// testTruncateOutsideTheSnapshot shows a fault of HDFS's: a file that has left a snapshot's directory
// without its own takes the blocks that are cut off from the snapshot too.
func testTruncateOutsideTheSnapshot(f *fixture) {
	lengths := map[string]int64{"cut": BlockSize, "emptied": 0, "with/directory": BlockSize}
	for name := range lengths {
		f.put("in/"+name, BlockSize+1000, 1)
	}
	f.ok(f.takeSnapshot(f.path("in"), "s"))
	f.undo(func() error { return f.c.DeleteSnapshot(context.Background(), f.path("in"), "s") })
	for _, name := range []string{"cut", "emptied", "with"} {
		f.ok(f.c.Rename(f.ctx, f.path("in/"+name), f.path(name)))
	}
	for name, length := range lengths {
		f.ok(f.h.Truncate(f.path(name), length))
	}
	equal(f, "blocks of a file that left with its directory", len(f.stat("in/.snapshot/s/with/directory").Blocks), 2)
	f.eventually(func() error {
		listed, _ := f.list("in/.snapshot/s", "")
		for _, copied := range append(listed[:2], f.stat("in/.snapshot/s/cut"), f.stat("in/.snapshot/s/emptied")) {
			if len(copied.Blocks) != 1 || copied.Blocks[0].ID != 0 || copied.Blocks[0].Length != BlockSize+1000 {
				return fmt.Errorf("%s has the blocks %v", copied.Path, copied.Blocks)
			}
		}
		return nil
	})
}

func testQuota(f *fixture) {
	first, _ := f.racks()
	file, _ := f.put("a", BlockSize, 2)
	left, err := f.c.QuotaLeft(f.ctx, f.dir)
	f.ok(err)
	equal(f, "quotas before any is set", len(left), 0)
	f.ok(f.h.SetQuota(f.dir, 2*BlockSize+1))
	left, err = f.c.QuotaLeft(f.ctx, f.dir)
	f.ok(err)
	equal(f, "quotas", len(left), 1)
	equal(f, "bytes left", left[store.AnyStorage], 1)
	f.is("raise replication", f.c.SetReplication(f.ctx, file.Inode, 3), store.ErrQuota)
	equal(f, "replication", f.stat("a").Replication, 2)
	w, err := f.c.Create(f.ctx, f.newFile("b", first[0]))
	if err == nil {
		err = commit(w, f.bytes(1000))
	}
	f.is("create", err, store.ErrQuota)

	f.ok(f.c.SetReplication(f.ctx, file.Inode, 1))
	f.ok(f.c.SetReplication(f.ctx, file.Inode, 2)) // The quota was credited at once.
	f.ok(f.h.SetQuota(f.dir, 0))
	f.ok(f.c.SetReplication(f.ctx, file.Inode, 3))
}

func testSafeMode(f *fixture) {
	first, others := f.racks()
	b, data := f.create("a", 1000, first[0])
	f.create("b", 1, first[0])
	file := f.stat("a")
	checkSafeMode := func(want bool) {
		f.Helper()
		on, err := f.c.SafeMode(f.ctx)
		f.ok(err)
		equal(f, "safe mode", on, want)
	}
	checkSafeMode(false)
	f.ok(f.h.SetSafeMode(true))
	leave := f.undo(func() error { return f.h.SetSafeMode(false) })
	checkSafeMode(true)

	f.is("Mkdir", f.c.Mkdir(f.ctx, f.path("dir")), store.ErrSafeMode)
	f.is("Touch", f.c.Touch(f.ctx, file.Path), store.ErrSafeMode)
	f.is("Create", errOf(f.c.Create(f.ctx, f.newFile("c", first[0]))), store.ErrSafeMode)
	f.is("Concat", f.c.Concat(f.ctx, file.Path, []string{f.path("b")}), store.ErrSafeMode)
	f.is("Rename", f.c.Rename(f.ctx, file.Path, f.path("c")), store.ErrSafeMode)
	f.is("Delete", f.c.Delete(f.ctx, file.Path), store.ErrSafeMode)
	f.is("SetReplication", f.c.SetReplication(f.ctx, file.Inode, 2), store.ErrSafeMode)
	f.is("SetAttr", f.c.SetAttr(f.ctx, file.Inode, "trusted.x", []byte("x")), store.ErrSafeMode)
	f.is("CreateSnapshot", f.c.CreateSnapshot(f.ctx, f.dir, "s"), store.ErrSafeMode)
	f.is("DeleteSnapshot", f.c.DeleteSnapshot(f.ctx, f.dir, "s"), store.ErrSafeMode)
	f.is("BlockExists", errOf(f.c.BlockExists(f.ctx, b.Pool, b.ID)), store.ErrSafeMode)

	// All that a repair needs still works.
	_, names := f.list(".", "")
	f.checkNames("entries", names, []string{"a", "b"})
	f.ok(errOf(f.c.StatInode(f.ctx, file.Inode)))
	f.checkReplica(f.stat("a").Blocks[0], first[0].Node, data)
	f.ok(f.c.ReportCorrupt(f.ctx, b, first[0].Node))
	f.ok(f.writeReplica(b, others[0], data))
	f.checkReplica(f.awaitHolders("a", others[0]), others[0].Node, data)

	leave()
	checkSafeMode(false)
}

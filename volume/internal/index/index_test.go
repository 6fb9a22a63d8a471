package index

import (
	"bytes"
	"compress/gzip"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	bolt "go.etcd.io/bbolt"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

var (
	update     = flag.Bool("update", false, "rewrite the golden files, which changes a stored format")
	background = context.Background()
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openAt(t testing.TB, path string) *Index {
	t.Helper()
	x, err := Open(path)
	check(t, err)
	x.db.NoSync, x.db.NoGrowSync = true, true
	t.Cleanup(func() { x.Close() })
	return x
}

func openNew(t testing.TB) *Index { return openAt(t, filepath.Join(t.TempDir(), "index")) }

func dump(t testing.TB, x *Index) []byte {
	var b bytes.Buffer
	check(t, x.Checkpoint(&b))
	return b.Bytes()
}

func directory(ino, parent model.Ino, links uint32) model.Inode {
	return model.Inode{Attr: model.Attr{Ino: ino, Mode: model.TypeDir | 0o755, Links: links}, Parent: parent}
}

func regular(ino model.Ino, size int64) model.Inode {
	return model.Inode{Attr: model.Attr{Ino: ino, Mode: model.TypeRegular | 0o644, Links: 1, Size: size, Used: size, Atime: -1, Mtime: 2e18, Ctime: 17e17}}
}

var (
	packA  = packstore.Pack{ID: packstore.ID{0xa}, Size: 100, Fountain: true}
	chunk1 = model.Chunk{ID: 1, Hash: model.Hash{1}, Size: 100, Pack: packA.ID, Stored: 60}
	chunk2 = model.Chunk{ID: 2, Hash: model.Hash{2}, Size: 40, Pack: packA.ID, Offset: 60, Stored: 40}
)

// small holds /dir/file, which is older than its directory and uses only chunk 1, and an orphan.
func small(t testing.TB) *Index {
	x := openNew(t)
	c := &model.Commit{Head: model.Head{Seq: 1, Layer: 1, LastIno: 4, LastChunk: 3}, Packs: []packstore.Pack{packA}, Chunks: []model.Chunk{chunk1, chunk2}}
	orphan := model.Inode{Attr: model.Attr{Ino: 4, Mode: model.TypeSymlink, UID: 5, GID: 6, Rdev: 7, Size: 2}, Target: "to"}
	c.Inodes = []model.Inode{directory(1, 1, 3), regular(2, 100), directory(3, 1, 2), orphan}
	c.Entries = []model.Entry{{Dir: 1, Name: "dir", Ino: 3}, {Dir: 3, Name: "file", Ino: 2}}
	c.Edits = []edit{{Ino: 2, Writes: []model.Extent{{Length: 100, Chunk: 1}}}}
	check(t, x.Apply(c))
	return x
}

func next(x *Index) *model.Commit {
	c := &model.Commit{Head: x.Head()}
	c.Head.Seq++
	return c
}

func TestRefusesNonsense(t *testing.T) {
	type commit = *model.Commit
	chunk := func(change func(*model.Chunk)) func(commit) {
		return func(c commit) {
			c.Chunks = []model.Chunk{chunk2}
			change(&c.Chunks[0])
		}
	}
	inodes := func(n ...model.Inode) func(commit) { return func(c commit) { c.Inodes = n } }
	entries := func(e ...model.Entry) func(commit) { return func(c commit) { c.Entries = e } }
	edits := func(e ...edit) func(commit) { return func(c commit) { c.Edits = e } }
	writes := func(w ...model.Extent) func(commit) { return edits(edit{Ino: 2, Keep: model.KeepAll, Writes: w}) }
	x := small(t)
	before := dump(t, x)
	for _, test := range []struct {
		want   string
		change func(commit)
	}{
		{"must be number 2", func(c commit) { c.Head.Seq = 1 }},
		{"must be number 2", func(c commit) { c.Head.Seq = 3 }},
		{"goes back", func(c commit) { c.Head.Layer = 0 }},
		{"goes back", func(c commit) { c.Head.LastIno-- }},
		{"goes back", func(c commit) { c.Head.LastChunk-- }},
		{"not new", func(c commit) { c.Packs = []packstore.Pack{packA} }},
		{"named twice", func(c commit) { c.Chunks = []model.Chunk{chunk1, chunk1} }},
		{"neither known nor", chunk(func(c *model.Chunk) { c.ID = 3 })},
		{"neither known nor", chunk(func(c *model.Chunk) { c.ID = 4 })},
		{"which is unknown", chunk(func(c *model.Chunk) { c.Pack[1]++ })},
		{"does not fit pack", chunk(func(c *model.Chunk) { c.Offset++ })},
		{"changes its content", chunk(func(c *model.Chunk) { c.Hash[9]++ })},
		{"files use 60 bytes", func(c commit) { c.Dropped = []packstore.ID{packA.ID} }},
		{"is unknown", func(c commit) { c.Dropped = []packstore.ID{{7}} }},
		{"out of order", inodes(directory(3, 1, 2), regular(2, 100))},
		{"of range", inodes(regular(5, 0))},
		{"impossible", inodes(regular(2, -1))},
		{"changes its type", inodes(regular(3, 0))},
		{"past its size", inodes(regular(2, 99))},
		{"past its size", func(c commit) { c.Inodes, c.Edits = []model.Inode{regular(2, 50)}, []edit{{Ino: 2, Keep: 51}} }},
		{"is the root", func(c commit) { c.Removed = []model.Ino{1} }},
		{`still "file"`, func(c commit) { c.Removed = []model.Ino{2} }},
		{"still holds", func(c commit) { c.Removed, c.Entries = []model.Ino{3}, []model.Entry{{Dir: 1, Name: "dir"}} }},
		{"that name", entries(model.Entry{Dir: 1, Name: "a/b", Ino: 2})},
		{"that name", entries(model.Entry{Dir: 1, Name: "..", Ino: 2})},
		{"inode 9 is unknown", entries(model.Entry{Dir: 1, Name: "a", Ino: 9})},
		{"no such directory", entries(model.Entry{Dir: 2, Name: "a", Ino: 2})},
		{"no such directory", entries(model.Entry{Dir: 9, Name: "a", Ino: 2})},
		{"named twice", entries(model.Entry{Dir: 1, Name: "a"}, model.Entry{Dir: 1, Name: "a", Ino: 2})},
		{"order or unknown", func(c commit) { c.Xattrs = []model.FileXattrs{{Ino: 9}} }},
		{"order or unknown", func(c commit) { c.Xattrs = []model.FileXattrs{{Ino: 2}, {Ino: 2}} }},
		{"malformed extended", func(c commit) { c.Xattrs = []model.FileXattrs{{Ino: 2, Xattrs: "?"}} }},
		{"no such regular file", edits(edit{Ino: 3})},
		{"out of order", edits(edit{Ino: 2}, edit{Ino: 2})},
		{"keeps -1", edits(edit{Ino: 2, Keep: -1})},
		{"hole", edits(edit{Ino: 2, Holes: []model.Span{{Offset: 5, Length: model.KeepAll}}})},
		{"chunk 3 is unknown", writes(model.Extent{Length: 1, Chunk: 3})},
		{"does not fit its chunk", writes(model.Extent{Length: 40, Chunk: 2, Skip: 1})},
		{"past the file's", writes(model.Extent{Offset: 61, Length: 40, Chunk: 2})},
		{"out of order", writes(model.Extent{Length: 9, Chunk: 2}, model.Extent{Offset: 8, Length: 9, Chunk: 2})},
	} {
		c := next(x)
		test.change(c)
		for _, err := range []error{x.Validate(c), x.Apply(c)} {
			if !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), test.want) {
				t.Errorf("%+v: got %v, want ErrInvalid with %q", c, err, test.want)
			}
		}
	}
	check(t, x.Validate(next(x)))
	if !bytes.Equal(dump(t, x), before) {
		t.Error("the index changed")
	}
}

func TestVerifyFindsPlantedFaults(t *testing.T) {
	type tables = *[tableCount]changes
	inode := func(n model.Inode) func(tables, *summary) {
		return func(c tables, _ *summary) { c[inodes].put(numberKey(n.Ino), encodeInode(n)) }
	}
	remove := func(id tableID, key []byte) func(tables, *summary) {
		return func(c tables, _ *summary) { c[id].delete(key) }
	}
	put := func(id tableID, key, value []byte) func(tables, *summary) {
		return func(c tables, _ *summary) { c[id].put(key, value) }
	}
	for want, plant := range map[string]func(tables, *summary){
		"the totals are":               func(_ tables, s *summary) { s.totals.UniqueBytes++ },
		"inode 4 is past the last":     func(_ tables, s *summary) { s.head.LastIno-- },
		"chunk 2 is past the last":     func(_ tables, s *summary) { s.head.LastChunk = 1 },
		"inode 2, which is missing":    remove(inodes, numberKey(model.Ino(2))),
		"which is no directory":        remove(inodes, numberKey(model.Ino(3))),
		"chunk 1 at 0, which is miss":  remove(chunks, numberKey(chunk1.ID)),
		"chunk 2 is in pack":           remove(packs, packA.ID[:]),
		"found by its hash":            remove(hashes, hashKey(chunk2)),
		"found by its pack":            remove(places, placeKey(chunk2)),
		"not among the orphans":        remove(orphans, numberKey(model.Ino(4))),
		"not among the names":          remove(names, nameKey(model.Entry{Dir: 3, Name: "file", Ino: 2})),
		"names has 1 rows":             remove(entries, entryKey(3, "file")),
		"counts 1 references, but has": remove(extents, extentKey(2, 100)),
		"counts 5 links, but has 2":    inode(directory(3, 1, 5)),
		"gives 2 as its parent":        inode(directory(3, 2, 2)),
		"or the file's end":            inode(regular(2, 99)),
		"counts 61 live bytes":         put(packs, packA.ID[:], encodePack(PackUse{packA, 61, 0})),
		"counts 9 chunks":              put(packs, packA.ID[:], encodePack(PackUse{packA, 60, 9})),
		"overlaps another":             put(extents, extentKey(2, 10), encodeExtent(model.Extent{Length: 10, Chunk: 2})),
		"does not fit chunk 2":         put(extents, extentKey(2, 100), encodeExtent(model.Extent{Length: 100, Chunk: 2})),
		"is no regular file":           put(extents, extentKey(3, 1), encodeExtent(model.Extent{Length: 1, Chunk: 2})),
		"attributes, but is missing":   put(xattrs, numberKey(model.Ino(9)), nil),
		"malformed extended":           put(xattrs, numberKey(model.Ino(2)), []byte("?")),
		"orphans has 1 rows":           put(orphans, numberKey(model.Ino(2)), nil),
		"directory 3 is inside itself": put(entries, entryKey(3, "ring"), appendUints(nil, 3)),
	} {
		x := small(t)
		same(t, "problems at first", must(x.Verify(t.Context())), nil)
		check(t, x.update(func(s *snapshot) (summary, error) {
			sum, todo := must(s.summary()), new([tableCount]changes)
			plant(todo, &sum)
			return s.write(sum, todo)
		}))
		if got := strings.Join(must(x.Verify(t.Context())), "\n"); !strings.Contains(got, want) {
			t.Errorf("want a problem with %q, got:\n%s", want, got)
		}
	}
}

func TestGoldenFiles(t *testing.T) {
	checkGolden(t, small(t), "testdata/index-v1.gz", "testdata/checkpoint-v1", false)
	checkGolden(t, smallWithPast(t), "testdata/index-snapshots-v2.gz", "testdata/checkpoint-snapshots-v2", *update)
}

func checkGolden(t *testing.T, want *Index, index, checkpoint string, rewrite bool) {
	if rewrite {
		var b bytes.Buffer
		z := gzip.NewWriter(&b)
		must(z.Write(must(os.ReadFile(want.db.Path()))))
		check(t, errors.Join(z.Close(), os.WriteFile(index, b.Bytes(), 0o644), os.WriteFile(checkpoint, dump(t, want), 0o644)))
	}
	path, restored := filepath.Join(t.TempDir(), "index"), openNew(t)
	check(t, os.WriteFile(path, must(io.ReadAll(must(gzip.NewReader(bytes.NewReader(must(os.ReadFile(index))))))), 0o600))
	check(t, restored.Restore(bytes.NewReader(must(os.ReadFile(checkpoint)))))
	for _, x := range []*Index{openAt(t, path), restored} {
		same(t, "problems", must(x.Verify(t.Context())), nil)
		same(t, "contents", dump(t, x), dump(t, want))
	}
}

// TestCorruptFile spoils each page in turn. Either Open says so, or the page was not in use.
func TestCorruptFile(t *testing.T) {
	x, w := openNew(t), newWorld(1)
	for range 3 {
		check(t, x.Apply(w.step()))
	}
	check(t, x.Apply(next(x)))
	good, want := must(os.ReadFile(x.db.Path())), dump(t, x)
	path, refused := filepath.Join(t.TempDir(), "index"), 0
	try := func(what string, content []byte) {
		check(t, os.WriteFile(path, content, 0o600))
		x, err := Open(path)
		if errors.Is(err, ErrDamaged) {
			refused++
			return
		}
		if err != nil || !bytes.Equal(dump(t, x), want) {
			t.Fatalf("%s: the index differs, or %v", what, err)
		}
		check(t, x.Close())
	}
	const page = 4096
	try("not an index", bytes.Repeat([]byte("text"), 4*page))
	try("a few bytes", good[:100])
	for at := 2 * page; at+page <= len(good); at += page {
		try(fmt.Sprint("cut at ", at), good[:at])
		bad := bytes.Clone(good)
		bad[at+page/4] ^= 4
		try(fmt.Sprint("a bit near ", at), bad)
		clear(bad[at : at+page])
		try(fmt.Sprint("zeros at ", at), bad)
	}
	if refused < 30 {
		t.Errorf("only %d files were refused", refused)
	}
}

func TestOpenRefuses(t *testing.T) {
	for want, spoil := range map[error]func(*bolt.Tx) error{
		ErrNewer: func(tx *bolt.Tx) error {
			return tx.Bucket(summaryKey).Put(summaryKey, seal(summaryKey, []byte{version + 1}))
		},
		ErrDamaged: func(tx *bolt.Tx) error { return tx.Bucket([]byte("extents")).Delete(extentKey(2, 100)) },
	} {
		x := small(t)
		path := x.db.Path()
		if _, err := Open(path); err == nil || errors.Is(err, ErrDamaged) {
			t.Errorf("open twice: got %v", err)
		}
		check(t, errors.Join(x.db.Update(spoil), x.Close()))
		if _, err := Open(path); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}

func TestDamageWhileOpen(t *testing.T) {
	x := small(t)
	check(t, os.Truncate(x.db.Path(), 2*4096))
	_, lookup := x.Lookup(1, "dir")
	for _, err := range []error{lookup, x.Apply(next(x)), x.Checkpoint(io.Discard), x.Apply(next(x))} {
		if !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v, want ErrDamaged", err)
		}
	}
}

func TestUnfinishedRestoreLeavesNothing(t *testing.T) {
	from := small(t)
	whole, x := dump(t, from), openNew(t)
	blank, cut := dump(t, x), whole[:len(whole)-1]
	if err := x.restore(bytes.NewReader(cut), 2); !errors.Is(err, record.ErrDamaged) {
		t.Errorf("got %v, want record.ErrDamaged", err)
	}
	same(t, "after a failure", dump(t, x), blank)

	// A kill leaves the parts so far, with nobody to tidy up.
	if x.fill(bytes.NewReader(cut), 2) == nil || len(must(x.Packs())) == 0 {
		t.Fatal("the restore did not stop halfway")
	}
	path := x.db.Path()
	check(t, x.Close())
	x = openAt(t, path)
	same(t, "after a kill", dump(t, x), blank)

	check(t, x.restore(bytes.NewReader(whole), 1))
	if x.Restore(bytes.NewReader(blank)) == nil {
		t.Error("restored over a volume")
	}
	same(t, "restored", dump(t, x), whole)
}

// grow gives the commit that makes /dir/file so many whole copies of chunk 1.
func grow(x *Index, copies int64) *model.Commit {
	c := next(x)
	c.Inodes, c.Edits = []model.Inode{regular(2, copies*100)}, []edit{{Ino: 2}}
	for i := range copies {
		c.Edits[0].Writes = append(c.Edits[0].Writes, model.Extent{Offset: i * 100, Length: 100, Chunk: 1})
	}
	return c
}

func TestSmallEditOfALargeFile(t *testing.T) {
	x := small(t)
	check(t, x.Apply(grow(x, 50_000)))
	c := next(x)
	c.Edits = []edit{{Ino: 2, Keep: model.KeepAll, Writes: []model.Extent{{Offset: 2_000_010, Length: 40, Chunk: 2}}}}
	before := x.touched.Load()
	check(t, x.Apply(c))
	if blocks := x.touched.Load() - before; blocks > 12 {
		t.Errorf("the edit read %d blocks", blocks)
	}
	same(t, "extents", must(x.Extents(2, 2_000_000, 2_000_100, 9)), []model.Extent{
		{Offset: 2_000_000, Length: 10, Chunk: 1}, c.Edits[0].Writes[0], {Offset: 2_000_050, Length: 50, Chunk: 1, Skip: 50},
	})
	for _, id := range []model.ChunkID{1, 2} {
		var paths []string
		for path, err := range x.FilesUsing(nil, map[model.ChunkID]bool{id: true}) {
			paths = append(paths, must(path, err))
			check(t, x.Apply(next(x)))
		}
		same(t, "paths", paths, []string{"/dir/file"})
	}
}

// TestReadsGoOnDuringAStalledCheckpoint has a commit wait that will need the file remapped.
func TestReadsGoOnDuringAStalledCheckpoint(t *testing.T) {
	x := small(t)
	want, c := dump(t, x), grow(x, 20_000)
	r, w := io.Pipe()
	var wg sync.WaitGroup
	wg.Go(func() { w.CloseWithError(x.Checkpoint(w)) })
	first := must(io.ReadAll(io.LimitReader(r, 1)))
	var applied error
	var done atomic.Bool
	wg.Go(func() {
		applied = x.Apply(c)
		done.Store(true)
	})
	for range 2000 {
		same(t, "lookup", []model.Ino{must(x.Lookup(1, "dir"))}, []model.Ino{3})
	}
	same(t, "checkpoint", append(first, must(io.ReadAll(r))...), want)
	for !done.Load() {
		if n := len(must(x.Extents(2, 0, 300, 3))); n != 1 && n != 3 {
			t.Fatalf("saw %d extents, which is of neither commit", n)
		}
	}
	wg.Wait()
	check(t, applied)
}

// FuzzBlock plants any bytes as a block with a valid check.
func FuzzBlock(f *testing.F) {
	x := smallWithPast(f)
	c := next(x)
	c.Xattrs = []model.FileXattrs{{Ino: 1, Xattrs: model.Xattrs("").With("user.a", "b")}}
	check(f, x.Apply(c))
	check(f, x.view(func(s *snapshot) error {
		for id := range tableCount {
			key, block := s.table(id).bucket.Cursor().First()
			f.Add(byte(id), bytes.Clone(unseal(key, block)))
		}
		return nil
	}))
	f.Fuzz(func(t *testing.T, id byte, body []byte) {
		tx := must(x.db.Begin(true))
		defer func() { _ = tx.Rollback() }()
		s := &snapshot{x: x, tx: tx}
		bucket := s.table(tableID(id) % tableCount).bucket
		key, _ := bucket.Cursor().First()
		check(t, bucket.Put(key, seal(key, bytes.Clone(body))))
		err := guard(func() error {
			verify(t.Context(), s, summary{})
			return nil
		})
		if err != nil && strings.Contains(err.Error(), "runtime error") {
			t.Error(err)
		}
	})
}

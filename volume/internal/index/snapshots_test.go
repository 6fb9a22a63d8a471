package index

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

// taking adds a snapshot to a commit.
func taking(c *model.Commit, name string) *model.Commit {
	c.Head.LastSnapshot = model.SnapshotID(c.Head.NextSnapshot())
	c.Taken = []model.Snapshot{{ID: c.Head.LastSnapshot, Name: name, Time: 18e17, LastIno: c.Head.LastIno}}
	return c
}

// smallWithPast is small with a snapshot, after which the file was renamed and given chunk 2 instead.
func smallWithPast(t testing.TB) *Index {
	x := small(t)
	check(t, x.Apply(taking(next(x), "before")))
	c := next(x)
	c.Inodes, c.Edits = []model.Inode{regular(2, 40)}, []edit{{Ino: 2, Writes: []model.Extent{{Length: 40, Chunk: 2}}}}
	c.Entries = []model.Entry{{Dir: 3, Name: "file"}, {Dir: 3, Name: "file2", Ino: 2}}
	check(t, x.Apply(c))
	return x
}

// describe has all that a reader can learn of the files up to an inode.
func describe(x *Index, last model.Ino) string {
	var b strings.Builder
	for ino := range last + 1 {
		n, found, err := x.Inode(ino)
		fmt.Fprintln(&b, n, found, err, must(x.Extents(ino, 0, math.MaxInt64, math.MaxInt)), must(x.Extents(ino, 30, 60, 2)))
		for page := must(x.Entries(ino, 0, 3)); len(page) > 0; page = must(x.Entries(ino, model.Cookie(page[len(page)-1].Name), 3)) {
			fmt.Fprintln(&b, page)
		}
		fmt.Fprintln(&b, must(x.Lookup(ino, "a")), must(x.Lookup(ino, "aa")), must(x.Lookup(ino, "b")))
	}
	for path, err := range x.filesUsing(nil, map[model.ChunkID]bool{1: true, 2: true, 9: true}) {
		fmt.Fprintln(&b, path, err)
	}
	return b.String()
}

func rowsIn(x *Index, id tableID) (n int) {
	_ = x.view(func(s *snapshot) error {
		for range s.table(id).under(nil) {
			n++
		}
		return nil
	})
	return n
}

func TestSnapshotsStayAsTheyWereTaken(t *testing.T) {
	for seed := range uint64(6) {
		w, x := newWorld(seed), openNew(t)
		if seed%2 == 0 {
			x.stepRows = 2
		}
		want := map[model.Snapshot]string{}
		for step := range 14 {
			kept, packs := w.chunks, w.packs
			w.chunks, w.packs = map[model.ChunkID]model.Chunk{}, map[packstore.ID]packstore.Pack{}
			c := w.step() // It knows only of its new pack, since it would drop those that snapshots use.
			c.Dropped, w.chunks, w.packs = nil, kept, packs
			c.Head.LastSnapshot = x.Head().LastSnapshot
			for _, s := range must(x.Snapshots()) {
				if w.IntN(5) == 0 {
					c.Forgotten = append(c.Forgotten, s.ID)
					delete(want, s)
				}
			}
			if w.IntN(3) > 0 {
				taking(c, fmt.Sprint(step))
			}
			var b bytes.Buffer
			check(t, record.Write(&b, c))
			check(t, x.Apply(must(record.Read(&b))))
			for _, s := range c.Taken {
				want[s] = describe(x, s.LastIno+20)
			}
			if w.IntN(4) == 0 {
				from := dump(t, x)
				x = openNew(t)
				check(t, x.restore(bytes.NewReader(from), 50+w.IntN(500)))
			}
			same(t, "problems", must(x.Verify(t.Context())), nil)
			for s, text := range want {
				if describe(x.at(s), s.LastIno+20) != text {
					t.Fatalf("seed %d, step %d: snapshot %s has changed", seed, step, s.Name)
				}
			}
		}
		c := next(x)
		for s := range want {
			c.Forgotten = append(c.Forgotten, s.ID)
		}
		check(t, x.Apply(c))
		same(t, "problems at the end", must(x.Verify(t.Context())), nil)
		same(t, "past rows at the end", []int{rowsIn(x, past)}, []int{0})
	}
}

func TestASnapshotKeepsOnlyTheRowsThatChange(t *testing.T) {
	x := small(t)
	check(t, x.Apply(grow(x, 5000)))
	for i := range 30 {
		check(t, x.Apply(taking(next(x), fmt.Sprint(i))))
	}
	same(t, "past rows with no change", []int{rowsIn(x, past)}, []int{0})
	for _, chunk := range []model.ChunkID{2, 1, 2} {
		c := next(x)
		c.Head.LastIno++
		c.Inodes = []model.Inode{{Attr: model.Attr{Ino: c.Head.LastIno, Mode: model.TypeFIFO}}}
		c.Edits = []edit{{Ino: 2, Keep: model.KeepAll, Writes: []model.Extent{{Offset: 1060, Length: 40, Chunk: chunk}}}}
		check(t, x.Apply(c))
	}
	same(t, "past rows once an extent is cut in two", []int{rowsIn(x, past)}, []int{2})
}

func TestASnapshotHoldsItsChunksUntilItIsDeleted(t *testing.T) {
	x := smallWithPast(t)
	s := must(x.Snapshots())[0]
	var paths []string
	for path, err := range x.FilesUsing(map[packstore.ID]bool{packA.ID: true}, nil) {
		paths = append(paths, must(path, err))
	}
	same(t, "paths", paths, []string{"/dir/file2", "/.snapshots/before/dir/file"})
	same(t, "chunks", must(x.ChunksOf(packA.ID)), []model.Chunk{chunk1, chunk2})
	same(t, "bytes", []int64{must(x.SnapshotBytes())}, []int64{chunk1.Size})

	c := next(x)
	c.Edits, c.Dropped = []edit{{Ino: 2}}, []packstore.ID{packA.ID}
	if err := x.Apply(c); !errors.Is(err, ErrInvalid) {
		t.Fatalf("dropping the snapshot's pack gave %v", err)
	}
	c.Forgotten = []model.SnapshotID{s.ID}
	check(t, x.Apply(c))
	if _, _, err := x.AsOf(s).Inode(2); !errors.Is(err, model.ErrNoSnapshot) {
		t.Errorf("a deleted snapshot gave %v", err)
	}
}

func TestRefusesNonsenseAboutSnapshots(t *testing.T) {
	x := smallWithPast(t)
	for want, change := range map[string]func(*model.Commit){
		"goes back":         func(c *model.Commit) { c.Head.LastSnapshot-- },
		"is unknown":        func(c *model.Commit) { c.Forgotten = []model.SnapshotID{7} },
		"or taken":          func(c *model.Commit) { taking(c, "before") },
		"is impossible":     func(c *model.Commit) { taking(c, "..") },
		"of range":          func(c *model.Commit) { taking(c, "a").Head.LastSnapshot-- },
		"does not follow":   func(c *model.Commit) { taking(c, "a").Taken[0].LastIno-- },
		"only a checkpoint": func(c *model.Commit) { c.Past = make([]model.PastRow, 1) },
	} {
		c := next(x)
		change(c)
		if err := x.Apply(c); !errors.Is(err, ErrInvalid) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want ErrInvalid with %q", err, want)
		}
	}
}

func TestVerifyFindsFaultsInSnapshots(t *testing.T) {
	for want, plant := range map[string]func(*[tableCount]changes){
		"belongs to no snapshot": func(c *[tableCount]changes) { c[snapshots].delete(snapshotKey(1)) },
		"missing or too short":   func(c *[tableCount]changes) { c[chunks].delete(numberKey(chunk1.ID)) },
		"counts 1 references": func(c *[tableCount]changes) {
			c[past].delete(pastRow{table: extents, key: extentKey(2, 100), until: 1}.pastKey())
		},
	} {
		x := smallWithPast(t)
		check(t, x.update(func(s *snapshot) (summary, error) {
			todo := new([tableCount]changes)
			plant(todo)
			return s.write(must(s.summary()), todo)
		}))
		if got := must(x.Verify(t.Context())); !slices.ContainsFunc(got, func(p string) bool { return strings.Contains(p, want) }) {
			t.Errorf("want a problem with %q, got %q", want, got)
		}
	}
}

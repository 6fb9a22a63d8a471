package index

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

// A cell is one byte of a file: a byte of a chunk, or if zero a hole.
type cell struct {
	chunk model.ChunkID
	at    int64
}

// A world is a volume in maps, which knows each byte's origin and counts nothing.
type world struct {
	*rand.Rand
	head    model.Head
	inodes  map[model.Ino]model.Inode
	entries map[model.Entry]bool
	cells   map[model.Ino][]cell
	chunks  map[model.ChunkID]model.Chunk
	packs   map[packstore.ID]packstore.Pack
}

func newWorld(seed uint64) *world {
	return &world{
		Rand: rand.New(rand.NewPCG(seed, 0)), inodes: map[model.Ino]model.Inode{}, entries: map[model.Entry]bool{},
		cells: map[model.Ino][]cell{}, chunks: map[model.ChunkID]model.Chunk{}, packs: map[packstore.ID]packstore.Pack{},
	}
}

func keys[K cmp.Ordered, V any](m map[K]V) []K { return slices.Sorted(maps.Keys(m)) }

func byCookie(a, b model.Entry) int {
	return cmp.Or(cmp.Compare(a.Dir, b.Dir), cmp.Compare(model.Cookie(a.Name), model.Cookie(b.Name)))
}

func (w *world) sortedEntries() []model.Entry {
	return slices.SortedFunc(maps.Keys(w.entries), byCookie)
}

func (w *world) sortedPacks() []packstore.ID {
	return slices.SortedFunc(maps.Keys(w.packs), func(a, b packstore.ID) int { return bytes.Compare(a[:], b[:]) })
}

func (w *world) used() map[model.ChunkID]bool {
	used := map[model.ChunkID]bool{}
	for _, cells := range w.cells {
		for _, c := range cells {
			used[c.chunk] = true
		}
	}
	return used
}

// step changes the world at random, and returns the commit that says so.
func (w *world) step() *model.Commit {
	c := &model.Commit{}
	oldInodes, oldEntries := maps.Clone(w.inodes), w.sortedEntries()
	emptied := w.changeChunks(c)
	w.changeNames(c)
	for _, ino := range keys(w.inodes) {
		if w.inodes[ino].Type() == model.TypeRegular && w.IntN(2) == 0 {
			c.Edits = append(c.Edits, w.changeBytes(ino))
		}
		if w.inodes[ino] != oldInodes[ino] {
			c.Inodes = append(c.Inodes, w.inodes[ino])
		}
	}
	set := map[model.Entry]model.Ino{}
	for _, e := range oldEntries {
		if !w.entries[e] {
			set[model.Entry{Dir: e.Dir, Name: e.Name}] = 0
		}
	}
	for e := range w.entries {
		if !slices.Contains(oldEntries, e) {
			set[model.Entry{Dir: e.Dir, Name: e.Name}] = e.Ino
		}
	}
	for _, e := range slices.SortedFunc(maps.Keys(set), byCookie) {
		c.Entries = append(c.Entries, model.Entry{Dir: e.Dir, Name: e.Name, Ino: set[e]})
	}
	busy := map[packstore.ID]bool{}
	for id := range w.used() {
		busy[w.chunks[id].Pack] = true
	}
	for _, id := range w.sortedPacks() {
		if !busy[id] && (id == emptied || w.IntN(3) == 0) {
			c.Dropped = append(c.Dropped, id)
			delete(w.packs, id)
			maps.DeleteFunc(w.chunks, func(_ model.ChunkID, c model.Chunk) bool { return c.Pack == id })
		}
	}
	w.head.Seq++
	w.head.Layer += w.Uint64N(2)
	c.Head = w.head
	return c
}

// changeChunks fills a pack with new chunks, and with those in use of another.
func (w *world) changeChunks(c *model.Commit) (emptied packstore.ID) {
	pack := packstore.Pack{ID: packstore.ID{byte(w.Uint32()), byte(w.head.Seq), 1}, Fountain: w.IntN(2) == 0}
	add := func(chunk model.Chunk) {
		chunk.Pack, chunk.Offset = pack.ID, pack.Size
		pack.Size += chunk.Stored
		w.chunks[chunk.ID], c.Chunks = chunk, append(c.Chunks, chunk)
	}
	if all := w.sortedPacks(); len(all) > 0 && w.IntN(2) == 0 {
		emptied = all[w.IntN(len(all))]
		used := w.used()
		for _, id := range keys(w.chunks) {
			if used[id] && w.chunks[id].Pack == emptied {
				add(w.chunks[id])
			}
		}
	}
	for range 1 + w.IntN(30) {
		w.head.LastChunk++
		id, size := w.head.LastChunk, 1+w.Int64N(20)
		// Many hashes begin alike.
		add(model.Chunk{ID: id, Hash: model.Hash{byte(w.IntN(40)), 30: byte(id >> 8), 31: byte(id)}, Size: size, Stored: 1 + w.Int64N(size)})
	}
	w.packs[pack.ID], c.Packs = pack, []packstore.Pack{pack}
	return emptied
}

func (w *world) create(mode uint32, parent model.Ino) model.Ino {
	w.head.LastIno++
	n := model.Inode{Attr: model.Attr{
		Ino: w.head.LastIno, Mode: mode | 0o644, UID: w.Uint32(), GID: w.Uint32N(9), Rdev: w.Uint32N(2),
		Atime: int64(w.Uint64()), Mtime: w.Int64N(9e9), Ctime: int64(w.Uint64()),
	}}
	switch mode {
	case model.TypeDir:
		n.Parent = parent
	case model.TypeSymlink:
		n.Target = strings.Repeat("t", 1+w.IntN(model.MaxTarget))
	}
	w.inodes[n.Ino] = n
	return n.Ino
}

func (w *world) changeNames(c *model.Commit) {
	if w.head.LastIno == 0 {
		w.create(model.TypeDir, model.Root)
	}
	isDir := func(ino model.Ino) bool { return w.inodes[ino].Type() == model.TypeDir }
	unlinks := []int{0, 10, 10, 90}[w.IntN(4)]
	all, dirs := w.sortedEntries(), []model.Ino{model.Root}
	for _, e := range all {
		holds := slices.ContainsFunc(all, func(in model.Entry) bool { return in.Dir == e.Ino })
		if !holds && w.IntN(100) < unlinks {
			delete(w.entries, e)
		} else if isDir(e.Ino) {
			dirs = append(dirs, e.Ino)
		}
	}
	for range w.IntN(40) {
		e := model.Entry{Dir: dirs[w.IntN(len(dirs))], Name: strings.Repeat(string(rune('a'+w.IntN(8))), 1<<w.IntN(9))}
		e.Name = e.Name[:min(len(e.Name), model.MaxName)]
		old := w.lookup(e.Dir, e.Name)
		if isDir(old) {
			continue
		}
		delete(w.entries, model.Entry{Dir: e.Dir, Name: e.Name, Ino: old})
		e.Ino = model.Ino(w.Uint64N(uint64(w.head.LastIno))) + 1
		if _, found := w.inodes[e.Ino]; !found || isDir(e.Ino) || w.IntN(2) == 0 {
			e.Ino = w.create([]uint32{model.TypeDir, model.TypeSymlink, model.TypeRegular, model.TypeRegular}[w.IntN(4)], e.Dir)
			if isDir(e.Ino) {
				dirs = append(dirs, e.Ino)
			}
		}
		w.entries[e] = true
	}
	links := map[model.Ino]uint32{model.Root: 2}
	for e := range w.entries {
		links[e.Ino]++
		if isDir(e.Ino) {
			links[e.Ino]++
			links[e.Dir]++
		}
	}
	for _, ino := range keys(w.inodes) {
		n := w.inodes[ino]
		n.Links = links[ino]
		w.inodes[ino] = n
		if n.Links == 0 && w.IntN(4) > 0 {
			delete(w.inodes, ino)
			delete(w.cells, ino)
			c.Removed = append(c.Removed, ino)
		}
	}
}

func (w *world) lookup(dir model.Ino, name string) model.Ino {
	for e := range w.entries {
		if e.Dir == dir && e.Name == name {
			return e.Ino
		}
	}
	return 0
}

func (w *world) changeBytes(ino model.Ino) edit {
	e, cells, ids := edit{Ino: ino, Keep: model.KeepAll}, w.cells[ino], keys(w.chunks)
	if w.IntN(4) == 0 {
		e.Keep = w.Int64N(int64(len(cells)) + 1)
		cells = cells[:e.Keep]
	}
	cells = append(cells, make([]cell, w.IntN(150))...)
	size, gap := int64(len(cells)), 1+w.Int64N(80)
	for at := w.Int64N(gap); at < size; at += w.Int64N(gap) {
		chunk := w.chunks[ids[w.IntN(len(ids))]]
		skip := w.Int64N(chunk.Size) * w.Int64N(2)
		length := min(1+w.Int64N(chunk.Size-skip), size-at)
		clear(cells[at : at+length])
		if w.IntN(4) == 0 {
			e.Holes = append(e.Holes, model.Span{Offset: at, Length: length})
		} else {
			e.Writes = append(e.Writes, model.Extent{Offset: at, Length: length, Chunk: chunk.ID, Skip: skip})
			for i := range length {
				cells[at+i] = cell{chunk.ID, skip + i}
			}
		}
		at += length
	}
	n := w.inodes[ino]
	n.Size, n.Used = size, w.Int64N(size+1)
	w.inodes[ino], w.cells[ino] = n, cells
	return e
}

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func same[T comparable](t rapid.TB, what string, got, want []T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Fatalf("%s: got %v, want %v", what, got, want)
	}
}

// compare asks the index everything.
func (w *world) compare(t rapid.TB, x *Index) {
	totals := model.Totals{Files: int64(len(w.inodes))}
	var orphans []model.Ino
	all := w.sortedEntries()
	for ino := range w.head.LastIno + 1 {
		want, exists := w.inodes[ino]
		if got, found, err := x.Inode(ino); got != want || found != exists || err != nil {
			t.Fatalf("inode %d: got %+v, %v, want %+v", ino, got, err, want)
		}
		totals.LogicalBytes += want.Size
		if exists && want.Links == 0 {
			orphans = append(orphans, ino)
		}
		var listed []model.Entry
		for page := must(x.Entries(ino, 0, 3)); len(page) > 0; page = must(x.Entries(ino, model.Cookie(page[len(page)-1].Name), 3)) {
			listed = append(listed, page...)
		}
		same(t, "entries", listed, slices.DeleteFunc(slices.Clone(all), func(e model.Entry) bool { return e.Dir != ino }))
		w.compareBytes(t, x, ino)
	}
	for _, e := range all {
		same(t, "lookups", []model.Ino{must(x.Lookup(e.Dir, e.Name)), must(x.Lookup(e.Dir, e.Name+"z"))}, []model.Ino{e.Ino, 0})
	}
	same(t, "orphans", must(x.Orphans()), orphans)
	totals.Chunks, totals.UniqueBytes = w.compareChunks(t, x)
	if x.Head() != w.head || x.Totals() != totals {
		t.Fatalf("got %+v, %+v, want %+v, %+v", x.Head(), x.Totals(), w.head, totals)
	}
	w.comparePaths(t, x)
	same(t, "problems", must(x.Verify(background)), nil)
}

func (w *world) compareBytes(t rapid.TB, x *Index, ino model.Ino) {
	cells := make([]cell, len(w.cells[ino]))
	all := must(x.Extents(ino, 0, math.MaxInt64, math.MaxInt))
	for _, e := range all {
		for i := range e.Length {
			cells[e.Offset+i] = cell{e.Chunk, e.Skip + i}
		}
	}
	same(t, fmt.Sprint("bytes of inode ", ino), cells, w.cells[ino])
	from, to := int64(ino)*7%90, int64(ino)*7%90+1+int64(ino)%40
	all = slices.DeleteFunc(all, func(e model.Extent) bool { return endOf(e) <= from || e.Offset >= to })
	same(t, "some extents", must(x.Extents(ino, from, to, 2)), all[:min(2, len(all))])
}

func (w *world) compareChunks(t rapid.TB, x *Index) (count, size int64) {
	used, inPack := w.used(), map[packstore.ID][]model.Chunk{}
	for id := range w.head.LastChunk + 1 {
		want, exists := w.chunks[id]
		got, pack, err := x.Chunk(id)
		if got != want || pack != w.packs[want.Pack] || errors.Is(err, model.ErrNoChunk) == exists {
			t.Fatalf("chunk %d: got %+v in %+v, %v, want %+v", id, got, pack, err, want)
		}
		if got, found, err := x.Find(want.Hash); got != want || found != exists || err != nil {
			t.Fatalf("find chunk %d: got %+v, %v", id, got, err)
		}
		if exists && used[id] {
			count, size, inPack[want.Pack] = count+1, size+want.Size, append(inPack[want.Pack], want)
		}
	}
	var uses []PackUse
	for _, id := range w.sortedPacks() {
		slices.SortFunc(inPack[id], func(a, b model.Chunk) int { return cmp.Compare(a.Offset, b.Offset) })
		same(t, "chunks of a pack", must(x.ChunksOf(id)), inPack[id])
		use := PackUse{Pack: w.packs[id]}
		for _, c := range inPack[id] {
			use.Live += c.Stored
		}
		for _, c := range w.chunks {
			if c.Pack == id {
				use.Chunks++
			}
		}
		uses = append(uses, use)
	}
	same(t, "packs", must(x.Packs()), uses)
	return count, size
}

func (w *world) comparePaths(t rapid.TB, x *Index) {
	packs, chunks := map[packstore.ID]bool{w.chunks[w.head.LastChunk].Pack: true}, map[model.ChunkID]bool{1: true, 2: true}
	named := map[model.Ino]model.Entry{}
	for e := range w.entries {
		named[e.Ino] = e
	}
	var got, want []string
	for e := range w.entries {
		if slices.ContainsFunc(w.cells[e.Ino], func(c cell) bool { return c.chunk != 0 && (chunks[c.chunk] || packs[w.chunks[c.chunk].Pack]) }) {
			path := ""
			for ; e.Ino != 0; e = named[e.Dir] {
				path = "/" + e.Name + path
			}
			want = append(want, path)
		}
	}
	for path, err := range x.FilesUsing(packs, chunks) {
		got = append(got, must(path, err))
	}
	same(t, "paths", slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want)))
}

// TestAgainstModel sends each commit through a record, and now and then goes on from a checkpoint
// or from the file.
func TestAgainstModel(t *testing.T) {
	path := filepath.Join(t.TempDir(), "index")
	seeds := uint64(25)
	if testing.Short() {
		seeds = 2
	}
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w, x := newWorld(seed), openAt(t, path)
			if seed%2 == 0 {
				x.stepRows = 2
			}
			defer func() { check(t, errors.Join(x.Close(), os.Remove(path))) }()
			for range 12 {
				var b bytes.Buffer
				check(t, record.Write(&b, w.step()))
				c := must(record.Read(&b))
				check(t, x.Validate(c))
				check(t, x.Apply(c))
				switch w.IntN(5) {
				case 0:
					check(t, errors.Join(x.Checkpoint(&b), x.Close(), os.Remove(path)))
					x = openAt(t, path)
					check(t, x.restore(&b, 50+w.IntN(500)))
				case 1:
					check(t, x.Close())
					x = openAt(t, path)
				}
				w.compare(t, x)
			}
		})
	}
}

func TestTableAgainstMap(t *testing.T) {
	x := openNew(t)
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		tx := must(x.db.Begin(true))
		defer func() { _ = tx.Rollback() }()
		tab, want, sum := (&snapshot{x: x, tx: tx}).table(names), map[string]string{}, uint64(0)
		for range 2 {
			var todo changes
			for range r.IntN(100) {
				key, value := fmt.Sprint(r.IntN(200)), strings.Repeat("v", r.IntN(1<<r.IntN(11)))
				if r.IntN(3) == 0 {
					todo.delete([]byte(key))
					delete(want, key)
				} else {
					todo.put([]byte(key), []byte(value))
					want[key] = value
				}
			}
			sum += must(tab.merge(todo))
		}
		var got []string
		for key, value := range tab.under(nil) {
			got = append(got, string(key))
			if string(value) != want[string(key)] {
				t.Fatalf("row %s has the wrong value", key)
			}
		}
		same(t, "keys", got, keys(want))
		same(t, "sum of checks", []uint64{tab.check()}, []uint64{sum})
	})
}

package record

import (
	"bytes"
	"errors"
	"flag"
	"io"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"pgregory.net/rapid"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

var update = flag.Bool("update", false, "rewrite the golden files, which changes a stored format")

type edit = model.Edit[model.Extent]

func sample() *model.Commit {
	const now = 1_700_000_000_123_000_002
	pack := packstore.ID{1, 2, 3}
	inode := func(ino model.Ino, mode uint32, size int64) model.Inode {
		return model.Inode{Attr: model.Attr{
			Ino: ino, Mode: mode, UID: 1000, GID: 100, Links: 1, Size: size, Used: size,
			Atime: now - 5e9, Mtime: now + int64(ino), Ctime: now + int64(ino)*3e6,
		}}
	}
	dir, file := inode(4, model.TypeDir|0o755, 0), inode(5, model.TypeRegular|0o644, 9000)
	link, device := inode(6, model.TypeSymlink|0o777, 4), inode(9, model.TypeChar|0o600, 0)
	dir.Parent, dir.Links, file.Used, link.Target, device.Rdev = model.Root, 2, 5000, "../é", 0x103
	c := &model.Commit{
		Head:  model.Head{Seq: 7, Layer: 5, LastIno: 9, LastChunk: 12},
		Packs: []packstore.Pack{{ID: pack, Size: 4000, Fountain: true}},
		Chunks: []model.Chunk{
			{ID: 12, Hash: model.Hash{0xaa, 31: 1}, Size: 4000, Pack: pack, Stored: 1000},
			{ID: 3, Hash: model.Hash{0xbb, 31: 2}, Size: 3000, Pack: pack, Offset: 1000, Stored: 3000},
		},
		Dropped: []packstore.ID{{9}},
	}
	c.Inodes, c.Removed = []model.Inode{dir, file, link, device}, []model.Ino{2, 8}
	c.Entries = []model.Entry{
		{Dir: 1, Name: "gone"}, {Dir: 1, Name: "dir", Ino: 4}, {Dir: 4, Name: strings.Repeat("long", 60), Ino: 5},
		{Dir: 4, Name: "link", Ino: 6}, {Dir: 3, Name: "null\xff", Ino: 9},
	}
	c.Edits = []edit{{Ino: 3, Keep: 10}, {
		Ino: 5, Keep: model.KeepAll, Holes: []model.Span{{Offset: 4000, Length: 4000}},
		Writes: []model.Extent{{Length: 4000, Chunk: 12}, {Offset: 8000, Length: 1000, Chunk: 3, Skip: 7}},
	}}
	return c
}

func encode(t rapid.TB, c *model.Commit) []byte {
	var b bytes.Buffer
	if err := Write(&b, c); err != nil {
		t.Fatal(err)
	}
	return b.Bytes()
}

func roundTrip(t rapid.TB, c *model.Commit) []byte {
	b := encode(t, c)
	got, err := Read(bytes.NewReader(b))
	if err != nil {
		t.Fatal(err)
	}
	want := *c
	want.Entries = slices.SortedFunc(slices.Values(c.Entries), compareEntries)
	if !reflect.DeepEqual(got, &want) {
		t.Fatalf("read %.2000v\nwant %.2000v", got, &want)
	}
	return b
}

func TestGoldenCommit(t *testing.T) {
	wantGolden(t, "testdata/commit-v1", sample(), false) // This release cannot write it.
}

func wantGolden(t *testing.T, path string, want *model.Commit, rewrite bool) {
	if b := roundTrip(t, want); rewrite {
		if err := os.WriteFile(path, b, 0o644); err != nil {
			t.Fatal(err)
		}
	}
	// The bytes written are not compared, since a compressor may improve.
	golden, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := Read(bytes.NewReader(golden)); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, %v", got, err)
	}
}

func TestAnyValuesRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r := rand.New(rand.NewPCG(rapid.Uint64().Draw(t, "seed"), 0))
		n := func() int64 {
			return []int64{0, 0, 1, 2, r.Int64N(4e6) - 2e6, r.Int64N(9) * 1e9, int64(r.Uint64()), math.MinInt64, math.MaxInt64}[r.IntN(9)]
		}
		ino := func() model.Ino { return model.Ino(n()) }
		text := func() string { return strings.Repeat("\xfe/a", r.IntN(3)) }
		some := func(add func()) {
			for range r.IntN(8) {
				add()
			}
		}
		c := &model.Commit{Head: model.Head{Seq: uint64(n()), Layer: uint64(n()), LastIno: ino(), LastChunk: model.ChunkID(n())}}
		some(func() {
			c.Packs = append(c.Packs, packstore.Pack{ID: packstore.ID{15: byte(n())}, Size: n(), Fountain: n() > 0})
		})
		some(func() {
			c.Chunks = append(c.Chunks, model.Chunk{
				ID: model.ChunkID(n()), Hash: model.Hash{byte(n())}, Size: n(), Pack: packstore.ID{byte(n())}, Offset: n(), Stored: n(),
			})
		})
		some(func() {
			c.Inodes = append(c.Inodes, model.Inode{Parent: ino(), Target: text(), Attr: model.Attr{
				Ino: ino(), Mode: []uint32{model.TypeDir, uint32(n())}[r.IntN(2)], UID: uint32(n()), GID: uint32(n()),
				Links: uint32(n()), Rdev: uint32(n()), Size: n(), Used: n(), Atime: n(), Mtime: n(), Ctime: n(),
			}})
		})
		some(func() { c.Removed = append(c.Removed, ino()) })
		some(func() { c.Entries = append(c.Entries, model.Entry{Dir: ino(), Name: text(), Ino: ino()}) })
		some(func() {
			e := edit{Ino: ino(), Keep: n()}
			some(func() { e.Holes = append(e.Holes, model.Span{Offset: n(), Length: n()}) })
			some(func() {
				e.Writes = append(e.Writes, model.Extent{Offset: n(), Length: n(), Chunk: model.ChunkID(n()), Skip: n()})
			})
			c.Edits = append(c.Edits, e)
		})
		some(func() { c.Dropped = append(c.Dropped, packstore.ID{byte(n())}) })
		roundTrip(t, c)
	})
}

func TestRefusesCutOrAlteredRecords(t *testing.T) {
	good := encode(t, sample())
	refuse := func(what string, at int, b []byte) {
		if _, err := Read(bytes.NewReader(b)); !errors.Is(err, ErrDamaged) {
			t.Errorf("%s at byte %d: got %v, want ErrDamaged", what, at, err)
		}
	}
	for i := range good {
		refuse("cut", i, good[:i])
		altered := bytes.Clone(good)
		altered[i] ^= 1 << (i % 8)
		refuse("altered", i, altered)
	}
	refuse("lengthened", len(good), append(bytes.Clone(good), 0))
	if _, err := OpenCheckpoint(bytes.NewReader(good)); !errors.Is(err, ErrDamaged) {
		t.Errorf("a commit as a checkpoint: got %v", err)
	}
	if _, err := Read(bytes.NewReader(header(version+1, kindCommit))); !errors.Is(err, ErrNewer) {
		t.Errorf("a newer version: got %v", err)
	}
}

func TestBrokenConnectionIsNoDamage(t *testing.T) {
	good := encode(t, sample())
	for _, n := range []int{0, 20, len(good)} {
		_, err := Read(io.MultiReader(bytes.NewReader(good[:n]), iotest.ErrReader(io.ErrUnexpectedEOF)))
		if !errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, ErrDamaged) {
			t.Errorf("after %d bytes: got %v", n, err)
		}
	}
}

func TestRefusesNamesThatItCannotHold(t *testing.T) {
	for _, name := range []string{"a\x00b", strings.Repeat("n", model.MaxName+1)} {
		c := sample()
		c.Entries[0].Name = name
		if Write(io.Discard, c) == nil {
			t.Errorf("wrote the name %q", name)
		}
	}
}

// pieces keeps each write apart: the header, then each frame.
type pieces [][]byte

func (p *pieces) Write(b []byte) (int, error) {
	*p = append(*p, bytes.Clone(b))
	return len(b), nil
}

func TestManyFrames(t *testing.T) {
	c := sample()
	for i := range int64(40_000) {
		c.Chunks = append(c.Chunks, model.Chunk{ID: model.ChunkID(i)})
		c.Edits[1].Writes = append(c.Edits[1].Writes, model.Extent{Offset: i << 40, Length: 1 << 39, Chunk: model.ChunkID(i)})
	}
	roundTrip(t, c)
	var p pieces
	if err := Write(&p, c); err != nil || len(p) < 5 {
		t.Fatalf("wrote %d pieces: %v", len(p), err)
	}
	for i := 1; i < len(p); i++ {
		if _, err := Read(bytes.NewReader(bytes.Join(slices.Concat(p[:i], p[i+1:]), nil))); !errors.Is(err, ErrDamaged) {
			t.Errorf("without frame %d: got %v", i, err)
		}
	}
}

func TestRefusesFrameThatExpandsTooFar(t *testing.T) {
	for _, c := range []columns{
		{colName: make([]byte, 2*maxFrame)},
		{colName: make([]byte, maxFrame), colHash: make([]byte, maxFrame)},
	} {
		if err := new(columns).unpack(c.pack()); !errors.Is(err, ErrDamaged) {
			t.Errorf("got %v", err)
		}
	}
}

// TestSizeOfACopy encodes a second copy of Go's source tree, which has names and times but no new
// chunks. Each file takes up to 4 ms to copy. Times that are kept have nanoseconds, as with cp -a.
func TestSizeOfACopy(t *testing.T) {
	if testing.Short() {
		t.Skip("reads Go's source tree")
	}
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		t.Fatal(err)
	}
	for _, keepTimes := range []bool{false, true} {
		c := copyOf(t, filepath.Join(strings.TrimSpace(string(root)), "src")+"/", keepTimes)
		size := len(roundTrip(t, c))
		each := float64(size) / float64(len(c.Inodes))
		t.Logf("keeping times %v: %d inodes in %d bytes, %.2f each", keepTimes, len(c.Inodes), size, each)
		if each > 12 {
			t.Errorf("an inode takes %.2f bytes, want at most 12", each)
		}
	}
}

func copyOf(t *testing.T, root string, keepTimes bool) *model.Commit {
	r := rand.New(rand.NewPCG(1, 2))
	clock := int64(1_800_000_000e9)
	now := func() int64 {
		if step := r.Int64N(3); step > 0 {
			clock = (clock/milli + step) * milli
		} else {
			clock += 1 + r.Int64N(2)
		}
		return clock
	}
	c, dirs, chunk := &model.Commit{}, map[string]int{}, model.ChunkID(0)
	err := filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		n := model.Inode{Attr: model.Attr{Ino: model.Ino(20_000 + len(c.Inodes)), Mode: uint32(info.Mode().Perm()), Links: 1, Atime: now()}}
		n.Ctime = now()
		n.Mtime = n.Ctime
		if keepTimes {
			n.Mtime = n.Ctime - 86_400e9 - r.Int64N(milli)
		}
		dir := model.Root
		if i, found := dirs[filepath.Dir(path)]; found {
			parent := &c.Inodes[i]
			dir, parent.Ctime = parent.Ino, n.Atime
			if !keepTimes {
				parent.Mtime = n.Atime
			}
			parent.Links += uint32(bit(info.IsDir(), 1))
		}
		if info.IsDir() {
			dirs[filepath.Clean(path)], n.Mode, n.Parent, n.Links = len(c.Inodes), n.Mode|model.TypeDir, dir, 2
		} else {
			n.Mode, n.Size, n.Used = n.Mode|model.TypeRegular, info.Size(), info.Size()
			e := edit{Ino: n.Ino}
			for at := int64(0); at < n.Size; at += e.Writes[len(e.Writes)-1].Length {
				chunk++
				e.Writes = append(e.Writes, model.Extent{Offset: at, Length: min(n.Size-at, 32<<10+r.Int64N(64<<10)), Chunk: chunk})
			}
			c.Edits = append(c.Edits, e)
		}
		c.Inodes, c.Entries = append(c.Inodes, n), append(c.Entries, model.Entry{Dir: dir, Name: info.Name(), Ino: n.Ino})
		return nil
	})
	if err != nil || len(c.Inodes) < 5000 {
		t.Fatalf("walk %s: found %d files: %v", root, len(c.Inodes), err)
	}
	return c
}

// FuzzRead also gives the input a valid check, so that it reaches the parser of rows.
func FuzzRead(f *testing.F) {
	for _, c := range []*model.Commit{sample(), sampleWithSnapshots(), sampleWithXattrs()} {
		var p pieces
		if err := Write(&p, c); err != nil {
			f.Fatal(err)
		}
		f.Add(bytes.Join(p, nil))
		f.Add(p[1][4 : len(p[1])-checkSize])
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		h := header(version, kindCommit)
		chain := newChain(h)
		for _, b := range [][]byte{input, slices.Concat(h, chain.frame(input), chain.frame(nil))} {
			if c, err := Read(bytes.NewReader(b)); err == nil {
				roundTrip(t, c)
			} else if !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrNewer) {
				t.Fatal(err)
			}
		}
	})
}

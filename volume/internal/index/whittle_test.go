package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"path/filepath"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const hugeFile = model.Root + 1

// extend appends so many chunks to /huge, in one commit.
func extend(t testing.TB, x *Index, count int64) {
	const size = 150 << 10
	c := next(x)
	pack := packstore.Pack{ID: packstore.ID{byte(c.Head.Seq)}, Size: count * size}
	e := edit{Ino: hugeFile, Keep: model.KeepAll}
	for i := range count {
		e.Writes = append(e.Writes, model.Extent{Offset: int64(c.Head.LastChunk) * size, Length: size, Chunk: c.Head.LastChunk + 1})
		c.Head.LastChunk++
		chunk := model.Chunk{ID: c.Head.LastChunk, Size: size, Pack: pack.ID, Offset: i * size, Stored: size}
		binary.BigEndian.PutUint64(chunk.Hash[:], uint64(chunk.ID)<<16)
		c.Chunks = append(c.Chunks, chunk)
	}
	c.Head.LastIno, c.Packs, c.Edits = hugeFile, []packstore.Pack{pack}, []edit{e}
	c.Inodes = []model.Inode{directory(model.Root, model.Root, 2), regular(hugeFile, int64(c.Head.LastChunk)*size)}
	c.Entries = []model.Entry{{Dir: model.Root, Name: "huge", Ino: hugeFile}}
	check(t, x.Apply(c))
}

func removal(x *Index) *model.Commit {
	c := next(x)
	c.Removed, c.Entries = []model.Ino{hugeFile}, []model.Entry{{Dir: model.Root, Name: "huge"}}
	return c
}

func TestAHugeDeletionTakesStepsAndOutlivesACrash(t *testing.T) {
	shorten := func(size int64, e edit) func(*Index) *model.Commit {
		return func(x *Index) *model.Commit {
			c := next(x)
			c.Inodes, c.Edits = []model.Inode{regular(hugeFile, size)}, []edit{e}
			return c
		}
	}
	for name, deletion := range map[string]func(*Index) *model.Commit{
		"remove":   removal,
		"truncate": shorten(200_000, edit{Ino: hugeFile, Keep: 200_000}),
		"punch":    shorten(1<<30, edit{Ino: hugeFile, Keep: model.KeepAll, Holes: []model.Span{{Offset: 1000, Length: 1 << 29}}}),
		"forget": func(x *Index) *model.Commit {
			check(t, x.Apply(taking(next(x), "s")))
			check(t, x.Apply(removal(x)))
			c := next(x)
			c.Forgotten = []model.SnapshotID{x.Head().LastSnapshot}
			return c
		},
	} {
		path := filepath.Join(t.TempDir(), "index")
		x, atOnce := openAt(t, path), openNew(t)
		x.stepRows = 7
		extend(t, x, 100)
		extend(t, atOnce, 100)
		check(t, atOnce.Apply(deletion(atOnce)))
		c := deletion(x)
		c.Head.Seq++
		if err := x.Apply(c); !errors.Is(err, ErrInvalid) || x.Totals().Chunks != 100 {
			t.Fatalf("%s: a bad commit gave %v, and left %+v", name, err, x.Totals())
		}
		c.Head.Seq--
		check(t, x.whittle(c))
		if left := x.Totals().Chunks; left > 7+2 {
			t.Errorf("%s: %d chunks are left for the last step", name, left)
		}
		for _, s := range must(x.Snapshots()) {
			if _, err := x.AsOf(s).Extents(hugeFile, 0, 1, 1); !errors.Is(err, model.ErrNoSnapshot) {
				t.Errorf("reading a snapshot that is half deleted gave %v", err)
			}
		}
		check(t, x.Close())
		x = openAt(t, path)
		check(t, x.Apply(c))
		if !bytes.Equal(dump(t, x), dump(t, atOnce)) || x.Totals() != atOnce.Totals() {
			t.Errorf("%s: in steps it gave %+v, and at once %+v", name, x.Totals(), atOnce.Totals())
		}
	}
}

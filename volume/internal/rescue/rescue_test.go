package rescue

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

func inode(ino model.Ino, mode uint32) model.Inode {
	return model.Inode{Attr: model.Attr{Ino: ino, Mode: mode | 0o700, Links: 1}}
}

// firstCommit has a root, a directory 2 and a file 3.
func firstCommit(entries ...model.Entry) *model.Commit {
	c := &model.Commit{Head: model.Head{Seq: 1, LastIno: 3}}
	c.Inodes = []model.Inode{inode(1, model.TypeDir), inode(2, model.TypeDir), inode(3, model.TypeRegular)}
	c.Entries = entries
	return c
}

func encode(t testing.TB, c *model.Commit) []byte {
	var encoded bytes.Buffer
	if err := record.Write(&encoded, c); err != nil {
		t.Fatal(err)
	}
	return encoded.Bytes()
}

// run salvages blocks, and fails if anything appears beside the output.
func run(t *testing.T, blocks ...[]byte) *Report {
	from, above := t.TempDir(), t.TempDir()
	for i, b := range blocks {
		if err := os.WriteFile(filepath.Join(from, fmt.Sprint("blk_", i)), b, 0o600); err != nil {
			t.Fatal(err)
		}
	}
	report, err := Run(t.Context(), Options{Options: salvage.Options{From: []string{from}, To: filepath.Join(above, "out")}})
	if err != nil {
		t.Fatal(err)
	}
	if made, _ := os.ReadDir(above); slices.ContainsFunc(made, func(e os.DirEntry) bool { return e.Name() != "out" }) {
		t.Errorf("it wrote outside the output: %v", made)
	}
	return report
}

func TestARecordWithANameThatLeadsOutIsRefused(t *testing.T) {
	for _, name := range []string{"..", "../../escaped", "/escaped", "."} {
		report := run(t, encode(t, firstCommit(model.Entry{Dir: 1, Name: name, Ino: 3})))
		if len(report.Unusable) != 1 || len(report.Volumes) > 0 {
			t.Errorf("%q: %+v", name, report)
		}
	}
}

func TestADirectoryInsideItselfIsWrittenOnce(t *testing.T) {
	report := run(t, encode(t, firstCommit(model.Entry{Dir: 1, Name: "a", Ino: 2}, model.Entry{Dir: 2, Name: "b", Ino: 2})))
	if files := report.Volumes[0].Files; len(files) != 1 || files[0].Path != "/a/b" || files[0].Result != salvage.Failed {
		t.Errorf("%+v", report)
	}
}

func TestARecordOfSeveralBlocksIsJoined(t *testing.T) {
	c, random := firstCommit(model.Entry{Dir: 1, Name: "a", Ino: 3}), rand.NewChaCha8([32]byte{})
	c.Head.LastChunk = 70_000
	c.Packs = []packstore.Pack{{Size: int64(c.Head.LastChunk)}}
	for id := range c.Head.LastChunk {
		chunk := model.Chunk{ID: id + 1, Size: 1, Stored: 1, Offset: int64(id)}
		_, _ = random.Read(chunk.Hash[:])
		c.Chunks = append(c.Chunks, chunk)
	}
	blocks := slices.Collect(slices.Chunk(encode(t, c), blockUnit))
	if report := run(t, blocks[2], []byte("another file"), blocks[0], blocks[1]); len(report.Volumes) != 1 || report.Volumes[0].Whole != 2 {
		t.Errorf("with all blocks: %+v", report)
	}
	if report := run(t, blocks[0], blocks[2]); len(report.Unusable) != 1 {
		t.Errorf("with one lost: %+v", report)
	}
}

func FuzzPrefix(f *testing.F) {
	f.Add(encode(f, firstCommit()))
	f.Fuzz(func(t *testing.T, data []byte) {
		prefix, _ := record.Prefix{}.Extend(bytes.NewReader(data))
		_, _, _, _ = journal.Identify(data) // It must not panic.
		head, _, peekErr := record.Peek(bytes.NewReader(data))
		if c, err := record.Read(bytes.NewReader(data)); err == nil && (!prefix.Whole || peekErr != nil || head != c.Head) {
			t.Errorf("a sound commit is not seen as one: %v", peekErr)
		}
	})
}

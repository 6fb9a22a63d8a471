package record

import (
	"bytes"
	"io"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func sampleWithXattrs() *model.Commit {
	c, x := sample(), model.Xattrs("").With("user.b", "\x00\xff").With("trusted.a", "")
	c.Xattrs = []model.FileXattrs{{Ino: 4, Xattrs: x}, {Ino: 5, Xattrs: x}, {Ino: 6}}
	return c
}

func TestGoldenXattrs(t *testing.T) {
	wantGolden(t, "testdata/commit-xattrs-v2", sampleWithXattrs(), *update)
}

func TestLargeXattrsCrossFramesAndCountAsManyRows(t *testing.T) {
	c := &model.Commit{}
	for i := range 40 {
		value := strings.Repeat(string(rune('a'+i/2)), model.MaxXattrValue-11)
		c.Xattrs = append(c.Xattrs, model.FileXattrs{Ino: model.Ino(i), Xattrs: model.Xattrs("").With("user.a", value).With("user.b", value)})
	}
	r, err := newReader(bytes.NewReader(roundTrip(t, c)), kindCommit)
	if err != nil {
		t.Fatal(err)
	}
	for range 3 {
		part, _, err := r.Next(1000)
		if err != nil || len(part.Xattrs) != 2 {
			t.Fatalf("a part of 1000 rows has %.100v, %v; want 2 files of 128 KiB", part, err)
		}
	}
	c.Xattrs[0].Xattrs += "?"
	if Write(io.Discard, c) == nil {
		t.Error("wrote malformed attributes")
	}
}

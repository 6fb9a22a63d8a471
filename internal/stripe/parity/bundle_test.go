package parity_test

import (
	"errors"
	"os"
	"reflect"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const goldenRecord = "testdata/bundle1.json"

func TestRecordMatchesItsGoldenFile(t *testing.T) {
	want := parity.Bundle{Version: 1, Dir: "/warehouse", Width: 10, Follows: []uint64{16400}, Broken: true, Files: []parity.BundledFile{
		{Inode: 16390, Path: "t/a", Original: 3, Blocks: [][3]uint64{{1073741825, 1001, 4096}, {1073741826, 1002, 7}}},
		{Inode: 16391, Original: 2, Blocks: [][3]uint64{{1<<63 + 1, 1003, 100}}},
	}}
	golden, err := os.ReadFile(goldenRecord)
	if err != nil {
		t.Fatal(err)
	}
	if got, err := parity.ParseBundle(golden); err != nil || !reflect.DeepEqual(*got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	if got, err := want.Encode(); err != nil || string(got) != strings.TrimSpace(string(golden)) {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestARecordOfRemaindersMatchesItsGoldenFile(t *testing.T) {
	file := store.File{Inode: 16390, Length: 207, Blocks: []store.Block{{ID: 1, Length: 100}, {ID: 2, Offset: 100, Length: 100}, {ID: 3, Stamp: 9, Offset: 200, Length: 7}}}
	today, err := parity.Bundle{Dir: "/warehouse", Width: 2, Files: []parity.BundledFile{parity.NewBundledFile(parity.From(file, 200), "t/a", 3)}}.Encode()
	stored := goldenAt(t, "testdata/bundle1-remainders.json", today)
	if err != nil || string(today) != string(stored) {
		t.Errorf("it encodes to %s, %v", today, err)
	}
	got, err := parity.ParseBundle(stored)
	if err != nil || !got.OfRemainders() || !got.Files[0].Matches(file) || !reflect.DeepEqual(got.Files[0].AsEncoded(), file.Blocks[2:]) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestLongPathsAreLeftOutOfARecord(t *testing.T) {
	b := parity.Bundle{Dir: "/w"}
	for i := range 10 {
		b.Files = append(b.Files, parity.BundledFile{Inode: uint64(i + 1), Path: strings.Repeat("x", 1+i*800), Original: 3, Blocks: [][3]uint64{{1, 1, 1}}})
	}
	value, err := b.Encode()
	if err != nil || len(value)+len(parity.BundleAttr) > 16384 {
		t.Fatalf("got %d bytes, %v", len(value), err)
	}
	got, err := parity.ParseBundle(value)
	if err != nil || got.Files[0].Path != "x" || got.Files[9].Path != "" || b.Files[9].Path == "" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestBadRecordsAreErrors(t *testing.T) {
	for _, value := range []string{"", "{}", `{"version":1,"dir":"/w","files":[]}`, `{"version":1,"dir":"/w","files":[{"inode":1,"original_replication":3}]}`} {
		if _, err := parity.ParseBundle([]byte(value)); !errors.Is(err, parity.ErrBadRecord) {
			t.Errorf("%s: got %v, want damage", value, err)
		}
	}
	if _, err := parity.ParseBundle([]byte(`{"files":7,"version":2}`)); !errors.Is(err, parity.ErrNewer) {
		t.Errorf("format 2: got %v, want ErrNewer", err)
	}
}

func FuzzParseBundle(f *testing.F) {
	golden, err := os.ReadFile(goldenRecord)
	if err != nil {
		f.Fatal(err)
	}
	f.Add(golden)
	f.Fuzz(func(t *testing.T, value []byte) {
		b, err := parity.ParseBundle(value)
		if b == nil {
			return
		}
		for _, file := range b.Files {
			for _, block := range file.AsEncoded() {
				if err != nil || block.Offset < 0 || block.Length < 0 {
					t.Fatalf("got %+v, %v", block, err)
				}
			}
		}
	})
}

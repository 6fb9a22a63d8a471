package vault

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

const (
	sampleID    = "000102030405060708090a0b0c0d0e0f"
	sampleLease = "7.aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaa.0123456789abcdef.free.h"
)

func TestGoldenLayout(t *testing.T) {
	w := world.New(t, 1, 3)
	golden, err := os.ReadFile("testdata/layout-v1.txt")
	w.Must(err)
	for _, name := range strings.Fields(string(golden)) {
		if dir, ok := strings.CutSuffix(name, "/"); ok {
			w.Must(w.Mkdir(t.Context(), dir))
		} else {
			w.WriteWith(name, 1, local.PutOptions{})
		}
	}
	v, err := Take(t.Context(), w, "/v", TakeOptions{Cache: strings.Repeat("a", 32)})
	w.Must(err)
	defer v.Close()
	all, err := v.Records(t.Context())
	w.Must(err)
	holder := Holder{Cache: strings.Repeat("a", 32), Host: "nas-1.example.com", Held: true, Term: 7}
	want := []Record{{Seq: 41, Checkpoint: true, Size: 1, Stored: 3}, {Seq: 42, Size: 1, Stored: 3}}
	if v.Holder() != holder || v.ID()[15] != 15 || !slices.Equal(all, want) {
		t.Errorf("got %+v, %x and %+v", v.Holder(), v.ID(), all)
	}
	for _, name := range subdirectories {
		w.Must(v.In(t.Context(), name, func(dir string) error {
			_, err := w.Stat(t.Context(), dir)
			return err
		}))
	}
}

func TestGoldenLayoutOfExcerpts(t *testing.T) {
	w := world.New(t, 1, 3)
	v, err := Take(t.Context(), w, "/v", TakeOptions{Cache: sampleID, Create: true})
	w.Must(err)
	defer v.Close()
	w.Must(v.PublishExcerpt(t.Context(), Excerpt{Layer: 7, From: 48, To: 90}, []byte("x")))
	if files := w.Under("/v"); len(files) != 1 || !strings.HasSuffix(files[0].Path, "/records/00000000000000000007.48.90.journal") {
		t.Errorf("it wrote %v", files)
	}
	if _, err := w.Stat(t.Context(), "/v/volume-v2"); err != nil {
		t.Errorf("the first release would open the volume, and pass over the excerpt: %v", err)
	}
	all, err := v.Excerpts(t.Context())
	if want := []Excerpt{{Layer: 7, From: 48, To: 90, Stored: 3}}; err != nil || !slices.Equal(all, want) {
		t.Errorf("got %+v, %v", all, err)
	}
}

func TestFountainDir(t *testing.T) {
	dir := "/v/volume-v1/" + sampleID + "/" + sampleLease
	for file, want := range map[string]bool{
		dir + "/fountain/x": true, dir + "/fountain": false, dir + "/packs/x": false, dir + "/fountain/../tmp/x": false,
		"/v/volume-v1/a/b/fountain/x": false, "/other" + dir + "/fountain/x": false,
	} {
		if FountainDir("/v/", file) != want {
			t.Errorf("%s: want %v", file, want)
		}
	}
}

// One name for one meaning: what is parsed is written back to find the directory or the file.
func FuzzNames(f *testing.F) {
	for _, name := range []string{sampleLease, "0" + sampleLease, "00000000000000000042.commit", "99999999999999999999.checkpoint", "é/\n", "00000000000000000007.48.90.journal"} {
		f.Add(name)
	}
	f.Fuzz(func(t *testing.T, name string) {
		if l, ok := parseLease(name); ok && l.String() != name {
			t.Errorf("%q became %q", name, l)
		}
		if r, ok := parseRecord(name); ok && r.name() != name {
			t.Errorf("%q became %q", name, r.name())
		}
		if e, ok := parseExcerpt(name); ok && e.name() != name {
			t.Errorf("%q became %q", name, e.name())
		}
		if _, ok := parseLease(lease{Holder{Cache: sampleID, Host: hostInName(name)}, sampleID[:16]}.String()); !ok {
			t.Errorf("the host %q makes a name that cannot be read", name)
		}
	})
}

package local

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"testing"
)

func golden(t testing.TB, version int) []byte {
	t.Helper()
	stored, err := os.ReadFile(fmt.Sprint("testdata/namespace-", version))
	if err != nil {
		t.Fatal(err)
	}
	return stored
}

func decoded(image []byte) (*Cluster, error) {
	c, err := New(Options{Racks: []int{1}})
	if err != nil {
		return nil, err
	}
	return c, c.decodeImage(image)
}

func TestGoldenImage(t *testing.T) {
	for version := 1; version <= imageVersion; version++ {
		e, err := parseEdition(golden(t, version))
		if err != nil {
			t.Fatal(err)
		}
		c, err := decoded(e.image)
		if err != nil {
			t.Fatal(err)
		}
		for path, length := range map[string]int64{"/d/caf\xe9": 3, "/d/.snapshot/s/a": 5} {
			f, err := c.Stat(t.Context(), path)
			attr, _ := c.AttrAt(t.Context(), path, "trusted.x")
			if err != nil || f.Length != length || f.Replication != 2 || f.Modified.Unix() != 1e9 && length == 5 || string(attr) != "y" {
				t.Errorf("%q is %+v with %q, %v", path, f, attr, err)
			}
		}
		image, err := c.encodeImage()
		if again := (edition{"GOLDEN", 7, image}).encode(); err != nil || !bytes.Equal(again, golden(t, imageVersion)) {
			t.Errorf("version %d is written back as\n%s, %v", version, again, err)
		}
	}
}

func TestNoBadBitPassesForAnotherEditionOrFormat(t *testing.T) {
	stored := golden(t, imageVersion)
	for bit := range 8 * len(stored) {
		stored[bit/8] ^= 1 << (bit % 8)
		e, err := parseEdition(stored)
		stored[bit/8] ^= 1 << (bit % 8)
		if !errors.Is(err, errDamagedImage) && (err != nil || !bytes.Equal(e.encode(), stored)) {
			t.Errorf("with bit %d flipped: edition %d of %q, %v", bit, e.number, e.store, err)
		}
	}
}

// FuzzImage gives each body its checksum, so that it reaches the checks behind that.
func FuzzImage(f *testing.F) {
	_, body, _ := bytes.Cut(golden(f, imageVersion), []byte("\n"))
	f.Add(body)
	f.Fuzz(func(t *testing.T, body []byte) {
		e, err := parseEdition(fmt.Appendf(nil, imageHeader+"\n%s", imageVersion, sumOf(imageVersion, body), body))
		if err != nil {
			return
		}
		c, err := decoded(e.image)
		if err != nil {
			return
		}
		e.image, err = c.encodeImage()
		if err == nil {
			e, err = parseEdition(e.encode())
		}
		if err == nil {
			_, err = decoded(e.image)
		}
		if err != nil {
			t.Errorf("what was accepted cannot be stored and read again: %v", err)
		}
	})
}

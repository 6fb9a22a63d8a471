package independent

import (
	"bytes"
	"os"
	"slices"
	"testing"
)

// A source is a file of a bundle.
type source struct {
	Path     string
	Length   int
	Size     int      `json:"block_size"`
	BlockIDs []uint64 `json:"block_ids"`
}

func TestTheDocumentedBundlesDecode(t *testing.T) {
	for name, count := range map[string]int{"alike": 10, "leftovers": 3, "remainders": 2} {
		parity, err := os.ReadFile("../testdata/format2/" + name + ".parity")
		if err != nil {
			t.Fatal(err)
		}
		stripes := split(t, parity)
		sources := stripes[0].Sources
		if len(sources) != count {
			t.Fatalf("%s has %d files", name, len(sources))
		}
		for _, lost := range [][]int{{0, 1, 2, 4}, {1, 5, 10, 13}} {
			for _, f := range sources {
				got := make([]byte, f.Length)
				for _, s := range stripes {
					for d, block := range s.decode(t, lost)[:len(s.Data)] {
						if slices.Contains(f.BlockIDs, s.Data[d].ID) {
							copy(got[s.Data[d].Offset:], block)
						}
					}
				}
				want := make([]byte, f.Length/(10*f.Size)*10*f.Size) // Full stripes are not in a bundle.
				for _, id := range f.BlockIDs {
					want = append(want, original(member{ID: id, Length: min(f.Size, f.Length-len(want))})...)
				}
				if !bytes.Equal(got, want) {
					t.Errorf("%s without %v: %s is wrong", name, lost, f.Path)
				}
			}
		}
	}
}

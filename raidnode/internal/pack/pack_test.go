package pack

import (
	"fmt"
	"math/rand/v2"
	"path"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

const blockSize = 1 << 20

func file(at string, length int64) store.File {
	f := store.File{Path: at, Length: length}
	for ; length > 0; length -= blockSize {
		f.Blocks = append(f.Blocks, store.Block{Length: min(length, blockSize)})
	}
	return f
}

func packed(width int, files []store.File) (bundles [][]store.File) {
	p := Packer{Width: width, Emit: func(b []store.File) { bundles = append(bundles, b) }}
	for _, f := range files {
		p.Add(f)
	}
	p.Flush()
	return bundles
}

func TestEachFileIsInOneBundleAndAllItsStripes(t *testing.T) {
	for seed := range uint64(200) {
		r := rand.New(rand.NewPCG(seed, 0))
		width, files := 2+r.IntN(30), make([]store.File, r.IntN(300))
		for i := range files {
			f := file(fmt.Sprintf("/t%d/p%d/f%d", r.IntN(3), r.IntN(5), i), 1+r.Int64N(int64(1+r.IntN(width-1))*blockSize))
			f.StoragePolicy = r.IntN(8) / 7
			if r.IntN(10) == 0 {
				f.Encryption = new(store.Encryption)
			}
			for j := range f.Blocks {
				f.Blocks[j].ID = uint64(i)
			}
			files[i] = f
		}
		seen := map[string]bool{}
		for _, b := range packed(width, files) {
			var lists [][]store.Block
			for _, f := range b {
				encrypted := f.Encryption != nil
				if seen[f.Path] || f.StoragePolicy != b[0].StoragePolicy || encrypted != (b[0].Encryption != nil) || encrypted && path.Dir(f.Path) != path.Dir(b[0].Path) {
					t.Fatalf("seed %d: %s does not belong with %s", seed, f.Path, b[0].Path)
				}
				seen[f.Path], lists = true, append(lists, f.Blocks)
			}
			blocks := parity.Interleave(lists)
			for start := 0; start < len(blocks); start += width {
				in := map[uint64]bool{}
				for _, block := range blocks[start:min(start+width, len(blocks))] {
					in[block.ID] = true
				}
				if len(in) != len(b) || len(blocks) > parity.MaxBundleBlocks {
					t.Fatalf("seed %d: a stripe has %d of its bundle's %d files, which have %d blocks", seed, len(in), len(b), len(blocks))
				}
			}
		}
		if len(seen) != len(files) {
			t.Fatalf("seed %d: %d of %d files were bundled", seed, len(seen), len(files))
		}
	}
}

func TestLikeFilesOfOneDirectoryStayTogether(t *testing.T) {
	var files []store.File
	for i := range 40 {
		files = append(files, file(fmt.Sprintf("/t/p%d/f%d", i%4, i), blockSize+blockSize/2+int64(i)))
	}
	bundles := packed(10, files)
	for _, b := range bundles {
		for _, f := range b {
			if path.Dir(f.Path) != path.Dir(b[0].Path) {
				t.Errorf("%s is with %s", f.Path, b[0].Path)
			}
		}
	}
	if len(bundles) != 4 {
		t.Errorf("got %d bundles, want 4", len(bundles))
	}
}

func TestLittleParityIsSpentOnPadding(t *testing.T) {
	r := rand.New(rand.NewPCG(1, 0))
	var files []store.File
	for i := range 2*window + 77 {
		files = append(files, file(fmt.Sprintf("/t%d/p%d/f%d", i/1000, i/7, i), 1+r.Int64N(2*blockSize)))
	}
	var data, covered int64
	for _, b := range packed(10, files) {
		var lists [][]store.Block
		for _, f := range b {
			data, lists = data+f.Length, append(lists, f.Blocks)
		}
		blocks := parity.Interleave(lists)
		for start := 0; start < len(blocks); start += 10 {
			covered += 10 * store.File{Blocks: blocks[start:min(start+10, len(blocks))]}.LongestBlock()
		}
	}
	if fill := float64(data) / float64(covered); fill < goodFill {
		t.Errorf("the stripes are %.3f full", fill)
	}
}

func TestOneLongFileSpoilsNoBundleOfTinyOnes(t *testing.T) {
	files := []store.File{file("/t/long", blockSize)}
	for i := range 8 {
		files = append(files, file(fmt.Sprint("/t/tiny", i), blockSize/100))
	}
	if got := packed(10, files); len(got) != 2 || len(got[0]) != 1 || got[0][0].Path != "/t/long" {
		t.Errorf("got %v", got)
	}
}

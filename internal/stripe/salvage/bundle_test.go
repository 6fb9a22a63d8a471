package salvage

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// bundle writes files of so many blocks, and makes one bundle of them.
func (r *rig) bundle(blocks ...int) (paths []string) {
	for i, n := range blocks {
		paths = append(paths, fmt.Sprint("/data/t/", i))
		r.WriteWith(paths[i], n*world.BlockSize-1-10*i, local.PutOptions{Owner: fmt.Sprint("user", i)})
	}
	r.Must(r.AllowSnapshot("/data"))
	r.roll()
	r.CheckBundled(paths...)
	return paths
}

func (r *rig) roll() {
	_, err := raidnode.New(r.Cluster, r.Config(world.Bundling), raidnode.Options{}).Pass(r.T.Context(), func(raidnode.Outcome) {})
	r.Must(err)
	r.Must(os.RemoveAll(r.from))
	r.copyDisks()
}

func (r *rig) parityOf(path string) []store.Block { return r.File(r.Marker(path).Parity).Blocks }

func results(n int, result Result) []Result { return slices.Repeat([]Result{result}, n) }

func TestBundles(t *testing.T) {
	for name, blocks := range map[string][]int{"like files": slices.Repeat([]int{2}, 10), "left-overs": {3, 1, 2, 1}} {
		scenario(t, name+" come back under their own names", func(r *rig) {
			paths := r.bundle(blocks...)
			r.edit(remove, r.File(paths[0]).Blocks...)
			r.edit(rotAt(5), r.File(paths[1]).Blocks[0])
			for i, f := range r.salvage(results(len(paths), Rebuilt)...).Files {
				r.wantBytes(paths[i], r.Files[paths[i]])
				info, err := os.Stat(filepath.Join(r.to, paths[i]))
				r.Must(err)
				want := r.File(paths[i])
				if f.Path != want.Path || f.Inode != want.Inode || f.Owner != want.Owner || !info.ModTime().Equal(want.Modified) || (f.Decoded > 0) != (i < 2) {
					t.Errorf("got %+v", f)
				}
			}
			r.salvage(results(len(paths), Present)...)
		})
	}
	scenario(t, "a stripe that lost too much costs only the files whose blocks are gone", func(r *rig) {
		paths := r.bundle(slices.Repeat([]int{2}, 10)...)
		for _, path := range paths[:5] {
			r.edit(remove, r.File(path).Blocks[0])
		}
		report := r.salvage(slices.Concat(results(5, Partial), results(5, Rebuilt))...)
		r.wantLost(report.Files[4], Range{Length: world.BlockSize, Cause: TooManyLost})
		r.wantBytes(paths[4]+partialSuffix, slices.Concat(make([]byte, world.BlockSize), r.Files[paths[4]][world.BlockSize:]))
	})
	scenario(t, "a stripe without its parity leaves a hole in each file", func(r *rig) {
		paths := r.bundle(slices.Repeat([]int{2}, 10)...)
		r.edit(remove, r.parityOf(paths[0])[:4]...)
		for _, f := range r.salvage(results(10, Partial)...).Files {
			r.wantLost(f, Range{Length: world.BlockSize, Cause: NoManifest})
		}
	})
	scenario(t, "a file that went to a new bundle comes back once", func(r *rig) {
		paths := r.bundle(slices.Repeat([]int{1}, 10)...)
		old := r.Marker(paths[9]).Bundle
		for _, path := range paths[:2] {
			r.Remove(path)
		}
		r.roll()
		if r.Marker(paths[9]).Bundle == old {
			t.Fatal("it is in its old bundle")
		}
		for _, path := range paths[6:] {
			r.edit(remove, r.File(path).Blocks...)
		}
		report, err := Run(t.Context(), Options{From: []string{r.from}, To: r.to})
		r.Must(err)
		if report.Count(Rebuilt) != 8 || len(report.Files)-report.Count(Lost) != 8 {
			t.Errorf("got %+v", report.Files)
		}
		for _, path := range paths[2:] {
			r.wantBytes(path, r.Files[path])
		}
	})
	scenario(t, "a file whose blocks do not follow each other is refused", func(r *rig) {
		paths := r.bundle(3, 1, 2, 1)
		first := r.File(paths[0]).Blocks[0].ID
		r.forge(func(m *parity.Manifest) {
			m.Data[slices.IndexFunc(m.Data, func(d parity.Member) bool { return d.ID == first })].Offset++
		}, r.parityOf(paths[0])...)
		if report, err := Run(t.Context(), Options{From: []string{r.from}, To: r.to}); err == nil || len(report.Unusable) != 4 {
			t.Errorf("got %+v, %v", report, err)
		}
	})
}

func TestASplitFileComesBackWhole(t *testing.T) {
	scenario(t, "from its own parity and its bundle's", func(r *rig) {
		paths := []string{"/data/a", "/data/b"}
		r.Write(paths[0], 22)
		r.Write(paths[1], 13)
		r.Must(r.AllowSnapshot("/data"))
		r.roll()
		for _, path := range paths {
			if !r.Marker(path).Split() {
				t.Fatalf("%s has the marker %+v", path, r.Marker(path))
			}
			blocks := r.File(path).Blocks
			r.edit(remove, blocks[0], blocks[len(blocks)-2], blocks[len(blocks)-1])
		}
		r.salvage(Rebuilt, Rebuilt)
		for _, path := range paths {
			r.wantBytes(path, r.Files[path])
		}
	})
}

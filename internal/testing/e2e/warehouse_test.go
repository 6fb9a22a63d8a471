package e2e

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/store/warehouse"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

const warehouseDir = "/data/warehouse"

// A tree is a bundled warehouse, and what its files should hold.
type tree struct {
	client *hdfs.Cluster
	random *rand.Rand
	files  []*file
	// inSnapshot are the files of a user's snapshot.
	inSnapshot []*file
	writtenTo  map[int64]string // The first path of each block.
}

// TestWarehouse has users do their worst to bundled files while no RaidNode runs.
func TestWarehouse(t *testing.T) {
	s := newScene(t).with(settings{policies: []string{
		fmt.Sprintf(`{name: warehouse, paths: [%s], code: auto, bundle: true, min_age: 0s}`, warehouseDir),
	}})
	w := &tree{client: s.dial(), random: rand.New(rand.NewPCG(7, 0)), writtenTo: map[int64]string{}}
	for _, f := range warehouse.Files(w.random, warehouseDir, 70, blockSize) {
		w.files = append(w.files, &file{path: f.Path})
		w.fill(s, w.files[len(w.files)-1], f.Size)
	}
	var large []*file
	for i := range 3 {
		large = append(large, &file{path: fmt.Sprint(warehouseDir, "/logs/", i)})
		w.fill(s, large[i], (11+i%2)*blockSize-1)
	}
	w.files = append(w.files, large...)
	s.must(s.cluster.AllowSnapshot(warehouseDir))
	// The scene could not delete the directory otherwise. The test's context has ended by then.
	s.Cleanup(func() {
		snapshots, err := w.client.Snapshots(context.Background())
		s.must(err)
		for _, snapshot := range snapshots {
			if path.Dir(snapshot) == warehouseDir+"/.snapshot" {
				s.must(s.cluster.DeleteSnapshot(warehouseDir, path.Base(snapshot)))
			}
		}
	})

	s.step("a pass bundles", func(s *scene) {
		w.pass(s)
		s.wantUntouched(w.files...)
		w.wantThin(s, 1.7)
		w.wantSplit(s, large...)
	})
	s.step("users change it and a rack is lost", func(s *scene) {
		w.snapshot(s, "mine")
		w.churn(s)
		w.remove(s, large[0])
		w.survive(s, "/rack1")
	})
	s.step("a pass keeps what the user's snapshot has", func(s *scene) {
		w.pass(s)
		w.wantSplit(s, large[1:]...)
		w.survive(s, "/rack2")
	})
	s.step("the space comes back", func(s *scene) {
		s.must(s.cluster.DeleteSnapshot(warehouseDir, "mine"))
		w.inSnapshot = nil
		w.pass(s)
		w.wantThin(s, 1.9)
	})
	s.step("a daemon replaces a deleted guard", w.loseGuard)
}

// pass shows what it did if the step fails.
func (w *tree) pass(s *scene) {
	s.Helper()
	began := time.Now()
	p := s.start("raidnode", "--once", "--log-level", "debug").WantExit(s, exitOK)
	s.Logf("the pass took %v", since(began))
	s.Cleanup(func() {
		if s.Failed() {
			s.Logf("the pass said:\n%s%s", &p.Stdout, &p.Stderr)
		}
	})
}

func (w *tree) fill(s *scene, f *file, size int) {
	s.Helper()
	f.data = rig.Content(s, fmt.Sprint(f.path, size), size)
	s.must(s.cluster.Put(f.path, f.data, testcluster.PutOptions{}))
	f.written = s.stat(f.path)
	for _, b := range f.written.Blocks {
		w.writtenTo[b.ID] = f.path
	}
}

func (w *tree) snapshot(s *scene, name string) {
	s.must(s.cluster.CreateSnapshot(warehouseDir, name))
	for _, f := range w.files {
		inside := strings.TrimPrefix(f.path, warehouseDir)
		w.inSnapshot = append(w.inSnapshot, &file{path: warehouseDir + "/.snapshot/" + name + inside, data: f.data})
	}
}

func (w *tree) guards(s *scene) []string {
	s.Helper()
	snapshots, err := w.client.Snapshots(s.Context())
	s.must(err)
	return survey.Guards(snapshots, warehouseDir)
}

// wantSplit checks that the files' first parity serves their one full stripe, and a bundle the rest.
func (w *tree) wantSplit(s *scene, files ...*file) {
	s.Helper()
	for _, f := range files {
		listed, err := w.client.Stat(s.Context(), f.path)
		s.must(err)
		value, err := w.client.Attr(s.Context(), listed.Inode, parity.MarkerAttr)
		s.must(err)
		m, err := parity.ParseMarker(value, listed.Inode)
		if err != nil || !m.Split() || m.Generation != 1 || len(s.stat(m.Parity).Blocks) != m.Terms.Code.Parity {
			s.Fatalf("%s has the marker %+v, %v", f.path, m, err)
		}
	}
}

// small lists the files that are shorter than a stripe, in random order.
func (w *tree) small() []*file {
	small := slices.DeleteFunc(slices.Clone(w.files), func(f *file) bool { return len(f.written.Blocks) >= 10 })
	w.random.Shuffle(len(small), func(i, j int) { small[i], small[j] = small[j], small[i] })
	return small
}

func (w *tree) remove(s *scene, files ...*file) {
	for _, f := range files {
		s.must(s.cluster.Delete(f.path))
	}
	w.files = slices.DeleteFunc(w.files, func(f *file) bool { return slices.Contains(files, f) })
}

// churn deletes 70% of the bundled files, and truncates, overwrites and renames others.
func (w *tree) churn(s *scene) {
	small := w.small()
	gone := (len(small)*7 + 9) / 10
	w.remove(s, small[:gone]...)
	left := small[gone:]
	slices.SortStableFunc(left, func(a, b *file) int { return len(b.written.Blocks) - len(a.written.Blocks) })
	for _, f := range left[:2] {
		f.data = f.data[:(len(f.written.Blocks)-1)*blockSize]
		s.must(s.cluster.Truncate(f.path, int64(len(f.data))))
	}
	for _, f := range left[2:4] {
		w.fill(s, f, blockSize+w.random.IntN(blockSize))
	}
	s.rename(left[4], warehouseDir+"/renamed")
	s.rename(left[5], "/data/moved out")
}

// survive loses a rack, repairs, and brings the rack back.
func (w *tree) survive(s *scene, rack string) {
	s.Helper()
	s.must(s.cluster.Kill(s.cluster.Rack(rack)...))
	if got := s.repair(); got.BlocksRepaired == 0 {
		s.Fatalf("repair reports %+v", got)
	}
	s.wantNothingMissing()
	s.wantStockRead(slices.Concat(w.files, w.inSnapshot)...)
	s.must(s.cluster.Revive())
}

// wantThin checks the space that the NameNode charges, which includes snapshots, against the
// files that are in the tree. The disks must come to have just that.
func (w *tree) wantThin(s *scene, most float64) {
	s.Helper()
	used := func(dir string) int64 {
		confines, err := w.client.Confines(s.Context(), dir)
		s.must(err)
		return confines.Bytes
	}
	var data int64
	for _, f := range w.files {
		if strings.HasPrefix(f.path, warehouseDir+"/") {
			data += int64(len(f.data))
		} else {
			s.wantReplicated(f, "restored")
		}
	}
	inTree, parity := used(warehouseDir), used(parityRoot)
	ratio := float64(inTree+parity) / float64(data)
	s.Logf("%d files take %.2fx", len(w.files), ratio)
	if inTree != data || ratio > most {
		s.Fatalf("%d bytes take %d, and %d of parity; want one replica and %.1fx at most", data, inTree, parity, most)
	}
	due := map[int64]int64{}
	names := s.parityFiles()
	for _, f := range w.files {
		names = append(names, f.path)
	}
	for _, name := range names {
		info := s.stat(name)
		for _, b := range info.Blocks {
			due[b.ID] = b.Length * int64(info.Replication)
		}
	}
	first := slices.Min(slices.Collect(maps.Keys(w.writtenTo))) // Older blocks are other tests'.
	// A node that comes back keeps the blocks that were deleted meanwhile, until its second report.
	s.must(s.cluster.ReportBlocks())
	rig.Await(s, waitLimit/6, func() (surplus string) {
		onDisks, err := s.cluster.OnDisks()
		s.must(err)
		for id, bytes := range onDisks {
			if id >= first && bytes > due[id] {
				surplus += fmt.Sprintf("blk_%d of %q takes %d bytes on the disks, want %d; ", id, w.writtenTo[id], bytes, due[id])
			}
		}
		return surplus
	})
	if guards := w.guards(s); len(guards) != 1 {
		s.Fatalf("the guards are %v", guards)
	}
	s.fsck(exitOK, "/")
}

// loseGuard deletes the guard, and with it the last copy of some bundled files.
func (w *tree) loseGuard(s *scene) {
	atStart := w.guards(s)[0]
	var daemon *rig.Process
	s.Cleanup(func() {
		if s.Failed() && daemon != nil {
			s.Logf("the daemon's log:\n%s", &daemon.Stderr)
		}
	})
	daemon = s.start("raidnode")
	var guards []string
	s.eventually("the daemon has rolled the guard", func() bool {
		guards = w.guards(s)
		return len(guards) == 1 && guards[0] != atStart
	})

	bundled := slices.DeleteFunc(w.small(), func(f *file) bool { return s.stat(f.path).Replication > 1 })
	broken := s.status(bundled[0].path).Parity
	mates := slices.DeleteFunc(slices.Clone(bundled[1:]), func(f *file) bool { return s.status(f.path).Parity != broken })
	if len(mates) == 0 {
		s.Fatalf("%s shares %q with no file", bundled[0].path, broken)
	}
	w.remove(s, bundled[0])
	began := time.Now()
	s.must(s.cluster.DeleteSnapshot(warehouseDir, path.Base(guards[0])))
	s.eventually("there is a guard again", func() bool { return len(w.guards(s)) > 0 })
	s.Logf("the guard was replaced after %v; the goal is 10 s", since(began))

	for _, f := range mates {
		s.eventually(f.path+" is protected again", func() bool {
			thin := slices.ContainsFunc(s.stat(f.path).Blocks, func(b testcluster.Block) bool { return len(b.Nodes) < 3 })
			if !thin {
				return true
			}
			now := s.status(f.path)
			return now.Parity != broken && (now.State == "raided" || now.State == "pending")
		})
	}
	s.Logf("the %d files of the stripe that lost a member were protected again after %v", len(mates), since(began))

	// Whatever the daemon is in the middle of must survive a rack.
	s.must(daemon.Cmd.Process.Kill())
	daemon.Wait()
	s.must(s.cluster.Kill(s.cluster.Rack("/rack3")...))
	s.repair()
	s.wantStockRead(w.files...)
}

package e2e

import (
	"context"
	"fmt"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// allowGuards makes a directory snapshottable until the test ends, and returns a way to list its guards.
func (s *scene) allowGuards(dir string) (guards func() []string) {
	s.must(s.cluster.AllowSnapshot(dir))
	cluster := s.dial()
	guards = func() []string {
		roots, err := cluster.Snapshots(context.Background())
		s.must(err)
		return survey.Guards(roots, dir)
	}
	s.Cleanup(func() {
		for _, root := range guards() {
			s.must(s.cluster.DeleteSnapshot(dir, path.Base(root)))
		}
	})
	return guards
}

// TestADroppedTableKeepsItsGuard changes most of a bundle in the trash, after a roll, while no RaidNode runs.
func TestADroppedTableKeepsItsGuard(t *testing.T) {
	const dir, trash = "/data/dropped", "/user/ann/.Trash/Current"
	s := newScene(t).with(settings{policies: []string{`{name: bundles, paths: [` + dir + `], code: auto, bundle: true, min_age: 0s}`}})
	var files []*file
	for i := range 10 {
		files = append(files, s.put(dir+"/table", rs, fmt.Sprint("f", i), blockSize-i))
	}
	guards := s.allowGuards(dir)
	s.pass()
	s.must(s.cluster.Mkdir(trash + dir))
	s.must(s.cluster.Rename(dir+"/table", trash+dir+"/table"))
	for _, f := range files {
		f.path = trash + f.path
	}
	s.shell(exitOK, "purge")
	kept := files[0]
	if got := s.stat(kept.path).Replication; got != 1 || len(guards()) != 2 {
		s.Fatalf("%s has replication %d, and the guards are %v", kept.path, got, guards())
	}

	for _, f := range files[4:] {
		s.must(s.cluster.Delete(f.path))
	}
	s.must(s.cluster.Truncate(files[1].path, 0))
	// This one alone takes its block from the guard, and spoils the listing of its directory there.
	s.rename(files[2], "/user/ann/moved")
	s.must(s.cluster.Truncate(files[2].path, 0))
	s.loseBlock(0, kept)
	s.wantCat(kept)
	s.pass()
	s.wantStockRead(kept, files[3])
	if got := s.stat(kept.path).Replication; got != 3 || len(guards()) != 1 {
		s.Errorf("%s has replication %d, and the guards are %v", kept.path, got, guards())
	}
}

// TestTruncatesUnderAGuard cuts files in mid-block while no RaidNode runs, and then loses the new
// blocks with the old ones that they were copied from.
func TestTruncatesUnderAGuard(t *testing.T) {
	const dir = "/data/guarded"
	s := newScene(t).with(settings{policies: []string{`{name: bundles, paths: [` + dir + `], code: auto, bundle: true, min_age: 0s}`}})
	var small []*file
	for i := range 10 {
		small = append(small, s.put(dir, rs, fmt.Sprint("small", i), blockSize-i))
	}
	large := s.put(dir, rs, "large", oneStripe)
	cut, refilled, deleted, others := small[0], small[1], small[2], small[3:]
	s.allowGuards(dir)
	s.pass()

	last := func(f *file) testcluster.Block {
		blocks := s.stat(f.path).Blocks
		return blocks[len(blocks)-1]
	}
	lost := []testcluster.Block{last(cut), last(large), last(refilled), last(deleted)}
	for _, f := range []*file{cut, large, refilled} {
		f.data = f.data[:len(f.data)-123_456]
		s.must(s.cluster.Truncate(f.path, int64(len(f.data))))
	}
	s.must(s.cluster.Append(refilled.path, []byte("other bytes")))
	s.must(s.cluster.Delete(deleted.path))
	s.rename(cut, "/data/cut")
	s.lose(append(lost, last(cut), last(large), last(refilled))...)

	s.wantCat(cut, large)
	began := time.Now()
	left := shellJSON[struct {
		Unrecoverable, Degraded []struct{ Path, Remedy string }
	}](s, exitUnrecoverable, "repair", "/")
	s.Logf("the repair took %v", since(began))
	if len(left.Degraded) > 0 || len(left.Unrecoverable) != 1 || left.Unrecoverable[0].Path != refilled.path {
		s.Fatalf("got %+v", left)
	}
	s.wantStockRead(slices.Concat(others, []*file{cut, large})...)
	_, copied, _ := strings.Cut(left.Unrecoverable[0].Remedy, " from ")
	copied, _, _ = strings.Cut(copied, " ")
	rig.WantStockRead(s, s.cluster, copied, refilled.data[:len(refilled.data)+123_456])
}

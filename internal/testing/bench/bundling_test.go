package bench

import (
	"bytes"
	"context"
	"fmt"
	"iter"
	"path"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	tableDir    = "/data/table"
	bundleWidth = 10
	// leastMemory is the lowest that the setting allows.
	leastMemory = 256 << 20
)

// BenchmarkBundlingMemory measures our live heap while one directory of small files is bundled and
// rolled. Encoding a million files takes too long, so at that size they are made up as they are listed.
func BenchmarkBundlingMemory(b *testing.B) {
	defer func(was int) { runtime.MemProfileRate = was }(runtime.MemProfileRate)
	runtime.MemProfileRate = 64 << 10
	rows := [][]string{{"Work", "Files", "Time", "Peak of our live heap", "Of memory: 256MiB"}}
	measure := func(work string, files int, run func(look func())) {
		began, idle, peak := time.Now(), liveHeapOutsideStore(), int64(0)
		run(func() { peak = max(peak, liveHeapOutsideStore()-idle) })
		rows = append(rows, []string{
			work, fmt.Sprint(files), time.Since(began).Round(time.Second).String(),
			fmt.Sprintf("%.1f MiB", float64(peak)/(1<<20)), fmt.Sprintf("%d%%", 100*peak/leastMemory),
		})
		if peak > leastMemory/2 {
			b.Errorf("%s took %d bytes for %d files", work, peak, files)
		}
	}
	shrunk := func(files int) int { return files / int(shrinkage(b)) / bundleWidth * bundleWidth }
	for _, files := range []int{10_000, 20_000, 40_000} {
		files = shrunk(files)
		cluster := smallTable(b, files)
		measure("A pass that bundles them", files, func(look func()) { bundleAll(b, pausing(cluster, 2*files, look), files) })
	}

	files := shrunk(1_000_000)
	cluster := smallTable(b, bundleWidth)
	measure("Packing them, in a dry run", files, func(look func()) {
		applyPolicies(b, newMadeUp(b, cluster, files, look), raidnode.Options{DryRun: true}, raidnode.Raided, files)
	})
	bundleAll(b, cluster, bundleWidth)
	measure("A roll, once they are bundled", files, func(look func()) {
		applyPolicies(b, newMadeUp(b, cluster, files, look), raidnode.Options{}, raidnode.Unchanged, files)
	})
	must(b, cluster.TakeSnapshot("/data", "users"))
	measure("The same, under a user's snapshot", files, func(look func()) {
		applyPolicies(b, newMadeUp(b, cluster, files, look), raidnode.Options{}, raidnode.Unchanged, files)
	})
	printTable(b, rows...)
}

// pausing holds up all calls for a look, once in so many. What is allocated during a collection counts
// as live, and the local cluster makes those longer the more files it has.
func pausing(cluster store.Cluster, every int, look func()) store.Cluster {
	var mu sync.Mutex
	calls := 0
	return faulty.Wrap(cluster, faulty.Hooks{Before: func(context.Context, faulty.Call) error {
		mu.Lock()
		defer mu.Unlock()
		calls++
		if calls%every == 0 {
			runtime.GC() // Meanwhile the other workers come to their next calls.
			look()
		}
		return nil
	}})
}

// sparkName is as long as those that Spark gives, and as hard to compress if each has a job of its own.
func sparkName(i int) string {
	const odd = 0x9e3779b97f4a7c15
	return fmt.Sprintf("part-%07d-%016x%016x-c000.snappy.parquet", i, uint64(i)*odd, uint64(i)*uint64(i)*odd)
}

func smallTable(b *testing.B, files int) *local.Cluster {
	cluster, err := local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}})
	must(b, err)
	data := make([]byte, 4<<10)
	for i := range files {
		must(b, cluster.Put(path.Join(tableDir, sparkName(i)), bytes.NewReader(data), local.PutOptions{Modified: time.Now().Add(-time.Hour)}))
	}
	must(b, cluster.AllowSnapshot("/data"))
	return cluster
}

func bundlingNode(b *testing.B, cluster store.Cluster, options raidnode.Options) *raidnode.Node {
	cfg, err := config.Parse("bench.yaml", fmt.Appendf(nil, `{memory: 256MiB, state_dir: %q, placement: {settle: 0s},
policies: [{paths: [/data], min_age: 0s, code: auto, bundle: true}]}`, b.TempDir()))
	must(b, err)
	return raidnode.New(cluster, cfg, options)
}

// expect runs some work, which must give the result for so many files.
func expect(b *testing.B, result raidnode.Result, files int, work func(raidnode.Sink) error) {
	var got atomic.Int64
	must(b, work(func(o raidnode.Outcome) {
		switch o.Result {
		case result:
			got.Add(1)
		case raidnode.Failed:
			b.Errorf("%s: %s", o.Path, o.Reason)
		}
	}))
	if int(got.Load()) != files {
		b.Fatalf("%d files were %s, want %d", got.Load(), result, files)
	}
}

func bundleAll(b *testing.B, cluster store.Cluster, files int) {
	expect(b, raidnode.Raided, files, func(sink raidnode.Sink) error {
		_, err := bundlingNode(b, cluster, raidnode.Options{}).Pass(b.Context(), sink)
		return err
	})
}

func applyPolicies(b *testing.B, cluster store.Cluster, options raidnode.Options, result raidnode.Result, files int) {
	expect(b, result, files, func(sink raidnode.Sink) error {
		return bundlingNode(b, cluster, options).ApplyPolicies(b.Context(), sink)
	})
}

// A madeUp cluster adds files to the table, and to its snapshots, that are like its first. If that is
// bundled, it adds the records of their bundles too.
type madeUp struct {
	store.Cluster
	files  int // With the real ones.
	model  store.File
	marker *parity.Marker // That of the real bundle, if there is one.
	dir    uint64
	listed func() // It is called after the table's last file.
}

// The made-up inodes begin here.
const firstFile, firstRecord = 1 << 32, 1 << 33

func newMadeUp(b *testing.B, cluster store.Cluster, files int, listed func()) *madeUp {
	s := survey.New(cluster, "/raid", nil)
	dir, err := cluster.Stat(b.Context(), "/data")
	must(b, err)
	c := &madeUp{Cluster: cluster, files: files, dir: dir.Inode, listed: listed}
	c.model, err = cluster.Stat(b.Context(), path.Join(tableDir, sparkName(0)))
	must(b, err)
	for record, err := range s.Bundles.Under(b.Context(), c.dir) {
		must(b, err)
		c.marker, err = s.Bundles.Marker(b.Context(), record.Inode)
		must(b, err)
	}
	return c
}

func (c *madeUp) file(dir string, i int) store.File {
	f, block := c.model, c.model.Blocks[0]
	block.ID = firstFile + uint64(i)
	f.Path, f.Inode, f.Blocks = dir+"/"+sparkName(i), block.ID, []store.Block{block}
	return f
}

func (c *madeUp) List(ctx context.Context, dir, after string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		root := parity.Root("/raid")
		for f, err := range c.Cluster.List(ctx, dir, after) {
			if !yield(f, err) || err != nil {
				return
			}
		}
		for i := bundleWidth; i < c.files && survey.OutsideSnapshot(dir) == tableDir; i++ {
			if !yield(c.file(dir, i), nil) {
				return
			}
		}
		if survey.OutsideSnapshot(dir) == tableDir {
			c.listed()
		}
		// The real record's bucket lists them all.
		for i := bundleWidth; i < c.files && c.marker != nil && dir == path.Dir(root.Record(c.dir, c.marker.Inode)); i += bundleWidth {
			inode := firstRecord + uint64(i)
			if !yield(store.File{Path: root.Record(c.dir, inode), Inode: inode}, nil) {
				return
			}
		}
	}
}

func (c *madeUp) Attr(ctx context.Context, inode uint64, name string) ([]byte, error) {
	switch {
	case inode < firstFile:
		return c.Cluster.Attr(ctx, inode, name)
	case inode < firstRecord:
		return nil, nil
	case name == parity.MarkerAttr:
		m := *c.marker
		m.Inode = inode
		return m.Encode()
	}
	record := parity.Bundle{Dir: "/data", Width: bundleWidth}
	for i := range bundleWidth {
		f := c.file(path.Base(tableDir), int(inode-firstRecord)+i)
		record.Files = append(record.Files, parity.NewBundledFile(f, f.Path, c.marker.Original))
	}
	return record.Encode()
}

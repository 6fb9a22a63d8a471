package bench

import (
	"cmp"
	"crypto/sha256"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/warehouse"
	e2e "github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

const (
	// Hadoop's own blocks and cells are 256 times as large.
	shortBlock   = 512 << 10
	shortCellKiB = 4
	// shortAtOnce is how many files we read at once: two stripes of ten.
	shortAtOnce = 20
)

// BenchmarkShortFiles times one raidnode --once that bundles files of up to two blocks, against a
// copy of them into Hadoop's own RS-6-3. It has one round, since that takes minutes.
func BenchmarkShortFiles(b *testing.B) {
	d := depot{rig: startRacks(b, []int{4, 4, 4, 4, 4}, stockPace)}
	d.client = e2e.Dial(b, d.Cluster)
	policy, err := d.AddErasureCoding(b.Context(), 6, 3, shortCellKiB)
	must(b, err)
	must(b, d.Mkdir("/native"))
	must(b, d.SetErasureCoding("/native", policy))

	files := shortFiles(5000 / int(d.shrink))
	onEachShort(b, files, func(f warehouse.File) error {
		return d.Put(f.Path, content(f), testcluster.PutOptions{BlockSize: shortBlock})
	})
	must(b, d.AllowSnapshot("/data"))
	before, written := d.footprint(b, "/data"), d.blocksOf(b, files)

	copyTo := func(dir string, files []warehouse.File) {
		onEachShort(b, files, func(f warehouse.File) error {
			_, err := d.Copy(f.Path, dir+f.Path)
			return err
		})
	}
	copyTo("/native/warm", files[:len(files)/20]) // So that the JVM has compiled the coder.
	native := d.cost(b, func() { copyTo("/native", files) })
	native.footprint = d.footprint(b, "/native/data")
	d.checkContents(b, "/native", files)
	must(b, d.Delete("/native"))
	awaitThat(b, "the copies are deleted", func() bool {
		replicas, err := d.OnDisks()
		must(b, err)
		return len(replicas) == len(written)
	})

	counter := countCalls(b, d.NameNode())
	d.bundleVia(b, counter.address)
	var processor time.Duration
	ours := d.cost(b, func() {
		ended := d.run(b, io.Discard, "raidnode", "--once")
		processor = ended.UserTime() + ended.SystemTime()
	})
	calls := counter.counts()
	ours.footprint = d.footprint(b, "/data", "/raid")
	moved := countMoved(b, written, d.blocksOf(b, files))
	d.run(b, io.Discard, "raidshell", "fsck")
	d.checkContents(b, "", files)

	data := float64(before.bytes) / 3
	each := func(count int) string { return fmt.Sprintf("%.2f", float64(count)/float64(len(files))) }
	byMethod, total := [][]string{{"Method", "Calls a file"}}, 0
	mostFirst := func(a, b string) int { return cmp.Or(calls[b]-calls[a], cmp.Compare(a, b)) }
	for _, method := range slices.SortedFunc(maps.Keys(calls), mostFirst) {
		byMethod, total = append(byMethod, []string{method, each(calls[method])}), total+calls[method]
	}
	row := func(name, format string, cell func(shortCost) float64) []string {
		return []string{name, fmt.Sprintf(format, cell(ours)), fmt.Sprintf(format, cell(native))}
	}
	printTable(b,
		[]string{fmt.Sprintf("Converting %d files of up to two blocks, %.2f GiB", len(files), data/(1<<30)), "hdfsraid, bundled", "A copy into RS-6-3"},
		row("Time", "%.1f s", func(c shortCost) float64 { return c.took.Seconds() }),
		[]string{"Our speed", fmt.Sprintf("%.2fx", native.took.Seconds()/ours.took.Seconds()), ""},
		row("Bytes written for each of data", "%.2f", func(c shortCost) float64 { return float64(c.written) / data }),
		row("Space saved", "%.1f%%", func(c shortCost) float64 { return 100 - 100*float64(c.bytes)/float64(before.bytes) }),
		[]string{"NameNode calls a file", each(total), ""},
		[]string{"Data blocks that went to a new node, of a stripe's 10", fmt.Sprintf("%.2f", 10*float64(moved)/float64(len(written))), ""},
		[]string{"Our processor time", fmt.Sprintf("%.1f s", processor.Seconds()), ""},
	)
	printTable(b, byMethod...)
}

// shortFiles returns files of a twentieth of a block to two blocks, in partitions of 250.
func shortFiles(count int) []warehouse.File {
	random := rand.New(rand.NewPCG(1, 1))
	files := make([]warehouse.File, count)
	for i := range files {
		files[i].Path = fmt.Sprintf("/data/table/day=%02d/part-%05d.parquet", i/250, i)
		files[i].Size = 2*shortBlock - random.IntN(2*shortBlock-shortBlock/20)
	}
	return files
}

func onEachShort(b *testing.B, files []warehouse.File, work func(warehouse.File) error) {
	b.Helper()
	var group errgroup.Group
	group.SetLimit(shortAtOnce)
	for _, f := range files {
		group.Go(func() error { return work(f) })
	}
	must(b, group.Wait())
}

// A shortCost is what one side took.
type shortCost struct {
	took    time.Duration
	written int64 // By the DataNodes.
	footprint
}

func (d depot) cost(b *testing.B, work func()) shortCost {
	syscall.Sync() // Or this side would share the disk with what was written before it.
	before, err := d.BytesWritten()
	must(b, err)
	took := timed(work)
	after, err := d.BytesWritten()
	must(b, err)
	return shortCost{took: took, written: after - before}
}

func (d depot) blocksOf(b *testing.B, files []warehouse.File) (blocks []store.Block) {
	for _, f := range files {
		listed, err := d.client.Stat(b.Context(), f.Path)
		must(b, err)
		blocks = append(blocks, listed.Blocks...)
	}
	return blocks
}

// countMoved also keeps a run that left any file its replicas from counting.
func countMoved(b *testing.B, before, after []store.Block) (moved int) {
	for i, block := range after {
		if len(block.Replicas) != 1 {
			b.Fatalf("%v has %d replicas, want 1", block, len(block.Replicas))
		}
		if !before[i].On(block.Replicas[0].Node) {
			moved++
		}
	}
	return moved
}

func (d depot) checkContents(b *testing.B, dir string, files []warehouse.File) {
	onEachShort(b, files, func(f warehouse.File) error {
		want := fmt.Sprintf("%x", sha256.Sum256(content(f)))
		got, err := d.SHA256(dir + f.Path)
		if err == nil && got != want {
			return fmt.Errorf("%s hashes to %s, want %s", dir+f.Path, got, want)
		}
		return err
	})
}

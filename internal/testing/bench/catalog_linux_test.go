package bench

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
)

// entry describes a healthy file, raided with rs.
func (f *farm) entry(inode uint64, blocks int) *catalog.Entry {
	const blockSize = 128 << 20
	stripes := (blocks + 9) / 10
	length := int64(blocks)*blockSize - f.random.Int64N(blockSize)
	e := &catalog.Entry{
		Inode: inode, Generations: []int{1}, State: "raided", Code: "rs", Nodes: map[string]int{},
		EncodedAt: fmt.Sprintf("/warehouse/clickstream.db/events/day=2026-01-%02d/hour=%02d/part-%09d.snappy.parquet", inode%28+1, inode%24, inode),
		Tally: health.Tally{
			RaidedBytes: length, StoredBytes: length + int64(stripes)*4*blockSize, ReplicatedBytes: 3 * length,
			StripesByMargin: map[int]int{4: stripes},
		},
	}
	digest := func() string { return strconv.FormatUint(f.random.Uint64(), 36) }
	e.Seal = &catalog.Seal{Source: digest(), Parity: digest(), Terms: digest()}
	layout := make(catalog.Layout, stripes)
	for s := range layout {
		layout[s] = catalog.Stripe{Code: `{"family":"rs","data":10,"parity":4}`, Members: make([]catalog.Member, 14)}
		for i := range layout[s].Members {
			m, nth := &layout[s].Members[i], uint64(10*s+i)
			if i < 10 && nth >= uint64(blocks) {
				continue
			}
			node := f.nodes[f.random.IntN(farmNodes)].ID
			e.Nodes[string(node)]++
			m.Nodes = []catalog.NodeKey{catalog.KeyOf(node)}
			if i < 10 {
				m.Holder, m.Offer = inode, store.Offer{ID: 10*inode + 50*nth, Stamp: 9*inode + 50*nth, Length: min(blockSize, length-int64(nth)*blockSize)}
			}
		}
	}
	e.Layout = layout.Marshal()
	return e
}

// A lumped table commits many writes as one, and so fills a large file in minutes. Only Get sees
// the rows that wait, which is all that a Catalog needs in order to write.
type lumped struct {
	*table.File
	waiting map[string][]byte
}

func (l lumped) Get(key []byte) ([]byte, error) {
	if value, ok := l.waiting[string(key)]; ok {
		return value, nil
	}
	return l.File.Get(key)
}

func (l lumped) Write(ctx context.Context, rows []table.Row) error {
	for _, r := range rows {
		l.waiting[string(r.Key)] = r.Value
	}
	if len(l.waiting) < 500_000 {
		return nil
	}
	return l.commit(ctx)
}

func (l lumped) commit(ctx context.Context) error {
	rows := make([]table.Row, 0, len(l.waiting))
	for key, value := range l.waiting {
		rows = append(rows, table.Row{Key: []byte(key), Value: value})
	}
	clear(l.waiting)
	return l.File.Write(ctx, rows)
}

// fillCatalog notes files in no order of inode, and returns how many are on the first node.
func (f *farm) fillCatalog(b *testing.B, path string, files, blocks int, lump bool) (onFirst int) {
	file, err := table.Open(path)
	must(b, err)
	defer file.Close()
	c, lumps := catalog.New(file), lumped{file, map[string][]byte{}}
	if lump {
		c = catalog.New(lumps)
	}
	for _, n := range f.random.Perm(files) {
		e := f.entry(1<<28+7*uint64(n), blocks)
		onFirst += min(e.Nodes[string(f.nodes[0].ID)], 1)
		must(b, c.Note(b.Context(), e.Inode, e, time.Now()))
	}
	must(b, c.Flush(b.Context()))
	must(b, lumps.commit(b.Context()))
	return onFirst
}

func bytesPer(b *testing.B, path string, blocks int) string {
	info, err := os.Stat(path)
	must(b, err)
	return fmt.Sprint(info.Size() / int64(blocks))
}

// BenchmarkCatalogSize writes as the daemon does. The size is the file's, free pages and all.
func BenchmarkCatalogSize(b *testing.B) {
	rows := [][]string{{"Catalog of", "Bytes a data block", "Counting parity blocks too", "Files noted a second"}}
	for _, blocks := range []int{3, 10} { // The fewest that a policy raids by default, and a full stripe.
		path, files := filepath.Join(b.TempDir(), "catalog"), 100_000/int(shrinkage(b))
		took := timed(func() { newFarm().fillCatalog(b, path, files, blocks, false) })
		rows = append(rows, []string{fmt.Sprintf("%d files of %d blocks", files, blocks), bytesPer(b, path, files*blocks),
			bytesPer(b, path, files*(blocks+4)), fmt.Sprintf("%.0f", float64(files)/took.Seconds())})
	}
	printTable(b, rows...)
}

// BenchmarkCatalogLookup finds a lost node's files among 10 million data blocks. Each round starts
// with the file closed and out of the page cache, and the times include opening it.
func BenchmarkCatalogLookup(b *testing.B) {
	f, path, files := newFarm(), filepath.Join(b.TempDir(), "catalog"), 1_000_000/int(shrinkage(b))
	want := f.fillCatalog(b, path, files, 10, true)
	fmt.Fprintln(os.Stderr, "the catalog is filled")
	var first, last []time.Duration
	var heap int64
	for range rounds(b) {
		evict(b, path)
		before, found, began := liveHeap(), 0, time.Now()
		file, err := table.Open(path)
		must(b, err)
		view := catalog.View{Rows: file}
		var inodes []uint64
		for inode, err := range view.On(f.nodes[0].ID) {
			must(b, err)
			inodes = append(inodes, inode)
			if len(inodes) == 1 {
				first = append(first, time.Since(began))
			}
		}
		last, heap = append(last, time.Since(began)), max(heap, liveHeap()-before)
		for _, inode := range inodes {
			e, err := view.Entry(inode)
			must(b, err)
			found += min(e.Nodes[string(f.nodes[0].ID)], 1)
		}
		if found != want || len(inodes) != want {
			b.Fatalf("got %d files, of which %d are on the node; want %d", len(inodes), found, want)
		}
		must(b, file.Close())
	}
	printTable(b, []string{"Data blocks", "Bytes a data block", "Heap when open", "A node's first file", "Its last"},
		[]string{fmt.Sprint(files * 10), bytesPer(b, path, files*10), fmt.Sprintf("%.1f MiB", float64(heap)/(1<<20)),
			milliseconds(first), fmt.Sprintf("%s, of %d", milliseconds(last), want)})
}

func evict(b *testing.B, path string) {
	file, err := os.Open(path)
	must(b, err)
	defer file.Close()
	must(b, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
}

func liveHeap() int64 {
	runtime.GC()
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

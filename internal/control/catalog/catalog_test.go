package catalog

import (
	"context"
	"flag"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
)

var update = flag.Bool("update", false, "write the golden file")

type failer interface {
	Helper()
	Fatal(...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func dump(t failer, rows table.Reader) string {
	all, err := rows.Scan(nil, nil, 1<<20)
	must(t, err)
	var text strings.Builder
	for _, r := range all {
		fmt.Fprintf(&text, "%q %q\n", r.Key, r.Value)
	}
	return text.String()
}

func collect(t failer, inodes Inodes) (all []uint64) {
	for inode, err := range inodes {
		must(t, err)
		all = append(all, inode)
	}
	return all
}

func TestRowsDependOnlyOnTheLatestEntries(t *testing.T) {
	nodes := rapid.SampledFrom([]string{"a", "b", "c", "d"})
	rapid.Check(t, func(t *rapid.T) {
		c, latest := New(new(table.Memory)), map[uint64]*Entry{}
		for range rapid.IntRange(0, 40).Draw(t, "steps") {
			inode := rapid.Uint64Range(1, 6).Draw(t, "inode")
			e := &Entry{Inode: inode, State: rapid.SampledFrom([]string{"raided", "raiding", ""}).Draw(t, "state")}
			e.Nodes = rapid.MapOf(nodes, rapid.IntRange(1, 3)).Draw(t, "nodes")
			e.StripesByMargin = rapid.MapOf(rapid.IntRange(-1, 4), rapid.IntRange(1, 3)).Draw(t, "margins")
			e.LostBlocks, e.RaidedBytes = rapid.IntRange(0, 1).Draw(t, "lost"), rapid.Int64Range(0, 9).Draw(t, "bytes")
			latest[inode] = e
			if e.State == "" {
				delete(latest, inode)
			}
			must(t, c.Note(t.Context(), inode, latest[inode], time.Now()))
			if rapid.Bool().Draw(t, "flush") {
				must(t, c.Flush(t.Context()))
			}
		}
		fresh := New(new(table.Memory))
		var ailing, onA []uint64
		var bytes int64
		blocks := 0
		for _, inode := range slices.Sorted(maps.Keys(latest)) {
			e := latest[inode]
			must(t, fresh.Note(t.Context(), inode, e, time.Now()))
			bytes, blocks = bytes+e.RaidedBytes, blocks+e.Nodes["a"]
			if e.Nodes["a"] > 0 {
				onA = append(onA, inode)
			}
			if e.State == "raiding" || e.LostBlocks > 0 {
				ailing = append(ailing, inode)
			}
			must(t, fresh.Flush(t.Context()))
			if got, err := fresh.Entry(inode); err != nil || !reflect.DeepEqual(got, e) {
				t.Fatalf("read %+v, want %+v: %v", got, e, err)
			}
		}
		must(t, c.Swept(t.Context(), nil))
		must(t, fresh.Swept(t.Context(), nil))
		if got, want := dump(t, c.Rows), dump(t, fresh.Rows); got != want {
			t.Fatalf("rows:\n%s\nwant:\n%s", got, want)
		}
		totals, err := c.Totals()
		must(t, err)
		count, err := c.BlocksOn("a")
		must(t, err)
		if totals.RaidedBytes != bytes || count != blocks || !slices.Equal(collect(t, c.On("a")), onA) || !slices.Equal(collect(t, c.Ailing()), ailing) {
			t.Fatalf("the sums or the indexes do not fit the entries:\n%s", dump(t, c.Rows))
		}
	})
}

func TestAnOlderLookDoesNotOvertakeANewer(t *testing.T) {
	c, now := New(new(table.Memory)), time.Now()
	must(t, c.Note(t.Context(), 7, &Entry{Inode: 7, State: "raided"}, now))
	must(t, c.Flush(t.Context()))
	must(t, c.Note(t.Context(), 7, &Entry{Inode: 7, State: "raiding"}, now.Add(-time.Second)))
	must(t, c.Flush(t.Context()))
	if e, err := c.Entry(7); err != nil || e.State != "raided" {
		t.Errorf("got %+v, %v", e, err)
	}
}

func TestIndexesArePaged(t *testing.T) {
	c := New(new(table.Memory))
	for inode := range uint64(pageRows + 2) {
		must(t, c.Note(t.Context(), inode+1, &Entry{Inode: inode + 1, Nodes: map[string]int{"a": 1}}, time.Now()))
	}
	must(t, c.Flush(t.Context()))
	entries, err := c.Entries(pageRows, 10)
	if got := collect(t, c.On(store.NodeID("a"))); len(got) != pageRows+2 || err != nil || len(entries) != 2 {
		t.Errorf("%d files on the node, and %d on the last page: %v", len(got), len(entries), err)
	}
}

func TestFormat1(t *testing.T) {
	const golden = "testdata/v1.rows"
	at := time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)
	entry := &Entry{16390, []int{1, 2}, "/data/a", "raided", "rs", health.Tally{
		RaidedBytes: 1, StoredBytes: 2, ReplicatedBytes: 3, StripesByMargin: map[int]int{3: 1, 4: 5}, DegradedStripes: 1, LostBlocks: 1, LostBytes: 6,
		MisplacedStripes: 7, MisplacedBlocks: 8, UnrecoverableFiles: 1, UnprotectedFiles: 1,
	}, map[string]int{"n1": 2, "n2": 1}, &Seal{"s", "p", "t", true, false, nil}, nil, nil}
	job := Job{16391, "/data/b", at}
	progress := Progress{"c", "p", "n", 99, []uint64{16392}, map[string]Round{"scan": {at, true}}, Cursor{"warehouse", "/data", "/data/b"}, at, 3}
	c := New(new(table.Memory))
	must(t, c.Note(t.Context(), entry.Inode, entry, at))
	must(t, c.Swept(t.Context(), []Unreached{{"/raid/x", "it is down"}}))
	must(t, c.Doubt(t.Context()))
	must(t, c.Begin(t.Context(), job))
	batch := Batch{"application_1_0001", "http://rm.example.com:8088/cluster/app/application_1_0001", at}
	must(t, c.BeginBatch(t.Context(), batch))
	must(t, c.SetProgress(t.Context(), progress))
	if *update {
		must(t, os.WriteFile(golden, []byte(dump(t, c.Rows)), 0o644))
	}
	text, err := os.ReadFile(golden)
	must(t, err)
	if string(text) != dump(t, c.Rows) {
		t.Errorf("the rows differ from %s:\n%s", golden, dump(t, c.Rows))
	}

	stored := New(new(table.Memory))
	for line := range strings.Lines(string(text)) {
		var key, value string
		_, err := fmt.Sscanf(line, "%q %q", &key, &value)
		must(t, err)
		must(t, stored.table.Write(t.Context(), []table.Row{{Key: []byte(key), Value: []byte(value)}}))
	}
	must(t, stored.Check())
	gotEntry, _ := stored.Entry(entry.Inode)
	jobs, _ := stored.Jobs(0, 10)
	gotProgress, _ := stored.Progress()
	batches, _ := stored.Batches()
	if got, want := []any{gotEntry, jobs, gotProgress, batches}, []any{entry, []Job{job}, progress, []Batch{batch}}; !reflect.DeepEqual(got, want) {
		t.Errorf("read %+v, want %+v", got, want)
	}
	if listed, err := stored.Entries(0, 10); err != nil || !reflect.DeepEqual(listed, []Entry{*entry}) {
		t.Errorf("listed %+v: %v", listed, err)
	}
	must(t, stored.set(t.Context(), []byte(versionKey), version+1))
	if err := stored.Check(); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("a newer format gave %v", err)
	}
}

type fullDisk struct {
	table.Memory
	err error
}

func (d *fullDisk) Write(ctx context.Context, rows []table.Row) error {
	if d.err != nil {
		return d.err
	}
	return d.Memory.Write(ctx, rows)
}

func TestNotesOutlastAFailedWrite(t *testing.T) {
	disk := &fullDisk{err: syscall.ENOSPC}
	c := New(disk)
	must(t, c.Note(t.Context(), 7, &Entry{Inode: 7}, time.Now()))
	failure := c.Flush(t.Context())
	disk.err = nil
	must(t, c.Swept(t.Context(), nil))
	if e, _ := c.Entry(7); failure == nil || e == nil {
		t.Errorf("after %v, the entry is %v", failure, e)
	}
}

func TestABundlesRows(t *testing.T) {
	const golden = "testdata/v1-bundle.rows"
	entry := &Entry{
		Inode: 16400, Generations: []int{1}, EncodedAt: "/raid/bundles/16386/0400/16400", State: "raided", Code: "auto", Files: map[string]int{"raided": 2},
		Seal: &Seal{Source: "s", Parity: "p", Terms: "t", Bundle: &BundleSeal{Guarded: "/data", Digests: []uint64{7, 8}, Dirs: map[string]int{"/data/t": 2}}},
	}
	c := New(new(table.Memory))
	must(t, c.Note(t.Context(), entry.Inode, entry, time.Now()))
	must(t, c.Flush(t.Context()))
	if *update {
		must(t, os.WriteFile(golden, []byte(dump(t, c.Rows)), 0o644))
	}
	text, err := os.ReadFile(golden)
	must(t, err)
	if string(text) != dump(t, c.Rows) || c.SealedWith(8) != entry.Inode {
		t.Errorf("the rows differ from %s:\n%s", golden, dump(t, c.Rows))
	}
	must(t, c.Note(t.Context(), entry.Inode, nil, time.Now()))
	must(t, c.Flush(t.Context()))
	if totals, err := c.Totals(); err != nil || len(totals.FilesByState) > 0 || c.SealedWith(8) != 0 {
		t.Errorf("something is left of it: %v\n%s", err, dump(t, c.Rows))
	}
}

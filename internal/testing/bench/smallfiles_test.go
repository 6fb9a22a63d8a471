package bench

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/backend"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// stockPace undoes what makes a test cluster quick to react, and allows small blocks.
var stockPace = map[string]string{
	"dfs.heartbeat.interval":                         "3s",
	"dfs.namenode.redundancy.interval.seconds":       "3s",
	"dfs.namenode.invalidate.work.pct.per.iteration": "0.32",
	"dfs.namenode.handler.count":                     "10",
	"dfs.namenode.fs-limits.min-block-size":          "65536",
}

// BenchmarkSmallFiles converts files of ten small blocks with the default settings, on 20 nodes in 5
// racks, while another client writes. So it measures what a file costs apart from its bytes.
//
// With few volumes more survivors share a node, which takes more moves. A client that deletes all
// the time slows every deletion, since the NameNode picks at random among the nodes that have any.
func BenchmarkSmallFiles(b *testing.B) {
	b.Run("TwelveVolumes", func(b *testing.B) { convertSmallFiles(b, 12, false) })
	b.Run("TwoVolumes", func(b *testing.B) { convertSmallFiles(b, 2, false) })
	b.Run("TwoVolumesAndDeletes", func(b *testing.B) { convertSmallFiles(b, 2, true) })
}

func convertSmallFiles(b *testing.B, volumes int, deleting bool) {
	const blockSize = 64 << 10
	files := 600 / int(shrinkage(b))
	r := &rig{Cluster: testcluster.Start(b, testcluster.Options{Conf: stockPace, Storages: slices.Repeat([]string{"DISK"}, volumes)})}
	content, sum := corpus(b, 10*blockSize)
	var loading errgroup.Group
	loading.SetLimit(8)
	for i := range files {
		loading.Go(func() error {
			return r.PutFile(nthFile("/data", i), content, testcluster.PutOptions{BlockSize: blockSize})
		})
	}
	must(b, loading.Wait())

	counter := countCalls(b, r.NameNode())
	cfg := smallFilesConfig(b, fmt.Sprintf("cluster: {namenodes: [%q], user: %q}", counter.address, r.Superuser()))
	cluster, err := backend.Dial(b.Context(), cfg.Cluster, throttle.NewCalls(cfg.Cluster.MaxCallsPerSecond).Wait)
	must(b, err)
	defer cluster.Close()
	w := newWitness(cluster)

	stopWriting := r.keepWriting(b, deleting)
	began, cpu := time.Now(), processorTime(b)
	convertAll(b, w, cfg, files, func(int) {})
	took, cpu := time.Since(began), processorTime(b)-cpu
	stopWriting()
	for i := range files {
		r.wantRaided(b, nthFile("/data", i), sum)
	}

	each := func(count int) string { return fmt.Sprintf("%.2f", float64(count)/float64(files)) }
	perSecond := func(d time.Duration) string {
		return fmt.Sprintf("%.1f (%.1f s)", float64(files)/d.Seconds(), d.Seconds())
	}
	calls, total := counter.counts(), 0
	byMethod := [][]string{{"Method", "Calls a file"}}
	mostFirst := func(a, b string) int { return cmp.Or(calls[b]-calls[a], cmp.Compare(a, b)) }
	for _, method := range slices.SortedFunc(maps.Keys(calls), mostFirst) {
		byMethod, total = append(byMethod, []string{method, each(calls[method])}), total+calls[method]
	}
	printTable(b,
		[]string{fmt.Sprintf("%s: %d files of 10 blocks of 64 KiB", b.Name(), files), "Result", "Goal"},
		[]string{"Files a second", perSecond(took), "10"},
		[]string{"The same, until the last is thinned", perSecond(w.lastThinning.Sub(began)), ""},
		[]string{"NameNode calls a file", each(total), "40 at most"},
		[]string{"Moves a stripe, before thinning", each(w.movesBefore), "0.54 at most"},
		[]string{"Moves a stripe, in all", each(w.moves), "2.63 at most"},
		[]string{"The fewest that the survivors allow", each(w.fewestBefore) + " and " + each(w.fewest), ""},
		[]string{"Survivors as predicted", fmt.Sprintf("%d of %d", w.right, w.right+w.wrong+len(w.predicted)), "99%"},
		[]string{"Checksums asked of DataNodes, and pings, a file", each(w.checks) + " and " + each(w.pings), ""},
		[]string{"Our processor time a file", (cpu / time.Duration(files)).Round(10 * time.Microsecond).String(), ""},
	)
	printTable(b, byMethod...)
}

func smallFilesConfig(b *testing.B, settings string) *config.Config {
	text := fmt.Appendf(nil, "%s\nstate_dir: %q\npolicies: [{paths: [/data], min_age: 0s}]", settings, b.TempDir())
	cfg, err := config.Parse("bench.yaml", text)
	must(b, err)
	return cfg
}

// convertAll makes one pass, and tells progress how many files are raided after each.
func convertAll(b *testing.B, cluster store.Cluster, cfg *config.Config, files int, progress func(int)) {
	var raided atomic.Int64
	_, err := raidnode.New(cluster, cfg, raidnode.Options{}).Pass(b.Context(), func(o raidnode.Outcome) {
		if o.Result == raidnode.Raided {
			progress(int(raided.Add(1)))
		} else {
			b.Logf("%s: %s: %s", o.Path, o.Result, o.Reason)
		}
	})
	must(b, err)
	if int(raided.Load()) != files {
		b.Fatalf("%d files were raided, want %d", raided.Load(), files)
	}
}

// keepWriting has the stock client write 2 MiB twice a second. If deleting, it overwrites what it wrote
// ten seconds before.
func (r *rig) keepWriting(b *testing.B, deleting bool) (stop func()) {
	ctx, cancel := context.WithCancel(b.Context())
	content, _ := corpus(b, 2<<20)
	var writer sync.WaitGroup
	writer.Go(func() {
		for i := 0; wait.For(ctx, 500*time.Millisecond) == nil; i++ {
			if deleting {
				i %= 20
			}
			if err := r.PutFile(nthFile("/other", i), content, testcluster.PutOptions{}); err != nil {
				b.Errorf("the other client: %v", err)
			}
		}
	})
	stop = func() {
		cancel()
		writer.Wait()
	}
	b.Cleanup(stop)
	return stop
}

// BenchmarkManyFiles shows whether a file costs more when there are more to convert. The cluster is
// the local one, with no lag, so nothing but our own work and pacing takes time.
func BenchmarkManyFiles(b *testing.B) {
	const blockSize, looks = 2 << 10, 8
	defer func(was int) { runtime.MemProfileRate = was }(runtime.MemProfileRate)
	runtime.MemProfileRate = 64 << 10
	rows := [][]string{{"Files converted", "Time a file", "Processor time a file", "Peak of our live heap", "The same, a file"}}
	for _, files := range []int{2000, 20_000} {
		files /= int(shrinkage(b))
		cluster, err := local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}})
		must(b, err)
		data := make([]byte, 10*blockSize)
		for i := range files {
			options := local.PutOptions{BlockSize: blockSize, Modified: time.Now().Add(-time.Hour)}
			must(b, cluster.Put(nthFile(nthFile("/data", i/200), i), bytes.NewReader(data), options))
		}
		cfg := smallFilesConfig(b, "placement: {settle: 0s}")

		var mu sync.Mutex
		idle := liveHeapOutsideStore()
		peak, cpu := idle, processorTime(b)
		took := timed(func() {
			convertAll(b, cluster, cfg, files, func(done int) {
				if done%(files/looks) == 1 {
					mu.Lock()
					defer mu.Unlock()
					peak = max(peak, liveHeapOutsideStore())
				}
			})
		})
		each := func(d time.Duration) string { return (d / time.Duration(files)).Round(time.Microsecond).String() }
		rows = append(rows, []string{
			fmt.Sprint(files), each(took), each(processorTime(b) - cpu),
			fmt.Sprintf("%.1f MiB", float64(peak-idle)/(1<<20)), fmt.Sprintf("%d bytes", (peak-idle)/int64(files)),
		})
	}
	printTable(b, rows...)
}

// liveHeapOutsideStore estimates, from the runtime's samples, the live bytes that are not the local
// cluster's own. The descriptions that it has handed out count as ours.
func liveHeapOutsideStore() (total int64) {
	runtime.GC()
	count, _ := runtime.MemProfile(nil, false)
	records := make([]runtime.MemProfileRecord, 2*count+100)
	count, _ = runtime.MemProfile(records, false)
	for _, r := range records[:count] {
		if !isStores(r.Stack()) {
			total += max(r.InUseBytes(), r.InUseObjects()*int64(runtime.MemProfileRate)) // A sample stands for that many bytes.
		}
	}
	return total
}

// isStores goes by the innermost of our packages in a stack, since a listing calls back the loop over it.
func isStores(stack []uintptr) (stores bool) {
	for frames, more := runtime.CallersFrames(stack), true; more; {
		var frame runtime.Frame
		frame, more = frames.Next()
		switch {
		case strings.Contains(frame.Function, "/store/local.") && strings.HasSuffix(frame.Function, ").describe"):
			return false
		case strings.Contains(frame.Function, "/store/local."):
			stores = true
		case strings.Contains(frame.Function, "/hdfsraid/"):
			return stores
		}
	}
	return stores
}

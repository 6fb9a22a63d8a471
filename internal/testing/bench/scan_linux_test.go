package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// A crowd is a real NameNode with a million files, a tenth of them under /data/0.
type crowd struct {
	*testcluster.Cluster
	files int
}

func startCrowd(b *testing.B) crowd {
	dirs := max(100/int(shrinkage(b)), 1) * 10
	c, err := testcluster.LaunchCrowded(b.Context(), dirs)
	must(b, err)
	b.Cleanup(func() { must(b, c.Close()) })
	return crowd{c, dirs * 1000}
}

// configure writes a config whose policy covers the root, and finds each file too small.
func (c crowd) configure(b *testing.B, root string) (file string, cfg *config.Config) {
	dir := b.TempDir()
	file = filepath.Join(dir, "config.yaml")
	must(b, os.WriteFile(file, fmt.Appendf(nil, `cluster: {namenodes: [%q], user: %q}
state_dir: %q
listen: %q
policies: [{name: bench, paths: [%s], code: rs, min_age: 0s}]
`, c.NameNode(), c.Superuser(), filepath.Join(dir, "state"), ports.Address(b), root), 0o600))
	cfg, err := config.Load(file)
	must(b, err)
	return file, cfg
}

// BenchmarkScan compares a policy scan with a bare recursive listing with locations.
func BenchmarkScan(b *testing.B) {
	c := startCrowd(b)
	sizes := []struct {
		root       string
		files      int
		scan, list []time.Duration
		calls      atomic.Int64
	}{{root: "/data/0", files: c.files / 10}, {root: "/data", files: c.files}}
	for round := -1; round < rounds(b); round++ {
		for i := range sizes {
			s := &sizes[i]
			_, cfg := c.configure(b, s.root)
			var list, scan time.Duration
			turns := []func(){
				func() { list = timed(func() { c.list(b, cfg, s.root, s.files) }) },
				func() { scan = timed(func() { s.calls.Store(c.scan(b, cfg, s.files)) }) },
			}
			turns[round&1]() // Each goes first in every other round.
			turns[1-round&1]()
			if round < 0 {
				break // That was to warm the JVM.
			}
			s.list, s.scan = append(s.list, list), append(s.scan, scan)
		}
	}
	rows := [][]string{{"Files", "Policy scan", "Bare listing", "Scan over listing (goal: 1.2 at most)", "µs a file", "NameNode calls a file"}}
	for i := range sizes {
		s := &sizes[i]
		scan, files := median(s.scan).Seconds(), float64(s.files)
		rows = append(rows, []string{fmt.Sprint(s.files), seconds(s.scan), seconds(s.list), fmt.Sprintf("%.2f", scan/median(s.list).Seconds()),
			fmt.Sprintf("%.1f", scan*1e6/files), fmt.Sprintf("%.4f", float64(s.calls.Load())/files)})
	}
	printTable(b, rows...)
}

func (crowd) list(b *testing.B, cfg *config.Config, root string, want int) {
	cluster, err := hdfs.Dial(b.Context(), hdfs.OptionsFor(cfg.Cluster))
	must(b, err)
	defer cluster.Close()
	if got := countReplicas(b, cluster, root); got != 3*want {
		b.Fatalf("listed %d replicas, want %d", got, 3*want)
	}
}

func countReplicas(b *testing.B, cluster store.Cluster, dir string) (replicas int) {
	eachFile(b, cluster, dir, func(f store.File) {
		for _, block := range f.Blocks {
			replicas += len(block.Replicas)
		}
	})
	return replicas
}

func eachFile(b *testing.B, cluster store.Cluster, dir string, visit func(store.File)) {
	for f, err := range cluster.List(b.Context(), dir, "") {
		if err != nil {
			b.Fatal(err)
		}
		if f.Mode.IsDir() {
			eachFile(b, cluster, f.Path, visit)
		} else {
			visit(f)
		}
	}
}

// scan returns the number of calls to the NameNode.
func (crowd) scan(b *testing.B, cfg *config.Config, want int) int64 {
	var calls atomic.Int64
	opts, limit := hdfs.OptionsFor(cfg.Cluster), throttle.NewCalls(cfg.Cluster.MaxCallsPerSecond)
	opts.BeforeCall = func(ctx context.Context) error { calls.Add(1); return limit.Wait(ctx) }
	cluster, err := hdfs.Dial(b.Context(), opts)
	must(b, err)
	defer cluster.Close()
	skipped := 0
	must(b, raidnode.New(cluster, cfg, raidnode.Options{}).ApplyPolicies(b.Context(), func(o raidnode.Outcome) {
		if o.Result == raidnode.Skipped {
			skipped++
		}
	}))
	if skipped != want {
		b.Fatalf("skipped %d files, want %d", skipped, want)
	}
	return calls.Load()
}

// BenchmarkScanMemory reports the peak resident memory of the built program, for one pass and as a
// daemon until it has scanned the policy's files and walked the namespace.
func BenchmarkScanMemory(b *testing.B) {
	c, program := startCrowd(b), filepath.Join(b.TempDir(), "raidnode")
	if out, err := exec.CommandContext(b.Context(), "go", "build", "-o", program, "../../../cmd/raidnode").CombinedOutput(); err != nil {
		b.Fatalf("building the program: %v\n%s", err, out)
	}
	file, cfg := c.configure(b, "/data")
	rows := [][]string{{fmt.Sprintf("With %d files", c.files), "Peak MiB (goal: under 512)", "Seconds"}}
	measure := func(name string, done func() bool, args ...string) {
		began := time.Now()
		peak := peakResident(b, exec.CommandContext(b.Context(), program, append(args, "--config", file)...), done)
		rows = append(rows, []string{name, fmt.Sprint(peak >> 10), fmt.Sprintf("%.0f", time.Since(began).Seconds())})
	}
	measure("`raidnode --once`", func() bool { return false }, "--once")
	finished := false
	measure("The daemon's first rounds", func() bool {
		s := daemonStatus(b, cfg.Listen)
		for name, round := range s.Rounds {
			if round.Error != "" {
				b.Fatalf("the %s failed: %s", name, round.Error)
			}
		}
		finished = s.Results[raidnode.Skipped] >= c.files && s.Rounds["walk"].Completed > 0 && s.Rounds["purge"].Completed > 0
		return finished
	})
	if !finished {
		b.Fatal("the daemon ended by itself")
	}
	printTable(b, rows...)
}

// daemonStatus is empty until the daemon listens.
func daemonStatus(b *testing.B, address string) (s raidnode.DaemonStatus) {
	request, err := http.NewRequestWithContext(b.Context(), http.MethodGet, "http://"+address+"/api/v1/status", nil)
	must(b, err)
	reply, err := http.DefaultClient.Do(request)
	if err != nil {
		return s
	}
	defer reply.Body.Close()
	if reply.StatusCode != http.StatusOK {
		b.Fatalf("the daemon answers %s", reply.Status)
	}
	must(b, json.NewDecoder(reply.Body).Decode(&s))
	return s
}

// peakResident runs a program until it ends or is done, and returns its peak in KiB. It asks /proc,
// because getrusage would count this process's own peak.
func peakResident(b *testing.B, cmd *exec.Cmd, done func() bool) (peak int) {
	var stderr strings.Builder
	cmd.Stderr = &stderr
	must(b, cmd.Start())
	ended := make(chan error, 1)
	go func() { ended <- cmd.Wait() }()
	for stopping := false; ; {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", cmd.Process.Pid)) // It may just have ended.
		if _, rest, found := strings.Cut(string(status), "VmHWM:"); found {
			_, err := fmt.Sscan(rest, &peak)
			must(b, err)
		}
		select {
		case err := <-ended:
			if err != nil {
				b.Fatalf("%v: %v\n%s", cmd, err, &stderr)
			}
			return peak
		case <-time.After(50 * time.Millisecond):
		}
		if !stopping && done() {
			stopping = true
			must(b, cmd.Process.Signal(os.Interrupt))
		}
	}
}

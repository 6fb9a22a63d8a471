package bench

import (
	"fmt"
	"io"
	"path"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// Each file of a contest is one full stripe for us, and one full block group for Hadoop.
const (
	contestFiles  = 2
	timedFiles    = 8
	contestData   = 10
	contestParity = 4
)

// A contest sets hdfsraid against Hadoop's own RS-10-4, on files of one content.
type contest struct {
	*rig
	cfg        *config.Config
	cluster    *hdfs.Cluster
	files      int
	blockSize  int64
	local, sum string
}

// A side is the samples of one way to convert.
type side struct {
	took    []time.Duration
	written []float64 // By the DataNodes, for each byte of the files.
}

type conversions struct{ java, idle, floor, ours, bundled side }

func startContest(b *testing.B) *contest {
	r := &contest{rig: startWith(b, openThrottles), files: contestFiles}
	var err error
	r.cfg, err = config.Load(filepath.Join(r.dir, "config.yaml"))
	must(b, err)
	opts := hdfs.OptionsFor(r.cfg.Cluster)
	opts.BeforeCall = throttle.NewCalls(r.cfg.Cluster.MaxCallsPerSecond).Wait
	r.cluster, err = hdfs.Dial(b.Context(), opts)
	must(b, err)
	b.Cleanup(func() { r.cluster.Close() })
	r.blockSize = 64 << 20 / r.shrink
	r.local, r.sum = corpus(b, contestData*r.blockSize)
	must(b, r.Mkdir("/native"))
	must(b, r.SetErasureCoding("/native", testcluster.PolicyRS))
	return r
}

// BenchmarkNativeConvert times one pass of the built raidnode, with its default settings, from its start
// until every file is in its final layout. The sides take turns, so that noise treats them alike.
func BenchmarkNativeConvert(b *testing.B) {
	r := startContest(b)
	r.load(b, "/data") // To warm the JVM on every side's paths.
	r.copyFiles(b, r.Copy, "/data", "/native/copy")
	r.run(b, io.Discard, "raidnode", "--once")
	r.discard(b, "/native/copy")
	r.clear(b)
	r.files = timedFiles
	var c conversions
	for round := range rounds(b) {
		r.load(b, "/data")
		r.peers(b, &c, round) // They go first, because raiding leaves fewer replicas to read from.
		r.convert(b, &c.ours, "rs")

		r.load(b, "/data")
		must(b, r.AllowSnapshot("/data"))
		r.convert(b, &c.bundled, "rs, bundle: true")
	}
	c.print(b, r.files, float64(r.size())/(1<<30))
}

func (r *contest) size() int64 { return int64(r.files) * contestData * r.blockSize }

func nthFile(dir string, i int) string { return fmt.Sprint(dir, "/", i) }

// onEachFile works on all the files of a contest at once.
func (r *contest) onEachFile(b *testing.B, work func(i int) error) {
	b.Helper()
	var group errgroup.Group
	for i := range r.files {
		group.Go(func() error { return work(i) })
	}
	must(b, group.Wait())
}

func (r *contest) load(b *testing.B, dir string) {
	r.onEachFile(b, func(i int) error {
		return r.PutFile(nthFile(dir, i), r.local, testcluster.PutOptions{BlockSize: r.blockSize})
	})
}

func (r *contest) peers(b *testing.B, c *conversions, round int) {
	for _, peer := range []struct {
		*side
		copyFile func(path, to string) (time.Duration, error)
	}{{&c.java, r.Copy}, {&c.idle, r.CopyUncoded}} {
		r.sample(b, peer.side, func() { r.copyFiles(b, peer.copyFile, "/data", "/native/copy") })
		copied := nthFile("/native/copy", round%r.files)
		if got, err := r.SHA256(copied); err != nil || got != r.sum {
			b.Fatalf("%s hashes to %s, %v; want %s", copied, got, err, r.sum)
		}
		r.discard(b, "/native/copy")
	}
	must(b, r.Mkdir("/floor"))
	r.sample(b, &c.floor, func() { r.floor(b, "/data", "/floor") })
	r.discard(b, "/floor")
}

// convert takes the policy's code, and any keys after it.
func (r *contest) convert(b *testing.B, s *side, policy string) {
	r.configure(b, policy)
	r.sample(b, s, func() { r.run(b, io.Discard, "raidnode", "--once") })
	r.checkRaided(b, "/data")
	r.run(b, io.Discard, "raidshell", "fsck")
	r.clear(b)
}

// clear removes the files, their parity and any guard.
func (r *contest) clear(b *testing.B) {
	for guard, err := range r.cluster.List(b.Context(), "/data/.snapshot", "") {
		if err == nil { // Without bundles there is no such directory.
			must(b, r.cluster.DeleteSnapshot(b.Context(), "/data", path.Base(guard.Path)))
		}
	}
	r.discard(b, "/data", "/raid")
}

func (r *contest) sample(b *testing.B, s *side, work func()) {
	syscall.Sync() // Or this side would share the disk with what was written before it.
	before, err := r.BytesWritten()
	must(b, err)
	s.took = append(s.took, timed(work))
	after, err := r.BytesWritten()
	must(b, err)
	s.written = append(s.written, float64(after-before)/float64(r.size()))
}

func (r *contest) copyFiles(b *testing.B, copyFile func(path, to string) (time.Duration, error), from, to string) {
	r.onEachFile(b, func(i int) error {
		_, err := copyFile(nthFile(from, i), nthFile(to, i))
		return err
	})
}

func (r *contest) checkRaided(b *testing.B, dir string) {
	for i := range r.files {
		r.wantRaided(b, nthFile(dir, i), r.sum)
	}
}

// discard deletes directories, and waits for the DataNodes to do their part, which would
// otherwise fall into the next sample.
func (r *contest) discard(b *testing.B, dirs ...string) {
	held := map[store.NodeID]uint64{} // A node deletes all its replicas at once, so one will do.
	for _, dir := range dirs {
		for _, block := range r.blocksIn(b, dir) {
			for _, replica := range block.Replicas {
				held[replica.Node] = block.ID
			}
		}
		must(b, r.Delete(dir))
	}
	awaitThat(b, fmt.Sprint("the replicas of ", dirs, " are deleted"), func() bool {
		for node, block := range held {
			if _, _, err := r.ReplicaFiles(string(node), int64(block)); err == nil {
				return false
			}
			delete(held, node)
		}
		return true
	})
}

// blocksIn lists the blocks under a directory, a block group as its members.
func (r *contest) blocksIn(b *testing.B, dir string) (blocks []store.Block) {
	for file, err := range r.cluster.List(b.Context(), dir, "") {
		must(b, err)
		if file.Mode.IsDir() {
			blocks = append(blocks, r.blocksIn(b, file.Path)...)
		}
		blocks = append(blocks, membersOf(file)...)
	}
	return blocks
}

func membersOf(file store.File) (blocks []store.Block) {
	for _, block := range file.Blocks {
		if block.Group == nil {
			blocks = append(blocks, block)
		} else {
			blocks = append(blocks, block.Group.Members...)
		}
	}
	return blocks
}

func awaitThat(b *testing.B, what string, done func() bool) {
	b.Helper()
	for began := time.Now(); !done(); time.Sleep(50 * time.Millisecond) {
		if time.Since(began) > 2*time.Minute {
			b.Fatalf("gave up waiting until %s", what)
		}
	}
}

func (c *conversions) print(b *testing.B, files int, gib float64) {
	row := func(name string, s side, ratios ...string) []string {
		return append([]string{name, seconds(s.took), fmt.Sprintf("%.2fx", median(s.written))}, ratios...)
	}
	peer := func(name string, s side) []string {
		return row(name, s, speedup(c.ours.took, s.took), speedup(c.bundled.took, s.took))
	}
	printTable(b,
		[]string{fmt.Sprintf("Converting %d files, %.2f GiB", files, gib), "Time", "Bytes written", "Our speed", "With bundle: true"},
		row("raidnode --once", c.ours, "", ""),
		row("The same with bundle: true", c.bundled, "", ""),
		peer("Copy to RS-10-4, Java coder", c.java),
		peer("Copy to RS-10-4, idle coder", c.idle),
		peer("Floor: read 1x, write 0.4x", c.floor),
	)
}

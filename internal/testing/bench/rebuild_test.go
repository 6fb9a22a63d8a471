package bench

import (
	"bytes"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// openThrottles adds to the test cluster's settings, which already let the NameNode hand out all
// its reconstruction work within a second.
var openThrottles = map[string]string{
	"dfs.datanode.ec.reconstruction.threads":                 "32",
	"dfs.datanode.ec.reconstruction.xmits.weight":            "0",
	"dfs.datanode.ec.reconstruction.stripedread.buffer.size": "1048576",
	"dfs.namenode.reconstruction.pending.timeout-sec":        "300", // So that no work is done twice.
}

const (
	// With a stripe for each of these files, 16 nodes hold 30 data and 12 parity blocks on average.
	rebuildFiles = 48
	leastLost    = 40
	// rebuildBlock is as large as lets one side's blocks stay in the page cache.
	rebuildBlock = 16 << 20
	// cappedRate, in bytes a second, has all links together carry less than two cores can decode.
	cappedRate = 20_000_000
)

// A rebuilder is one side: Hadoop's own coding, or one of our codes.
type rebuilder struct {
	name       string
	code       string   // Empty for Hadoop's.
	dirs       []string // Where its data and parity are.
	converting int64    // The bytes that crossed racks to convert its files.

	victim       store.NodeID
	lost         []store.Block
	parity       int // How many of lost are parity.
	open, capped []time.Duration
	read, far    []float64 // Blocks read, and blocks that crossed racks, for each that was rebuilt.
}

// A rebuildRig is a contest whose links can be capped.
type rebuildRig struct {
	*contest
	network *links
}

// BenchmarkNativeRebuild times the rebuilding of a dead node, from the NameNode's verdict until it lists every
// block again. Hadoop's time includes its wait for a round of the NameNode and a heartbeat, up to a second
// each. Ours includes starting raidshell repair, and its checks of all files before and after.
//
// The sides go one after another, since the page cache cannot hold the blocks of all three.
func BenchmarkNativeRebuild(b *testing.B) {
	r := startRebuildRig(b)
	if r == nil {
		return
	}
	native := &rebuilder{name: "Hadoop RS-10-4, Java coder", dirs: []string{"/native"}}
	rs := &rebuilder{name: "raidshell repair, rs", code: "rs", dirs: []string{"/data", "/raid"}}
	clay := &rebuilder{name: "raidshell repair, clay", code: "clay", dirs: rs.dirs}

	r.put(b)
	r.raidWith(b, clay)
	r.measure(b, clay)

	r.put(b)
	r.copyToNative(b, native)
	r.raidWith(b, rs)
	r.measure(b, rs)
	r.measure(b, native)
	r.print(b, native, rs, clay)
}

func startRebuildRig(b *testing.B) *rebuildRig {
	network := ownNetwork(b)
	if network == nil {
		return nil
	}
	r := &rebuildRig{&contest{rig: startWith(b, withOwnAddresses(openThrottles)), files: rebuildFiles}, network}
	var err error
	r.cluster, err = hdfs.Dial(b.Context(), hdfs.Options{NameNodes: []string{r.NameNode()}, User: r.Superuser()})
	must(b, err)
	b.Cleanup(func() { r.cluster.Close() })
	r.blockSize = max(rebuildBlock/r.shrink, 1<<20) // No less than one of Hadoop's cells.
	r.local, r.sum = corpus(b, contestData*r.blockSize)
	must(b, r.SetBacklogged(true)) // Hadoop rebuilds only when it is its turn.
	return r
}

// fewAtOnce works on each file.
func (r *rebuildRig) fewAtOnce(b *testing.B, work func(i int) error) {
	var group errgroup.Group
	group.SetLimit(4)
	for i := range r.files {
		group.Go(func() error { return work(i) })
	}
	must(b, group.Wait())
}

func (r *rebuildRig) put(b *testing.B) {
	r.fewAtOnce(b, func(i int) error {
		return r.PutFile(nthFile("/data", i), r.local, testcluster.PutOptions{BlockSize: r.blockSize})
	})
}

func (r *rebuildRig) copyToNative(b *testing.B, s *rebuilder) {
	must(b, r.Mkdir("/native"))
	must(b, r.SetErasureCoding("/native", testcluster.PolicyRS))
	r.network.connect(b, r.Nodes())
	defer r.network.disconnect(b)
	s.converting = r.network.crossing(b, func() {
		r.fewAtOnce(b, func(i int) error {
			_, err := r.Copy(nthFile("/data", i), nthFile("/native", i))
			return err
		})
	})
}

func (r *rebuildRig) raidWith(b *testing.B, s *rebuilder) {
	r.network.connect(b, r.Nodes())
	defer r.network.disconnect(b)
	r.configure(b, s.code, "placement: {settle: 0s}") // This is not timed.
	s.converting = r.network.crossing(b, func() { r.run(b, io.Discard, "raidnode", "--once") })
	r.configure(b, s.code)
	r.wantRaided(b, nthFile("/data", 0), r.sum)
}

// measure runs all of a side's rounds, and deletes its files. The capped ones go first, and warm the JVM.
func (r *rebuildRig) measure(b *testing.B, s *rebuilder) {
	r.chooseVictim(b, s)
	r.cache(b, s)
	r.network.connect(b, r.Nodes())
	r.network.limit(b, cappedRate)
	for range rounds(b) {
		far := r.network.crossing(b, func() { s.capped = append(s.capped, r.round(b, s)) })
		s.far = append(s.far, r.perBlock(s, far))
	}
	r.network.disconnect(b)
	for range rounds(b) {
		s.open = append(s.open, r.round(b, s))
	}
	r.discard(b, s.dirs...)
}

func (r *rebuildRig) perBlock(s *rebuilder, bytes int64) float64 {
	return float64(bytes) / float64(r.blockSize) / float64(len(s.lost))
}

// members lists a side's blocks.
func (r *rebuildRig) members(b *testing.B, s *rebuilder) (data, parity []store.Block) {
	if s.code != "" {
		return r.blocksIn(b, s.dirs[0]), r.blocksIn(b, s.dirs[1])
	}
	for group := range slices.Chunk(r.blocksIn(b, s.dirs[0]), contestData+contestParity) {
		data, parity = append(data, group[:contestData]...), append(parity, group[contestData:]...)
	}
	return data, parity
}

// chooseVictim takes the node that is nearest to the average, of those that hold enough.
func (r *rebuildRig) chooseVictim(b *testing.B, s *rebuilder) {
	data, parity := r.members(b, s)
	if len(data) != r.files*contestData || len(parity) != r.files*contestParity || !single(slices.Concat(data, parity)) {
		b.Fatalf("%s has %d data and %d parity blocks; want %d full stripes, with one replica of each block", s.name, len(data), len(parity), r.files)
	}
	nodes, least := r.Nodes(), math.Inf(1)
	for _, node := range nodes {
		id := store.NodeID(node.UUID)
		held := func(all []store.Block) (own []store.Block, off float64) {
			own = slices.DeleteFunc(slices.Clone(all), func(block store.Block) bool { return !block.On(id) })
			return own, math.Abs(float64(len(own)*len(nodes))/float64(len(all)) - 1)
		}
		ownData, dataOff := held(data)
		ownParity, parityOff := held(parity)
		if len(ownData)+len(ownParity) >= leastLost && dataOff+parityOff < least {
			s.victim, s.lost, s.parity, least = id, slices.Concat(ownData, ownParity), len(ownParity), dataOff+parityOff
		}
	}
}

func single(blocks []store.Block) bool {
	return !slices.ContainsFunc(blocks, func(block store.Block) bool { return len(block.Replicas) != 1 })
}

// cache reads a side's blocks, which loading may have pushed out of the page cache.
func (r *rebuildRig) cache(b *testing.B, s *rebuilder) {
	for _, block := range slices.Concat(r.members(b, s)) {
		data, sums, err := r.ReplicaFiles(string(block.Replicas[0].Node), int64(block.ID))
		must(b, err)
		copyLocal(b, io.Discard, data)
		copyLocal(b, io.Discard, sums)
	}
}

// round kills the victim and times the rebuilding. Then it puts all back as it was.
func (r *rebuildRig) round(b *testing.B, s *rebuilder) time.Duration {
	must(b, r.Stop(string(s.victim)))
	must(b, r.SetBacklogged(s.code != ""))
	syscall.Sync()
	before, err := r.BytesRead()
	must(b, err)
	must(b, r.Kill(string(s.victim)))
	took := timed(func() {
		if s.code != "" {
			r.repairByHand(b, len(s.lost))
			return // It has waited for the NameNode's listing.
		}
		r.awaitNative(b)
	})
	now := slices.Concat(r.members(b, s))
	after, err := r.BytesRead()
	must(b, err)
	s.read = append(s.read, r.perBlock(s, after-before))
	if !single(now) {
		b.Fatalf("%s left blocks that have no replica, or two", s.name)
	}

	must(b, r.SetBacklogged(true))
	var removals errgroup.Group
	for _, block := range s.lost {
		i := slices.IndexFunc(now, func(other store.Block) bool { return other.ID == block.ID })
		target := now[i].Replicas[0].Node
		if target == s.victim || !bytes.Equal(r.hashOn(b, target, block), r.hashOn(b, s.victim, block)) {
			b.Fatalf("%v on %s is no copy of the original on %s", block, target, s.victim)
		}
		removals.Go(func() error { return r.RemoveReplica(string(target), int64(block.ID)) })
	}
	must(b, removals.Wait())
	must(b, r.Restart(string(s.victim)))
	return took
}

// awaitNative looks at one file at a time, so that it takes little from the work that it waits for.
func (r *rebuildRig) awaitNative(b *testing.B) {
	for i := range r.files {
		awaitThat(b, "Hadoop has rebuilt its blocks", func() bool {
			file, err := r.cluster.Stat(b.Context(), nthFile("/native", i))
			must(b, err)
			return single(membersOf(file))
		})
	}
}

func (r *rebuildRig) repairByHand(b *testing.B, want int) {
	var out bytes.Buffer
	r.run(b, &out, "raidshell", "repair", "--json", "/data")
	var done blockfixer.Repairs
	must(b, json.Unmarshal(out.Bytes(), &done))
	if done.BlocksRepaired != want {
		b.Fatalf("%d blocks were repaired, want %d", done.BlocksRepaired, want)
	}
}

func (r *rebuildRig) hashOn(b *testing.B, node store.NodeID, block store.Block) []byte {
	path, _, err := r.ReplicaFiles(string(node), int64(block.ID))
	must(b, err)
	hash := sha256.New()
	copyLocal(b, hash, path)
	return hash.Sum(nil)
}

func copyLocal(b *testing.B, to io.Writer, path string) {
	file, err := os.Open(path)
	must(b, err)
	defer file.Close()
	_, err = io.Copy(to, file)
	must(b, err)
}

// print compares the times for each block, since the sides' victims may differ by a few blocks.
func (r *rebuildRig) print(b *testing.B, sides ...*rebuilder) {
	rebuilding := [][]string{{
		fmt.Sprintf("Rebuilding a dead node, blocks of %d MiB", r.blockSize>>20), "Data and parity blocks", "Time", "Speed",
		fmt.Sprintf("Time when each DataNode sends %d MB/s", cappedRate/1_000_000), "Speed", "Blocks read for each", "Blocks across racks for each",
	}}
	converting := [][]string{{"Converting those files, from a host in one of 4 racks", "Bytes across racks for each of data"}}
	peer := sides[0]
	for _, s := range sides {
		speed := func(own, peers []time.Duration) string {
			return fmt.Sprintf("%.2fx", median(peers).Seconds()/median(own).Seconds()*float64(len(s.lost))/float64(len(peer.lost)))
		}
		rebuilding = append(rebuilding, []string{
			s.name, fmt.Sprint(len(s.lost)-s.parity, " and ", s.parity), seconds(s.open), speed(s.open, peer.open),
			seconds(s.capped), speed(s.capped, peer.capped), fmt.Sprintf("%.2f", median(s.read)), fmt.Sprintf("%.2f", median(s.far)),
		})
		way := "A copy into RS-10-4"
		if s.code != "" {
			way = "raidnode --once, " + s.code
		}
		converting = append(converting, []string{way, fmt.Sprintf("%.2f", float64(s.converting)/float64(r.size()))})
	}
	printTable(b, rebuilding...)
	printTable(b, converting...)
}

package bench

import (
	"bufio"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	colinmarc "github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/client"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

const (
	raidedPath, nativePath = "/data/f", "/native/f"
	streamBuffer           = 1 << 20
	randomSize             = 64 << 10
	randomReads            = 500     // In a round.
	nativeCell             = 1 << 20 // Of testcluster.PolicyRS.
	warmRounds             = 2
)

// A readFunc opens a file, and reads randomSize bytes at each offset, or with none all of it. It
// returns the CRC32C of the bytes, and the time for each offset or for the whole.
type readFunc func(offsets []int64) (uint32, []time.Duration)

// A contender is a client, and the offsets that it reads in a round.
type contender struct {
	read    readFunc
	offsets func() []int64
}

func wholeFile() []int64 { return nil }

// BenchmarkRead reads a raided file of 1.25 GiB. With all nodes up, package client races colinmarc/hdfs
// on the same file. With one down, the client, cat and WebHDFS race Hadoop's client on an RS-10-4 copy.
func BenchmarkRead(b *testing.B) {
	r := start(b)
	raided, truth := r.putBothWays(b)
	size, blockSize := raided.Length, raided.Blocks[0].Length
	plain, err := colinmarc.NewClient(colinmarc.ClientOptions{Addresses: []string{r.NameNode()}, User: r.Superuser()})
	must(b, err)
	defer plain.Close()
	ours, web := r.readInClient(b, 0), r.readByWebHDFS(b)

	rows := [][]string{{"Read", "hdfsraid", "Peer", "Ratio", "Blocks read for each delivered"}}
	sequential := func(peer readFunc, names []string, reads ...readFunc) {
		all, served := []contender{{peer, wholeFile}}, make([][]int64, len(reads))
		for i, read := range reads {
			all = append(all, contender{r.counting(b, read, &served[i]), wholeFile})
		}
		times := raceAll(b, truth, all...)
		for i, we := range times[1:] {
			each := float64(median(served[i][warmRounds:])) / float64(size)
			rows = append(rows, []string{names[i], throughput(size, we), throughput(size, times[0]), speedup(we, times[0]), fmt.Sprintf("%.2f", each)})
		}
	}
	random := func(name string, we, they contender) {
		a, z := race(b, truth, we, they)
		for _, percent := range []int{50, 99} {
			a, z := percentiles(a, percent), percentiles(z, percent)
			rows = append(rows, []string{fmt.Sprintf("%s, p%d", name, percent), milliseconds(a), milliseconds(z), speedup(a, z), ""})
		}
	}
	// No row is at random here, because colinmarc/hdfs v2.9.0 can give wrong bytes after a seek.
	healthy := readInGo(b, func() (*colinmarc.FileReader, error) { return plain.Open(raidedPath) })
	sequential(healthy, []string{"Healthy, sequential: `client` (colinmarc/hdfs)"}, ours)

	lostBlocks, lostCells := r.stopDataHolder(b, raided, blockSize)
	native, anywhere := r.readInJava(b, nativePath), []int64{0}
	sequential(native, []string{
		fmt.Sprintf("A node down with blocks %v of 20, sequential: `client` (native EC)", numbered(lostBlocks, blockSize)),
		"The same: `client` with `Memory` of 1 GiB", "The same: `raidshell cat`, into a pipe", "The same: WebHDFS",
	}, ours, r.readInClient(b, 1<<30), r.readByCat(b), web)
	random("A node down, 64 KiB at random", contender{ours, within(anywhere, size)}, contender{native, within(anywhere, size)})
	random("A node down, 64 KiB of its bytes", contender{ours, within(lostBlocks, blockSize)}, contender{native, within(lostCells, nativeCell)})
	printTable(b, rows...)
}

// counting notes the bytes that the DataNodes serve for each read, their checksums included.
func (r *rig) counting(b *testing.B, read readFunc, served *[]int64) readFunc {
	return func(offsets []int64) (uint32, []time.Duration) {
		before, err := r.BytesRead()
		must(b, err)
		crc, times := read(offsets)
		after, err := r.BytesRead()
		must(b, err)
		*served = append(*served, after-before)
		return crc, times
	}
}

func (r *rig) readInClient(b *testing.B, memory int64) readFunc {
	c, err := client.Dial(b.Context(), client.Options{NameNodes: []string{r.NameNode()}, User: r.Superuser(), Memory: memory})
	must(b, err)
	b.Cleanup(func() { c.Close() })
	return readInGo(b, func() (*client.File, error) { return c.OpenFile(b.Context(), raidedPath) })
}

// streamed is a readFunc for whole files only.
func streamed(copyTo func(io.Writer)) readFunc {
	return func([]int64) (uint32, []time.Duration) {
		crc := crc32.New(crc32.MakeTable(crc32.Castagnoli))
		took := timed(func() { copyTo(crc) })
		return crc.Sum32(), []time.Duration{took}
	}
}

// readByCat starts a process for each read, which knows nothing of the nodes.
func (r *rig) readByCat(b *testing.B) readFunc {
	return streamed(func(w io.Writer) { r.run(b, w, "raidshell", "cat", raidedPath) })
}

// readByWebHDFS starts a RaidNode, with repair paused so that what is lost stays so.
func (r *rig) readByWebHDFS(b *testing.B) readFunc {
	listen := ports.Address(b)
	r.configure(b, "rs", fmt.Sprintf("listen: %q\nscrub: {period: 0s}", listen))
	r.run(b, nil, "raidshell", "pause", "repair")
	daemon := exec.CommandContext(b.Context(), filepath.Join(r.dir, "raidnode"), "--config", filepath.Join(r.dir, "config.yaml"))
	must(b, daemon.Start())
	b.Cleanup(func() { _ = daemon.Wait() }) // The end of the context kills it.
	buffer := make([]byte, streamBuffer)
	get := func(op string, w io.Writer) error {
		url := fmt.Sprintf("http://%s/webhdfs/v1%s?op=%s&user.name=%s", listen, raidedPath, op, r.Superuser())
		request, err := http.NewRequestWithContext(b.Context(), http.MethodGet, url, nil)
		must(b, err)
		reply, err := http.DefaultClient.Do(request)
		if err != nil {
			return err
		}
		defer reply.Body.Close()
		if reply.StatusCode != http.StatusOK {
			return fmt.Errorf("WebHDFS answers %s", reply.Status)
		}
		_, err = io.CopyBuffer(w, reply.Body, buffer)
		return err
	}
	await(b, func() bool { return get("GETFILESTATUS", io.Discard) == nil })
	return streamed(func(w io.Writer) { must(b, get("OPEN", w)) })
}

func await(b *testing.B, done func() bool) {
	for deadline := time.Now().Add(10 * time.Minute); !done(); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.Fatal("what the benchmark waits for has not come in ten minutes")
		}
	}
}

// putBothWays makes a raided file of 20 blocks and its native copy. It returns the first, and a reader of the original.
func (r *rig) putBothWays(b *testing.B) (raided testcluster.FileInfo, truth readFunc) {
	blockSize := 64 << 20 / r.shrink
	local, sum := corpus(b, 20*blockSize)
	must(b, r.PutFile(raidedPath, local, testcluster.PutOptions{BlockSize: blockSize}))
	must(b, r.Mkdir("/native"))
	must(b, r.SetErasureCoding("/native", testcluster.PolicyRS))
	_, err := r.Copy(raidedPath, nativePath)
	must(b, err)
	r.run(b, nil, "raidnode", "--once")
	return r.wantRaided(b, raidedPath, sum), readInGo(b, func() (*os.File, error) { return os.Open(local) })
}

// numbered counts blocks from 1.
func numbered(offsets []int64, blockSize int64) (numbers []int64) {
	for _, offset := range offsets {
		numbers = append(numbers, offset/blockSize+1)
	}
	return numbers
}

func race(b *testing.B, truth readFunc, ours, peer contender) (we, they []time.Duration) {
	times := raceAll(b, truth, ours, peer)
	return times[0], times[1]
}

// raceAll has them take turns, checks their bytes, and returns each one's times in all rounds but the warming ones.
func raceAll(b *testing.B, truth readFunc, all ...contender) [][]time.Duration {
	times := make([][]time.Duration, len(all))
	whole, _ := truth(nil)
	for round := range warmRounds + rounds(b) {
		for i, c := range all {
			offsets, want := c.offsets(), whole
			if offsets != nil {
				want, _ = truth(offsets)
			}
			got, took := c.read(offsets)
			if got != want {
				b.Fatalf("contender %d read bytes with the CRC %08x, want %08x", i, got, want)
			}
			if round >= warmRounds {
				times[i] = append(times[i], took...)
			}
		}
	}
	return times
}

// within draws unaligned offsets from the ranges that have these starts and this length.
func within(starts []int64, length int64) func() []int64 {
	rng := rand.New(rand.NewPCG(1, 2))
	return func() []int64 {
		offsets := make([]int64, randomReads)
		for i := range offsets {
			offsets[i] = starts[rng.IntN(len(starts))] + rng.Int64N(length-randomSize)
		}
		return offsets
	}
}

// percentiles gives one for each round.
func percentiles(samples []time.Duration, percent int) (each []time.Duration) {
	for round := range slices.Chunk(samples, randomReads) {
		each = append(each, slices.Sorted(slices.Values(round))[len(round)*percent/100-1])
	}
	return each
}

func milliseconds(samples []time.Duration) string {
	return fmt.Sprintf("%.2f ms (%.2f-%.2f)", 1e3*median(samples).Seconds(), 1e3*slices.Min(samples).Seconds(), 1e3*slices.Max(samples).Seconds())
}

// stopDataHolder stops the node that costs both files the same, and the most, data. It returns where
// the lost blocks and cells start. The NameNode does not learn of it, so nothing is rebuilt.
func (r *rig) stopDataHolder(b *testing.B, raided testcluster.FileInfo, blockSize int64) (lostBlocks, lostCells []int64) {
	native, err := r.Stat(nativePath)
	must(b, err)
	var victim string
	for _, node := range r.Nodes() {
		var blocks, cells []int64
		for i, block := range raided.Blocks {
			offset := int64(i) * blockSize
			if block.Nodes[0] == node.UUID {
				blocks = append(blocks, offset)
			}
			// The ids of a group's internal blocks count up from its own.
			if _, _, err := r.ReplicaFiles(node.UUID, native.Blocks[i/10].ID+int64(i%10)); err == nil {
				for row := range blockSize / nativeCell {
					cells = append(cells, int64(i/10)*10*blockSize+(row*10+int64(i%10))*nativeCell)
				}
			}
		}
		if int64(len(blocks))*blockSize == int64(len(cells))*nativeCell && len(blocks) > len(lostBlocks) {
			victim, lostBlocks, lostCells = node.UUID, blocks, cells
		}
	}
	if victim == "" {
		b.Fatal("no node holds as much of one file's data as of the other's; run the benchmark again")
	}
	must(b, r.Stop(victim))
	return lostBlocks, lostCells
}

func readInGo[F interface {
	io.ReadCloser
	io.ReaderAt
}](b *testing.B, open func() (F, error)) readFunc {
	buffer := make([]byte, streamBuffer)
	return func(offsets []int64) (uint32, []time.Duration) {
		crc := crc32.New(crc32.MakeTable(crc32.Castagnoli))
		began := time.Now()
		f, err := open()
		must(b, err)
		defer f.Close()
		if offsets == nil {
			_, err := io.CopyBuffer(crc, struct{ io.Reader }{f}, buffer)
			must(b, err)
			return crc.Sum32(), []time.Duration{time.Since(began)}
		}
		var times []time.Duration
		for _, offset := range offsets {
			times = append(times, timed(func() { _, err = f.ReadAt(buffer[:randomSize], offset) }))
			must(b, err)
			_, _ = crc.Write(buffer[:randomSize]) // A hash never fails.
		}
		return crc.Sum32(), times
	}
}

// readInJava starts Hadoop's client in a process of its own, as ours is apart from the cluster's.
func (r *rig) readInJava(b *testing.B, path string) readFunc {
	jars, err := testcluster.ClassPath(b.Context())
	must(b, err)
	cmd := exec.CommandContext(b.Context(), "java", "-Xms1g", "-Xmx1g", "-XX:+UseParallelGC", "-Dorg.slf4j.simpleLogger.defaultLogLevel=error",
		"-cp", r.ConfDir()+string(os.PathListSeparator)+jars, "testdata/NativeRead.java")
	cmd.Env, cmd.Stderr = append(os.Environ(), "HADOOP_USER_NAME="+r.Superuser()), os.Stderr
	requests, err := cmd.StdinPipe()
	must(b, err)
	stdout, err := cmd.StdoutPipe()
	must(b, err)
	must(b, cmd.Start())
	b.Cleanup(func() { _ = cmd.Wait() }) // The end of the context kills it.
	answers := bufio.NewReader(stdout)
	return func(offsets []int64) (uint32, []time.Duration) {
		request := []any{path, randomSize}
		if offsets == nil {
			request[1] = streamBuffer
		}
		for _, offset := range offsets {
			request = append(request, offset)
		}
		_, err := fmt.Fprintln(requests, request...)
		must(b, err)
		answer, err := answers.ReadString('\n')
		if err != nil {
			b.Fatalf("Hadoop's client has ended: %v", err)
		}
		words := strings.Fields(answer)
		crc, err := strconv.ParseUint(words[0], 10, 32)
		must(b, err)
		var times []time.Duration
		for _, word := range words[1:] {
			took, err := time.ParseDuration(word + "ns")
			must(b, err)
			times = append(times, took)
		}
		return uint32(crc), times
	}
}

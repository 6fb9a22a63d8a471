package bench

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// BenchmarkStandInRead has Hadoop's client read a raided file and its RS-10-4 copy, with a node down.
func BenchmarkStandInRead(b *testing.B) {
	r, listen := start(b), ports.Address(b)
	raided, truth := r.putBothWays(b)
	size, blockSize := raided.Length, raided.Blocks[0].Length
	r.configure(b, "rs", fmt.Sprintf("listen: %q\nstand_in: {listen: %q}\nscrub: {period: 0s}", listen, ports.Address(b)))
	r.run(b, nil, "raidshell", "pause", "repair")
	daemon := exec.CommandContext(b.Context(), filepath.Join(r.dir, "raidnode"), "--config", filepath.Join(r.dir, "config.yaml"))
	must(b, daemon.Start())
	b.Cleanup(func() { _ = daemon.Wait() }) // The end of the context kills it.
	await(b, func() bool { return daemonStatus(b, listen).RaidedFiles == 1 })

	lostBlocks, lostCells := r.stopDataHolder(b, raided, blockSize)
	await(b, func() bool { return daemonStatus(b, listen).StandIn.Blocks == len(lostBlocks) })
	ours, native := r.readInJava(b, raidedPath), r.readInJava(b, nativePath)
	we, they := race(b, truth, contender{ours, wholeFile}, contender{native, wholeFile})
	rows := [][]string{
		{"Hadoop's client, with a node down", "Through the stand-in", "Native RS-10-4", "Ratio"},
		{fmt.Sprintf("Sequential, without blocks %v of 20", numbered(lostBlocks, blockSize)), throughput(size, we), throughput(size, they), speedup(we, they)},
	}
	we, they = race(b, truth, contender{ours, within(lostBlocks, blockSize)}, contender{native, within(lostCells, nativeCell)})
	we, they = percentiles(we, 50), percentiles(they, 50)
	printTable(b, append(rows, []string{"64 KiB of its bytes, p50", milliseconds(we), milliseconds(they), speedup(we, they)})...)
}

// BenchmarkStandInOffers stops a DataNode that has one block of each of 100,000 files. The NameNode
// and the stand-in are real, but the files' parity is only in the catalog.
func BenchmarkStandInOffers(b *testing.B) {
	var took, work, slowest []time.Duration
	dirs := max(100/int(shrinkage(b)), 1)
	for range rounds(b) {
		t, w, s := offerAll(b, dirs)
		took, work, slowest = append(took, t), append(work, w), append(slowest, s)
	}
	printTable(b, []string{"Blocks", "From the node's stop until all are on offer", "Processor time of the cluster's JVM", "Another client's slowest call"},
		[]string{fmt.Sprint(dirs * 1000), seconds(took), seconds(work), milliseconds(slowest)})
}

// offerAll needs a new cluster each time, since a DataNode's restart would end the crowd's blocks.
func offerAll(b *testing.B, dirs int) (took, work, slowest time.Duration) {
	c, err := testcluster.LaunchCrowded(b.Context(), dirs)
	must(b, err)
	defer c.Close()
	cfg, err := config.Parse("bench.yaml", fmt.Appendf(nil, "{cluster: {namenodes: [%q], user: %q}, stand_in: {listen: %q}, policies: []}",
		c.NameNode(), c.Superuser(), ports.Address(b)))
	must(b, err)
	cluster, err := hdfs.Dial(b.Context(), hdfs.OptionsFor(cfg.Cluster))
	must(b, err)
	defer cluster.Close()
	rows := catalogOfCrowd(b, cluster, c.Nodes())
	defer rows.Close()

	ctx, cancel := context.WithCancel(b.Context())
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	standIn, err := raidnode.NewStandIn(ctx, raidnode.New(cluster, cfg, raidnode.Options{}), catalog.View{Rows: rows}, raidnode.NewReaders(cfg), func(store.File) {})
	must(b, err)
	running.Go(func() { standIn.Run(ctx) })
	await(b, func() bool { return standIn.Status().NameNodes[0].Registered })
	time.Sleep(3 * time.Second) // For it to connect to the DataNodes.

	before := jvmTime(b, c)
	took = timed(func() {
		running.Go(func() { _ = c.Stop(c.Nodes()[0].UUID) }) // If that fails, no offer comes.
		await(b, func() bool {
			var all []store.StandIn
			slowest = max(slowest, timed(func() { _, err = cluster.Stat(ctx, "/crowded") }))
			must(b, err)
			slowest = max(slowest, timed(func() { all, err = cluster.StandIns(ctx) }))
			must(b, err)
			return slices.ContainsFunc(all, func(s store.StandIn) bool { return s.Blocks == dirs*1000 })
		})
	})
	return took, jvmTime(b, c) - before, slowest
}

// catalogOfCrowd makes each file's block the first of an rs stripe, and the only one on the first node.
func catalogOfCrowd(b *testing.B, cluster store.Cluster, nodes []testcluster.Node) *table.File {
	file, err := table.Open(filepath.Join(b.TempDir(), "catalog"))
	must(b, err)
	lumps := lumped{file, map[string][]byte{}}
	c, f := catalog.New(lumps), newFarm()
	spec, err := json.Marshal(codes.Spec{Family: "rs", Data: 10, Parity: 4})
	must(b, err)
	eachFile(b, cluster, "/data", func(found store.File) {
		e, block := f.entry(found.Inode, 10), found.Blocks[0]
		stripe := catalog.Stripe{Code: string(spec), Members: make([]catalog.Member, 14)}
		for i := range stripe.Members {
			m := &stripe.Members[i]
			m.Nodes = []catalog.NodeKey{catalog.KeyOf(store.NodeID(nodes[min(i, 1)].UUID))}
			if i < 10 {
				m.Holder, m.Offer = found.Inode, store.Offer{ID: block.ID + uint64(i)<<32, Stamp: block.Stamp, Length: block.Length}
			}
		}
		e.Nodes[nodes[0].UUID], e.Layout = 1, catalog.Layout{stripe}.Marshal()
		must(b, c.Note(b.Context(), e.Inode, e, time.Now()))
	})
	must(b, c.Flush(b.Context()))
	must(b, lumps.commit(b.Context()))
	fmt.Fprintln(os.Stderr, "the catalog is filled")
	return file
}

func jvmTime(b *testing.B, c *testcluster.Cluster) time.Duration {
	request, err := http.NewRequestWithContext(b.Context(), http.MethodGet, "http://"+c.WebAddress()+"/jmx?get=java.lang:type=OperatingSystem::ProcessCpuTime", nil)
	must(b, err)
	reply, err := http.DefaultClient.Do(request)
	must(b, err)
	defer reply.Body.Close()
	var answer struct {
		Beans []struct{ ProcessCPUTime time.Duration }
	}
	must(b, json.NewDecoder(reply.Body).Decode(&answer))
	return answer.Beans[0].ProcessCPUTime
}

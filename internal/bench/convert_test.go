package bench

import (
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/testcluster"
)

// A workload is files of one content.
type workload struct {
	files      int
	local, sum string
	options    testcluster.PutOptions
}

// BenchmarkConvert times raiding 1.25 GiB, and copying the same files into a directory with
// Hadoop's own RS-10-4 policy. The two take turns, so that noise treats them alike.
func BenchmarkConvert(b *testing.B) {
	r := start(b)
	blockSize := 64 << 20 / r.shrink
	load := func(b *testing.B, files int, node string) workload {
		local, sum := corpus(b, 20*blockSize/int64(files))
		return workload{files, local, sum, testcluster.PutOptions{BlockSize: blockSize, Node: node}}
	}
	r.round(b, load(b, 1, "")) // Warms the JVM on both sides' paths.
	for _, c := range []struct {
		name  string
		files int
		node  string
	}{{"OneWriter", 1, r.Nodes()[0].UUID}, {"Spread", 1, ""}, {"FourFiles", 4, ""}} {
		b.Run(c.name, func(b *testing.B) {
			w := load(b, c.files, c.node)
			var ours, native time.Duration
			for b.Loop() {
				raided, copied := r.round(b, w)
				ours, native = ours+raided, native+copied
			}
			b.ReportMetric(0, "ns/op") // It would count loading and checking.
			b.ReportMetric(ours.Seconds()/float64(b.N), "raid-s")
			b.ReportMetric(native.Seconds()/float64(b.N), "copy-s")
			b.ReportMetric(native.Seconds()/ours.Seconds(), "x-native")
		})
	}
}

func (r *rig) round(b *testing.B, w workload) (raided, copied time.Duration) {
	var paths []string
	for i := range w.files {
		paths = append(paths, fmt.Sprint("/data/", i))
		must(b, r.PutFile(paths[i], w.local, w.options))
	}
	must(b, r.Mkdir("/native"))
	must(b, r.SetErasureCoding("/native", testcluster.PolicyRS))

	// The copy goes first, because raiding would leave it fewer replicas to read from.
	began := time.Now()
	var copies errgroup.Group
	for i, path := range paths {
		copies.Go(func() error {
			_, err := r.Copy(path, fmt.Sprint("/native/", i))
			return err
		})
	}
	must(b, copies.Wait())
	copied = time.Since(began)

	began = time.Now()
	r.run(b, nil, "raidnode", "--once")
	raided = time.Since(began)

	for _, path := range paths {
		r.wantRaided(b, path, w.sum)
	}
	r.empty(b)
	must(b, r.Delete("/native"))
	return raided, copied
}

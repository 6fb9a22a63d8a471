//go:build linux

package e2e

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/client"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster"
)

// BenchmarkVolumeCold reads 512 MiB through a new mount that has default settings and an empty
// cache. Two clients read a plain file of the same bytes in the same way, and the faster is the peer.
func BenchmarkVolumeCold(b *testing.B) {
	s := newScene(b)
	data := noise(shrunk(b, 512<<20))
	size := int64(len(data))
	sides := s.directReads(data)
	peers := len(sides)
	storages, peaks := []string{"rs", "lt"}, map[string]int64{}
	for _, storage := range storages {
		v := s.newVolume(storage, "storage: "+storage)
		writer := v.mount()
		s.write(v.in("f"), data)
		v.flush()
		writer.terminate()
		v.useDefaults()
		sides = append(sides, func() time.Duration {
			v.destroyCache()
			server := v.mount()
			defer server.terminate()
			syscall.Sync()
			took := s.timeRead(func() (io.ReadCloser, error) { return os.Open(v.in("f")) }, data)
			peaks[storage] = max(peaks[storage], server.peakMemory())
			return took
		})
	}
	times := race(b, sides...)
	peer := slices.MinFunc(times[:peers], func(a, b series) int { return cmp.Compare(a.median(), b.median()) })
	rows := [][]string{{mebibytes(size) + ", with an empty cache", "Volume", "Direct, by `client`", "Direct, by colinmarc/hdfs", "Ratio to the faster", "The server's peak memory"}}
	for i, storage := range storages {
		ours := times[peers+i]
		rows = append(rows, []string{
			fmt.Sprintf("`%s`", storage), ours.throughput(size), times[0].throughput(size), times[1].throughput(size), peer.over(ours), mebibytes(peaks[storage]),
		})
	}
	printTable(b, rows...)
}

// directReads stores a plain file, and returns timed reads of it by package client and by colinmarc/hdfs.
func (s *scene) directReads(data []byte) []func() time.Duration {
	const plain = "/volumes/plain"
	local := filepath.Join(s.TempDir(), "f")
	s.write(local, data)
	s.must(s.cluster.PutFile(plain, local, testcluster.PutOptions{BlockSize: 128 << 20}))
	s.must(os.Remove(local))
	nameNodes, user := []string{s.cluster.NameNode()}, s.cluster.Superuser()
	ours, err := client.Dial(s.Context(), client.Options{NameNodes: nameNodes, User: user})
	s.must(err)
	s.Cleanup(func() { ours.Close() })
	theirs, err := hdfs.NewClient(hdfs.ClientOptions{Addresses: nameNodes, User: user})
	s.must(err)
	s.Cleanup(func() { theirs.Close() })
	side := func(open func() (io.ReadCloser, error)) func() time.Duration {
		return func() time.Duration {
			syscall.Sync()
			return s.timeRead(open, data)
		}
	}
	return []func() time.Duration{
		side(func() (io.ReadCloser, error) { return ours.OpenFile(s.Context(), plain) }),
		side(func() (io.ReadCloser, error) { return theirs.Open(plain) }),
	}
}

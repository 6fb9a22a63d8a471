//go:build linux

package e2e

import (
	"bytes"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

// BenchmarkVolumeCached writes and reads 512 MiB, on a volume and on go-fuse's loopback. The mount's
// page cache is dropped before each read. That of the files behind it, on either side, is not.
func BenchmarkVolumeCached(b *testing.B) {
	s := newScene(b)
	data := noise(shrunk(b, 512<<20))
	v := s.newVolume("cached", "idle: 1h")
	defer v.mount().kill()
	dirs, size := []string{v.dir}, int64(len(data))
	heading := []string{mebibytes(size) + ", cached", "Volume"}
	for _, with := range []string{sameOptions, ownOptions, passthrough} {
		if dir, ok := s.mountLoopback(with); ok {
			dirs, heading = append(dirs, dir), append(heading, "Loopback with "+with, "Ratio")
		}
	}
	row := func(name string, turn func(path string) time.Duration) []string {
		var sides []func() time.Duration
		for _, dir := range dirs {
			sides = append(sides, func() time.Duration { return turn(filepath.Join(dir, "f")) })
		}
		times := race(b, sides...)
		cells := []string{name, times[0].throughput(size)}
		for _, peer := range times[1:] {
			cells = append(cells, peer.throughput(size), peer.over(times[0]))
		}
		return cells
	}
	read := func(path string) time.Duration {
		s.dropPages(path)
		return s.timeRead(func() (io.ReadCloser, error) { return os.Open(path) }, data)
	}
	spare := filepath.Join(b.TempDir(), "spare")
	writes := row("Write", func(path string) time.Duration {
		s.must(os.RemoveAll(path))
		syscall.Sync() // Or one side would pay for writing back the other's pages.
		// A virtual machine is slow to touch memory that has lain free, so each side is left some
		// that was just in use.
		s.write(spare, data, data)
		s.must(os.Remove(spare))
		return timed(func() { s.write(path, data) })
	})
	syscall.Sync()
	unflushed := row("Read, not yet flushed", read)
	v.flush()
	syscall.Sync()
	printTable(b, heading, writes, unflushed, row("Read, flushed", read))
}

func (s *scene) dropPages(path string) {
	f, err := os.Open(path)
	s.must(err)
	defer f.Close()
	s.must(unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
}

// BenchmarkVolumeSmallWrite writes 4 KiB at random into flushed files of 10 GiB and 10 MiB, each in
// a volume of its own. Both repeat the same 10 MiB, which spares the disk and keeps every extent.
func BenchmarkVolumeSmallWrite(b *testing.B) {
	s := newScene(b)
	unit := noise(10 << 20)
	type target struct {
		*volume
		file *os.File
		size int64
	}
	var targets []target
	for i, copies := range []int64{max(shrunk(b, 1024), 1), 1} {
		v := s.newVolume(fmt.Sprint("file", i), "idle: 1h", "cache_size: 2GiB", "fsync: cache")
		defer v.mount().kill()
		s.write(v.in("f"), slices.Repeat([][]byte{unit}, int(copies))...)
		v.flush()
		f, err := os.OpenFile(v.in("f"), os.O_RDWR, 0)
		s.must(err)
		defer f.Close()
		targets = append(targets, target{v, f, copies * int64(len(unit))})
	}
	syscall.Sync()
	source := rand.NewChaCha8([32]byte{1})
	page, offsets := make([]byte, 4096), rand.New(source)
	row := func(name string, writes int, then func(target)) []string {
		side := func(t target) func() time.Duration {
			return func() time.Duration {
				t.flush()
				var offset int64
				took := timed(func() {
					for range writes {
						_, _ = source.Read(page) // It never fails.
						offset = offsets.Int64N(t.size/4096) * 4096
						_, err := t.file.WriteAt(page, offset)
						s.must(err)
						then(t)
					}
				})
				s.dropPages(t.file.Name())
				got := make([]byte, len(page))
				if _, err := t.file.ReadAt(got, offset); err != nil || !bytes.Equal(got, page) {
					b.Fatalf("the last write does not read back: %v", err)
				}
				return took / time.Duration(writes)
			}
		}
		times := race(b, side(targets[0]), side(targets[1]))
		return []string{name, times[0].milliseconds(), times[1].milliseconds(), times[0].over(times[1])}
	}
	printTable(b, []string{"4 KiB at random", "Into " + mebibytes(targets[0].size), "Into " + mebibytes(targets[1].size), "Cost"},
		row("Write", 200, func(target) {}),
		row("Write and fsync", 50, func(t target) { s.must(t.file.Sync()) }),
		row("Write, fsync and `raidvolume flush`", 3, func(t target) { s.must(t.file.Sync()); t.flush() }))
}

// BenchmarkVolumeMillionFiles reports the server's peak resident memory, with the pages of the index
// that it has mapped. Each file has a few bytes of its own, and so a chunk.
func BenchmarkVolumeMillionFiles(b *testing.B) {
	const filesPerDir = 1000
	s := newScene(b)
	dirs := int(max(shrunk(b, 1000), 1))
	v := s.newVolume("many")
	rows := [][]string{{fmt.Sprintf("%d files", dirs*filesPerDir), "Time", "Peak memory"}}
	phase := func(name string, work func()) {
		var server *server
		took := timed(func() { server = v.mount(); work() })
		rows = append(rows, []string{name, fmt.Sprintf("%.0f s", took.Seconds()), mebibytes(server.peakMemory())})
		server.terminate()
	}
	eachDir := func(do func(dir string) error) {
		var group errgroup.Group
		group.SetLimit(4)
		for i := range dirs {
			group.Go(func() error { return do(v.in(fmt.Sprint("directory", i))) })
		}
		s.must(group.Wait())
	}
	phase("Create and flush", func() {
		eachDir(func(dir string) error {
			err := os.Mkdir(dir, 0o755)
			for i := 0; i < filesPerDir && err == nil; i++ {
				path := filepath.Join(dir, fmt.Sprint("file", i))
				err = os.WriteFile(path, []byte(path), 0o644)
			}
			return err
		})
		v.flush()
	})
	v.destroyCache()
	phase("Rebuild the index, and stat all", func() {
		eachDir(func(dir string) error {
			found := 0
			err := filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
				if err == nil && !info.IsDir() && info.Size() == int64(len(path)) {
					found++
				}
				return err
			})
			if err == nil && found != filesPerDir {
				err = fmt.Errorf("%s has %d files of the right size", dir, found)
			}
			return err
		})
	})
	printTable(b, rows...)
}

func (s *server) peakMemory() int64 {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", s.Cmd.Process.Pid))
	s.volume.must(err)
	_, peak, _ := strings.Cut(string(status), "VmHWM:")
	var kib int64
	_, err = fmt.Sscan(peak, &kib)
	s.volume.must(err)
	return kib << 10
}

// BenchmarkVolumeGrowth stores 1 GiB of random bytes, and then a copy with one more at the front.
func BenchmarkVolumeGrowth(b *testing.B) {
	s := newScene(b)
	data := noise(shrunk(b, 1<<30))
	v := s.newVolume("growth")
	defer v.mount().kill()
	s.write(v.in("f"), data)
	v.flush()
	before := v.stats()
	s.write(v.in("shifted"), []byte{1}, data)
	v.flush()
	after := v.stats()
	if after.Logical != 2*int64(len(data))+1 {
		b.Fatalf("the volume holds %+v", after)
	}
	row := func(name string, from, to int64) []string {
		return []string{name, mebibytes(from), mebibytes(to), fmt.Sprintf("%.3f%%", 100*float64(to-from)/float64(from))}
	}
	printTable(b, []string{"Random bytes", "From", "To", "Growth"},
		row("Before coding, with every replica of the metadata", before.Logical, before.Packed+before.Metadata),
		row("As stored", before.Logical, before.Stored),
		row("As stored, after a copy with a byte inserted at the front", before.Stored, after.Stored))
}

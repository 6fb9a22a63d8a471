//go:build linux

package e2e

import (
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/testing/e2e/rig"
)

// BenchmarkVolumeFsync sets the two values of the fsync key against each other.
func BenchmarkVolumeFsync(b *testing.B) {
	b.Run("embedded", func(b *testing.B) {
		binDir = rig.BinDir(b)
		rig.Must(b, build())
		raceFsyncs(b, &scene{TB: b}, "The embedded store")
	})
	b.Run("hdfs", func(b *testing.B) { raceFsyncs(b, newScene(b), "HDFS") })
}

func raceFsyncs(b *testing.B, s *scene, title string) {
	var volumes []*volume
	for _, setting := range []string{"cluster", "cache"} {
		v := s.newVolume(setting, "idle: 1h", "fsync: "+setting)
		defer v.mount().kill()
		volumes = append(volumes, v)
	}
	row := func(name string, writers, each, size int) []string {
		side := func(v *volume) func() time.Duration {
			return func() time.Duration {
				v.command(exitOK, "flush", "--no-wait")
				return timed(func() {
					var group errgroup.Group
					for i := range writers {
						group.Go(func() error { return writeAndSync(v.in(fmt.Sprint("f", i)), each, size) })
					}
					s.must(group.Wait())
				}) / time.Duration(each)
			}
		}
		times := race(b, side(volumes[0]), side(volumes[1]))
		return []string{name, times[0].milliseconds(), times[1].milliseconds(), times[0].over(times[1])}
	}
	printTable(b, []string{title + ": a write and its fsync", "`fsync: cluster`", "`fsync: cache`", "Cost"},
		row("4 KiB", 1, 30, 4<<10), row("4 KiB, each of 16 writers at once", 16, 10, 4<<10), row("8 MiB", 1, 2, 8<<20))
}

func writeAndSync(path string, times, size int) error {
	f, err := os.Create(path)
	if err != nil {
		return err
	}
	defer f.Close()
	data := noise(int64(size))
	for range times {
		if _, err := f.Write(data); err != nil {
			return err
		}
		if err := f.Sync(); err != nil {
			return err
		}
	}
	return nil
}

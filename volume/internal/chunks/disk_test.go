package chunks

import (
	"bytes"
	"encoding/binary"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func TestAnyRangeIsReadAndAnyDamageInItIsSeen(t *testing.T) {
	source := random(1, 4*sumBlock)
	rapid.Check(t, func(t *rapid.T) {
		position := func(name string, limit int) int {
			near := rapid.IntRange(0, 4).Draw(t, name)*sumBlock + rapid.OneOf(rapid.IntRange(-1, 1), rapid.IntRange(0, sumBlock)).Draw(t, "and")
			return max(0, min(near, limit))
		}
		size := max(1, position("size", len(source)))
		cut, to := position("cut", size), max(1, position("to", size))
		from := position("from", to-1)
		var s summed
		s.append(source[:cut])
		s.append(source[cut:size])
		file, got := append([]byte("before"), source...), make([]byte, to-from)
		if err := s.read(bytes.NewReader(file), 6, int64(from), got); err != nil || !bytes.Equal(got, source[from:to]) {
			t.Fatalf("wrong bytes, or %v", err)
		}
		file[6+rapid.IntRange(from, to-1).Draw(t, "damage")] ^= 1
		if s.read(bytes.NewReader(file), 6, int64(from), got) == nil {
			t.Fatal("the damage was missed")
		}
	})
}

func TestEvictsWhatWasUsedLeastRecently(t *testing.T) {
	cluster := newCluster()
	cluster.store(t, 1, randomChunks(5, 1000)...)
	cache := cluster.cache(t, t.TempDir(), 4500)
	wantSize := func(want int64) {
		t.Helper()
		if _, size := cache.files(t); size != want || cache.Size() != want {
			t.Fatalf("the files have %d bytes and Size says %d, want %d", size, cache.Size(), want)
		}
	}
	cache.keep(1, 2, 3, 4, 4)
	cache.readWhole(t, 1)
	cache.keep(5)
	wantSize(4000)
	cache.Prefetch([]model.ChunkID{3, 4}, model.ForUse)
	cache.readWhole(t, 3, 4, 5, 1)

	cache.room.Store(2000)
	cache.Trim()
	wantSize(2000)
	cache.readWhole(t, 5, 1)
	cluster.wantReads(t, 0)

	cache.room.Store(-1)
	cache.Trim()
	cache.keep(1)
	wantSize(0)
}

func TestTinyChunksShareFilesAndAreCapped(t *testing.T) {
	count := minEntries + 1000
	if testing.Short() {
		count = 1000
	}
	cache := newCluster().cache(t, t.TempDir(), 1<<30)
	var hash model.Hash
	for i := range count {
		binary.BigEndian.PutUint64(hash[:], uint64(i))
		cache.Keep(hash, []byte{1})
	}
	paths, size := cache.files(t)
	if size > minEntries || size < int64(min(count, minEntries-segmentChunks)) || len(paths) > count/100 {
		t.Errorf("of %d chunks, %d are kept in %d files", count, size, len(paths))
	}
}

func TestMoreSegmentsThanMayBeOpen(t *testing.T) {
	cluster := newCluster()
	ids := idsTo(2 * maxOpenSegments)
	cluster.store(t, 1, randomChunks(len(ids), 10)...)
	cache := cluster.cache(t, t.TempDir(), 0)
	for _, id := range ids {
		cache.disk.put(cluster.places[id].chunk.Hash, cluster.data[id], 1<<20)
		cache.disk.writeTail()
	}
	cache.readWhole(t, append(ids, ids...)...)
	cluster.wantReads(t, 0)
	if len(cache.disk.open) > maxOpenSegments {
		t.Errorf("%d files are open", len(cache.disk.open))
	}
}

func TestABadCopyIsFetchedAgainAndReplaced(t *testing.T) {
	for name, spoil := range map[string]func(t *testing.T, path string){
		"flipped":   func(t *testing.T, path string) { flipByte(t, path, 40000) },
		"truncated": func(t *testing.T, path string) { check(t, os.Truncate(path, 40000)) },
		"deleted":   func(t *testing.T, path string) { check(t, os.Remove(path)) },
	} {
		t.Run(name, func(t *testing.T) {
			cluster := newCluster()
			cluster.store(t, 1, random(1, 50000))
			cache := cluster.cache(t, t.TempDir(), 1<<30)
			cache.keep(1)
			paths, _ := cache.files(t)
			spoil(t, paths[0])
			cache.readWhole(t, 1)
			cluster.wantReads(t, 1)
			cache.Close()
			cluster.cache(t, cache.dir, 1<<30).readWhole(t, 1)
			cluster.wantReads(t, 0)
		})
	}
}

func TestAFailingDiskCostsOnlyFetchesAndIsTriedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster := newCluster()
		cluster.store(t, 1, randomChunks(3, 1000)...)
		dir := filepath.Join(t.TempDir(), "chunks")
		check(t, os.WriteFile(dir, nil, 0o600))
		cache := cluster.cache(t, dir, 10000)
		var logged strings.Builder
		cache.disk.log = slog.New(slog.NewTextHandler(&logged, nil))
		cache.keep(1, 2)
		cache.readWhole(t, 1, 2)
		synctest.Wait()
		if cache.Size() != 0 || strings.Count(logged.String(), "cannot write") != 1 {
			t.Errorf("the cache has %d bytes, and logged %q", cache.Size(), logged.String())
		}

		check(t, os.Remove(dir))
		check(t, os.Mkdir(dir, 0o700))
		time.Sleep(writePause)
		cache.keep(3)
		cache.readWhole(t, 3)
		cluster.wantReads(t, 2)
	})
}

func TestRestart(t *testing.T) {
	for name, c := range map[string]struct {
		meanwhile func(t *testing.T, contents string)
		size      int64
		reads     int
	}{
		"clean":   {func(*testing.T, string) {}, 3000, 0},
		"crash":   {func(t *testing.T, contents string) { check(t, os.Remove(contents)) }, 0, 2},
		"damaged": {func(t *testing.T, contents string) { flipByte(t, contents, 30) }, 0, 2},
		"newer": {func(t *testing.T, contents string) {
			data, err := os.ReadFile(contents)
			check(t, err)
			data[len(contentsMagic)+3]++
			check(t, os.WriteFile(contents, seal(data[:len(data)-4]), 0o600))
		}, 0, 2},
	} {
		t.Run(name, func(t *testing.T) {
			cluster := newCluster()
			cluster.store(t, 1, randomChunks(4, 1000)...)
			dir := t.TempDir()
			cache := cluster.cache(t, dir, 3000)
			cache.keep(1, 2, 3, 1)
			check(t, cache.Close())
			c.meanwhile(t, filepath.Join(dir, contentsName))
			check(t, os.WriteFile(filepath.Join(dir, "other"), nil, 0o600))

			cache = cluster.cache(t, dir, 3000)
			if _, size := cache.files(t); size != c.size || cache.Size() != c.size {
				t.Errorf("the files have %d bytes and Size says %d, want %d", size, cache.Size(), c.size)
			}
			cache.keep(4) // It evicts 2, if the order of use survived.
			cache.readWhole(t, 4, 1, 3)
			cluster.wantReads(t, c.reads)
			_, err := os.Stat(filepath.Join(dir, "other"))
			check(t, err)
		})
	}
}

func TestGoldenContents(t *testing.T) {
	golden, err := os.ReadFile("testdata/v1.contents")
	check(t, err)
	cluster := newCluster()
	cluster.store(t, 1, []byte("plain"), text(1, 20000))
	dir := t.TempDir()
	check(t, os.WriteFile(filepath.Join(dir, contentsName), golden, 0o600))
	check(t, os.WriteFile(filepath.Join(dir, "0000000000000001.chunks"), append([]byte("plain"), text(1, 20000)...), 0o600))
	cache := cluster.cache(t, dir, 1<<30)
	cache.readWhole(t, 1, 2)
	cluster.wantReads(t, 0)
	check(t, cache.Close())
	if got, err := os.ReadFile(filepath.Join(dir, contentsName)); err != nil || !bytes.Equal(got, golden) {
		t.Errorf("the contents are now %x (%v)", got, err)
	}
}

func FuzzContents(f *testing.F) {
	golden, err := os.ReadFile("testdata/v1.contents")
	check(f, err)
	body, _ := unseal(golden)
	f.Add(body)
	f.Fuzz(func(t *testing.T, body []byte) {
		data := seal(bytes.Clone(body))
		if segments, err := decodeContents(data); err == nil && !bytes.Equal(encodeContents(segments), data) {
			t.Errorf("%x does not survive a round trip", data)
		}
	})
}

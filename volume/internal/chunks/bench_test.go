package chunks

import (
	"bytes"
	"os"
	"path/filepath"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const benchSize = 128 << 20

func BenchmarkSplitAndPack(b *testing.B) {
	for name, data := range map[string][]byte{"random": random(1, 16<<20), "text": text(1, 16<<20), "tiny": text(1, 200)} {
		b.Run(name+"/split", func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			b.ReportAllocs()
			for b.Loop() {
				check(b, Split(bytes.NewReader(data), func([]byte, model.Hash) error { return nil }))
			}
		})
		b.Run(name+"/compress", func(b *testing.B) {
			pieces := split(b, bytes.NewReader(data))
			var c compressor
			b.SetBytes(int64(len(data)))
			b.ReportAllocs()
			for b.Loop() {
				for _, piece := range pieces {
					c.compress(piece)
				}
			}
		})
	}
}

// BenchmarkRead reads a file 128 KiB at a time, from a cluster that costs one copy.
func BenchmarkRead(b *testing.B) {
	const step, ahead = 128 << 10, 64
	data := random(1, benchSize)
	cluster := newCluster()
	_, chunks := cluster.store(b, 1, split(b, bytes.NewReader(data))...)
	ids, buf := idsTo(len(chunks)), make([]byte, step)
	read := func(b *testing.B, cache *testCache) {
		offset := int64(0)
		for i, c := range chunks {
			if i%ahead == 0 {
				cache.Prefetch(ids[i:min(len(ids), i+2*ahead)], model.ForUse)
			}
			for skip := int64(0); skip < c.Size; {
				n := min(c.Size-skip, step-offset%step)
				if err := cache.ReadChunk(b.Context(), c.ID, skip, buf[offset%step:][:n]); err != nil {
					b.Fatal(err)
				}
				skip, offset = skip+n, offset+n
			}
		}
	}
	for name, limit := range map[string]int64{"cold": 1 << 30, "cold-no-disk": 0} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(benchSize)
			b.ReportAllocs()
			for b.Loop() {
				cache := cluster.cache(b, b.TempDir(), limit)
				read(b, cache)
				cache.Close()
				b.StopTimer()
				check(b, os.RemoveAll(cache.dir))
				b.StartTimer()
			}
		})
	}
	b.Run("cached", func(b *testing.B) {
		cache := cluster.cache(b, b.TempDir(), 1<<30)
		cache.keep(ids...)
		b.SetBytes(benchSize)
		b.ReportAllocs()
		for b.Loop() {
			read(b, cache)
		}
	})
	b.Run("pread", func(b *testing.B) {
		path := filepath.Join(b.TempDir(), "plain")
		check(b, os.WriteFile(path, data, 0o600))
		file, err := os.Open(path)
		check(b, err)
		defer file.Close()
		b.SetBytes(benchSize)
		for b.Loop() {
			for offset := int64(0); offset < benchSize; offset += step {
				if _, err := file.ReadAt(buf, offset); err != nil {
					b.Fatal(err)
				}
			}
		}
	})
}

package index

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"testing"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// BenchmarkMillionFiles fails if the process's resident memory, with mapped pages, passes 512 MiB.
func BenchmarkMillionFiles(b *testing.B) {
	const files, perCommit = 1_000_000, 100_000
	start := time.Now()
	phase := func(name string) {
		peak := regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(must(os.ReadFile("/proc/self/status")))
		mib := must(strconv.Atoi(string(peak[1]))) >> 10
		b.Logf("%s: %.1f s, and the peak is %d MiB", name, time.Since(start).Seconds(), mib)
		start = time.Now()
		if mib > 512 {
			b.Error("that is over 512 MiB")
		}
	}
	for b.Loop() {
		path := filepath.Join(b.TempDir(), "index")
		x := must(Open(path))
		for range files / perCommit {
			c := moreFiles(x, perCommit)
			check(b, x.Validate(c))
			check(b, x.Apply(c))
		}
		phase("apply")
		checkpoint := must(os.Create(path + ".checkpoint"))
		check(b, x.Checkpoint(checkpoint))
		check(b, x.Close())
		phase(fmt.Sprintf("checkpoint of %d MiB, from an index of %d MiB", must(checkpoint.Stat()).Size()>>20, must(os.Stat(path)).Size()>>20))

		x = must(Open(path + ".restored"))
		must(checkpoint.Seek(0, 0))
		check(b, x.Restore(checkpoint))
		check(b, x.Close())
		check(b, checkpoint.Close())
		phase("restore")
		x = must(Open(path + ".restored"))
		phase("open")

		seen := 0
		for page := must(x.Entries(model.Root, 0, 1000)); len(page) > 0; page = must(x.Entries(model.Root, model.Cookie(page[len(page)-1].Name), 1000)) {
			for _, e := range page {
				if n, _, err := x.Inode(e.Ino); err == nil && len(must(x.Extents(e.Ino, 0, n.Size, 2))) == 1 {
					seen++
				}
			}
		}
		same(b, "files", []int{seen}, []int{files})
		phase("walk")
		same(b, "problems", must(x.Verify(b.Context())), nil)
		phase("verify")
		check(b, x.Close())
	}
}

// BenchmarkHugeDeletion removes a file of 150 GiB, and fails if the heap passes 128 MiB meanwhile.
func BenchmarkHugeDeletion(b *testing.B) {
	for b.Loop() {
		x := openNew(b)
		for range 105 {
			extend(b, x, 10_000)
		}
		runtime.GC()
		done, peak := make(chan error), uint64(0)
		began := time.Now()
		go func() { done <- errors.Join(x.Validate(removal(x)), x.Apply(removal(x))) }()
		for running := true; running; {
			select {
			case err := <-done:
				check(b, err)
				running = false
			case <-time.After(10 * time.Millisecond):
				var m runtime.MemStats
				runtime.ReadMemStats(&m)
				peak = max(peak, m.HeapAlloc>>20)
			}
		}
		b.Logf("it took %v, and the heap peaked at %d MiB", time.Since(began), peak)
		if peak > 128 {
			b.Error("that is over 128 MiB")
		}
	}
}

// moreFiles adds files of one chunk to the root. One directory is the worst case, since each commit
// then changes all of its blocks.
func moreFiles(x *Index, count int) *model.Commit {
	c := next(x)
	pack := packstore.Pack{ID: packstore.ID{byte(c.Head.Seq)}, Size: int64(count) * 1000}
	c.Packs, c.Inodes = []packstore.Pack{pack}, []model.Inode{directory(model.Root, model.Root, 2)}
	for i := range int64(count) {
		c.Head.LastChunk++
		ino := model.Ino(c.Head.LastChunk) + 1
		c.Head.LastIno = ino
		name := fmt.Sprintf("file-%07d.txt", ino)
		chunk := model.Chunk{ID: c.Head.LastChunk, Size: 1000, Pack: pack.ID, Offset: i * 1000, Stored: 1000}
		for at := 0; at < len(chunk.Hash); at += 8 {
			binary.BigEndian.PutUint64(chunk.Hash[at:], xxh3.HashStringSeed(name, uint64(at)))
		}
		c.Chunks, c.Inodes = append(c.Chunks, chunk), append(c.Inodes, regular(ino, 1000))
		c.Entries = append(c.Entries, model.Entry{Dir: model.Root, Name: name, Ino: ino})
		c.Edits = append(c.Edits, edit{Ino: ino, Writes: []model.Extent{{Length: 1000, Chunk: chunk.ID}}})
	}
	return c
}

package index

import (
	"fmt"
	"os"
	"regexp"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// BenchmarkSnapshotsOfAMillionFiles logs what 30 snapshots cost when a thousand files change after each,
// and then what it takes to remove every file, and every snapshot.
func BenchmarkSnapshotsOfAMillionFiles(b *testing.B) {
	const files, perCommit = 1_000_000, 50_000
	for b.Loop() {
		x, start := openNew(b), time.Now()
		phase := func(name string) {
			took := time.Since(start).Seconds()
			peak := regexp.MustCompile(`VmHWM:\s*(\d+ kB)`).FindSubmatch(must(os.ReadFile("/proc/self/status")))
			b.Logf("%s: %.1f s; the index has %d KiB of rows; the peak is %s", name, took, rowBytes(x)>>10, peak[1])
			start = time.Now()
		}
		for range files / perCommit {
			check(b, x.Apply(moreFiles(x, perCommit)))
		}
		phase("make the files")
		for i := range model.Ino(30) {
			check(b, x.Apply(taking(next(x), fmt.Sprint(i))))
			c := next(x)
			for ino := 2 + i; ino < files; ino += files / 1000 {
				c.Inodes, c.Edits = append(c.Inodes, regular(ino, 0)), append(c.Edits, edit{Ino: ino})
			}
			check(b, x.Apply(c))
		}
		phase("take the snapshots")
		for ino := model.Ino(2); ino < files+2; {
			c := next(x)
			for range perCommit {
				c.Removed, c.Entries = append(c.Removed, ino), append(c.Entries, model.Entry{Dir: model.Root, Name: fmt.Sprintf("file-%07d.txt", ino)})
				ino++
			}
			check(b, x.Apply(c))
		}
		phase("remove the files")
		all, seen := must(x.Snapshots()), 0
		oldest := x.AsOf(all[0])
		for page := must(oldest.Entries(model.Root, 0, 1000)); len(page) > 0; page = must(oldest.Entries(model.Root, model.Cookie(page[len(page)-1].Name), 1000)) {
			for _, e := range page {
				seen += len(must(oldest.Extents(e.Ino, 0, 1000, 2)))
			}
		}
		same(b, "files", []int{seen}, []int{files})
		phase("walk the oldest snapshot")
		c := next(x)
		for _, s := range all {
			c.Forgotten = append(c.Forgotten, s.ID)
		}
		check(b, x.Apply(c))
		same(b, "chunks in use", []int64{x.Totals().Chunks}, []int64{0})
		phase("delete the snapshots")
	}
}

func rowBytes(x *Index) (size int) {
	_ = x.walk(func(s *snapshot) error {
		for id := range tableCount {
			_ = s.table(id).bucket.ForEach(func(key, block []byte) error {
				s.touch()
				size += len(key) + len(block)
				return nil
			})
		}
		return nil
	})
	return size
}

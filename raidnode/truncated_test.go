package raidnode_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// loseLastNode destroys the node of a file's last block, which has the snapshot's old one too.
func (r *rig) loseLastNode(path string) {
	r.Must(r.Destroy(r.holderOf(path, len(r.File(path).Blocks)-1)))
}

func (r *rig) decoded(path string) ([]byte, error) {
	f, err := reader.Open(r.t.Context(), survey.New(r.Cluster, "/raid", nil), path, reader.Options{})
	r.Must(err)
	defer f.Close()
	return io.ReadAll(f)
}

func (r *rig) wantCutBlockBack(path string) {
	r.t.Helper()
	r.loseLastNode(path)
	if got, err := r.decoded(path); err != nil || !bytes.Equal(got, r.Files[path]) {
		r.t.Errorf("read %d of %d bytes: %v", len(got), len(r.Files[path]), err)
	}
	if h := r.health(path); h.Verdict != health.Degraded || len(r.fsck().Unrecoverable) > 0 {
		r.t.Errorf("got %+v", h.File)
	}
	r.repair()
	r.checkHealthy()
	r.CheckReplicas(path, 3)
}

func (r *rig) wantCutBlockLeftLost(path string) {
	r.t.Helper()
	r.loseLastNode(path)
	if got, err := r.decoded(path); !errors.Is(err, reader.ErrLost) || !bytes.HasPrefix(r.Files[path], got) {
		r.t.Errorf("read %d bytes, and then %v", len(got), err)
	}
	// A roll must not take away the copy that the remedy names.
	_, _ = r.node().Pass(r.t.Context(), func(raidnode.Outcome) {})
	lost := r.fsck().Unrecoverable
	if len(lost) != 1 || lost[0].Path != path {
		r.t.Fatalf("got %+v", lost)
	}
	_, copied, _ := strings.Cut(lost[0].Remedy, " from ")
	copied, _, _ = strings.Cut(copied, " ")
	if _, err := r.decoded(copied); err != nil || !survey.InSnapshot(copied) {
		r.t.Errorf("%s: %v", lost[0].Remedy, err)
	}
}

func TestATruncateUnderASnapshotWhileNothingRuns(t *testing.T) {
	// Each gives a file, and a length that ends in its last block.
	for kind, prepare := range map[string]func(*rig) (string, int){
		"bundled": func(r *rig) (string, int) { return r.bundled()[0], smallBlock + 1000 },
		"large, under a guard": func(r *rig) (string, int) {
			r.Write("/data/t/large", 13)
			r.bundled()
			return "/data/t/large", 12*world.BlockSize + 1000
		},
		"large": func(r *rig) (string, int) {
			r.Write("/data/t/large", 13)
			r.pass()
			r.snapshot("/data", "mine")
			return "/data/t/large", 12*world.BlockSize + 1000
		},
	} {
		test := func(name string, body func(r *rig, path string, length int)) {
			scenario(t, kind+"/"+name, func(r *rig) {
				path, length := prepare(r)
				body(r, path, length)
			})
		}
		test("cut", func(r *rig, path string, length int) {
			r.Cut(path, length)
			r.wantCutBlockBack(path)
		})
		test("cut twice, and renamed to where a file had been appended to", func(r *rig, path string, length int) {
			r.Cut(path, length)
			r.Cut(path, 700)
			r.WriteWith("/data/other", 10, local.PutOptions{})
			r.Grow("/data/other", 10)
			r.Relocate("/data/other", "/data/away")
			r.Relocate(path, "/data/other")
			r.wantCutBlockBack("/data/other")
		})
		test("cut and appended to", func(r *rig, path string, length int) {
			r.Cut(path, length-10)
			r.Grow(path, 10)
			r.wantCutBlockLeftLost(path)
		})
		test("cut, appended to, cut again and moved with its directory", func(r *rig, path string, length int) {
			r.Relocate(path, "/data/a/f")
			r.Cut("/data/a/f", length-10)
			r.Grow("/data/a/f", 20)
			r.Cut("/data/a/f", length)
			r.Must(r.Rename(r.t.Context(), "/data/a", "/data/b"))
			r.Files["/data/b/f"] = r.Files["/data/a/f"]
			delete(r.Files, "/data/a/f")
			r.wantCutBlockLeftLost("/data/b/f")
		})
		test("cut, and the log has lost the append", func(r *rig, path string, length int) {
			time.Sleep(time.Minute)
			r.Cut(path, length-10)
			r.Grow(path, 10)
			r.DiscardEdits()
			r.WriteWith("/later", 10, local.PutOptions{})
			r.loseLastNode(path)
			if h := r.health(path); h.Verdict != health.Unrecoverable {
				r.t.Errorf("got %+v", h.File)
			}
		})
	}

	scenario(t, "a long log is read only as far back as the snapshot", func(r *rig) {
		r.Write("/data/a", 10)
		r.pass()
		r.DiscardEdits()
		write := func(from, to int) {
			for i := from; i < to; i++ {
				r.Must(r.Put(fmt.Sprint("/logs/", i), strings.NewReader(""), local.PutOptions{}))
			}
		}
		write(0, 5000)
		time.Sleep(time.Hour)
		r.snapshot("/data", "mine")
		r.Cut("/data/a", 1000)
		write(5000, 6500)
		pages := r.count("Edits", func(faulty.Call) {})
		r.loseLastNode("/data/a")
		if h := r.health("/data/a"); h.Verdict != health.Degraded || pages.Load() > 50 {
			r.t.Errorf("got %+v from %d pages", h.File, pages.Load())
		}
	})

	for name, appended := range map[string]bool{"cut": false, "cut and appended to": true} {
		scenario(t, "a daemon remembers what the log has lost/"+name, func(r *rig) {
			path := r.bundled()[0]
			r.daemon()
			time.Sleep(time.Hour)
			r.DiscardEdits()
			r.WriteWith("/later", 10, local.PutOptions{})
			r.Cut(path, 1000)
			if appended {
				r.Grow(path, 10)
			}
			r.loseLastNode(path)
			time.Sleep(15 * time.Minute)
			if got, err := r.ReadFile(path); (err != nil) != appended || err == nil && !bytes.Equal(got, r.Files[path]) {
				r.t.Errorf("read %d bytes: %v", len(got), err)
			}
		})
	}

	scenario(t, "a daemon that starts afterwards puts the block back", func(r *rig) {
		path := r.bundled()[0]
		r.Cut(path, 1000)
		r.loseLastNode(path)
		d, _ := r.daemon()
		r.within(10*time.Minute, "the file is repaired", r.readable(path))
		r.agrees(d, 20*time.Minute, health.Healthy)
		r.CheckBytes()
	})
}

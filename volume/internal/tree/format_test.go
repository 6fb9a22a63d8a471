package tree_test

import (
	"flag"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

var update = flag.Bool("update", false, "write the golden files")

func TestGoldenJournal(t *testing.T) {
	const golden = "testdata/v2"
	synctest.Test(t, func(t *testing.T) { // For its fixed clock.
		r := newRig(t)
		f, d := r.file("file", []byte("some bytes")), r.create(root, "dir", model.TypeDir|0o750)
		ok(t, errOf(r.Create(ctx, d, "link", model.NewFile{Mode: model.TypeSymlink | 0o777, UID: 1, GID: 2, Target: "../file"})))
		ok(t, errOf(r.Create(ctx, d, "device", model.NewFile{Mode: model.TypeChar, Rdev: 259, Mtime: new(int64(-1))})))
		r.freeze()
		ok(t, r.Punch(ctx, f, 1, 2))
		ok(t, errOf(r.Setattr(ctx, f, model.SetAttr{Size: new(int64(7))})))
		r.file("gone", nil)
		ok(t, r.Rename(ctx, root, "file", root, "gone", true))
		old := newRig(t, func(r *rig) { ok(t, os.CopyFS(r.options.Dir, os.DirFS("testdata/v1"))) })
		equal(t, "the tree of version 1", snapshot(t, old), snapshot(t, r))
		continued, err := os.ReadFile(old.journals()[1])
		ok(t, err)
		equal(t, "the header of a layer that may grow", string(continued[:12]), "HRVOLJNL\x02\x00\x00\x00")

		ok(t, r.SetXattr(ctx, f, model.SetXattr{Name: "user.a", Value: "\x00b"}))
		want := snapshot(t, r)
		ok(t, r.Close())
		if *update {
			ok(t, os.RemoveAll(golden))
			ok(t, os.CopyFS(golden, os.DirFS(r.options.Dir)))
		}
		for _, path := range r.journals() {
			written, err := os.ReadFile(path)
			ok(t, err)
			stored, err := os.ReadFile(filepath.Join(golden, filepath.Base(path)))
			ok(t, err)
			equal(t, path, string(written), string(stored))
		}
		old = newRig(t, func(r *rig) { ok(t, os.CopyFS(r.options.Dir, os.DirFS(golden))) })
		equal(t, "the tree", snapshot(t, old), want)
		equal(t, "content", old.text(f), "s\x00\x00e by")
	})
}

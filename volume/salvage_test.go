package volume

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A wreck is the disks of a cluster that has lost its NameNode.
type wreck struct {
	*rig
	from string
}

func (r *rig) wreck() *wreck { return &wreck{r, r.machine().cacheDir} }

// copyDisks adds the replicas as they are now. Those of an earlier copy stay, as on a node that was away.
func (w *wreck) copyDisks() {
	w.Must(w.Flush())
	w.Inspect(func(c local.Copy) {
		dir := filepath.Join(w.from, string(c.Node))
		w.Must(os.MkdirAll(dir, 0o700))
		w.Must(os.WriteFile(filepath.Join(dir, fmt.Sprint("blk_", int64(c.Block))), c.Data, 0o600))
	})
}

func (w *wreck) replicas(b store.Block) []string {
	names, err := filepath.Glob(fmt.Sprintf("%s/*/blk_%d", w.from, int64(b.ID)))
	if err != nil || len(names) == 0 {
		w.t.Fatalf("no disk has %v: %v", b, err)
	}
	return names
}

func (w *wreck) lose(blocks ...store.Block) {
	for _, b := range blocks {
		for _, name := range w.replicas(b) {
			w.Must(os.Remove(name))
		}
	}
}

func (w *wreck) rot(name string) {
	data, err := os.ReadFile(name)
	w.Must(err)
	data[len(data)/2] ^= 1
	w.Must(os.WriteFile(name, data, 0o600))
}

func (w *wreck) salvage() (report *Salvaged, to string) {
	w.t.Helper()
	to = w.machine().cacheDir
	report, err := Salvage(w.t.Context(), salvage.Options{From: []string{w.from}, To: to}, "")
	w.Must(err)
	return report, to
}

func (w *wreck) filesIn(dir string) map[string][]byte {
	files := map[string][]byte{}
	entries, err := os.ReadDir(dir)
	w.Must(err)
	for _, e := range entries {
		files[e.Name()], err = os.ReadFile(filepath.Join(dir, e.Name()))
		w.Must(err)
	}
	return files
}

// wantVolumes salvages, and wants exactly these trees, in any order.
func (w *wreck) wantVolumes(trees ...map[string][]byte) *Salvaged {
	w.t.Helper()
	report, to := w.salvage()
	if len(report.Volumes) != len(trees) || len(report.Unusable) > 0 {
		w.t.Fatalf("want %d volumes: %+v", len(trees), report)
	}
	for _, v := range report.Volumes {
		got := w.filesIn(filepath.Join(to, v.Output))
		i := slices.IndexFunc(trees, func(want map[string][]byte) bool { return same(got, want) })
		if i < 0 || len(v.Files) > 0 {
			w.t.Fatalf("no volume had these files: %v, %+v", slices.Sorted(maps.Keys(got)), v)
		}
		trees = slices.Delete(slices.Clone(trees), i, i+1)
	}
	return report
}

func TestSalvageDecodesAroundLossAndRot(t *testing.T) {
	eachStorage(t, func(r *rig) {
		s, w := r.machine().open(), r.wreck()
		s.put("large", r.Bytes(5*mib))
		s.put("text", bytes.Repeat([]byte("compressible "), 50_000))
		s.flush()
		w.copyDisks()
		blocks := blocksOf(r.stored("packs"), r.stored("fountain"))
		w.lose(blocks[0], blocks[4])
		w.rot(w.replicas(blocks[1])[0])
		w.rot(w.replicas(blocks[2])[0])
		for _, b := range blocksOf(r.stored("records")) {
			w.rot(w.replicas(b)[0])
		}
		v := w.wantVolumes(r.want).Volumes[0]
		if raided := len(r.Parity()) > 0; raided && (v.Output != "v" || v.Path != "/volumes/v") {
			r.t.Errorf("its manifests name it /volumes/v: %+v", v)
		}
		other, _ := salvage.Run(r.t.Context(), salvage.Options{From: []string{w.from}, To: r.t.TempDir(), DryRun: true})
		if !other.Volumes {
			r.t.Error("the salvage of raided files does not notice the volume")
		}
	})
}

func blocksOf(lists ...[]store.File) (blocks []store.Block) {
	for _, f := range slices.Concat(lists...) {
		blocks = append(blocks, f.Blocks...)
	}
	return blocks
}

func TestSalvageOrdersTheBlocksOfAPackWithNoManifest(t *testing.T) {
	scenario(t, "rs", "storage: rs", func(r *rig) {
		s, w := r.machine().open(), r.wreck()
		s.put("a", r.Bytes(5*mib))
		s.put("a.partial", []byte("a name that is taken"))
		s.flush()
		w.copyDisks()
		w.lose(blocksOf(r.Parity())...)
		blocks := blocksOf(r.stored("packs"))
		for i, b := range blocks { // Their ids now run backwards.
			for _, name := range w.replicas(b) {
				r.Must(os.Rename(name, filepath.Join(filepath.Dir(name), fmt.Sprint("blk_", 100-i))))
			}
		}
		w.wantVolumes(r.want)

		w.lose(store.Block{ID: 100}) // The one with the header.
		report, to := w.salvage()
		v := report.Volumes[0]
		if len(v.Files) != 1 || v.Files[0].Result != salvage.Partial || len(v.Files[0].LostRanges) != 1 {
			r.t.Fatalf("want one partial file: %+v", v)
		}
		lost := v.Files[0].LostRanges[0]
		holed := append(make([]byte, lost.Length), r.want["a"][lost.Length:]...)
		want := map[string][]byte{"a.2.partial": holed, "a.partial": r.want["a.partial"]}
		if lost.Length > blocks[0].Length+512<<10 || !same(w.filesIn(filepath.Join(to, v.Output)), want) {
			r.t.Errorf("more is wrong than the lost block's chunks: %+v", v)
		}
	})
}

// The volumes take the same steps, so that their commits have the same numbers and fit each other.
func TestSalvageTellsVolumesApartAndPassesOverStaleRecords(t *testing.T) {
	scenario(t, "three volumes", "", func(r *rig) {
		w := r.wreck()
		var servers []*server
		for i, storage := range []string{"rs", "rs", "lt"} {
			time.Sleep(time.Second)
			m := (&rig{World: r.World, t: r.t, settings: "storage: " + storage, want: map[string][]byte{}}).machine()
			setup := m.setup()
			setup.Config.Volumes[0].Path += fmt.Sprint(i)
			v, err := Open(r.t.Context(), setup, "v", Options{Create: true})
			r.Must(err)
			r.t.Cleanup(func() { _ = v.abandon() })
			servers = append(servers, &server{v, m})
		}
		for step := range 8 {
			for _, i := range r.Rand.Perm(len(servers)) {
				time.Sleep(time.Second)
				s := servers[i]
				s.put(number("file", step), r.Bytes(1000))
				if step%3 == 2 {
					s.remove(number("file", step-1))
				}
				s.flush()
				if i > 0 && step%3 == 1 {
					w.copyDisks()
					r.Must(s.records.write(r.t.Context(), func() error { return s.records.condense(r.t.Context(), true) }))
				}
			}
			w.copyDisks()
			report := w.wantVolumes(servers[0].m.want, servers[1].m.want, servers[2].m.want)
			if step > 0 && report.Stale == 0 {
				r.t.Fatal("no record was stale")
			}
		}
	})
}

func TestSalvageSaysWhenACommitIsMissing(t *testing.T) {
	scenario(t, "lt", "storage: lt", func(r *rig) {
		s, w := r.machine().open(), r.wreck()
		s.put("kept", r.Bytes(100))
		kept, commit := maps.Clone(r.want), s.flush().Commit
		for _, name := range []string{"lost", "later"} {
			s.put(name, r.Bytes(100))
			s.flush()
		}
		w.copyDisks()
		w.lose(r.stored("records")[commit].Blocks...)
		report, to := w.salvage()
		if len(report.Unusable) == 0 || !strings.Contains(report.Unusable[0].Error, "is missing") ||
			!same(w.filesIn(filepath.Join(to, report.Volumes[0].Output)), kept) {
			r.t.Errorf("want the tree before the gap, and word of it: %+v", report)
		}
	})
}

func TestSalvageKeepsTheTreeAsItWas(t *testing.T) {
	scenario(t, "rs", "", func(r *rig) {
		s, w, ctx := r.machine().open(), r.wreck(), r.t.Context()
		outside, mtime := r.t.TempDir(), int64(1e18+7)
		create := func(dir model.Ino, name string, f model.NewFile) model.Ino {
			attr, err := s.tree.Create(ctx, dir, name, f)
			r.Must(err)
			return attr.Ino
		}
		dir := create(model.Root, "dir", model.NewFile{Mode: model.TypeDir | 0o1750})
		file := create(dir, "\xff\n", model.NewFile{Mode: model.TypeRegular | 0o4751})
		create(dir, "out", model.NewFile{Mode: model.TypeSymlink | 0o777, Target: outside})
		create(dir, "disk", model.NewFile{Mode: model.TypeBlock | 0o666})
		r.Must(s.tree.WriteAt(ctx, file, []byte("x"), 3))
		_, err := s.tree.Setattr(ctx, file, model.SetAttr{Size: new(int64(6)), Mtime: &mtime})
		r.Must(err)
		_, err = s.tree.Link(ctx, file, model.Root, "second")
		r.Must(err)
		r.Must(s.tree.SetXattr(ctx, file, model.SetXattr{Name: "user.a", Value: "b"}))
		s.flush()
		w.copyDisks()
		before, err := os.Stat(outside)
		r.Must(err)

		to := r.t.TempDir() // On a disk, since tmpfs may have no extended attributes.
		report, err := Salvage(ctx, salvage.Options{From: []string{w.from}, To: to}, "")
		r.Must(err)
		v := report.Volumes[0]
		value := make([]byte, 1)
		if _, err := unix.Getxattr(filepath.Join(to, v.Output, "second"), "user.a", value); err != nil || string(value) != "b" {
			r.t.Errorf("the attribute is %q: %v", value, err)
		}
		stat := func(name string) fs.FileInfo {
			info, err := os.Lstat(filepath.Join(to, v.Output, name))
			r.Must(err)
			return info
		}
		data, err := os.ReadFile(filepath.Join(to, v.Output, "second"))
		r.Must(err)
		if f := stat("dir/\xff\n"); !os.SameFile(f, stat("second")) || f.Mode() != 0o751 || f.ModTime().UnixNano() != mtime || string(data) != "\x00\x00\x00x\x00\x00" {
			r.t.Errorf("the file has %v, %v and %q", f.Mode(), f.ModTime(), data)
		}
		if stat("dir").Mode() != fs.ModeDir|fs.ModeSticky|0o750 || stat("dir/out").Mode().Type() != fs.ModeSymlink {
			r.t.Errorf("the directory has %v, and the link %v", stat("dir").Mode(), stat("dir/out").Mode())
		}
		if after, err := os.Stat(outside); err != nil || after.Mode() != before.Mode() || !after.ModTime().Equal(before.ModTime()) {
			r.t.Errorf("the link's target was changed: %v", err)
		}
		if len(v.Files) != 1 || v.Files[0].Path != "/dir/disk" {
			r.t.Errorf("only the device should be left out: %+v", v.Files)
		}
		again, err := Salvage(ctx, salvage.Options{From: []string{w.from}, To: to}, "")
		if err != nil || again.Volumes[0].Output != v.Output+".2" {
			r.t.Errorf("a second run should take another name: %+v, %v", again, err)
		}
	})
}

func TestSalvageGivesWhatTheFirstReleaseStored(t *testing.T) {
	scenario(t, "with a rack lost", "", func(r *rig) {
		dir, _ := unpackRelease(r, "rs")
		r.Must(os.RemoveAll(filepath.Join(dir, "store", "rack1")))
		report, to := (&wreck{r, filepath.Join(dir, "store")}).salvage()
		if len(report.Volumes) != 2 || len(report.Unusable) > 0 {
			r.t.Fatalf("want two volumes: %+v", report)
		}
		regular := regexp.MustCompile(`(?m)^(".*") inode=\d+ mode=10\d{4} .* ([0-9a-f]{64})$`)
		for _, v := range report.Volumes {
			storage := "lt"
			if v.Path == "/volumes/rs" {
				storage = "rs"
			}
			listing, err := os.ReadFile(filepath.Join(dir, storage+".flushed"))
			r.Must(err)
			files := regular.FindAllStringSubmatch(string(listing), -1)
			if len(files) == 0 {
				r.t.Fatal("the listing has no files")
			}
			for _, m := range files {
				name, err := strconv.Unquote(m[1])
				r.Must(err)
				data, err := os.ReadFile(filepath.Join(to, v.Output, name))
				if err != nil || fmt.Sprintf("%x", sha256.Sum256(data)) != m[2] {
					r.t.Errorf("%s%s is not as it was: %v", v.Output, name, err)
				}
			}
		}
	})
}

func TestSalvageGivesWhatFsyncAcknowledged(t *testing.T) {
	scenario(t, "rs", "", func(r *rig) {
		s, w := r.machine().open(), r.wreck()
		for i := range 5 {
			s.put(number("file", i), r.Bytes(200_000))
			if i == 4 {
				s.remove("file0")
			}
			r.Must(s.tree.Sync())
			w.copyDisks()
			w.wantVolumes(r.want)
			if i == 1 {
				s.flush() // The disks keep the excerpts that it replaces.
			}
		}
		excerpts := slices.DeleteFunc(r.stored("records"), func(f store.File) bool { return !strings.HasSuffix(f.Path, ".journal") })
		slices.SortFunc(excerpts, func(a, b store.File) int { return int(a.Inode) - int(b.Inode) })
		w.lose(excerpts[1].Blocks...)
		report, to := w.salvage()
		if got := w.filesIn(filepath.Join(to, report.Volumes[0].Output)); len(got) != 3 || len(report.Unusable) != 1 {
			r.t.Errorf("want the tree before the gap, and word of it: %v, %+v", slices.Sorted(maps.Keys(got)), report)
		}
	})
}

func TestSalvageGivesASnapshot(t *testing.T) {
	scenario(t, "rs", "", func(r *rig) {
		s, w := r.machine().open(), r.wreck()
		s.put("deleted", r.Bytes(1000))
		then := maps.Clone(r.want)
		_, err := s.CreateSnapshot(r.t.Context(), "monday")
		r.Must(err)
		s.remove("deleted")
		s.put("new", r.Bytes(1000))
		s.flush()
		w.copyDisks()
		w.wantVolumes(r.want)
		to := r.machine().cacheDir
		report, err := Salvage(r.t.Context(), salvage.Options{From: []string{w.from}, To: to}, "monday")
		r.Must(err)
		if !same(w.filesIn(filepath.Join(to, report.Volumes[0].Output)), then) {
			r.t.Errorf("it is not the snapshot's tree: %+v", report)
		}
	})
}

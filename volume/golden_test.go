package volume

import (
	"archive/zip"
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// The archive was written by the code of the first release, in which every format has version 1, and
// must never be made anew. That code was only told to code packs from 32 KiB on, to keep it small.
//
//	store/        an embedded store with the volumes rs and lt: each has a checkpoint and later commits
//	cache-NAME/   the cache of a server that was stopped short, with an index and an unflushed journal
//	NAME.flushed  describeTree as of the last flush
//	NAME.latest   describeTree with the journal's changes
const firstRelease = "testdata/release-1.zip"

// unpackRelease returns the archive's directory, and a machine that has its store and one of its caches.
func unpackRelease(r *rig, name string) (string, *machine) {
	archive, err := zip.OpenReader(firstRelease)
	r.Must(err)
	defer archive.Close()
	m := r.machine()
	dir := m.cacheDir
	r.Must(os.CopyFS(dir, archive))
	m.cacheDir = filepath.Join(dir, "cache-"+name)
	r.Must(os.Chmod(m.cacheDir, 0o700))
	time.Sleep(time.Until(time.Date(2028, 1, 1, 0, 0, 0, 0, time.UTC))) // A test's clock starts before the archive was made.
	r.Cluster, err = local.Open(filepath.Join(dir, "store"))
	r.Must(err)
	r.t.Cleanup(func() { r.Must(r.Close()) })
	return dir, m
}

func openReleased(m *machine, name string, o Options) *server {
	m.t.Helper()
	cfg := m.Config("placement: {settle: 0s}\nvolumes: [{name: %s, path: /volumes/%[1]s, storage: %[1]s, cache_dir: %q}]", name, m.cacheDir)
	v, err := Open(m.t.Context(), Setup{Cluster: m.Cluster, Config: cfg}, name, o)
	m.Must(err)
	m.t.Cleanup(func() { _ = v.abandon() })
	if o.Recover {
		_, err = v.Recover(m.t.Context(), false)
		m.Must(err)
	}
	return &server{v, m}
}

func (s *server) wantTree(want string) {
	t := s.m.t
	t.Helper()
	if got := describeTree(t, s.Volume, model.Root, ""); got != want {
		t.Fatalf("the tree is\n%s\nwant\n%s", got, want)
	}
	c, err := s.Check(t.Context(), Read)
	s.m.Must(err)
	if c.ChunksRead == 0 || c.PacksLost+c.PacksDegraded+c.ChunksBad+len(c.Problems) > 0 {
		t.Fatalf("check found %+v", c)
	}
}

func TestWhatTheFirstReleaseStoredOpensWhole(t *testing.T) {
	for _, name := range []string{"rs", "lt"} {
		for _, state := range []string{"latest", "flushed"} {
			scenario(t, name+"/"+state, "", func(r *rig) {
				dir, m := unpackRelease(r, name)
				want, err := os.ReadFile(filepath.Join(dir, name+"."+state))
				r.Must(err)
				cacheIsLost := state == "flushed"
				if cacheIsLost {
					m = r.machine()
				}
				s := openReleased(m, name, Options{Recover: cacheIsLost})
				s.wantTree(string(want))

				s.put("written today", r.Bytes(5000))
				s.remove("hard link")
				s.flush()
				_, err = s.GC(r.t.Context(), false)
				r.Must(err)
				today := describeTree(r.t, s.Volume, model.Root, "")
				s.close()
				r.Must(r.Close())

				r.Cluster, err = local.Open(filepath.Join(dir, "store"))
				r.Must(err)
				s = openReleased(r.machine(), name, Options{})
				s.wantTree(today)
				s.close()
			})
		}
	}
}

func TestTheFirstReleasesParityStillDecodes(t *testing.T) {
	for _, name := range []string{"rs", "lt"} {
		scenario(t, name, "", func(r *rig) {
			dir, _ := unpackRelease(r, name)
			want, err := os.ReadFile(filepath.Join(dir, name+".flushed"))
			r.Must(err)
			r.Must(os.RemoveAll(filepath.Join(dir, "store", "rack1")))
			s := openReleased(r.machine(), name, Options{Recover: true})
			_, err = s.Check(r.t.Context(), Repair)
			r.Must(err)
			s.wantTree(string(want))
		})
	}
}

// describeTree gives a line for each name under dir, with its attributes and a hash of its bytes.
func describeTree(t *testing.T, v *Volume, dir model.Ino, prefix string) (text string) {
	t.Helper()
	listed, err := v.tree.List(dir, 0, 1000)
	if err != nil {
		t.Fatal(err)
	}
	for _, l := range listed {
		a, name := l.Attr, prefix+"/"+l.Name
		var content, below string
		switch a.Type() {
		case model.TypeDir:
			below = describeTree(t, v, a.Ino, name)
		case model.TypeSymlink:
			content, err = v.tree.Readlink(a.Ino)
		case model.TypeRegular:
			data := make([]byte, a.Size)
			_, err = v.tree.ReadAt(t.Context(), a.Ino, data, 0)
			content = fmt.Sprintf("%x", sha256.Sum256(data))
		}
		if err != nil {
			t.Fatalf("%q: %v", name, err)
		}
		text += fmt.Sprintf("%q inode=%d mode=%o owner=%d:%d links=%d rdev=%d size=%d used=%d times=%d,%d,%d %s\n%s",
			name, a.Ino, a.Mode, a.UID, a.GID, a.Links, a.Rdev, a.Size, a.Used, a.Atime, a.Mtime, a.Ctime, content, below)
	}
	return text
}

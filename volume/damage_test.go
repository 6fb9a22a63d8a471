package volume

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// alterJournal changes the bytes of the last layer in place, as a bad disk would.
func (m *machine) alterJournal(alter func(p []byte)) {
	layers, err := filepath.Glob(filepath.Join(m.cacheDir, journalName, "*.journal"))
	m.Must(err)
	f, err := os.OpenFile(layers[len(layers)-1], os.O_RDWR, 0)
	m.Must(err)
	defer f.Close()
	var p bytes.Buffer
	_, err = p.ReadFrom(f)
	m.Must(err)
	alter(p.Bytes())
	_, err = f.WriteAt(p.Bytes(), 0)
	m.Must(err)
}

func (m *machine) rot(where []byte) { m.alterJournal(func(p []byte) { p[bytes.Index(p, where)] ^= 4 }) }

func (m *machine) rotAnywhere(random *rand.Rand) {
	m.alterJournal(func(p []byte) {
		if len(p) > journal.Start {
			p[journal.Start+random.IntN(len(p)-journal.Start)] ^= 1 << random.IntN(8)
		}
	})
}

func (s *server) extract(journalDir string) (Extracted, map[string][]byte) {
	to := filepath.Join(s.m.t.TempDir(), "out")
	x, err := Extract(s.m.t.Context(), s.Volume, journalDir, to)
	s.m.Must(err)
	entries, err := os.ReadDir(to)
	s.m.Must(err)
	files := map[string][]byte{}
	for _, e := range entries {
		files[e.Name()], err = os.ReadFile(filepath.Join(to, e.Name()))
		s.m.Must(err)
	}
	return x, files
}

const rotAt = 3*journal.BlockSize + 100

// rotten writes a file between two others, and flips a bit of its fourth block.
func (s *server) rotten(sync bool) {
	s.put("before", s.m.Bytes(1000))
	s.put("hurt", s.m.Bytes(100_000))
	s.put("after", s.m.Bytes(1000))
	if sync {
		s.m.Must(s.tree.Sync())
	}
	s.m.rot(s.m.want["hurt"][rotAt:][:32])
}

// wantOneBlockLost also deletes the file, after which all must be well.
func (s *server) wantOneBlockLost() {
	t, want := s.m.t, s.m.want["hurt"]
	t.Helper()
	attr, err := s.tree.Lookup(model.Root, "hurt")
	s.m.Must(err)
	for at := 0; at < len(want); at += journal.BlockSize {
		got := make([]byte, min(journal.BlockSize, len(want)-at))
		_, err := s.tree.ReadAt(t.Context(), attr.Ino, got, int64(at))
		if lost := at/journal.BlockSize == rotAt/journal.BlockSize; lost != errors.Is(err, syscall.EIO) || !lost && !bytes.HasPrefix(want[at:], got) {
			t.Fatalf("the block at %d is wrong: %v", at, err)
		}
	}
	c, err := s.Check(t.Context(), Read)
	if err != nil || !slices.Equal(c.Affected, []string{"/hurt"}) || !slices.Equal(c.JournalLost, c.Affected) || len(c.Problems) > 0 {
		t.Fatalf("check gave %+v, %v", c, err)
	}
	if collected, err := s.GC(t.Context(), false); err != nil || collected.PacksDamaged > 0 {
		t.Fatalf("gc gave %+v, %v", collected, err)
	}
	s.remove("hurt")
	_, err = s.GC(t.Context(), false)
	s.m.Must(err)
	s.wantHealthy()
	s.close()
}

func TestRotInTheJournalCostsOnlyItsBlock(t *testing.T) {
	for _, fsync := range []string{"fsync: cluster", "fsync: cache"} {
		scenario(t, "of a file that is deleted, "+fsync, fsync, func(r *rig) {
			s := r.machine().open()
			s.rotten(false)
			s.remove("hurt")
			for i := range 50 {
				s.putSynced(number("f", i), r.Bytes(100))
			}
			s.close()
			r.machine().open().wantHealthy()
		})
	}
	scenario(t, "met by check", "", func(r *rig) {
		s := r.machine().open()
		s.rotten(false)
		if c, err := s.Check(r.t.Context(), Examine); err != nil || !slices.Equal(c.Affected, []string{"/hurt"}) {
			r.t.Fatalf("check gave %+v, %v", c, err)
		}
		s.wantOneBlockLost()
	})
	scenario(t, "met by fsync", "", func(r *rig) {
		s := r.machine().open()
		s.rotten(false)
		r.Must(s.tree.Sync())
		for name := range r.want {
			attr, err := s.tree.Lookup(model.Root, name)
			r.Must(err)
			if err := s.tree.Intact(attr.Ino); errors.Is(err, syscall.EIO) != (name == "hurt") {
				r.t.Errorf("the fsync of %s gave %v", name, err)
			}
		}
		s.wantOneBlockLost()
	})
	scenario(t, "met on stopping", "", func(r *rig) {
		s := r.machine().open()
		s.rotten(false)
		if err := s.Close(r.t.Context()); !errors.Is(err, ErrBytesLost) || !strings.Contains(err.Error(), `"/hurt"`) {
			r.t.Fatalf("Close gave %v", err)
		}
		r.machine().open().wantOneBlockLost()
	})
	scenario(t, "met on stopping with no cluster, by a check with no server, and on starting", "", func(r *rig) {
		s := r.machine().open()
		s.rotten(false)
		s.m.cutOff()
		if err := s.Close(r.t.Context()); err == nil || strings.Contains(err.Error(), "safe") || !strings.Contains(err.Error(), `"/hurt"`) {
			r.t.Fatalf("Close gave %v", err)
		}
		s.m.fault.Store(nil)
		v, err := Inspect(r.t.Context(), s.m.setup(), "v")
		r.Must(err)
		if c, err := v.Check(r.t.Context(), Examine); err != nil || len(c.Problems) != 1 || !strings.Contains(c.Problems[0], `"/hurt"`) {
			r.t.Fatalf("check gave %+v, %v", c, err)
		}
		r.Must(v.Close(r.t.Context()))
		s.m.open().wantOneBlockLost()
	})
}

func TestRotInWhatWasSyncedCostsNothing(t *testing.T) {
	scenario(t, "under a running server", "", func(r *rig) {
		s := r.machine().open()
		s.rotten(true)
		s.close()
		r.machine().open().wantHealthy()
	})
	scenario(t, "even if a stopped one's journal is all zeros", "", func(r *rig) {
		s := r.machine().open()
		s.rotten(true)
		s.kill()
		s.m.alterJournal(func(p []byte) { clear(p) })
		s.m.open().wantHealthy()
	})
}

func TestWhatIsSoundInASetAsideJournalIsExtracted(t *testing.T) {
	scenario(t, "", "fsync: cache", func(r *rig) {
		s := r.machine().open()
		s.put("old", r.Bytes(1000))
		s.flush()
		s.put("first", r.Bytes(1000))
		s.put("never heard of", nil)
		s.rotten(false)
		old, err := s.tree.Lookup(model.Root, "old")
		r.Must(errors.Join(err, s.tree.WriteAt(r.t.Context(), old.Ino, []byte("more"), 1000)))
		s.kill()
		s.m.alterJournal(func(p []byte) { copy(p[bytes.Index(p, []byte("never heard of")):], "overwritten") })
		s, recovery := s.m.recover()
		x, files := s.extract(recovery.SetAside)
		want := Extracted{Files: 3, Gaps: 1, Partial: []PartialFile{
			{Path: "old", Has: [][2]int64{{1000, 4}}},
			{Path: "hurt", Damaged: true, Has: [][2]int64{{0, 3 * journal.BlockSize}, {4 * journal.BlockSize, 100_000 - 4*journal.BlockSize}}},
		}}
		if !reflect.DeepEqual(x, want) {
			r.t.Errorf("extracted %+v", x)
		}
		clear(r.want["hurt"][3*journal.BlockSize:][:journal.BlockSize])
		for _, name := range []string{"first", "before", "hurt", "after"} {
			if !bytes.Equal(files[name], r.want[name]) {
				r.t.Errorf("%s differs", name)
			}
		}
		r.want = map[string][]byte{"old": r.want["old"], "first": r.want["first"]}
		s.wantHealthy()
	})
}

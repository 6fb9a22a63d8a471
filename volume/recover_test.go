package volume

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// twoPacks leaves a released volume whose file "doomed" is alone in the pack returned.
func (r *rig) twoPacks() (doomed store.File) {
	s := r.machine().open()
	s.put("doomed", r.Bytes(1000))
	s.flush()
	doomed = r.stored("packs")[0]
	s.put("safe", r.Bytes(100_000))
	s.close()
	return doomed
}

func TestLostPacksMakeItReadOnly(t *testing.T) {
	scenario(t, "until the loss is accepted", "", func(r *rig) {
		r.Lose(r.twoPacks().Blocks...)
		m := r.machine()
		s, recovery := m.recover()
		if !recovery.ReadOnly || !slices.Equal(recovery.Affected, []string{"/doomed"}) {
			r.t.Fatalf("got %+v", recovery)
		}
		s.close()
		s = m.open()
		_, safeErr := s.read("safe")
		_, doomedErr := s.read("doomed")
		_, gcErr := s.GC(r.t.Context(), false)
		if err := s.tryPut("new", nil); !errors.Is(err, syscall.EROFS) || safeErr != nil || doomedErr == nil || gcErr == nil {
			r.t.Fatalf("a write gave %v, reads %v and %v, and gc %v", err, safeErr, doomedErr, gcErr)
		}
		_, err := s.Recover(r.t.Context(), true)
		r.Must(err)
		if c, err := s.GC(r.t.Context(), false); err != nil || c.PacksDamaged != 1 {
			r.t.Fatalf("gc gave %+v, %v", c, err)
		}
		// The same bytes again must not be taken for stored, and they mend the old file.
		s.put("again", r.want["doomed"])
		s.close()
		r.machine().open().wantHealthy()
	})
	scenario(t, "even when merely mounted, until they are back and it is recovered", "", func(r *rig) {
		var holders []store.NodeID
		for _, replica := range r.twoPacks().Blocks[0].Replicas {
			holders = append(holders, replica.Node)
		}
		r.Must(r.Stop(holders...))
		s := r.machine().open()
		r.Must(r.Restart(holders...))
		time.Sleep(time.Minute)
		if !s.stats().ReadOnly {
			r.t.Fatal("it is writable")
		}
		_, err := s.Recover(r.t.Context(), false)
		r.Must(err)
		s.put("new", nil)
		s.wantHealthy()
	})
}

func TestAFileRestoredOverWrongBytesIsStoredAgain(t *testing.T) {
	for _, foundBy := range []string{"a read", "a check with no server"} {
		scenario(t, foundBy, "", func(r *rig) {
			b := r.twoPacks().Blocks[0]
			for _, replica := range b.Replicas {
				r.Must(r.Alter(b, replica.Node, 500))
			}
			m := r.machine()
			s := m.open()
			if foundBy == "a read" {
				if _, err := s.read("doomed"); err == nil {
					r.t.Fatal("it gave wrong bytes")
				}
				s.close()
			} else {
				s.close()
				v, err := Inspect(r.t.Context(), m.setup(), "v")
				r.Must(err)
				if c, err := v.Check(r.t.Context(), Read); err != nil || c.ChunksBad != 1 || !slices.Equal(c.Affected, []string{"/doomed"}) {
					r.t.Fatalf("check gave %+v, %v", c, err)
				}
				r.Must(v.Close(r.t.Context()))
			}
			s = m.open()
			s.put("again", r.want["doomed"])
			s.close()
			r.machine().open().wantHealthy()
		})
	}
}

func TestARecoveryThatFailsKeepsTheIndex(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("a", r.Bytes(1000))
		s.flush()
		s.kill()
		r.Lose(r.stored("records")[0].Blocks...)
		m.wantRefusal(Options{Recover: true}, "index was kept")
		s = m.open()
		s.flush()
		s.close()
		r.machine().open().wantHealthy()
	})
}

func TestAnIndexFromAnotherHistoryIsNotUsed(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("rolled back", nil)
		s.close()
		delete(r.want, "rolled back")
		r.Must(r.Delete(r.t.Context(), r.stored("records")[1].Path))
		s = r.machine().open()
		s.put("b", r.Bytes(1000))
		s.close()
		m.open().wantHealthy()
	})
}

func TestOnlyTheRecordItselfProvesACommit(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("a", nil)
		m.fault.Store(new(func(c faulty.Call) error { return map[string]error{"Create": fs.ErrExist}[c.Op] }))
		if _, err := s.Flush(r.t.Context(), false); err == nil {
			r.t.Fatal("the flush succeeded")
		}
		m.fault.Store(nil)
		s.close()
		r.machine().open().wantHealthy()
	})
}

func TestCommitsStayUntilTheCheckpointHasItsReplicas(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		s := r.machine().open()
		_, nodes := r.Racks()
		r.Must(r.Stop(nodes[2:]...))
		_, err := s.GC(r.t.Context(), false)
		r.Must(err)
		if len(r.stored("records")) != 2 {
			r.t.Errorf("the records are %v", r.stored("records"))
		}
	})
}

func TestMissingRecordsAreNotTakenForAnEmptyVolume(t *testing.T) {
	for name, gone := range map[string][]int{"all": {0, 1, 2}, "one": {1}} {
		scenario(t, name, "", func(r *rig) {
			r.twoPacks()
			records := r.stored("records")
			for _, i := range gone {
				r.Must(r.Delete(r.t.Context(), records[i].Path))
			}
			if _, err := r.machine().try(Options{Recover: true}); !errors.Is(err, ErrLost) || len(r.stored("packs")) != 2 {
				r.t.Errorf("got %v, and %d packs are left", err, len(r.stored("packs")))
			}
		})
	}
}

func TestAServerStoresLostMetadataAnew(t *testing.T) {
	for _, afterCheckpoint := range []bool{false, true} {
		scenario(t, "", "", func(r *rig) {
			s := r.machine().open()
			s.put("a", r.Bytes(1000))
			s.flush()
			if afterCheckpoint {
				_, err := s.GC(r.t.Context(), false)
				r.Must(err)
			}
			r.Lose(r.stored("records")[0].Blocks...)
			if c, err := s.Check(r.t.Context(), Examine); err != nil || len(c.Problems) != 1 {
				r.t.Fatalf("check gave %+v, %v", c, err)
			}
			time.Sleep(2 * houseRetry)
			s.close()
			r.machine().open().wantHealthy()
		})
	}
}

func TestOnlyOneServerWrites(t *testing.T) {
	scenario(t, "while it lives", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		if _, err := m.try(Options{}); !errors.Is(err, ErrInUse) {
			r.t.Errorf("the same cache gave %v", err)
		}
		r.machine().wantRefusal(Options{Create: true}, "it is held by")
		if _, err := r.machine().try(Options{Recover: true}); !errors.As(err, new(*vault.HeldError)) {
			r.t.Errorf("recover gave %v", err)
		}
		s.put("a", r.Bytes(1000))
		s.flush()
	})
	scenario(t, "when the first was only cut off", "", func(r *rig) {
		m := r.machine()
		first := m.open()
		first.put("stranded", r.Bytes(1000))
		delete(r.want, "stranded")
		m.cutOff()
		second, _ := r.machine().recover()
		second.put("a", r.Bytes(1000))
		second.close()
		m.fault.Store(nil)
		if _, err := first.Flush(r.t.Context(), false); !errors.Is(err, vault.ErrFenced) {
			r.t.Fatalf("its flush gave %v", err)
		}
		time.Sleep(5 * time.Second)
		if !errors.Is(first.tryPut("b", nil), syscall.EROFS) {
			r.t.Fatal("it still takes writes")
		}
		first.kill()
		m.wantRefusal(Options{}, "never flushed")
		first, recovery := m.recover()
		if kept, _ := os.ReadDir(recovery.SetAside); len(kept) == 0 {
			r.t.Errorf("nothing was set aside: %+v", recovery)
		}
		first.wantHealthy()
	})
	scenario(t, "when its cache is copied while it runs", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("a", r.Bytes(1000))
		m.clone().wantRefusal(Options{}, "server that is running")
		s.flush()
	})
	scenario(t, "when its cache was copied", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("a", r.Bytes(1000))
		s.kill()
		copied := m.clone()
		m.open().close()
		copied.wantRefusal(Options{}, "never flushed")
	})
}

func TestInodesOfALostJournalAreNotGivenOutAgain(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		s := r.machine().open()
		s.put("lost", nil)
		lost, err := s.tree.Lookup(model.Root, "lost")
		r.Must(err)
		s.kill()
		s, _ = r.machine().recover()
		s.put("new", nil)
		if _, err := s.tree.Getattr(lost.Ino); !errors.Is(err, syscall.ESTALE) {
			r.t.Errorf("its old number gives %v", err)
		}
	})
}

func TestADamagedJournalIsKept(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("flushed", r.Bytes(1000))
		s.flush()
		s.put("unflushed", r.Bytes(1000))
		s.kill()
		layers, err := filepath.Glob(filepath.Join(m.cacheDir, journalName, "*"))
		r.Must(errors.Join(err, os.Truncate(layers[0], 500)))
		m.wantRefusal(Options{}, "raidvolume recover v sets it aside")
		s, recovery := m.recover()
		r.want["unflushed"] = nil // Its creation precedes the damage.
		s.wantHealthy()
		if recovery.SetAside == "" {
			r.t.Errorf("got %+v", recovery)
		}
	})
}

func TestTheCacheDirIsChecked(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m := r.machine()
		m.wantRefusal(Options{}, "there is no volume")
		s := m.open()
		s.put("a", r.Bytes(1000))
		s.flush()
		s.put("unflushed", r.Bytes(1000))
		s.kill()
		r.Must(os.WriteFile(filepath.Join(m.cacheDir, indexName), r.Bytes(100_000), 0o600))
		s = m.open()
		s.wantHealthy()
		s.close()
		r.Must(r.Delete(r.t.Context(), "/volumes"))
		m.wantRefusal(Options{Create: true}, "the cache of a volume that is not at")

		m = r.machine()
		r.Must(os.MkdirAll(filepath.Join(m.cacheDir, scratchName), 0o700))
		m.wantRefusal(Options{Create: true}, "is not a volume's cache")
	})
}

func TestTheStateFileKeepsItsFormat(t *testing.T) {
	golden, err := os.ReadFile("testdata/state-v1.json")
	if err != nil {
		t.Fatal(err)
	}
	load := func(text string) (*cacheDir, error) {
		c := &cacheDir{dir: t.TempDir()}
		return c, errors.Join(os.WriteFile(c.path(stateName), []byte(text), 0o600), c.load())
	}
	c, err := load(string(golden))
	want := cacheState{Version: 1, Volume: strings.Repeat("ab", 16), Cache: strings.Repeat("cd", 16), Term: 7, Place: "here", ReadOnly: true}
	if err != nil || c.state != want {
		t.Fatalf("got %+v, %v", c.state, err)
	}
	err = c.save(want)
	if saved, _ := os.ReadFile(c.path(stateName)); err != nil || string(saved) != string(golden) {
		t.Errorf("it saved %s, %v", saved, err)
	}
	for text, want := range map[string]string{`{"version":2}`: "newer", `{"version":1,"te`: "damaged", "{}": "damaged"} {
		if _, err := load(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %s", text, err, want)
		}
	}
}

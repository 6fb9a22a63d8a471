package volume

import (
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func (s *server) putSynced(name string, data []byte) {
	s.m.t.Helper()
	s.put(name, data)
	s.m.Must(s.tree.Sync())
}

func (s *server) flushOrSync(flush bool) {
	if flush {
		s.flush()
	} else {
		s.m.Must(s.tree.Sync())
	}
}

func (r *rig) excerpts() []store.File {
	return slices.DeleteFunc(r.stored("records"), func(f store.File) bool { return !strings.HasSuffix(f.Path, ".journal") })
}

func TestWhatFsyncAcknowledgedOutlivesTheCache(t *testing.T) {
	scenario(t, "on another machine, twice over, with a rack gone", "", func(r *rig) {
		s := r.machine().open()
		s.put("flushed", r.Bytes(1000))
		s.put("removed", r.Bytes(1000))
		s.flush()
		s.putSynced("a", r.Bytes(300_000))
		s.remove("removed")
		_, err := s.tree.Layers.Freeze() // As a flush that never ends does.
		r.Must(err)
		s.putSynced("b", r.Bytes(1000))
		s.put("unsynced", r.Bytes(1000))
		delete(r.want, "unsynced")
		s.kill()
		for _, f := range r.excerpts() {
			if len(f.Blocks[0].Replicas) != 3 {
				r.t.Errorf("%s is on %v", f.Path, f.Blocks[0].Replicas)
			}
		}
		s, _ = r.machine().recover()
		s.wantFiles()
		s.putSynced("c", r.Bytes(1000))
		s.kill()
		_, nodes := r.Racks()
		r.Must(r.Stop(nodes[:4]...))
		s, _ = r.machine().recover()
		s.wantFiles()
		s.flush()
		if left := r.excerpts(); len(left) > 0 {
			r.t.Errorf("the flush left %v", left)
		}
	})
	scenario(t, "when only the journal is gone", "", func(r *rig) {
		s := r.machine().open()
		s.putSynced("a", r.Bytes(1000))
		s.kill()
		r.Must(os.RemoveAll(s.cacheDir.path(journalName)))
		s.m.open().wantHealthy()
	})
	scenario(t, "unless it is set not to", "fsync: cache", func(r *rig) {
		s := r.machine().open()
		s.m.cutOff()
		s.putSynced("a", r.Bytes(1000))
		s.kill()
		s.m.open().wantHealthy()
	})
}

// TestFsyncNeverAcknowledgesFalsely has it meet a fault at each change that it makes in the cluster.
func TestFsyncNeverAcknowledgesFalsely(t *testing.T) {
	for _, lasting := range []bool{false, true} {
		for step, reached := int64(1), true; reached && !t.Failed(); step++ {
			reached = false
			scenario(t, number("step ", int(step)), "", func(r *rig) {
				s := r.machine().open()
				s.put("a", r.Bytes(1000))
				var steps atomic.Int64
				s.m.loseReply.Store(new(func(c faulty.Call) error {
					if c.Mutates && c.Op != "Touch" && steps.Add(1) == step || lasting && steps.Load() >= step {
						return errKilled
					}
					return nil
				}))
				err := s.tree.Sync()
				reached = steps.Load() >= step
				if errors.Is(err, model.ErrAway) != (lasting && reached) {
					r.t.Fatalf("fsync gave %v", err)
				}
				s.m.loseReply.Store(nil)
				s.putSynced("b", r.Bytes(1000))
				s.kill()
				s, _ = r.machine().recover()
				s.wantHealthy()
			})
		}
	}
}

func TestFsyncAndATroubledCluster(t *testing.T) {
	scenario(t, "it waits out a failover", "", func(r *rig) {
		s := r.machine().open()
		s.m.cutOff()
		time.AfterFunc(syncPatience/2, func() { s.m.fault.Store(nil) })
		s.putSynced("a", r.Bytes(1000))
	})
	scenario(t, "a former holder's fails", "", func(r *rig) {
		first := r.machine().open()
		first.m.cutOff()
		r.machine().recover()
		first.m.fault.Store(nil)
		first.put("a", nil)
		if err := first.tree.Sync(); !errors.Is(err, vault.ErrFenced) || len(r.excerpts()) > 0 {
			r.t.Errorf("fsync gave %v, and left %v", err, r.excerpts())
		}
	})
	scenario(t, "a full one gives ENOSPC at once", "", func(r *rig) {
		s := r.machine().open()
		s.m.fault.Store(new(func(c faulty.Call) error { return map[string]error{"Create": store.ErrQuota}[c.Op] }))
		s.put("a", r.Bytes(1000))
		began := time.Now()
		if err := s.tree.Sync(); !errors.Is(err, syscall.ENOSPC) || time.Since(began) >= syncPatience {
			r.t.Errorf("fsync gave %v after %v", err, time.Since(began))
		}
		s.remove("a")
		s.m.fault.Store(nil)
		s.putSynced("b", r.Bytes(1000))
	})
}

func TestExcerptsAreFewAndSmall(t *testing.T) {
	scenario(t, "many start a flush", "", func(r *rig) {
		s := r.machine().open()
		for i := range manyExcerpts + 10 {
			s.putSynced(number("f", i), nil)
			synctest.Wait()
		}
		if n := len(r.excerpts()); n > 10 {
			r.t.Errorf("there are %d", n)
		}
	})
	scenario(t, "a large one is a flush", "", func(r *rig) {
		s := r.machine().open()
		s.putSynced("a", make([]byte, vault.MaxExcerpt))
		if n, backlog := len(r.excerpts()), s.tree.Layers.Unflushed().Bytes; n > 0 || backlog > 0 {
			r.t.Errorf("there are %d, and %d bytes are not flushed", n, backlog)
		}
	})
	scenario(t, "callers share one", "", func(r *rig) {
		s := r.machine().open()
		slow := make(chan struct{})
		s.m.fault.Store(new(func(faulty.Call) error { <-slow; return nil }))
		var callers sync.WaitGroup
		for i := range 20 {
			s.put(number("f", i), r.Bytes(10))
			callers.Go(func() { r.Must(s.tree.Sync()) })
			synctest.Wait()
		}
		close(slow)
		callers.Wait()
		if n := len(r.excerpts()); n != 2 {
			r.t.Errorf("there are %d", n)
		}
	})
}

func TestALostExcerptIsNotPassedOver(t *testing.T) {
	prepare := func(r *rig) (_ *server, before map[string][]byte) {
		s := r.machine().open()
		s.putSynced("a", r.Bytes(1000))
		before, first := maps.Clone(r.want), r.excerpts()[0].Path
		s.putSynced("b", r.Bytes(1000))
		second := slices.DeleteFunc(r.excerpts(), func(f store.File) bool { return f.Path == first })[0]
		s.putSynced("c", r.Bytes(1000))
		r.Lose(second.Blocks...)
		return s, before
	}
	scenario(t, "by recover", "", func(r *rig) {
		s, before := prepare(r)
		s.kill()
		m := r.machine()
		m.wantRefusal(Options{Recover: true}, "--accept-loss")
		m.wantRefusal(Options{}, "--accept-loss")
		s, err := m.try(Options{Recover: true, AcceptLoss: true})
		r.Must(err)
		recovery, err := s.Recover(r.t.Context(), true)
		r.Must(err)
		if x, files := s.extract(recovery.SetAside); x.Gaps != 1 || string(files["c"]) != string(r.want["c"]) {
			r.t.Errorf("extracted %+v", x)
		}
		r.want = before
		s.putSynced("d", r.Bytes(5000))
		s.kill()
		s, _ = r.machine().recover()
		s.wantHealthy()
	})
	for _, by := range []string{"check", "the next fsync after a start"} {
		scenario(t, "by "+by, "", func(r *rig) {
			s, _ := prepare(r)
			if by == "check" {
				s.wantHealthy()
			} else {
				s.kill()
				s = s.m.open()
				r.Must(s.tree.Sync())
			}
			s.kill()
			s, _ = r.machine().recover()
			s.wantHealthy()
		})
	}
}

func TestExcerptsAndAFullStore(t *testing.T) {
	scenario(t, "they leave room for their own flush, and deleting frees it", "", func(r *rig) {
		s := r.machine().open()
		r.leave(60 * mib)
		var err error
		for i := 0; err == nil; i++ {
			acknowledged := maps.Clone(r.want)
			err = s.tryPut(number("f", i), r.Bytes(mib))
			if err == nil {
				err = s.tree.Sync()
			}
			if err != nil && (!errors.Is(err, syscall.ENOSPC) || len(acknowledged) < 5 || len(r.excerpts()) > 0) {
				r.t.Fatalf("after %d files, and with %d excerpts: %v", i, len(r.excerpts()), err)
			}
		}
		for name := range r.want {
			s.remove(name)
		}
		r.Must(s.tree.Sync())
		s.putSynced("again", r.Bytes(mib))
		s.kill()
		s, _ = r.machine().recover()
		s.wantHealthy()
	})
	scenario(t, "they do not bring back a file whose deletion was committed ahead of them", "", func(r *rig) {
		s := r.machine().open()
		s.put("old", r.Bytes(1000))
		s.flush()
		r.Must(s.tree.Rename(r.t.Context(), model.Root, "old", model.Root, "renamed", false))
		delete(r.want, "old")
		s.putSynced("kept", r.Bytes(1000))
		s.remove("renamed")
		_, err := s.tree.Layers.Freeze()
		r.Must(err)
		_, err = (&relief{Volume: s.Volume}).commitDeletions(r.t.Context())
		r.Must(err)
		s.kill()
		s, _ = r.machine().recover()
		s.flush()
		s.wantHealthy()
	})
}

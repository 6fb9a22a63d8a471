package volume

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// holding lists the files under the directories that have the bytes.
func (r *rig) holding(secret []byte, dirs ...string) (found []string) {
	for _, dir := range dirs {
		r.Must(filepath.WalkDir(dir, func(name string, d fs.DirEntry, err error) error {
			if err != nil || !d.Type().IsRegular() {
				return err
			}
			data, err := os.ReadFile(name)
			if bytes.Contains(data, secret) {
				found = append(found, name)
			}
			return err
		}))
	}
	return found
}

func TestEraseLeavesNothingThatWasDeleted(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m, disks := r.machine(), r.t.TempDir()
		var err error
		r.Cluster, err = local.New(local.Options{Dir: disks, Racks: []int{4, 4, 4, 4, 4}})
		r.Must(err)
		s, secret, name := m.open(), r.Bytes(32), "0-the-name-of-a-deleted-file"
		head, tail := r.Bytes(100_000), r.Bytes(1000)
		s.put("large", r.Bytes(5*mib))
		s.put(name, secret)
		s.put("truncated", slices.Concat(head, secret))
		s.put("overwritten", slices.Concat(tail, secret, tail))
		r.Must(s.tree.Sync())
		s.flush()
		parity := r.Parity()
		s.remove(name)
		_, err = s.tree.Setattr(r.t.Context(), s.inode("truncated"), model.SetAttr{Size: new(int64(len(head)))})
		r.Must(errors.Join(err, s.tree.WriteAt(r.t.Context(), s.inode("overwritten"), make([]byte, 32), 1000)))
		r.want["truncated"], r.want["overwritten"] = head, slices.Concat(tail, make([]byte, 32), tail)
		s.close() // The chunk cache writes what it has in memory.
		s = m.open()
		if len(r.holding(secret, disks)) == 0 || len(r.holding(secret, m.cacheDir)) == 0 || len(r.holding([]byte(name), m.cacheDir)) == 0 || len(parity) != 1 {
			r.t.Fatal("there is nothing to erase")
		}

		_, err = s.Erase(r.t.Context(), false)
		r.Must(errors.Join(err, r.Flush()))
		if found := slices.Concat(r.holding(secret, disks, m.cacheDir), r.holding([]byte(name), disks, m.cacheDir)); len(found) > 0 {
			r.t.Errorf("it is still in %v", found)
		}
		if now := r.Parity(); len(now) != 1 || now[0].Path == parity[0].Path || len(r.stored("records")) != 1 {
			r.t.Errorf("the parity went from %v to %v, and the records are %v", parity, now, r.stored("records"))
		}
		s.put("later", r.Bytes(1000))
		s.wantHealthy()
		s.close()
		s = m.open()
		s.wantHealthy()

		r.Must(os.Mkdir(filepath.Join(m.cacheDir, "journal.set-aside-1"), 0o700))
		if _, err := s.Erase(r.t.Context(), false); err == nil || !strings.Contains(err.Error(), "journal.set-aside-1") {
			r.t.Errorf("beside a journal that was set aside, it gave %v", err)
		}
	})
}

func TestEraseOwnsUpToTheRestOfAChunk(t *testing.T) {
	truncated := func(r *rig) *server {
		s := r.machine().open()
		s.put("a", r.Bytes(2000))
		s.flush()
		_, err := s.tree.Setattr(r.t.Context(), s.inode("a"), model.SetAttr{Size: new(int64(1000))})
		r.Must(err)
		return s
	}
	erase := func(s *server, want string) {
		s.m.t.Helper()
		if _, err := s.Erase(s.m.t.Context(), false); (err == nil) != (want == "") || err != nil && !strings.Contains(err.Error(), want) {
			s.m.t.Errorf("it gave %v, want %q", err, want)
		}
	}
	scenario(t, "that a snapshot shows a part of", "", func(r *rig) {
		s := truncated(r)
		_, err := s.CreateSnapshot(r.t.Context(), "cut")
		r.Must(err)
		erase(s, "snapshots show only a part")
		_, err = s.CreateSnapshot(r.t.Context(), "recut")
		r.Must(err)
		_, err = s.DeleteSnapshot(r.t.Context(), "cut")
		r.Must(err)
		s.remove("a")
		erase(s, "")
	})
	scenario(t, "that cannot be read", "", func(r *rig) {
		s := truncated(r)
		s.close()
		s = r.machine().open()
		for _, replica := range r.stored("packs")[0].Blocks[0].Replicas {
			r.Must(r.Stop(replica.Node))
		}
		erase(s, "cannot be read")
	})
}

func TestGCDoesNotWaitForServersThatWereKilled(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("a", r.Bytes(5*mib))
		m.loseReply.Store(new(func(c faulty.Call) error {
			if c.Op == "Mkdir" && strings.Contains(c.Path, ".post") { // It has just claimed the pack.
				m.cutOff()
			}
			return nil
		}))
		_, _ = s.Flush(r.t.Context(), true)
		for range 3 {
			s.kill()
			s = m.open()
		}
		s.kill()
		m.loseReply.Store(nil)
		began := time.Now()
		s = m.open()
		c, err := s.GC(r.t.Context(), false)
		if waited := time.Since(began); err != nil || c.Uncoded != "" || waited >= s.Config.Raid.ClaimTimeout || s.stats().CodedPacks != 1 {
			r.t.Errorf("after %v it gave %+v, %v", waited, c, err)
		}
	})
}

func TestDeletingASnapshotFreesAFullStore(t *testing.T) {
	for _, left := range []int64{vault.RecordRoom, 0} {
		scenario(t, "", "", func(r *rig) {
			s := r.machine().open()
			s.put("old", r.Bytes(3*mib))
			_, err := s.CreateSnapshot(r.t.Context(), "before")
			r.Must(err)
			r.leave(left)
			s.put("new", r.Bytes(mib/2))
			s.remove("old")
			_ = s.wantFull()
			if c, err := s.Check(r.t.Context(), Read); err != nil || c.PacksLost > 0 {
				r.t.Fatalf("with the snapshot, check gave %+v, %v", c, err)
			}
			_, err = s.DeleteSnapshot(r.t.Context(), "before")
			r.Must(err)
			s.flush()
			s.wantHealthy()
		})
	}
}

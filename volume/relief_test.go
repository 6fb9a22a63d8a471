package volume

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// leave sets a quota on the whole cluster that leaves so many bytes.
func (r *rig) leave(bytes int64) {
	var used int64
	for _, f := range r.Under("/") {
		used += f.Length * int64(f.Replication)
	}
	r.Must(r.SetQuota("/", max(used+bytes, 1)))
}

func (s *server) wantFull() error {
	s.m.t.Helper()
	_, err := s.Flush(s.m.t.Context(), false)
	if !vault.IsFull(err) {
		s.m.t.Fatalf("the flush gave %v, want a lack of room", err)
	}
	return err
}

func (s *server) inode(name string) model.Ino {
	s.m.t.Helper()
	attr, err := s.tree.Lookup(model.Root, name)
	s.m.Must(err)
	return attr.Ino
}

func TestBytesThatWereDeletedNeedNoRoom(t *testing.T) {
	eachStorage(t, func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("flushed", r.Bytes(mib))
		s.flush()
		r.leave(8 * mib)
		s.remove("flushed")
		s.put("too large", r.Bytes(3*mib))
		s.put("kept", r.Bytes(1000))
		if text := s.wantFull().Error(); !strings.Contains(text, "raise the space quota of /") || strings.Contains(text, "journal") {
			r.t.Errorf("the error is %q", text)
		}
		if err := s.tree.WriteAt(r.t.Context(), s.inode("kept"), []byte{1}, 0); !errors.Is(err, syscall.ENOSPC) || s.tree.Statfs().FreeBytes > 0 {
			r.t.Errorf("a write gave %v, with %+v", err, s.tree.Statfs())
		}
		s.remove("too large")
		s.kill()
		s = m.open()
		_, err := s.GC(r.t.Context(), false)
		r.Must(errors.Join(err, r.Flush()))
		if r.UsedBytes() > mib/2 {
			r.t.Errorf("the disks have %d bytes", r.UsedBytes())
		}
		s.close()
		r.machine().open().wantHealthy()
	})
}

func TestDeletingMakesRoomForWhatWaits(t *testing.T) {
	ways := map[string]func(s *server){
		"remove": func(s *server) { s.remove("old") },
		"truncate": func(s *server) {
			s.m.want["old"] = nil
			_, err := s.tree.Setattr(s.m.t.Context(), s.inode("old"), model.SetAttr{Size: new(int64)})
			s.m.Must(err)
		},
		"punch": func(s *server) {
			s.m.want["old"] = make([]byte, 3*mib)
			s.m.Must(s.tree.Punch(s.m.t.Context(), s.inode("old"), 0, 3*mib))
		},
	}
	for name, free := range ways {
		for room, left := range map[string]int64{"room for a commit": vault.RecordRoom, "no room at all": -1000} {
			scenario(t, name+"/"+room, "", func(r *rig) {
				s := r.machine().open()
				s.put("old", r.Bytes(3*mib))
				s.flush()
				r.leave(left)
				s.put("new", r.Bytes(mib/2))
				_ = s.wantFull()
				free(s)
				time.Sleep(3 * time.Second) // Nobody asks for a flush.
				if backlog := s.tree.Layers.Unflushed(); backlog.Bytes > 0 {
					r.t.Fatalf("%+v is not flushed", backlog)
				}
				s.put("later", r.Bytes(1000))
				s.close()
				r.machine().open().wantHealthy()
			})
		}
	}
}

func TestAStoreThatFlushesFilledHasRoomToRewriteAPack(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		r.leave(24 * mib)
		s, files := r.machine().open(), 0
		for ; s.tree.Statfs().FreeBytes > 200_000; files++ {
			s.put(number("f", files), r.Bytes(100_000))
		}
		s.flush() // What df offers does fit.
		if free := s.tree.Statfs().FreeBytes; free > 200_000 {
			r.t.Errorf("after the flush, df offers %d bytes", free)
		}
		s.put("more", r.Bytes(mib/2))
		_ = s.wantFull()
		for i := 0; i < files; i += 3 {
			s.remove(number("f", i))
		}
		if stats := s.flush(); stats.ReclaimableBytes > 0 || files < 20 {
			r.t.Errorf("with %d files, got %+v", files, stats)
		}
		s.wantHealthy()
	})
}

func TestAFullStoreKeepsTheChunksOfACopy(t *testing.T) {
	for _, left := range []int64{vault.RecordRoom, 0} {
		scenario(t, "", "", func(r *rig) {
			s, data := r.machine().open(), r.Bytes(2*mib)
			s.put("original", data)
			s.flush()
			r.leave(left)
			s.put("too large", r.Bytes(mib))
			s.put("copy", data)
			s.remove("original")
			_ = s.wantFull()
			s.remove("too large")
			r.leave(vault.RecordRoom)
			s.close()
			r.machine().open().wantHealthy()
		})
	}
}

func TestDeletionsThatWentAheadLeaveNoFileWrong(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		s, cut := r.machine().open(), r.Bytes(50_000)
		s.put("kept", r.Bytes(50_000))
		s.put("gone", r.Bytes(50_000))
		s.put("cut", cut)
		s.flush()
		r.leave(vault.RecordRoom + mib)
		s.put("lost", r.Bytes(mib))
		s.remove("gone")
		_, err := s.tree.Setattr(r.t.Context(), s.inode("cut"), model.SetAttr{Size: new(int64(20_000))})
		r.Must(err)
		r.want["cut"] = cut[:20_000]
		_ = s.wantFull()
		s.wantFiles()
		s.kill()
		delete(r.want, "lost")
		s, _ = r.machine().recover()
		s.wantHealthy()
	})
}

// TestACutThatWentAheadOfFsyncLeavesNoZeros loses the cache when the cluster has an early part of the
// journal, and a later cut without what came between.
func TestACutThatWentAheadOfFsyncLeavesNoZeros(t *testing.T) {
	for _, frozen := range []bool{false, true} {
		scenario(t, "", "", func(r *rig) {
			s, ctx, old, patch := r.machine().open(), r.t.Context(), r.Bytes(50_000), r.Bytes(1000)
			write := func(name string, p []byte, at int64) { r.Must(s.tree.WriteAt(ctx, s.inode(name), p, at)) }
			cut := func(name string) {
				_, err := s.tree.Setattr(ctx, s.inode(name), model.SetAttr{Size: new(int64(20_000))})
				r.Must(err)
			}
			for _, name := range []string{"patched", "appended", "rewritten", "punched", "untouched", "removed"} {
				s.put(name, old)
			}
			s.flush()
			write("patched", patch, 0)
			write("appended", patch, 50_000)
			write("rewritten", old[:30_000], 20_000)
			write("punched", patch, 60_000)
			write("removed", patch, 0)
			if frozen {
				_, err := s.tree.Layers.Freeze()
				r.Must(err)
			}
			s.putSynced("synced", patch)
			r.leave(vault.RecordRoom + mib)
			s.put("lost", r.Bytes(mib))
			if frozen { // Or else the first layer would be flushed by itself.
				r.Must(s.tree.Punch(ctx, s.inode("lost"), 0, 1))
				_, err := s.tree.Layers.FreezeDeletions()
				r.Must(err)
			}
			for _, name := range []string{"patched", "appended", "rewritten", "untouched"} {
				cut(name)
			}
			r.Must(s.tree.Punch(ctx, s.inode("punched"), 0, 20_000))
			s.remove("removed")
			_ = s.wantFull()
			s.kill()

			delete(r.want, "lost")
			r.want["patched"], r.want["appended"], r.want["untouched"] = slices.Concat(patch, old[1000:20_000]), old[:20_000], old[:20_000]
			r.want["rewritten"] = slices.Concat(old[:20_000], old[:30_000])
			r.want["punched"] = slices.Concat(make([]byte, 20_000), old[20_000:], make([]byte, 10_000), patch)
			r.Must(r.SetQuota("/", 0))
			s, _ = r.machine().recover()
			s.wantFiles()
			if files, size := s.tree.Totals(); files != 7 || size != 3*20_000+50_000+61_000+1000 {
				r.t.Errorf("it counts %d files of %d bytes", files, size)
			}
			if a, err := s.tree.Getattr(s.inode("punched")); err != nil || a.Used != 31_000 {
				r.t.Errorf("the punched file is %+v, %v", a, err)
			}
			s.close()
			r.machine().open().wantHealthy()
		})
	}
}

func TestACommitThatLandedIsNotWithdrawn(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		m := r.machine()
		s := m.open()
		s.put("a", r.Bytes(1000))
		m.loseReply.Store(new(func(c faulty.Call) error {
			if c.Op == "Rename" && len(r.stored("records")) > 1 {
				m.cutOff()
				return errKilled
			}
			return nil
		}))
		if _, err := s.Flush(r.t.Context(), false); !errors.Is(err, errKilled) {
			r.t.Fatalf("got %v", err)
		}
		r.leave(0)
		m.loseReply.Store(nil)
		m.fault.Store(nil)
		s.close()
		r.machine().open().wantHealthy()
	})
}

func TestAServerReclaimsSpaceUnasked(t *testing.T) {
	scenario(t, "", "idle: 10s", func(r *rig) {
		s := r.machine().open()
		data := r.Bytes(5 * mib)
		s.put("image", data)
		for round := range 6 {
			part := r.Bytes(mib)
			r.Must(s.tree.WriteAt(r.t.Context(), s.inode("image"), part, int64(round%2*mib)))
			data = slices.Concat(data[:round%2*mib], part, data[(round%2+1)*mib:])
			time.Sleep(20 * time.Second)
		}
		time.Sleep(3 * gcEvery)
		stats := s.stats()
		if got, err := s.read("image"); err != nil || !bytes.Equal(got, data) || stats.ReclaimableBytes*tolerated > stats.PackBytes {
			r.t.Errorf("got %+v, %v", stats, err)
		}
		time.Sleep(time.Hour)
		if later := s.stats(); later.Commit != stats.Commit {
			r.t.Errorf("at rest it went from %+v to %+v", stats, later)
		}
	})
}

func TestNothingIsMovedUnaskedIntoOneRack(t *testing.T) {
	scenario(t, "", "", func(r *rig) {
		s := r.machine().open()
		s.put("kept", r.Bytes(1000))
		s.put("gone", r.Bytes(100_000))
		s.flush()
		s.remove("gone")
		s.flush()
		pack := r.stored("packs")[0]
		racks, _ := r.Racks()
		var away []store.NodeID
		for _, nodes := range racks {
			if !slices.Contains(nodes, pack.Blocks[0].Replicas[0].Node) {
				away = append(away, nodes...)
			}
		}
		r.Must(r.Stop(away...))
		time.Sleep(3 * gcEvery)
		if now := r.stored("packs"); len(now) != 1 || now[0].Inode != pack.Inode {
			r.t.Errorf("the pack %v became %v", pack, now)
		}
		r.Must(r.Restart(away...))
		time.Sleep(houseRetry)
		if stats := s.stats(); stats.ReclaimableBytes > 0 {
			r.t.Errorf("with the racks back, got %+v", stats)
		}
		s.wantFiles()
	})
}

// TestARandomWorkloadOutlivesAFullStore has flushes fail several times in a row, so that layers are
// joined, and deletions go ahead with or without room for their commit.
func TestARandomWorkloadOutlivesAFullStore(t *testing.T) {
	for seed := range uint64(3) {
		scenario(t, number("seed ", int(seed)), "storage: "+[]string{"rs", "rs", "lt"}[seed], func(r *rig) {
			random, work := rand.New(rand.NewPCG(seed, 1)), fstest.NewWorkload(r.t.TempDir(), seed)
			s, refused := r.machine().open(), 0
			for range 6 {
				for range 1 + random.IntN(4) {
					synctest.Wait()
					s.tree.Layers.SetFull(nil) // The plain directory has room, and the two must answer alike.
					for range 30 {
						r.Must(work.Step(r.t.Context(), s.tree))
					}
					r.leave(vault.RecordRoom * random.Int64N(2))
					if _, err := s.Flush(r.t.Context(), false); vault.IsFull(err) {
						refused++
					} else {
						r.Must(err)
					}
					r.Must(work.Compare(r.t.Context(), s.tree))
				}
				s.kill()
				r.Must(r.SetQuota("/", 0))
				s = s.m.open()
				s.flush()
				s.close()
				s = r.machine().open()
				r.Must(work.Compare(r.t.Context(), s.tree))
			}
			c, err := s.Check(r.t.Context(), Read)
			if err != nil || len(c.Problems)+len(c.Affected) > 0 || refused < 3 {
				r.t.Errorf("after %d refusals, check gave %+v, %v", refused, c, err)
			}
		})
	}
}

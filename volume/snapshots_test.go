package volume

import (
	"context"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func (s *server) front() model.FS { return s.tree.WithSnapshots(s.index) }

func (s *server) snapshotNames() (names []string) {
	s.m.t.Helper()
	listed, err := s.front().List(model.SnapshotsDir, 0, 1000)
	s.m.Must(err)
	for _, l := range listed {
		names = append(names, l.Name)
	}
	return names
}

func (s *server) at(path string) model.Ino {
	s.m.t.Helper()
	a := model.Attr{Ino: model.Root}
	for name := range strings.SplitSeq(path, "/") {
		var err error
		a, err = s.front().Lookup(a.Ino, name)
		s.m.Must(err)
	}
	return a.Ino
}

// takenSnapshots describe the tree as it was when each snapshot was taken.
type takenSnapshots map[string]string

func (taken takenSnapshots) take(s *server, name string) {
	s.m.t.Helper()
	_, err := s.CreateSnapshot(s.m.t.Context(), name)
	s.m.Must(err)
	taken[name], err = fstest.Snapshot(s.m.t.Context(), s.tree)
	s.m.Must(err)
}

func (taken takenSnapshots) delete(s *server, name string) {
	s.m.t.Helper()
	_, err := s.DeleteSnapshot(s.m.t.Context(), name)
	s.m.Must(err)
	delete(taken, name)
}

// shuffle may take or delete one of a few snapshots.
func (taken takenSnapshots) shuffle(s *server, random *rand.Rand) {
	s.m.t.Helper()
	switch name := number("s", random.IntN(4)); {
	case random.IntN(2) == 0:
	case taken[name] == "":
		taken.take(s, name)
	default:
		taken.compare(s)
		taken.delete(s, name)
	}
}

func (taken takenSnapshots) compare(s *server) {
	s.m.t.Helper()
	if got := s.snapshotNames(); !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(maps.Keys(taken))) {
		s.m.t.Fatalf("the snapshots are %q, want %q", got, slices.Sorted(maps.Keys(taken)))
	}
	for name, want := range taken {
		if got, err := fstest.InSnapshot(s.m.t.Context(), s.front(), name); got != want || err != nil {
			s.m.t.Fatalf("snapshot %s gives %v and\n%s\nwant\n%s", name, err, got, want)
		}
	}
}

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestASnapshotOutlivesGCAndTheCacheAndThenFreesItsSpace(t *testing.T) {
	scenario(t, "rs", "", func(r *rig) {
		s, taken := r.machine().open(), takenSnapshots{}
		s.put("kept", noise(1, mib))
		s.put("removed", noise(2, 2*mib))
		r.Must(s.tree.SetXattr(r.t.Context(), s.at("kept"), model.SetXattr{Name: "user.a", Value: "then"}))
		taken.take(s, "before")
		r.Must(s.tree.SetXattr(r.t.Context(), s.at("kept"), model.SetXattr{Name: "user.a", Value: "now"}))
		s.remove("removed")
		_, err := s.GC(r.t.Context(), false) // It leaves only a checkpoint.
		r.Must(err)
		old := s.at(".snapshots/before/removed")
		s.kill()

		s, _ = r.machine().recover()
		taken.compare(s)
		s.wantHealthy()
		if got := s.stats(); got.Snapshots != 1 || got.SnapshotBytes != 2*mib || got.LogicalBytes != mib || got.ReclaimableBytes != 0 {
			r.t.Errorf("stats gave %+v", got)
		}
		if s.at(".snapshots/before/removed") != old || s.at(".snapshots/before/kept") == s.at("kept") {
			r.t.Error("a file in a snapshot needs a lasting number of its own")
		}

		taken.delete(s, "before")
		taken.take(s, "before")
		if _, err := s.front().Getattr(old); !errors.Is(err, syscall.ESTALE) {
			r.t.Errorf("a file of a deleted snapshot gave %v", err)
		}
		collected, err := s.GC(r.t.Context(), false)
		r.Must(err)
		if collected.BytesReclaimed != 2*mib {
			r.t.Errorf("gc gave %+v", collected)
		}
		taken.compare(s)
		s.wantHealthy()
	})
}

func TestNothingChangesASnapshot(t *testing.T) {
	scenario(t, "rs", "", func(r *rig) {
		s, taken := r.machine().open(), takenSnapshots{}
		s.put("file", []byte("text"))
		taken.take(s, "s")
		ctx, fs, dir, file := r.t.Context(), s.front(), s.at(".snapshots/s"), s.at(".snapshots/s/file")
		second := func(_ model.Attr, err error) error { return err }
		for i, err := range []error{
			second(fs.Setattr(ctx, file, model.SetAttr{Size: new(int64)})),
			fs.WriteAt(ctx, file, []byte("x"), 0),
			fs.SetXattr(ctx, file, model.SetXattr{Name: "user.a"}),
			fs.RemoveXattr(ctx, file, "user.a"),
			fs.Punch(ctx, file, 0, 1),
			second(fs.Create(ctx, dir, "new", model.NewFile{})),
			second(fs.Create(ctx, model.SnapshotsDir, "new", model.NewFile{Mode: model.TypeDir})),
			second(fs.Link(ctx, file, model.Root, "new")),
			second(fs.Link(ctx, s.at("file"), dir, "new")),
			fs.Unlink(ctx, dir, "file"),
			fs.Rmdir(ctx, model.SnapshotsDir, "s"),
			fs.Rmdir(ctx, model.Root, ".snapshots"),
			fs.Rename(ctx, dir, "file", model.Root, "new", true),
			fs.Rename(ctx, model.Root, "file", dir, "file", true),
			fs.Rename(ctx, model.Root, "file", model.Root, ".snapshots", true),
			fs.Rename(ctx, model.Root, ".snapshots", model.Root, "new", true),
		} {
			if !errors.Is(err, syscall.EROFS) {
				r.t.Errorf("change %d gave %v", i, err)
			}
		}
		if _, err := fs.Create(ctx, model.Root, ".snapshots", model.NewFile{}); !errors.Is(err, syscall.EEXIST) {
			r.t.Errorf("making .snapshots gave %v", err)
		}
		taken.compare(s)
		s.wantFiles()
	})
}

func TestARealDotSnapshotsStaysUntilItIsRenamed(t *testing.T) {
	scenario(t, "rs", "", func(r *rig) {
		s, taken := r.machine().open(), takenSnapshots{}
		s.put(".snapshots", []byte("from before the name was reserved"))
		taken.take(s, "s")
		own := s.at(".snapshots")
		if list, err := s.ListSnapshots(); err != nil || !list.Hidden || own.Frozen() {
			r.t.Fatalf("the list is %+v, %v, and .snapshots is inode %d", list, err, own)
		}
		s.wantHealthy()
		r.Must(s.front().Rename(r.t.Context(), model.Root, ".snapshots", model.Root, "old", false))
		if s.at("old") != own || s.at(".snapshots") != model.SnapshotsDir || s.at(".snapshots/s/.snapshots") == own {
			r.t.Error("the rename did not uncover the snapshots")
		}
		taken.compare(s)
	})
}

func TestTheScheduleKeepsTheNewestOfEachKind(t *testing.T) {
	scenario(t, "rs", "snapshots: {hourly: 2, daily: 2, weekly: 1, monthly: 1}", func(r *rig) {
		s := r.machine().open()
		serve := func(d time.Duration, want ...string) {
			r.t.Helper()
			r.Must(s.serve(r.t.Context(), func(context.Context) error {
				time.Sleep(d)
				synctest.Wait()
				return nil
			}))
			if got := s.snapshotNames(); !slices.Equal(got, want) {
				r.t.Fatalf("at %v the snapshots are %q, want %q", time.Now().UTC(), got, want)
			}
		}
		stopUntil := func(day, hour, minute int) {
			s.close()
			time.Sleep(time.Until(time.Date(2000, 2, day, hour, minute, 0, 0, time.UTC)))
			s = s.m.open()
		}
		takenSnapshots{}.take(s, "mine")
		stopUntil(1, 23, 58)
		serve(time.Minute, "mine", "hourly-2000-02-01T23Z", "daily-2000-02-01", "weekly-2000-W05", "monthly-2000-02")
		serve(2*time.Minute, "mine", "hourly-2000-02-01T23Z", "daily-2000-02-01", "weekly-2000-W05", "monthly-2000-02",
			"hourly-2000-02-02T00Z", "daily-2000-02-02")

		// A long stop costs only one of each kind, and a kind that the config omits is left alone.
		stopUntil(20, 5, 0)
		s.settings.Snapshots = config.Snapshots{Hourly: 2, Weekly: 1}
		serve(time.Minute, "mine", "daily-2000-02-01", "monthly-2000-02", "hourly-2000-02-02T00Z", "daily-2000-02-02",
			"hourly-2000-02-20T05Z", "weekly-2000-W07")
	})
}

func TestTheScheduleCatchesUpAfterAnOutage(t *testing.T) {
	scenario(t, "rs", "snapshots: {daily: 1}", func(r *rig) {
		s := r.machine().open()
		s.put("file", []byte("text"))
		s.m.cutOff()
		r.Must(s.serve(r.t.Context(), func(context.Context) error {
			for _, behind := range []bool{true, false} {
				time.Sleep(time.Minute)
				synctest.Wait()
				if names := s.snapshotNames(); s.Status().SnapshotsBehind != behind || (len(names) == 0) != behind {
					r.t.Errorf("with the cluster away (%v), the status is %+v and the snapshots are %q", behind, s.Status(), names)
				}
				s.m.fault.Store(nil)
			}
			return nil
		}))
		s.at(".snapshots/" + s.snapshotNames()[0] + "/file")
	})
}

func TestNoSnapshotIsTakenOfAFailedFlush(t *testing.T) {
	scenario(t, "rs", "", func(r *rig) {
		s, taken := r.machine().open(), takenSnapshots{}
		s.put("old", r.Bytes(1000))
		taken.take(s, "first")
		r.leave(8 * mib)
		s.remove("old")
		s.put("too large", r.Bytes(3*mib))
		if _, err := s.CreateSnapshot(r.t.Context(), "second"); err == nil || !strings.Contains(err.Error(), "delete snapshots") {
			r.t.Errorf("with no room, it gave %v", err)
		}
		_, err := s.snapshotLastCommit(r.t.Context(), "second")
		r.Must(err)
		taken.compare(s)
	})
}

package sim

import (
	"bytes"
	"context"
	"fmt"
	"path"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	dataDir  = "/data"
	trashDir = "/user/ann/.Trash"
	maxFiles = 4
)

// Each action reports whether it could be done. A full quota or safe mode refuses many.

func (s *sim) liveFiles() []*file {
	return slices.DeleteFunc(slices.Clone(s.files), func(f *file) bool { return !f.live() })
}

func (s *sim) newName(dir string) string {
	s.names++
	return fmt.Sprintf("%s/f%d", dir, s.names)
}

func (s *sim) put(name string) {
	data := s.Bytes(s.fileBlocks()*s.blockSize - s.Rand.IntN(2)*s.Rand.IntN(s.blockSize))
	o := local.PutOptions{BlockSize: int64(s.blockSize), From: pick(s, s.nodes), Modified: time.Now().Add(-s.upTo(3 * minAge))}
	err := s.Put(name, bytes.NewReader(data), o)
	f := &file{full: 3}
	s.record(f, name, data)
	s.files = append(s.files, f)
	s.note("write", "%s, inode %d, %d blocks: %v", name, f.Inode, len(f.blocks), err)
	if s.stopped != 0 {
		f.shake() // There may be too few nodes for its replicas.
	}
}

func (s *sim) write(*file) bool {
	if s.safeMode() || len(s.liveFiles()) >= s.mostFiles() {
		return false
	}
	s.put(s.newName(dataDir))
	return true
}

// mayShrink reports whether blocks can go from a file's stripes without taking the last of the
// margin that other blocks are living on.
func (s *sim) mayShrink(f *file) bool {
	return !slices.ContainsFunc(s.files, func(other *file) bool { return other.Inode == f.Inode && other.damaged() }) && s.sparesOthers(f)
}

// sparesOthers is mayShrink for the other files of a stripe that has no guard.
func (s *sim) sparesOthers(f *file) bool {
	return !slices.ContainsFunc(s.exposedTo(f.Inode), (*file).damaged)
}

func (s *sim) mayDelete(f *file) bool {
	return !s.safeMode() && (len(s.snapshots) == 0 && s.sparesOthers(f) || s.mayShrink(f))
}

func (s *sim) overwrite(f *file) bool {
	if !s.mayDelete(f) {
		return false
	}
	s.note("overwrite", "%s", f.Path)
	s.forget(f)
	s.put(f.Path)
	return true
}

func (s *sim) remove(f *file) bool {
	if !s.mayDelete(f) {
		return false
	}
	s.Must(s.Delete(context.Background(), f.Path))
	s.note("delete", "%s", f.Path)
	s.forget(f)
	return true
}

func (s *sim) grow(f *file) bool {
	// New bytes go on the last block's replicas, and are only as safe as those.
	if n := len(f.blocks); s.safeMode() || n > 0 && (f.blocks[n-1].bad|f.blocks[n-1].silent != 0 || f.blocks[n-1].good == 0) {
		return false
	}
	more := s.Bytes(1 + s.Rand.IntN(2*s.blockSize))
	err := s.Append(f.Path, bytes.NewReader(more))
	s.record(f, f.Path, slices.Concat(f.data, more))
	s.note("append", "%s to %d blocks: %v", f.Path, len(f.blocks), err)
	s.changed(f.Inode)
	return true
}

func (s *sim) truncate(f *file) bool {
	length := f.Length - 1 - s.Rand.Int64N(int64(3*s.blockSize))
	guts := s.GutsCopies(f.Inode)
	if length < 0 || !s.mayShrink(f) || guts && !s.mayGut(f) || s.Truncate(f.Path, length) != nil {
		return false
	}
	if guts {
		s.excuseGutted(f.Inode)
	}
	s.record(f, f.Path, f.data)
	s.note("truncate", "%s to %d blocks", f.Path, len(f.blocks))
	s.changed(f.Inode)
	return true
}

func (s *sim) concat(f *file) bool {
	source := pick(s, s.usableFiles())
	// Its blocks take the target's replication, and the NameNode picks the survivors.
	thins := f.Replication < source.Replication || s.busy(f)
	if source.altered() || thins && (source.damaged() || f.damaged()) || s.Concat(context.Background(), f.Path, []string{source.Path}) != nil {
		return false
	}
	s.note("concat", "%s onto %s", source.Path, f.Path)
	s.forget(source)
	f.joined = time.Now()
	s.record(f, f.Path, slices.Concat(f.data, source.data))
	s.changed(f.Inode)
	return true
}

func (s *sim) move(f *file, kind, dir string) bool {
	to := s.newName(dir)
	if s.Move(f.Path, to) != nil {
		return false
	}
	s.note(kind, "%s to %s", f.Path, to)
	f.Path = to
	return true
}

func (s *sim) rename(f *file) bool {
	return s.move(f, "rename", pick(s, []string{dataDir, dataDir + "/sub", "/elsewhere"}))
}

func (s *sim) trash(f *file) bool {
	if path.Dir(f.Path) == trashDir {
		return s.move(f, "restore from trash", dataDir)
	}
	return s.move(f, "trash", trashDir)
}

func (s *sim) toggleQuota(*file) bool {
	limit := int64(1)
	if s.quota {
		limit = 0
	}
	if s.SetQuota(dataDir, limit) != nil {
		return false
	}
	s.quota = !s.quota
	s.note("quota", "%d", limit)
	return true
}

func (s *sim) setrep(f *file) bool {
	if f.Replication > 3 || s.SetReplication(context.Background(), f.Inode, f.Replication+1) != nil {
		return false
	}
	f.Replication, f.raised = f.Replication+1, true
	s.note("setrep", "%s to %d", f.Path, f.Replication)
	f.shake() // A drop that is on its way did not plan for the new replicas.
	return true
}

// read is the stock client's: it may fail while a block is lost, and reports the rot that it meets.
func (s *sim) read(f *file) bool {
	got, err := s.ReadFile(f.Path)
	s.note("read", "%s: %v", f.Path, err)
	if err == nil && !f.altered() && !bytes.Equal(got, f.data) {
		s.fail("%s reads as wrong bytes", f.Path)
	}
	f.Accessed = s.File(f.Path).Accessed
	return true
}

func (s *sim) command(f *file, kind string, run func(context.Context, *raidnode.Node, []string) error) bool {
	if s.shell.running() {
		return false
	}
	s.note(kind, "%s", f.Path)
	cfg, paths := s.config, []string{f.Path}
	s.shell = s.start(func(ctx context.Context, c store.Cluster) {
		_ = run(ctx, raidnode.New(c, cfg, raidnode.Options{Log: s.log}), paths) // It may fail, but do no harm.
	})
	return true
}

func (s *sim) raid(f *file) bool {
	code := pick(s, []string{"", s.choices[0].id, s.choices[1].id})
	if at := slices.IndexFunc(s.files, func(f *file) bool { return s.finalParity(f) != nil }); at >= 0 && s.oneIn(2) {
		f = s.files[at]
	}
	f.released = false
	return s.command(f, "raid", func(ctx context.Context, n *raidnode.Node, paths []string) error {
		return n.Raid(ctx, paths, code, func(raidnode.Outcome) {})
	})
}

func (s *sim) unraid(f *file) bool {
	f.raised = true
	return s.command(f, "unraid", func(ctx context.Context, n *raidnode.Node, paths []string) error {
		return n.Unraid(ctx, paths, func(raidnode.Outcome) {})
	})
}

func (s *sim) toggleBrake(*file) bool {
	c, brake := controls.Controls{Cluster: s.Cluster, Root: root}, pick(s, controls.AllBrakes())
	kind, err := "resume", error(nil)
	if s.paused {
		err = c.Resume(context.Background(), controls.AllBrakes()...)
	} else {
		kind, err = "pause", c.Pause(context.Background(), brake)
	}
	if err != nil {
		return false
	}
	s.paused = !s.paused
	s.note(kind, "%s", brake)
	return true
}

func (s *sim) reload(*file) bool {
	if !s.onlyPasses && !s.daemonProcess.running() {
		return false
	}
	s.configure()
	if !s.onlyPasses {
		s.Must(s.daemon.Reload(s.config))
	}
	s.note("reload", "")
	return true
}

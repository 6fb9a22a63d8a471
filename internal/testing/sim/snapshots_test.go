package sim

import (
	"context"
	"path"
	"slices"
	"strings"
	"time"
)

// snapshot takes one of the data, or now and then of everything, the trash and the parity included.
func (s *sim) snapshot(*file) bool {
	switch {
	case !s.oneIn(4):
		return s.snapshotOf(dataDir, "snapshot")
	case s.bundling: // HDFS allows no snapshottable directory above another.
		return s.snapshotOf(pick(s, []string{"/elsewhere", "/user"}), "snapshot elsewhere")
	}
	return s.snapshotOf("/", "snapshot everything")
}

func (s *sim) snapshotOf(dir, kind string) bool {
	name := path.Base(s.newName(""))
	if len(s.snapshots) == 2 || s.TakeSnapshot(dir, name) != nil {
		return false
	}
	at := path.Join(dir, ".snapshot", name)
	s.note(kind, "%s", at)
	s.snapshots = append(s.snapshots, at)
	for _, f := range s.filesUnder(dir) {
		frozen := *f
		frozen.pin = pinning{taken: time.Now()}
		frozen.Path = path.Join(at, strings.TrimPrefix(f.Path, dir))
		s.files = append(s.files, &frozen)
	}
	return true
}

func (s *sim) deleteSnapshot(*file) bool {
	if len(s.snapshots) == 0 || s.stormy && slices.ContainsFunc(s.files, (*file).damaged) {
		return false
	}
	at := s.snapshots[0]
	if s.ExpireSnapshot(path.Dir(path.Dir(at)), path.Base(at)) != nil {
		return false
	}
	s.note("delete snapshot", "%s", at)
	// A file that was ready for the drop is owed the promise right through it, and so are its copies.
	ready := map[uint64]bool{}
	for _, f := range s.liveFiles() {
		ready[f.Inode] = f.pin.ready && !f.shaken
	}
	for _, f := range slices.Clone(s.files) {
		switch {
		case !strings.HasPrefix(f.Path, at+"/"):
		case ready[f.Inode]:
			s.seen["pin gone"]++
			s.files = slices.DeleteFunc(s.files, func(other *file) bool { return other == f })
		default:
			s.forget(f)
		}
	}
	s.snapshots = s.snapshots[1:]
	return true
}

func (s *sim) filesUnder(dir string) []*file {
	prefix := strings.TrimSuffix(dir, "/") + "/"
	return slices.DeleteFunc(s.liveFiles(), func(f *file) bool { return !strings.HasPrefix(f.Path, prefix) })
}

// renameDir moves the file's directory into the data, or out of it to the trash.
func (s *sim) renameDir(f *file) bool {
	from, to := path.Dir(f.Path), s.newName(pick(s, []string{dataDir, trashDir}))
	if from == dataDir || from == trashDir || s.Move(from, to) != nil {
		return false
	}
	s.note("rename directory", "%s to %s", from, to)
	for _, moved := range s.filesUnder(from) {
		moved.Path = to + strings.TrimPrefix(moved.Path, from)
	}
	return true
}

// expunge empties the trash. If a snapshot has the file, that goes there first.
func (s *sim) expunge(f *file) bool {
	inSnapshot := slices.ContainsFunc(s.files, func(other *file) bool { return other.Inode == f.Inode && !other.live() })
	if inSnapshot && s.mayDelete(f) && !strings.HasPrefix(f.Path, trashDir) {
		s.trash(f)
	}
	files := s.filesUnder(trashDir)
	if len(files) == 0 || slices.ContainsFunc(files, func(f *file) bool { return !s.mayDelete(f) }) {
		return false
	}
	s.emptyTrash(files)
	return true
}

func (s *sim) emptyTrash(files []*file) {
	s.Must(s.Delete(context.Background(), trashDir))
	s.note("expunge", "%d files", len(files))
	for _, gone := range files {
		s.forget(gone)
	}
}

// deleted reports whether only snapshots have the file.
func (s *sim) deleted(f *file) bool {
	return !slices.ContainsFunc(s.liveFiles(), func(live *file) bool { return live.Inode == f.Inode })
}

// mayForget reports whether the NameNode can lower the deleted files to what their snapshots
// recorded, without having a bad replica to keep.
func (s *sim) mayForget() bool {
	return !slices.ContainsFunc(s.files, func(f *file) bool {
		lowered := func(b *block) bool { return b.due > f.Replication }
		return s.deleted(f) && f.damaged() && slices.ContainsFunc(f.blocks, lowered)
	})
}

// unsheltered finds a block of a deleted file that was raided, and that one node's loss would take.
func (s *sim) unsheltered() string {
	for _, f := range s.files {
		if !s.deleted(f) || !slices.ContainsFunc(f.stripes(), func(st *stripe) bool { return st.source == f.Inode || st.shared() && f.Replication < f.full }) {
			continue
		}
		for _, node := range s.nodes {
			if b := s.casualty(f, losing(s.bit[node]), nil); b != nil {
				return "the loss of " + string(node) + " would lose a snapshot's data: " + s.describe(f, b)
			}
		}
	}
	return ""
}

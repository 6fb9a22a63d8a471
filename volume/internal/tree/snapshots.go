package tree

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A Past has a volume's snapshots. It is safe for concurrent use.
type Past interface {
	// Snapshots gives them all, the oldest first.
	Snapshots() ([]model.Snapshot, error)
	// SnapshotFrom gives the oldest whose number is at least id, or model.ErrNoSnapshot.
	SnapshotFrom(id model.SnapshotID) (model.Snapshot, error)
	AsOf(model.Snapshot) model.Base
}

// WithSnapshots is the tree as the fronts show it, with the snapshots in a directory of the root.
//
// No listing has that directory, so that rm, rsync and du pass it by. If the root has a real file of
// its name, from before the name was reserved, that file hides it.
func (t *Tree) WithSnapshots(past Past) model.FS { return &withSnapshots{t, past} }

type withSnapshots struct {
	*Tree
	past Past
}

// inSnapshot reads a file beneath the directory of snapshots, by its number in the snapshot's tree.
func inSnapshot[T any](w *withSnapshots, ino model.Ino, look func(*Tree, model.Ino) (T, error)) (none T, _ error) {
	s, err := w.snapshotOf(ino)
	if err != nil {
		return none, err
	}
	then := &Tree{Layers: &Layers{view: view{base: w.past.AsOf(s)}}, chunks: w.chunks, streams: w.streams, shift: s.Shift()}
	got, err := look(then, ino-then.shift)
	if errors.Is(err, syscall.EIO) {
		if _, err := w.snapshotOf(ino); err != nil {
			return none, err // It was deleted meanwhile.
		}
	}
	return got, err
}

func (w *withSnapshots) snapshotOf(ino model.Ino) (model.Snapshot, error) {
	s, err := w.past.SnapshotFrom(model.SnapshotID((ino - model.SnapshotsDir) >> 32))
	switch {
	case errors.Is(err, model.ErrNoSnapshot) || err == nil && ino <= s.Shift():
		return s, syscall.ESTALE
	case err != nil:
		return s, failure(err)
	}
	return s, nil
}

// shifted gives a file of a snapshot's tree the number that the fronts show.
func (t *Tree) shifted(a model.Attr, err error) (model.Attr, error) {
	a.Ino += t.shift
	return a, err
}

func (w *withSnapshots) snapshots() ([]model.Snapshot, error) {
	all, err := w.past.Snapshots()
	if err != nil {
		return nil, failure(err)
	}
	return all, nil
}

func (w *withSnapshots) directoryAttr() (model.Attr, error) {
	a, err := w.Tree.Getattr(model.Root)
	if err != nil {
		return a, err
	}
	all, err := w.snapshots()
	// NFS clients keep a listing until its directory's time differs. With the same newest snapshot the
	// list can only get shorter, so adding its length gives each list a time of its own.
	if n := len(all); n > 0 {
		a.Ctime = all[n-1].Time + int64(n)
	}
	a.Ino, a.Mode, a.Links = model.SnapshotsDir, model.TypeDir|0o555, uint32(2+len(all))
	a.Atime, a.Mtime = a.Ctime, a.Ctime
	return a, err
}

func (w *withSnapshots) Getattr(ino model.Ino) (model.Attr, error) {
	switch {
	case !ino.Frozen():
		return w.Tree.Getattr(ino)
	case ino == model.SnapshotsDir:
		return w.directoryAttr()
	}
	return inSnapshot(w, ino, func(t *Tree, ino model.Ino) (model.Attr, error) { return t.shifted(t.Getattr(ino)) })
}

func (w *withSnapshots) Lookup(dir model.Ino, name string) (model.Attr, error) {
	switch {
	case w.reserved(dir, name):
		return w.directoryAttr()
	case !dir.Frozen():
		return w.Tree.Lookup(dir, name)
	case dir == model.SnapshotsDir:
		return w.lookupSnapshot(name)
	}
	return inSnapshot(w, dir, func(t *Tree, dir model.Ino) (model.Attr, error) {
		if dir == model.Root && name == ".." {
			return w.directoryAttr()
		}
		return t.shifted(t.Lookup(dir, name))
	})
}

// reserved tells whether a name leads to the directory of snapshots.
func (w *withSnapshots) reserved(dir model.Ino, name string) bool {
	if dir != model.Root || name != model.SnapshotsName {
		return false
	}
	_, err := w.Tree.Lookup(dir, name)
	return errors.Is(err, syscall.ENOENT)
}

func (w *withSnapshots) lookupSnapshot(name string) (model.Attr, error) {
	switch name {
	case ".":
		return w.directoryAttr()
	case "..":
		return w.Tree.Getattr(model.Root)
	}
	all, err := w.snapshots()
	if err := cmp.Or(err, checkName(name)); err != nil {
		return model.Attr{}, err
	}
	i := slices.IndexFunc(all, func(s model.Snapshot) bool { return s.Name == name })
	if i < 0 {
		return model.Attr{}, syscall.ENOENT
	}
	return w.Getattr(all[i].Shift() + model.Root)
}

func (w *withSnapshots) List(dir model.Ino, after uint64, limit int) ([]model.Listed, error) {
	switch {
	case !dir.Frozen():
		return w.Tree.List(dir, after, limit)
	case dir == model.SnapshotsDir:
		return w.listSnapshots(after, limit)
	}
	return inSnapshot(w, dir, func(t *Tree, dir model.Ino) ([]model.Listed, error) {
		listed, err := t.List(dir, after, limit)
		for i := range listed {
			listed[i].Attr.Ino += t.shift
		}
		return listed, err
	})
}

func (w *withSnapshots) listSnapshots(after uint64, limit int) (listed []model.Listed, _ error) {
	all, err := w.snapshots()
	for _, s := range all {
		cookie := uint64(s.ID) + 2 // The first two are for "." and "..".
		if cookie <= after || len(listed) >= limit {
			continue
		}
		root, err := w.Getattr(s.Shift() + model.Root)
		if err == nil {
			listed = append(listed, model.Listed{Name: s.Name, Cookie: cookie, Attr: root})
		} else if !errors.Is(err, syscall.ESTALE) {
			return nil, err
		}
	}
	return listed, err
}

func (w *withSnapshots) Readlink(ino model.Ino) (string, error) {
	if !ino.Frozen() {
		return w.Tree.Readlink(ino)
	}
	return inSnapshot(w, ino, (*Tree).Readlink)
}

func (w *withSnapshots) Xattrs(ino model.Ino) (model.Xattrs, error) {
	switch {
	case !ino.Frozen():
		return w.Tree.Xattrs(ino)
	case ino == model.SnapshotsDir:
		return "", nil
	}
	return inSnapshot(w, ino, (*Tree).Xattrs)
}

func (w *withSnapshots) ReadAt(ctx context.Context, ino model.Ino, p []byte, offset int64) (int, error) {
	if !ino.Frozen() {
		return w.Tree.ReadAt(ctx, ino, p, offset)
	}
	return inSnapshot(w, ino, func(t *Tree, ino model.Ino) (int, error) { return t.ReadAt(ctx, ino, p, offset) })
}

func (w *withSnapshots) Seek(ino model.Ino, offset int64, data bool) (int64, error) { //nolint:govet // It is no io.Seeker.
	if !ino.Frozen() {
		return w.Tree.Seek(ino, offset, data)
	}
	return inSnapshot(w, ino, func(t *Tree, ino model.Ino) (int64, error) { return t.Seek(ino, offset, data) })
}

// Hold does not keep a snapshot from being deleted, or an idle shell could fill the store.
func (w *withSnapshots) Hold(ino model.Ino) error {
	if ino.Frozen() {
		return nil
	}
	return w.Tree.Hold(ino)
}

func (w *withSnapshots) Drop(ino model.Ino) {
	if !ino.Frozen() {
		w.Tree.Drop(ino)
	}
}

func (w *withSnapshots) Setattr(ctx context.Context, ino model.Ino, set model.SetAttr) (model.Attr, error) {
	if ino.Frozen() {
		return model.Attr{}, syscall.EROFS
	}
	return w.Tree.Setattr(ctx, ino, set)
}

func (w *withSnapshots) SetXattr(ctx context.Context, ino model.Ino, set model.SetXattr) error {
	if ino.Frozen() {
		return syscall.EROFS
	}
	return w.Tree.SetXattr(ctx, ino, set)
}

func (w *withSnapshots) RemoveXattr(ctx context.Context, ino model.Ino, name string) error {
	if ino.Frozen() {
		return syscall.EROFS
	}
	return w.Tree.RemoveXattr(ctx, ino, name)
}

func (w *withSnapshots) WriteAt(ctx context.Context, ino model.Ino, p []byte, offset int64) error {
	if ino.Frozen() {
		return syscall.EROFS
	}
	return w.Tree.WriteAt(ctx, ino, p, offset)
}

func (w *withSnapshots) Punch(ctx context.Context, ino model.Ino, offset, length int64) error {
	if ino.Frozen() {
		return syscall.EROFS
	}
	return w.Tree.Punch(ctx, ino, offset, length)
}

func (w *withSnapshots) Create(ctx context.Context, dir model.Ino, name string, f model.NewFile) (model.Attr, error) {
	switch {
	case dir.Frozen():
		return model.Attr{}, syscall.EROFS
	case w.reserved(dir, name):
		return model.Attr{}, syscall.EEXIST
	}
	return w.Tree.Create(ctx, dir, name, f)
}

func (w *withSnapshots) Link(ctx context.Context, ino, dir model.Ino, name string) (model.Attr, error) {
	switch {
	case ino.Frozen() || dir.Frozen():
		return model.Attr{}, syscall.EROFS
	case w.reserved(dir, name):
		return model.Attr{}, syscall.EEXIST
	}
	return w.Tree.Link(ctx, ino, dir, name)
}

// fixed tells whether a name can be neither removed nor replaced.
func (w *withSnapshots) fixed(dir model.Ino, name string) bool {
	return dir.Frozen() || w.reserved(dir, name)
}

func (w *withSnapshots) Unlink(ctx context.Context, dir model.Ino, name string) error {
	if w.fixed(dir, name) {
		return syscall.EROFS
	}
	return w.Tree.Unlink(ctx, dir, name)
}

func (w *withSnapshots) Rmdir(ctx context.Context, dir model.Ino, name string) error {
	if w.fixed(dir, name) {
		return syscall.EROFS
	}
	return w.Tree.Rmdir(ctx, dir, name)
}

func (w *withSnapshots) Rename(ctx context.Context, dir model.Ino, name string, toDir model.Ino, toName string, replace bool) error {
	if w.fixed(dir, name) || w.fixed(toDir, toName) {
		return syscall.EROFS
	}
	return w.Tree.Rename(ctx, dir, name, toDir, toName, replace)
}

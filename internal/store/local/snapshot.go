package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
)

// AllowSnapshot makes a directory snapshottable. HDFS would refuse one above or below another.
func (c admin) AllowSnapshot(dir string) error {
	return c.editPath(context.Background(), "allow snapshots of", dir, func(n *inode) error {
		if !n.isDir() {
			return errNotDir
		}
		n.snapshottable = true
		return nil
	})
}

// TakeSnapshot is what a user and the operator do together: AllowSnapshot, then CreateSnapshot.
func (c users) TakeSnapshot(dir, name string) error {
	if err := admin(c).AllowSnapshot(dir); err != nil {
		return err
	}
	return editor(c).CreateSnapshot(context.Background(), dir, name)
}

// ExpireSnapshot is DeleteSnapshot as a user calls it, for whom a missing snapshot is an error.
func (c users) ExpireSnapshot(dir, name string) error {
	return editor(c).deleteSnapshot(context.Background(), dir, name)
}

// Snapshottable implements store.Namespace.
func (c namespace) Snapshottable(ctx context.Context) ([]string, error) {
	return query(ctx, c.core, "list", "snapshottable directories", func() (dirs []string, _ error) {
		for _, n := range c.tree.inodes {
			if n.snapshottable {
				dirs = append(dirs, n.path())
			}
		}
		slices.Sort(dirs)
		return dirs, nil
	})
}

// CreateSnapshot implements store.Editor. The snapshot keeps the blocks of every file below dir,
// and their replication.
func (c editor) CreateSnapshot(ctx context.Context, dir, name string) error {
	return c.editPath(ctx, "snapshot", dir, func(n *inode) error {
		switch {
		case !n.snapshottable:
			return errors.New("not a snapshottable directory")
		case name == "" || strings.Contains(name, "/"):
			return fmt.Errorf("%w: %q is not a name", fs.ErrInvalid, name)
		case n.snapshots[name] == nil:
			c.tree.touch(n)
			n.snapshots[name] = c.tree.freeze(n)
		}
		return nil
	})
}

func (t *fileTree) freeze(n *inode) *inode {
	frozen := &inode{meta: n.meta, blocks: slices.Clone(n.blocks), attrs: maps.Clone(n.attrs), children: map[string]*inode{}}
	frozen.meta.StoragePolicy, frozen.meta.Open = n.effectivePolicy(), false
	for _, b := range n.blocks {
		b.refs++
	}
	for name, child := range n.children {
		frozen.children[name] = t.freeze(child)
	}
	t.frozen[n.meta.Inode] = append(t.frozen[n.meta.Inode], frozen)
	return frozen
}

// DeleteSnapshot implements store.Editor.
func (c editor) DeleteSnapshot(ctx context.Context, dir, name string) error {
	err := c.deleteSnapshot(ctx, dir, name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

func (c editor) deleteSnapshot(ctx context.Context, dir, name string) error {
	return c.editPath(ctx, "delete a snapshot of", dir, func(n *inode) error {
		root := n.snapshots[name]
		if root == nil {
			return fmt.Errorf("%s: %w", name, fs.ErrNotExist)
		}
		delete(n.snapshots, name)
		for _, frozen := range root.tree() {
			id := frozen.meta.Inode
			c.tree.frozen[id] = slices.DeleteFunc(c.tree.frozen[id], func(other *inode) bool { return other == frozen })
			c.blocks.release(frozen.blocks...)
			if f := c.tree.inodes[id]; f != nil {
				c.tree.unpin(f)
			} else {
				c.tree.applyRecorded(id)
			}
		}
		return nil
	})
}

// unpin lowers the replication of a file's blocks to what its snapshots still keep, but not on a standby.
func (t *fileTree) unpin(f *inode) {
	for _, b := range f.blocks {
		if b.replication > t.kept(f) {
			b.replayed = max(b.replayed, b.replication)
		}
		t.blocks.setReplication(b, t.kept(f))
	}
}

// applyRecorded gives a deleted file's blocks the highest replication that its snapshots recorded.
// Until then they keep what they had at the deletion. HDFS does this when it deletes some of those
// snapshots, and whenever it loads its image.
func (t *fileTree) applyRecorded(id uint64) {
	replicas := 0
	for _, frozen := range t.frozen[id] {
		replicas = max(replicas, frozen.meta.Replication)
	}
	for _, frozen := range t.frozen[id] {
		for _, b := range frozen.blocks {
			t.blocks.setReplication(b, replicas)
		}
	}
}

// snapshotsFollow reports whether some directory above a file is in a snapshot. Only then does HDFS
// ask the file's snapshots which blocks a truncate must leave.
func (t *fileTree) snapshotsFollow(f *inode) bool {
	return f.parent != nil && (len(t.frozen[f.parent.meta.Inode]) > 0 || t.snapshotsFollow(f.parent))
}

// gutCopies takes the blocks from each copy of a file that has one of those which are cut off.
func (t *fileTree) gutCopies(f *inode, cut []*block) {
	for _, frozen := range t.frozen[f.meta.Inode] {
		if slices.ContainsFunc(frozen.blocks, func(b *block) bool { return slices.Contains(cut, b) }) {
			t.blocks.release(frozen.blocks...)
			frozen.blocks = nil
		}
	}
}

func (n *inode) gutted() bool { return n.meta.Length > 0 && len(n.blocks) == 0 }

// kept is the highest replication of a file and its copies in snapshots.
func (t *fileTree) kept(f *inode) int {
	replicas := f.meta.Replication
	for _, frozen := range t.frozen[f.meta.Inode] {
		replicas = max(replicas, frozen.meta.Replication)
	}
	return replicas
}

// checkNoSnapshots fails if a tree cannot be deleted or renamed because of its snapshots.
func (n *inode) checkNoSnapshots() error {
	for _, dir := range n.tree() {
		if len(dir.snapshots) > 0 {
			return fmt.Errorf("%s has snapshots; delete them first", dir.path())
		}
	}
	return nil
}

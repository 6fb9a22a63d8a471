package local

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	snapshotDir = ".snapshot"
	maxName     = 255
)

var (
	errNotDir = errors.New("not a directory")
	errIsDir  = errors.New("is a directory")
)

// An inode is a file or a directory, or a snapshot's copy of one.
type inode struct {
	meta   store.File // Without Path and Blocks, and with only the inode's own StoragePolicy.
	name   string
	parent *inode
	attrs  map[string][]byte
	blocks []*block

	children      map[string]*inode
	snapshots     map[string]*inode
	snapshottable bool
	quota         int64
}

func (n *inode) isDir() bool { return n.meta.Mode.IsDir() }

func (n *inode) path() string {
	if n.parent == nil {
		return "/"
	}
	return path.Join(n.parent.path(), n.name)
}

func (n *inode) effectivePolicy() int {
	if n.meta.StoragePolicy == 0 && n.parent != nil {
		return n.parent.effectivePolicy()
	}
	return n.meta.StoragePolicy
}

func (n *inode) within(dir *inode) bool {
	return n != nil && (n == dir || n.parent.within(dir))
}

// tree gives the inode and all below it, in order of name.
func (n *inode) tree() []*inode {
	all := []*inode{n}
	for _, name := range slices.Sorted(maps.Keys(n.children)) {
		all = append(all, n.children[name].tree()...)
	}
	return all
}

func (n *inode) describe(path string) store.File {
	f := n.meta
	f.Path, f.StoragePolicy, f.Encryption = path, n.effectivePolicy(), cloneEncryption(f.Encryption)
	var offset int64
	for _, b := range n.blocks {
		nodes, corrupt := b.located()
		sb := store.Block{Pool: pool, ID: b.id, Stamp: b.stamp, Offset: offset, Length: b.length, Corrupt: corrupt, Open: n.meta.Open && b.writing != nil}
		sb.StandIns = b.standIns()
		for _, holder := range nodes {
			sb.Replicas = append(sb.Replicas, store.Replica{Node: holder.id, Storage: holder.storage, Volume: holder.volumeOf(b.id).id})
		}
		f.Blocks = append(f.Blocks, sb)
		offset += b.length
	}
	if n.gutted() {
		return f.Gutted()
	}
	return f
}

func cloneEncryption(e *store.Encryption) *store.Encryption {
	if e == nil {
		return nil
	}
	clone := *e
	clone.EncryptedKey, clone.IV = slices.Clone(e.EncryptedKey), slices.Clone(e.IV)
	return &clone
}

// fileTime rounds a time down to what HDFS keeps of it.
func fileTime(t time.Time) time.Time { return time.UnixMilli(t.UnixMilli()) }

// A fileTree is the namespace with its snapshots, and the log of its changes.
type fileTree struct {
	clock     *clock
	blocks    *blockMap
	root      *inode
	inodes    map[uint64]*inode
	frozen    map[uint64][]*inode // The copies that snapshots have of each inode.
	lastInode uint64
	journal   journal
}

func (t *fileTree) touch(n *inode) { n.meta.Modified = fileTime(t.clock.now) }

func (t *fileTree) newInode(mode fs.FileMode) *inode {
	t.lastInode++
	n := &inode{
		meta:  store.File{Inode: t.lastInode, Mode: mode, Owner: "hdfs", Group: "supergroup"},
		attrs: map[string][]byte{},
	}
	t.touch(n)
	if mode.IsDir() {
		n.children, n.snapshots = map[string]*inode{}, map[string]*inode{}
	} else {
		n.meta.Accessed = n.meta.Modified
	}
	t.inodes[n.meta.Inode] = n
	return n
}

func (t *fileTree) link(dir *inode, name string, n *inode) {
	n.parent, n.name, dir.children[name] = dir, name, n
	t.touch(dir)
}

func (t *fileTree) unlink(n *inode) {
	delete(n.parent.children, n.name)
	t.touch(n.parent)
}

// remove deletes a tree. Blocks that a snapshot has stay.
func (t *fileTree) remove(n *inode) {
	t.unlink(n)
	for _, gone := range n.tree() {
		delete(t.inodes, gone.meta.Inode)
		t.blocks.release(gone.blocks...)
	}
}

func splitPath(p string) ([]string, error) {
	if !path.IsAbs(p) {
		return nil, fmt.Errorf("%w: the path must start with a slash", fs.ErrInvalid)
	}
	return strings.FieldsFunc(path.Clean(p), func(r rune) bool { return r == '/' }), nil
}

// splitWritable is splitPath for a path that is to be changed or made.
func splitWritable(p string) ([]string, error) {
	names, err := splitPath(p)
	for _, name := range names {
		if name == snapshotDir {
			return nil, fmt.Errorf("%w: snapshots are read-only", fs.ErrPermission)
		}
		if len(name) > maxName || strings.Contains(name, ":") {
			return nil, fmt.Errorf("%w: a name has at most %d bytes and no colon", fs.ErrInvalid, maxName)
		}
	}
	return names, err
}

func (t *fileTree) walk(names []string) (*inode, error) {
	n := t.root
	for _, name := range names {
		if name == snapshotDir && len(n.snapshots) > 0 {
			n = &inode{meta: n.meta, children: n.snapshots}
		} else {
			n = n.children[name]
			if n == nil {
				return nil, fs.ErrNotExist
			}
		}
	}
	return n, nil
}

// lookup finds a path, in a snapshot too.
func (t *fileTree) lookup(p string) (*inode, error) {
	names, err := splitPath(p)
	if err != nil {
		return nil, err
	}
	return t.walk(names)
}

func (t *fileTree) lookupWritable(p string) (*inode, error) {
	names, err := splitWritable(p)
	if err != nil {
		return nil, err
	}
	return t.walk(names)
}

// vacancy finds the directory in which p can be made.
func (t *fileTree) vacancy(p string) (dir *inode, name string, err error) {
	names, err := splitWritable(p)
	if err != nil {
		return nil, "", err
	}
	if _, err := t.walk(names); err == nil {
		return nil, "", fs.ErrExist
	}
	last := len(names) - 1
	dir, err = t.walk(names[:last])
	if err == nil && !dir.isDir() {
		err = errNotDir
	}
	return dir, names[last], err
}

func (t *fileTree) mkdirAll(p string, perm fs.FileMode) error {
	names, err := splitWritable(p)
	if err != nil {
		return err
	}
	dir := t.root
	for _, name := range names {
		if dir.children[name] == nil {
			t.link(dir, name, t.newInode(fs.ModeDir|perm))
		}
		dir = dir.children[name]
		if !dir.isDir() {
			return fmt.Errorf("%s: %w: %w", dir.path(), fs.ErrExist, errNotDir)
		}
	}
	return nil
}

// An inodeID prints as the subject of an error.
type inodeID uint64

func (id inodeID) String() string { return fmt.Sprintf("inode %d", uint64(id)) }

func (t *fileTree) byInode(id uint64) (*inode, error) {
	if n := t.inodes[id]; n != nil {
		return n, nil
	}
	if len(t.frozen[id]) > 0 {
		return nil, store.ErrOnlySnapshot
	}
	return nil, fs.ErrNotExist
}

// newBlock makes an empty block for a file, which the caller must put it in.
func (t *fileTree) newBlock(f *inode) *block {
	t.blocks.lastID++
	b := &block{id: t.blocks.lastID, stamp: t.blocks.newStamp(), replication: t.kept(f), policy: f.effectivePolicy(), refs: 1}
	t.blocks.byID[b.id] = b
	return b
}

func (t *fileTree) rename(n *inode, to string) error {
	dir, name, err := t.vacancy(to)
	if err != nil {
		return fmt.Errorf("to %s: %w", to, err)
	}
	if dir.within(n) {
		return fmt.Errorf("to %s: %w: a directory cannot move into itself", to, fs.ErrInvalid)
	}
	if err := n.checkNoSnapshots(); err != nil {
		return err
	}
	if err := checkQuota(dir, n, n.spaceUsed()); err != nil {
		return err
	}
	from := n.path()
	t.unlink(n)
	t.link(dir, name, n)
	t.journal.record(store.Renamed, from, n.path())
	return nil
}

// applyReplication passes a file's replication on to its present blocks. Those that only a
// snapshot has keep what they had.
func (t *fileTree) applyReplication(f *inode) {
	for _, b := range f.blocks {
		b.policy, b.replayed = f.effectivePolicy(), 0
		t.blocks.setReplication(b, t.kept(f))
	}
}

func (t *fileTree) page(dir, after string) ([]store.File, error) {
	n, err := t.lookup(dir)
	if err != nil {
		return nil, err
	}
	if !n.isDir() {
		return nil, errNotDir
	}
	var page []store.File
	for _, name := range slices.SortedFunc(maps.Keys(n.children), compareNames) {
		if compareNames(name, after) > 0 && len(page) < pageSize {
			t.blocks.confirm(n.children[name].blocks...)
			page = append(page, n.children[name].describe(path.Join(dir, name)))
		}
	}
	return page, nil
}

// closeFile ends a write, and forgets a last block that never got a byte.
func (t *fileTree) closeFile(f *inode) {
	if last := len(f.blocks) - 1; last >= 0 && f.blocks[last].length == 0 {
		t.blocks.release(f.blocks[last])
		f.blocks = f.blocks[:last]
	}
	f.meta.Open = false
	t.touch(f)
	if t.inodes[f.meta.Inode] != nil {
		t.journal.add(store.Event{Kind: store.Closed, Path: f.path(), Length: f.meta.Length, Time: f.meta.Modified})
	}
}

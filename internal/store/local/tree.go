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

func (c *Cluster) touch(n *inode) { n.meta.Modified = fileTime(c.now) }

func (c *Cluster) newInode(mode fs.FileMode) *inode {
	c.lastInode++
	n := &inode{
		meta:  store.File{Inode: c.lastInode, Mode: mode, Owner: "hdfs", Group: "supergroup"},
		attrs: map[string][]byte{},
	}
	c.touch(n)
	if mode.IsDir() {
		n.children, n.snapshots = map[string]*inode{}, map[string]*inode{}
	} else {
		n.meta.Accessed = n.meta.Modified
	}
	c.inodes[n.meta.Inode] = n
	return n
}

func (c *Cluster) link(dir *inode, name string, n *inode) {
	n.parent, n.name, dir.children[name] = dir, name, n
	c.touch(dir)
}

func (c *Cluster) unlink(n *inode) {
	delete(n.parent.children, n.name)
	c.touch(n.parent)
}

// remove deletes a tree. Blocks that a snapshot has stay.
func (c *Cluster) remove(n *inode) {
	c.unlink(n)
	for _, gone := range n.tree() {
		delete(c.inodes, gone.meta.Inode)
		c.release(gone.blocks...)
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

func (c *Cluster) walk(names []string) (*inode, error) {
	n := c.root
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
func (c *Cluster) lookup(p string) (*inode, error) {
	names, err := splitPath(p)
	if err != nil {
		return nil, err
	}
	return c.walk(names)
}

func (c *Cluster) lookupWritable(p string) (*inode, error) {
	names, err := splitWritable(p)
	if err != nil {
		return nil, err
	}
	return c.walk(names)
}

// vacancy finds the directory in which p can be made.
func (c *Cluster) vacancy(p string) (dir *inode, name string, err error) {
	names, err := splitWritable(p)
	if err != nil {
		return nil, "", err
	}
	if _, err := c.walk(names); err == nil {
		return nil, "", fs.ErrExist
	}
	last := len(names) - 1
	dir, err = c.walk(names[:last])
	if err == nil && !dir.isDir() {
		err = errNotDir
	}
	return dir, names[last], err
}

func (c *Cluster) mkdirAll(p string, perm fs.FileMode) error {
	names, err := splitWritable(p)
	if err != nil {
		return err
	}
	dir := c.root
	for _, name := range names {
		if dir.children[name] == nil {
			c.link(dir, name, c.newInode(fs.ModeDir|perm))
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

func (c *Cluster) byInode(id uint64) (*inode, error) {
	if n := c.inodes[id]; n != nil {
		return n, nil
	}
	if len(c.frozen[id]) > 0 {
		return nil, store.ErrOnlySnapshot
	}
	return nil, fs.ErrNotExist
}

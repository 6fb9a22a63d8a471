package local

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
)

const (
	imageName = "namespace"
	lockName  = "lock"
)

var (
	// ErrInUse is Open's refusal of a directory that is open already.
	ErrInUse  = errors.New("another process has it open")
	errClosed = errors.New("the embedded store is closed")
)

// A home is the directory of a durable cluster.
type home struct {
	dir  syncedDisk
	lock *os.File // Nil once closed.
	last edition  // As last read or written. It has no image after a write that failed.
}

// Open opens the durable cluster in dir, or makes one of 20 nodes in 5 racks. What a call has done
// when it returns survives a crash or a power cut. Of the users' methods, which only tests have,
// Append and Truncate must not be interrupted. Close gives the directory up.
func Open(dir string) (*Cluster, error) {
	c, err := open(dir)
	if err != nil {
		return nil, fmt.Errorf("open the embedded store in %s: %w", dir, err)
	}
	return c, nil
}

func open(dir string) (*Cluster, error) {
	c, err := New(Options{Racks: []int{4, 4, 4, 4, 4}})
	if err != nil {
		return nil, err
	}
	c.nodes.addVolumes(1, 0, 0) // Each node's directory is its one volume, and mount measures it.
	if err := mkdirSynced(dir); err != nil {
		return nil, err
	}
	lock, err := os.OpenFile(filepath.Join(dir, lockName), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	c.blocks.durable = true
	c.home = &home{dir: syncedDisk{dirDisk(dir)}, lock: lock}
	err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = ErrInUse
	} else if err == nil {
		err = c.load()
	}
	if err != nil {
		lock.Close()
		return nil, err
	}
	return c, nil
}

// load reads the namespace and the nodes' directories, and so finds what work is left to do.
func (c *core) load() error {
	if err := c.home.checkOwner(); err != nil {
		return err
	}
	for _, n := range c.nodes.all {
		n.dir = syncedDisk{dirDisk(c.home.dir.path(filepath.Join(n.rack, string(n.id))))}
		n.disk = n.dir
	}
	complete, err := c.home.readCopies(c.nodes.all)
	if errors.Is(err, fs.ErrNotExist) {
		c.unsaved, err = true, nil
	} else if err == nil {
		err = c.decodeImage(c.home.last.image)
	}
	if err != nil {
		return err
	}
	for _, n := range c.tree.root.tree() {
		if n.meta.Open { // Its writer has died.
			c.tree.closeFile(n)
		}
	}
	for _, n := range c.nodes.all {
		if err := c.mount(n); err != nil {
			return err
		}
	}
	for _, b := range c.blocks.sorted() {
		c.blocks.setReplication(b, b.replication)
	}
	if !complete && !c.unsaved {
		// A full disk is no reason to refuse a reader. The next change tries again, and tells.
		_ = c.home.writeCopies(c.home.last.image, c.nodes.all)
	}
	return c.save()
}

// mount tells the NameNode what is in a node's directory.
func (c *core) mount(n *node) error {
	entries, err := n.entries()
	if err != nil && c.unsaved { // The store seems new, but its namespace may be on that disk.
		return err
	} else if err != nil {
		c.blocks.fail(n)
		return nil
	}
	for _, entry := range entries {
		if err := c.report(n, entry.Name()); err != nil {
			return err
		}
	}
	return c.nodes.measure(n)
}

// measure sizes a node's volume by the room on its disk.
func (s *nodeSet) measure(n *node) error {
	var space syscall.Statfs_t
	err := syscall.Statfs(string(n.dir.dirDisk), &space)
	s.shareDisk(n, int64(space.Bavail*uint64(space.Bsize)))
	return err
}

// report deals with one file in a node's directory. Names come in order, so a replica's data
// comes before the files beside it. Those that are not ours stay.
func (c *core) report(n *node, name string) error {
	id, ours := blockOf(name)
	if !ours {
		return nil
	}
	// An id is saved before its block is written. Deleting what a missing or old namespace does
	// not know would turn a mistake into a loss.
	if id > c.blocks.lastID {
		return fmt.Errorf("%s is missing or older than %s; put back the namespace that belongs with these replicas",
			c.home.dir.path(imageName), n.dir.path(name))
	}
	base := dataName(id)
	b := c.blocks.byID[id]
	_, known := n.replicas[id]
	switch {
	case b == nil || strings.HasSuffix(name, partSuffix) || name != base && !known:
		c.clock.later(func() {
			if _, back := n.replicas[id]; !back || strings.HasSuffix(name, partSuffix) {
				c.blocks.diskErr = cmp.Or(c.blocks.diskErr, n.disk.remove(name))
			}
		})
	case name == base:
		n.replicas[id] = replica{b.stamp, b.length}
		n.volumeOf(id).used += b.length
		b.listed = append(b.listed, &listing{node: n, corrupt: !n.isWhole(id, b.length)})
	case name == corruptName(id):
		b.listingOn(n).corrupt = true
	}
	return nil
}

// save makes the namespace durable. Until that works every call fails, and no late work is done:
// it might delete replicas that the stored namespace still needs.
func (c *core) save() error {
	switch {
	case c.home != nil && c.home.lock == nil:
		return errClosed
	case c.home == nil || !c.unsaved:
		c.unsaved = false
		return nil
	}
	image, err := c.encodeImage()
	if err == nil && !bytes.Equal(image, c.home.last.image) {
		err = c.home.withSpare(len(image), func() error { return c.home.writeCopies(image, c.nodes.all) })
	}
	c.unsaved = err != nil
	if c.unsaved {
		// The cause is only quoted, lest it pass for the NameNode's word that a file is gone.
		return fmt.Errorf("save the embedded store's namespace: %s", err.Error())
	}
	return nil
}

// changed saves a change to the namespace.
func (c *core) changed() error {
	c.unsaved = true
	return c.save()
}

// Close finishes a durable cluster's late work, and gives its directory up. To any other it does
// nothing, so that the cluster can outlive the programs that use it, like a real one.
func (c *Cluster) Close() error {
	if c.home == nil {
		return nil
	}
	err := c.Flush()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.home.lock == nil {
		return nil
	}
	err = errors.Join(err, c.home.lock.Close())
	c.home.lock = nil
	return err
}

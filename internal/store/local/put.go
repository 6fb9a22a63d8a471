package local

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// PutOptions say how a user writes a file. All are optional.
type PutOptions struct {
	BlockSize     int64        // The default is 1 MiB.
	Replication   int          // The default is 3.
	From          store.NodeID // The writer's node, which gets a replica of every block.
	Modified      time.Time    // Also the access time. The default is now.
	LeaveOpen     bool         // Until RecoverLease.
	Striped       bool         // Only marks the file: its blocks are replicated as usual.
	StoragePolicy int
	Owner         string
	Encryption    *store.Encryption // Only recorded: the bytes are stored as they come.
}

// Put writes a file as a user would. It makes missing parents, and replaces an existing file by
// one with a new inode. If it fails halfway, the blocks written so far stay.
func (c users) Put(name string, r io.Reader, o PutOptions) error {
	o.BlockSize, o.Replication = cmp.Or(o.BlockSize, 1<<20), cmp.Or(o.Replication, 3)
	var f *inode
	var writer *node
	err := c.edit(context.Background(), "put", name, func() (err error) {
		if o.From != "" {
			writer, err = c.nodes.find(o.From)
			if err != nil {
				return err
			}
		}
		f, err = c.startFile(name, o)
		return err
	})
	if err != nil {
		return err
	}
	err = c.stream(f, r, writer)
	c.lock()
	defer c.mu.Unlock()
	if !o.LeaveOpen {
		c.tree.closeFile(f)
	}
	if !o.Modified.IsZero() {
		f.meta.Modified, f.meta.Accessed = fileTime(o.Modified), fileTime(o.Modified)
	}
	err = cmp.Or(err, c.changed())
	if err != nil {
		return fmt.Errorf("put %s: %w", name, err)
	}
	return nil
}

func (c users) startFile(name string, o PutOptions) (*inode, error) {
	if err := checkLayout(o.BlockSize, o.Replication, o.StoragePolicy); err != nil {
		return nil, err
	}
	if err := c.tree.mkdirAll(path.Dir(name), 0o755); err != nil {
		return nil, err
	}
	if old, err := c.tree.lookupWritable(name); err == nil && !old.isDir() {
		c.tree.remove(old)
	}
	dir, base, err := c.tree.vacancy(name)
	if err != nil {
		return nil, err
	}
	f := c.tree.newInode(0o644)
	m := &f.meta
	m.BlockSize, m.Replication, m.StoragePolicy = o.BlockSize, o.Replication, o.StoragePolicy
	m.Open, m.Striped, m.Owner, m.Encryption = true, o.Striped, cmp.Or(o.Owner, m.Owner), cloneEncryption(o.Encryption)
	c.tree.link(dir, base, f)
	return f, nil
}

// Append adds to a file. A last block that is not full keeps its id and gets a new generation
// stamp, which makes the replicas on stopped nodes stale.
func (c users) Append(name string, r io.Reader) error {
	var f *inode
	err := c.editPath(context.Background(), "append to", name, func(n *inode) error {
		if err := n.checkMutable(); err != nil {
			return err
		}
		f, n.meta.Open = n, true
		c.tree.journal.record(store.Appended, n.path(), "")
		return nil
	})
	if err != nil {
		return err
	}
	err = c.stream(f, r, nil)
	c.lock()
	defer c.mu.Unlock()
	c.tree.closeFile(f)
	err = cmp.Or(err, c.changed())
	if err != nil {
		return fmt.Errorf("append to %s: %w", name, err)
	}
	return nil
}

// stream adds r to an open file, a block at a time. It does not hold the lock while it reads.
func (c users) stream(f *inode, r io.Reader, writer *node) error {
	for {
		c.lock()
		room := f.meta.BlockSize
		if last := f.partialBlock(); last != nil {
			room -= last.length
		}
		c.mu.Unlock()
		data, err := io.ReadAll(io.LimitReader(r, room))
		if err != nil || len(data) == 0 {
			return err
		}
		c.lock()
		err = c.extend(f, bytes.Clone(data), writer) // The clone has no spare capacity to keep.
		c.mu.Unlock()
		if err != nil || int64(len(data)) < room {
			return err
		}
	}
}

func (n *inode) partialBlock() *block {
	if last := len(n.blocks) - 1; last >= 0 && n.blocks[last].length < n.meta.BlockSize {
		return n.blocks[last]
	}
	return nil
}

// extend adds data that fits in the file's last block, or in a new one if that is full.
func (c users) extend(f *inode, data []byte, writer *node) error {
	switch {
	case c.safeMode:
		return store.ErrSafeMode
	case c.tree.inodes[f.meta.Inode] == nil:
		return fs.ErrNotExist
	}
	err := checkQuota(f, nil, int64(len(data)*c.tree.kept(f)))
	if err != nil {
		return err
	}
	if last := f.partialBlock(); last != nil {
		err = c.blocks.splice(last, last, last.length, data)
	} else {
		err = c.addBlock(f, checksummed(data), writer)
	}
	if err == nil {
		f.meta.Length += int64(len(data))
	}
	return err
}

func (c users) addBlock(f *inode, data content, writer *node) error {
	b := c.tree.newBlock(f)
	if err := c.changed(); err != nil {
		c.blocks.release(b)
		return err
	}
	b.length = int64(len(data.data))
	for range f.meta.Replication {
		n := c.nodes.chooseTarget(b, writer, "")
		if n == nil {
			break
		}
		if err := n.save(b.id, b.stamp, data); err != nil {
			c.blocks.release(b)
			return err
		}
		b.listed = append(b.listed, &listing{node: n})
	}
	if len(b.listed) == 0 {
		c.blocks.release(b)
		return errors.New("no node in service has room for a block")
	}
	f.blocks = append(f.blocks, b)
	c.blocks.reviewLater(b)
	return nil
}

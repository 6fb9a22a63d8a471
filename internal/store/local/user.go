package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// users does to files what HDFS's other clients do.
type users struct{ *core }

// ReadFile reads as the stock client does: it fails on a block with no good replica, reports the
// corrupt replicas that it meets, and sets an access time that is over an hour old.
func (c users) ReadFile(name string) ([]byte, error) {
	return query(context.Background(), c.core, "read", name, func() ([]byte, error) {
		f, err := c.tree.lookup(name)
		if err != nil {
			return nil, err
		}
		if f.isDir() {
			return nil, errIsDir
		}
		if f.gutted() {
			return nil, errors.New("a truncate has deleted its blocks")
		}
		if !c.safeMode && c.tree.inodes[f.meta.Inode] == f && c.clock.now.Sub(f.meta.Accessed) > time.Hour {
			f.meta.Accessed = fileTime(c.clock.now)
		}
		all := make([]byte, 0, f.meta.Length)
		for _, b := range f.blocks {
			if int64(len(all)) >= f.meta.Length && b.writing == nil {
				break
			}
			data, err := c.blocks.readBlock(b)
			if err != nil {
				return nil, err
			}
			all = append(all, data...)
		}
		if f.meta.Open && f.openBlock() != nil {
			return all, nil // A reader asks the node how long the open block is.
		}
		return all[:f.meta.Length], nil // A snapshot's last block may have grown since.
	})
}

// Truncate shortens a file. A block that is cut gets a new generation stamp, and a new id too if
// a snapshot has it.
func (c users) Truncate(name string, length int64) error {
	return c.Shorten(context.Background(), name, length)
}

// Shorten implements store.Editor, by the same call to the NameNode.
func (c users) Shorten(ctx context.Context, name string, length int64) error {
	return c.editPath(ctx, "truncate", name, func(f *inode) error {
		if err := f.checkMutable(); err != nil {
			return err
		}
		if length < 0 || length > f.meta.Length {
			return fmt.Errorf("%w: %d is not between 0 and its length, %d", fs.ErrInvalid, length, f.meta.Length)
		}
		if length == f.meta.Length {
			return nil
		}
		kept, rest := 0, length
		for ; rest >= f.blocks[kept].length; kept++ {
			rest -= f.blocks[kept].length
		}
		if rest > 0 {
			if err := c.cut(f, kept, rest); err != nil {
				return err
			}
			kept++
		}
		if !c.tree.snapshotsFollow(f) {
			c.tree.gutCopies(f, f.blocks[kept:])
		}
		c.blocks.release(f.blocks[kept:]...)
		f.blocks, f.meta.Length = f.blocks[:kept], length
		c.tree.journal.record(store.Truncated, f.path(), "")
		c.tree.touch(f)
		return nil
	})
}

func (c users) cut(f *inode, index int, length int64) error {
	old := f.blocks[index]
	if old.refs == 1 {
		return c.blocks.splice(old, old, length, nil)
	}
	b := c.tree.newBlock(f)
	if err := c.blocks.splice(old, b, length, nil); err != nil {
		c.blocks.release(b)
		return err
	}
	f.blocks[index] = b
	c.blocks.release(old)
	return nil
}

// Move is Rename that makes missing parents, as a move to the trash does.
func (c users) Move(from, to string) error {
	return c.editPath(context.Background(), "move", from, func(n *inode) error {
		if err := c.tree.mkdirAll(path.Dir(to), 0o755); err != nil {
			return err
		}
		return c.tree.rename(n, to)
	})
}

// SetTimes sets a path's times. A zero time leaves that one as it is.
func (c users) SetTimes(name string, modified, accessed time.Time) error {
	return c.editPath(context.Background(), "set the times of", name, func(n *inode) error {
		if !modified.IsZero() {
			n.meta.Modified = fileTime(modified)
		}
		if !accessed.IsZero() {
			n.meta.Accessed = fileTime(accessed)
		}
		return nil
	})
}

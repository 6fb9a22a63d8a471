package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"cmp"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	maxReplication = 512
	maxAttrSize    = 16384
)

var (
	errNoPolicy = errors.New("no such storage policy")
	errOpen     = errors.New("a writer holds the file")
	errStriped  = errors.New("the file uses HDFS's own erasure coding")
)

// An editor implements store.Editor.
type editor struct{ *core }

// Mkdir implements store.Editor.
func (c editor) Mkdir(ctx context.Context, path string) error {
	return c.edit(ctx, "mkdir", path, func() error { return c.tree.mkdirAll(path, 0o700) })
}

// Touch implements store.Editor.
func (c editor) Touch(ctx context.Context, path string) error {
	return c.editPath(ctx, "touch", path, func(n *inode) error {
		c.tree.touch(n)
		return nil
	})
}

// Concat implements store.Editor, and is what users call too. The blocks keep their ids and take
// the target's replication.
func (c editor) Concat(ctx context.Context, target string, sources []string) error {
	return c.editPath(ctx, "concat onto", target, func(to *inode) error {
		if err := to.checkMutable(); err != nil {
			return err
		}
		if len(sources) == 0 {
			return fmt.Errorf("%w: no sources", fs.ErrInvalid)
		}
		var files []*inode
		var growth int64
		for _, source := range sources {
			f, err := c.tree.lookupWritable(source)
			if err == nil {
				err = c.checkConcat(to, f, files)
			}
			if err != nil {
				return fmt.Errorf("%s: %w", source, err)
			}
			files = append(files, f)
			growth += f.meta.Length * int64(c.tree.kept(to)-f.meta.Replication)
		}
		if err := checkQuota(to, nil, growth); err != nil {
			return err
		}
		for _, f := range files {
			to.blocks, f.blocks = append(to.blocks, f.blocks...), nil
			to.meta.Length += f.meta.Length
			c.tree.remove(f)
		}
		c.tree.applyReplication(to)
		c.tree.journal.record(store.Concatenated, to.path(), "")
		c.tree.touch(to)
		return nil
	})
}

func (c editor) checkConcat(to, f *inode, earlier []*inode) error {
	switch {
	case f == to || slices.Contains(earlier, f):
		return errors.New("the file is named twice")
	case f.parent != to.parent:
		return errors.New("the file is not in the target's directory")
	case len(f.blocks) == 0:
		return errors.New("the file has no blocks")
	case f.meta.BlockSize > to.meta.BlockSize:
		return errors.New("the file has a larger block size than the target")
	case len(c.tree.frozen[f.meta.Inode]) > 0:
		return errors.New("the file is in a snapshot")
	case f.meta.Encryption != nil || to.meta.Encryption != nil:
		return errors.New("encrypted files cannot be joined")
	}
	return f.checkMutable()
}

// checkMutable fails unless blocks can be added to the inode and taken from it.
func (n *inode) checkMutable() error {
	switch {
	case n.isDir():
		return errIsDir
	case n.meta.Open:
		return errOpen
	case n.meta.Striped:
		return errStriped
	}
	return nil
}

// Rename implements store.Editor.
func (c editor) Rename(ctx context.Context, from, to string) error {
	return c.editPath(ctx, "rename", from, func(n *inode) error { return c.tree.rename(n, to) })
}

// Delete implements store.Editor.
func (c editor) Delete(ctx context.Context, path string) error {
	err := c.editPath(ctx, "delete", path, func(n *inode) error {
		if n == c.tree.root {
			return fmt.Errorf("%w: the root cannot be deleted", fs.ErrInvalid)
		}
		if err := n.checkNoSnapshots(); err != nil {
			return err
		}
		c.tree.journal.record(store.Deleted, n.path(), "")
		c.tree.remove(n)
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// SetReplication implements store.Editor.
func (c editor) SetReplication(ctx context.Context, id uint64, replicas int) error {
	return c.editInode(ctx, "set the replication of", id, func(n *inode) error {
		if n.isDir() {
			return errIsDir
		}
		if n.meta.Striped {
			return errStriped
		}
		if err := checkReplication(replicas); err != nil {
			return err
		}
		if err := checkQuota(n, nil, n.meta.Length*int64(replicas-c.tree.kept(n))); err != nil {
			return err
		}
		before := c.tree.kept(n)
		n.meta.Replication = replicas
		if c.tree.kept(n) != before {
			c.tree.applyReplication(n)
		}
		c.tree.journal.record(store.Replicated, n.path(), "")
		return nil
	})
}

func checkReplication(replicas int) error {
	if replicas < 1 || replicas > maxReplication {
		return fmt.Errorf("%w: replication %d is not between 1 and %d", fs.ErrInvalid, replicas, maxReplication)
	}
	return nil
}

// SetAttr implements store.Editor.
func (c editor) SetAttr(ctx context.Context, id uint64, name string, value []byte) error {
	return c.editInode(ctx, "set an attribute of", id, func(n *inode) error {
		space, key, _ := strings.Cut(name, ".")
		switch {
		case key == "" || !slices.Contains([]string{"user", "trusted", "security"}, space):
			return fmt.Errorf("%w: %q must start with user., trusted. or security", fs.ErrInvalid, name)
		case len(key)+len(value) > maxAttrSize:
			return fmt.Errorf("%w: %s is longer than %d bytes", fs.ErrInvalid, name, maxAttrSize)
		case value == nil:
			delete(n.attrs, name)
		default:
			n.attrs[name] = slices.Clone(value)
		}
		c.tree.journal.record(store.Attributed, n.path(), "")
		return nil
	})
}

// SetStoragePolicy implements store.Editor.
func (c editor) SetStoragePolicy(ctx context.Context, id uint64, policy int) error {
	const hot = 7 // The default, by name. Zero on an inode would mean that it inherits.
	return c.editInode(ctx, "set the storage policy of", id, func(n *inode) error {
		if _, ok := storagePolicy(policy); !ok {
			return fmt.Errorf("%w: %d", errNoPolicy, policy)
		}
		n.meta.StoragePolicy = cmp.Or(policy, hot)
		for _, f := range n.tree() {
			for _, b := range f.blocks {
				b.policy = f.effectivePolicy()
			}
		}
		return nil
	})
}

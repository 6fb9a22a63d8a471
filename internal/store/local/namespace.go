package local

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"path"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const pageSize = 1000

// A namespace implements store.Namespace.
type namespace struct{ *core }

// Stat implements store.Namespace.
func (c namespace) Stat(ctx context.Context, p string) (store.File, error) {
	return query(ctx, c.core, "stat", p, func() (store.File, error) {
		n, err := c.tree.lookup(p)
		if err != nil {
			return store.File{}, err
		}
		c.blocks.confirm(n.blocks...)
		return n.describe(path.Clean(p)), nil
	})
}

func queryInode[T any](ctx context.Context, c *core, op string, id uint64, f func(*inode) T) (T, error) {
	return query(ctx, c, op, inodeID(id), func() (result T, err error) {
		n, err := c.tree.byInode(id)
		if err != nil {
			return result, err
		}
		return f(n), nil
	})
}

// StatInode implements store.Namespace.
func (c namespace) StatInode(ctx context.Context, id uint64) (store.File, error) {
	return queryInode(ctx, c.core, "stat", id, func(n *inode) store.File {
		c.blocks.confirm(n.blocks...)
		return n.describe("")
	})
}

// PathOf implements store.Namespace.
func (c namespace) PathOf(ctx context.Context, id uint64) (string, error) {
	return queryInode(ctx, c.core, "find the path of", id, (*inode).path)
}

// Attr implements store.Namespace.
func (c namespace) Attr(ctx context.Context, id uint64, name string) ([]byte, error) {
	return queryInode(ctx, c.core, "get an attribute of", id, func(n *inode) []byte { return slices.Clone(n.attrs[name]) })
}

// AttrAt implements store.Namespace.
func (c namespace) AttrAt(ctx context.Context, p, name string) ([]byte, error) {
	return query(ctx, c.core, "get an attribute of", p, func() ([]byte, error) {
		n, err := c.tree.lookup(p)
		if err != nil {
			return nil, err
		}
		return slices.Clone(n.attrs[name]), nil
	})
}

// KeptReplication implements store.Namespace.
func (c namespace) KeptReplication(ctx context.Context, id uint64) (int, error) {
	return queryInode(ctx, c.core, "get the replication of", id, c.tree.kept)
}

// List implements store.Namespace.
func (c namespace) List(ctx context.Context, dir, after string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for cursor := after; ; {
			page, err := query(ctx, c.core, "list", dir, func() ([]store.File, error) { return c.tree.page(dir, cursor) })
			if err != nil {
				yield(store.File{}, err)
				return
			}
			for _, f := range page {
				if !yield(f, nil) {
					return
				}
			}
			if len(page) < pageSize {
				return
			}
			cursor = path.Base(page[len(page)-1].Path)
		}
	}
}

// compareNames compares bytes as signed numbers, as HDFS does, so those beyond ASCII come first.
func compareNames(a, b string) int {
	for i := range min(len(a), len(b)) {
		if a[i] != b[i] {
			return cmp.Compare(int8(a[i]), int8(b[i]))
		}
	}
	return cmp.Compare(len(a), len(b))
}

// Snapshots implements store.Namespace.
func (c namespace) Snapshots(ctx context.Context) ([]string, error) {
	return query(ctx, c.core, "list", "snapshots", func() (roots []string, _ error) {
		for _, n := range c.tree.inodes {
			for name := range n.snapshots {
				roots = append(roots, path.Join(n.path(), snapshotDir, name))
			}
		}
		slices.Sort(roots)
		return roots, nil
	})
}

// BlockExists implements store.Namespace.
func (c namespace) BlockExists(ctx context.Context, blockPool string, id uint64) (bool, error) {
	return query(ctx, c.core, "look for block", id, func() (bool, error) {
		if c.safeMode {
			return false, store.ErrSafeMode
		}
		if err := checkPool(blockPool); err != nil {
			return false, err
		}
		return c.blocks.byID[id] != nil, nil
	})
}

func checkPool(blockPool string) error {
	if blockPool != pool {
		return fmt.Errorf("block pool %q is not this cluster's, which is %s", blockPool, pool)
	}
	return nil
}

// Nodes implements store.Namespace.
func (c namespace) Nodes(ctx context.Context) ([]store.Node, error) {
	return query(ctx, c.core, "list", "nodes", func() ([]store.Node, error) {
		c.noticeDisks()
		c.measureDisks()
		nodes := make([]store.Node, len(c.nodes.all))
		for i, n := range c.nodes.all {
			nodes[i] = c.nodes.describe(n, store.WantsVolumes(ctx))
		}
		return nodes, nil
	})
}

// StoragePolicy implements store.Namespace.
func (c namespace) StoragePolicy(ctx context.Context, id int) (store.StoragePolicy, error) {
	return query(ctx, c.core, "get storage policy", id, func() (store.StoragePolicy, error) {
		policy, ok := storagePolicy(id)
		if !ok {
			return policy, errNoPolicy
		}
		return policy, nil
	})
}

// SafeMode implements store.Namespace.
func (c namespace) SafeMode(ctx context.Context) (bool, error) {
	return query(ctx, c.core, "get", "safe mode", func() (bool, error) { return c.safeMode, nil })
}

// Unlock implements store.Namespace. There is no key server.
func (namespace) Unlock(context.Context, store.Encryption) (func([]byte, int64), error) {
	return nil, store.ErrNoKey
}

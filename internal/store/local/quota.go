package local

import (
	"context"
	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// SetQuota limits the bytes below a directory, counting every replica that is due. It may be less
// than is in use. Zero or less lifts the limit.
func (c admin) SetQuota(dir string, bytes int64) error {
	return c.editPath(context.Background(), "set the quota of", dir, func(n *inode) error {
		if !n.isDir() {
			return errNotDir
		}
		n.quota = bytes
		return nil
	})
}

// QuotaLeft implements store.Namespace. There are no quotas on storage types.
func (c namespace) QuotaLeft(ctx context.Context, dir string) (map[store.StorageType]int64, error) {
	return query(ctx, c.core, "get the quota of", dir, func() (map[store.StorageType]int64, error) {
		n, err := c.tree.lookup(dir)
		if err != nil || n.quota <= 0 {
			return nil, err
		}
		return map[store.StorageType]int64{store.AnyStorage: n.quota - n.spaceUsed()}, nil
	})
}

// checkQuota fails if n cannot grow. Directories that hold from, where the bytes come from, have
// counted them already.
func checkQuota(n, from *inode, growth int64) error {
	for dir := n; growth > 0 && dir != nil && !from.within(dir); dir = dir.parent {
		if dir.quota <= 0 {
			continue
		}
		if need := dir.spaceUsed() + growth; need > dir.quota {
			return fmt.Errorf("%w: %s may take %d bytes and would take %d", store.ErrQuota, dir.path(), dir.quota, need)
		}
	}
	return nil
}

// spaceUsed is what a quota charges for a tree and its snapshots.
func (n *inode) spaceUsed() (bytes int64) {
	counted := map[*block]bool{}
	var count func(*inode)
	count = func(n *inode) {
		for _, b := range n.blocks {
			if !counted[b] {
				counted[b] = true
				bytes += b.length * int64(b.replication)
			}
		}
		for _, child := range n.children {
			count(child)
		}
		for _, snapshot := range n.snapshots {
			count(snapshot)
		}
	}
	count(n)
	return bytes
}

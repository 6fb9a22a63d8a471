package faulty

import (
	"context"
	"path"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

func (c *cluster) Stat(ctx context.Context, path string) (store.File, error) {
	call := Call{Op: "Stat", Path: path}
	return get(ctx, c, call, func() (store.File, error) { return c.inner.Stat(ctx, path) })
}

func (c *cluster) StatInode(ctx context.Context, inode uint64) (store.File, error) {
	call := Call{Op: "StatInode", Inode: inode}
	return get(ctx, c, call, func() (store.File, error) { return c.inner.StatInode(ctx, inode) })
}

func (c *cluster) PathOf(ctx context.Context, inode uint64) (string, error) {
	call := Call{Op: "PathOf", Inode: inode}
	return get(ctx, c, call, func() (string, error) { return c.inner.PathOf(ctx, inode) })
}

func (c *cluster) Attr(ctx context.Context, inode uint64, name string) ([]byte, error) {
	call := Call{Op: "Attr", Inode: inode}
	return get(ctx, c, call, func() ([]byte, error) { return c.inner.Attr(ctx, inode, name) })
}

func (c *cluster) AttrAt(ctx context.Context, path, name string) ([]byte, error) {
	call := Call{Op: "AttrAt", Path: path}
	return get(ctx, c, call, func() ([]byte, error) { return c.inner.AttrAt(ctx, path, name) })
}

func (c *cluster) Snapshots(ctx context.Context) ([]string, error) {
	call := Call{Op: "Snapshots"}
	return get(ctx, c, call, func() ([]string, error) { return c.inner.Snapshots(ctx) })
}

func (c *cluster) KeptReplication(ctx context.Context, inode uint64) (int, error) {
	call := Call{Op: "KeptReplication", Inode: inode}
	return get(ctx, c, call, func() (int, error) { return c.inner.KeptReplication(ctx, inode) })
}

func (c *cluster) QuotaLeft(ctx context.Context, dir string) (map[store.StorageType]int64, error) {
	call := Call{Op: "QuotaLeft", Path: dir}
	return get(ctx, c, call, func() (map[store.StorageType]int64, error) { return c.inner.QuotaLeft(ctx, dir) })
}

func (c *cluster) BlockExists(ctx context.Context, pool string, id uint64) (bool, error) {
	call := Call{Op: "BlockExists", Block: store.Block{Pool: pool, ID: id}}
	return get(ctx, c, call, func() (bool, error) { return c.inner.BlockExists(ctx, pool, id) })
}

func (c *cluster) Nodes(ctx context.Context) ([]store.Node, error) {
	call := Call{Op: "Nodes"}
	return get(ctx, c, call, func() ([]store.Node, error) { return c.inner.Nodes(ctx) })
}

func (c *cluster) StoragePolicy(ctx context.Context, id int) (store.StoragePolicy, error) {
	call := Call{Op: "StoragePolicy"}
	return get(ctx, c, call, func() (store.StoragePolicy, error) { return c.inner.StoragePolicy(ctx, id) })
}

func (c *cluster) SafeMode(ctx context.Context) (bool, error) {
	call := Call{Op: "SafeMode"}
	return get(ctx, c, call, func() (bool, error) { return c.inner.SafeMode(ctx) })
}

func (c *cluster) Mkdir(ctx context.Context, path string) error {
	call := Call{Op: "Mkdir", Path: path, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.Mkdir(ctx, path) })
}

func (c *cluster) Touch(ctx context.Context, path string) error {
	call := Call{Op: "Touch", Path: path, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.Touch(ctx, path) })
}

func (c *cluster) Concat(ctx context.Context, target string, sources []string) error {
	call := Call{Op: "Concat", Path: target, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.Concat(ctx, target, sources) })
}

func (c *cluster) Shorten(ctx context.Context, path string, length int64) error {
	call := Call{Op: "Shorten", Path: path, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.Shorten(ctx, path, length) })
}

func (c *cluster) Rename(ctx context.Context, from, to string) error {
	call := Call{Op: "Rename", Path: from, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.Rename(ctx, from, to) })
}

func (c *cluster) Delete(ctx context.Context, path string) error {
	call := Call{Op: "Delete", Path: path, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.Delete(ctx, path) })
}

func (c *cluster) SetReplication(ctx context.Context, inode uint64, replicas int) error {
	call := Call{Op: "SetReplication", Inode: inode, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.SetReplication(ctx, inode, replicas) })
}

func (c *cluster) SetStoragePolicy(ctx context.Context, inode uint64, policy int) error {
	call := Call{Op: "SetStoragePolicy", Inode: inode, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.SetStoragePolicy(ctx, inode, policy) })
}

func (c *cluster) SetAttr(ctx context.Context, inode uint64, name string, value []byte) error {
	call := Call{Op: "SetAttr", Inode: inode, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.SetAttr(ctx, inode, name, value) })
}

func (c *cluster) Ping(ctx context.Context, node store.NodeID) error {
	call := Call{Op: "Ping", Node: node}
	return c.do(ctx, call, func() error { return c.inner.Ping(ctx, node) })
}

func (c *cluster) MoveReplica(ctx context.Context, b store.Block, m store.Move) error {
	call := Call{Op: "MoveReplica", Block: b, Node: m.To.Node, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.MoveReplica(ctx, b, m) })
}

func (c *cluster) ReplicaCRC(ctx context.Context, b store.Block, node store.NodeID) (store.CRC, error) {
	call := Call{Op: "ReplicaCRC", Block: b, Node: node}
	return get(ctx, c, call, func() (store.CRC, error) { return c.inner.ReplicaCRC(ctx, b, node) })
}

func (c *cluster) ReplicaLength(ctx context.Context, b store.Block, node store.NodeID) (int64, error) {
	call := Call{Op: "ReplicaLength", Block: b, Node: node}
	return get(ctx, c, call, func() (int64, error) { return c.inner.ReplicaLength(ctx, b, node) })
}

func (c *cluster) RequestReport(ctx context.Context, node store.NodeID) error {
	call := Call{Op: "RequestReport", Node: node}
	return c.do(ctx, call, func() error { return c.inner.RequestReport(ctx, node) })
}

func (c *cluster) ReportCorrupt(ctx context.Context, b store.Block, node store.NodeID) error {
	call := Call{Op: "ReportCorrupt", Block: b, Node: node, Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.ReportCorrupt(ctx, b, node) })
}

func (c *cluster) LastEdit(ctx context.Context) (int64, error) {
	return get(ctx, c, Call{Op: "LastEdit"}, func() (int64, error) { return c.inner.LastEdit(ctx) })
}

func (c *cluster) Edits(ctx context.Context, after int64) (store.Edits, error) {
	return get(ctx, c, Call{Op: "Edits"}, func() (store.Edits, error) { return c.inner.Edits(ctx, after) })
}

func (c *cluster) StandIns(ctx context.Context) ([]store.StandIn, error) {
	return get(ctx, c, Call{Op: "StandIns"}, func() ([]store.StandIn, error) { return c.inner.StandIns(ctx) })
}

func (c *cluster) CorruptFiles(ctx context.Context, limit int) ([]string, error) {
	return get(ctx, c, Call{Op: "CorruptFiles"}, func() ([]string, error) { return c.inner.CorruptFiles(ctx, limit) })
}

func (c *cluster) RollingUpgrade(ctx context.Context) (bool, error) {
	return get(ctx, c, Call{Op: "RollingUpgrade"}, func() (bool, error) { return c.inner.RollingUpgrade(ctx) })
}

func (c *cluster) Snapshottable(ctx context.Context) ([]string, error) {
	return get(ctx, c, Call{Op: "Snapshottable"}, func() ([]string, error) { return c.inner.Snapshottable(ctx) })
}

func (c *cluster) CreateSnapshot(ctx context.Context, dir, name string) error {
	call := Call{Op: "CreateSnapshot", Path: path.Join(dir, ".snapshot", name), Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.CreateSnapshot(ctx, dir, name) })
}

func (c *cluster) DeleteSnapshot(ctx context.Context, dir, name string) error {
	call := Call{Op: "DeleteSnapshot", Path: path.Join(dir, ".snapshot", name), Mutates: true}
	return c.do(ctx, call, func() error { return c.inner.DeleteSnapshot(ctx, dir, name) })
}

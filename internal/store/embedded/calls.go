package embedded

import (
	"context"
	"iter"
	"path"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// These are the calls of store.Cluster that carry no block. Each has its case in session.answer.

func (g *guest) List(ctx context.Context, dir, after string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for cursor := after; ; {
			r, err := g.ask(ctx, request{Op: "List", Path: dir, Name: cursor})
			if err != nil {
				yield(store.File{}, err)
				return
			}
			for _, f := range r.Files {
				if !yield(f, nil) {
					return
				}
				cursor = path.Base(f.Path)
			}
			if len(r.Files) < pageSize {
				return
			}
		}
	}
}

func (g *guest) Ping(ctx context.Context, node store.NodeID) error {
	_, err := g.ask(ctx, request{Op: "Ping", Node: node})
	return err
}

func (g *guest) Stat(ctx context.Context, p string) (store.File, error) {
	r, err := g.ask(ctx, request{Op: "Stat", Path: p})
	return r.File, err
}

func (g *guest) StatInode(ctx context.Context, inode uint64) (store.File, error) {
	r, err := g.ask(ctx, request{Op: "StatInode", ID: inode})
	return r.File, err
}

func (g *guest) PathOf(ctx context.Context, inode uint64) (string, error) {
	r, err := g.ask(ctx, request{Op: "PathOf", ID: inode})
	return r.Text, err
}

func (g *guest) Attr(ctx context.Context, inode uint64, name string) ([]byte, error) {
	r, err := g.ask(ctx, request{Op: "Attr", ID: inode, Name: name})
	return attrValue(r.Data, r.Flag), err
}

func (g *guest) AttrAt(ctx context.Context, p, name string) ([]byte, error) {
	r, err := g.ask(ctx, request{Op: "AttrAt", Path: p, Name: name})
	return attrValue(r.Data, r.Flag), err
}

func (g *guest) Snapshots(ctx context.Context) ([]string, error) {
	r, err := g.ask(ctx, request{Op: "Snapshots"})
	return r.Paths, err
}

func (g *guest) Snapshottable(ctx context.Context) ([]string, error) {
	r, err := g.ask(ctx, request{Op: "Snapshottable"})
	return r.Paths, err
}

func (g *guest) KeptReplication(ctx context.Context, inode uint64) (int, error) {
	r, err := g.ask(ctx, request{Op: "KeptReplication", ID: inode})
	return int(r.N), err
}

func (g *guest) QuotaLeft(ctx context.Context, dir string) (map[store.StorageType]int64, error) {
	r, err := g.ask(ctx, request{Op: "QuotaLeft", Path: dir})
	return r.Quotas, err
}

func (g *guest) BlockExists(ctx context.Context, pool string, id uint64) (bool, error) {
	r, err := g.ask(ctx, request{Op: "BlockExists", Name: pool, ID: id})
	return r.Flag, err
}

func (g *guest) Nodes(ctx context.Context) ([]store.Node, error) {
	r, err := g.ask(ctx, request{Op: "Nodes", Flag: store.WantsVolumes(ctx)})
	return r.Nodes, err
}

func (g *guest) StandIns(ctx context.Context) ([]store.StandIn, error) {
	r, err := g.ask(ctx, request{Op: "StandIns"})
	return r.StandIns, err
}

func (g *guest) StoragePolicy(ctx context.Context, id int) (store.StoragePolicy, error) {
	r, err := g.ask(ctx, request{Op: "StoragePolicy", N: int64(id)})
	return r.Policy, err
}

func (g *guest) SafeMode(ctx context.Context) (bool, error) {
	r, err := g.ask(ctx, request{Op: "SafeMode"})
	return r.Flag, err
}

func (g *guest) ReplicaCRC(ctx context.Context, b store.Block, node store.NodeID) (store.CRC, error) {
	r, err := g.ask(ctx, request{Op: "ReplicaCRC", Block: b, Node: node})
	return r.CRC, err
}

func (g *guest) ReplicaLength(ctx context.Context, b store.Block, node store.NodeID) (int64, error) {
	r, err := g.ask(ctx, request{Op: "ReplicaLength", Block: b, Node: node})
	return r.N, err
}

func (g *guest) LastEdit(ctx context.Context) (int64, error) {
	r, err := g.ask(ctx, request{Op: "LastEdit"})
	return r.N, err
}

func (g *guest) Edits(ctx context.Context, after int64) (store.Edits, error) {
	r, err := g.ask(ctx, request{Op: "Edits", N: after})
	return r.Edits, err
}

func (g *guest) CorruptFiles(ctx context.Context, limit int) ([]string, error) {
	r, err := g.ask(ctx, request{Op: "CorruptFiles", N: int64(limit)})
	return r.Paths, err
}

func (g *guest) RollingUpgrade(ctx context.Context) (bool, error) {
	r, err := g.ask(ctx, request{Op: "RollingUpgrade"})
	return r.Flag, err
}

func (g *guest) Mkdir(ctx context.Context, p string) error {
	return g.tell(ctx, request{Op: "Mkdir", Path: p})
}

func (g *guest) Touch(ctx context.Context, p string) error {
	return g.tell(ctx, request{Op: "Touch", Path: p})
}

func (g *guest) Concat(ctx context.Context, target string, sources []string) error {
	return g.tell(ctx, request{Op: "Concat", Path: target, Paths: sources})
}

func (g *guest) Shorten(ctx context.Context, p string, length int64) error {
	return g.tell(ctx, request{Op: "Shorten", Path: p, Length: length})
}

func (g *guest) Rename(ctx context.Context, from, to string) error {
	return g.tell(ctx, request{Op: "Rename", Path: from, Name: to})
}

func (g *guest) Delete(ctx context.Context, p string) error {
	return g.tell(ctx, request{Op: "Delete", Path: p})
}

func (g *guest) SetReplication(ctx context.Context, inode uint64, replicas int) error {
	return g.tell(ctx, request{Op: "SetReplication", ID: inode, N: int64(replicas)})
}

func (g *guest) SetStoragePolicy(ctx context.Context, inode uint64, policy int) error {
	return g.tell(ctx, request{Op: "SetStoragePolicy", ID: inode, N: int64(policy)})
}

func (g *guest) SetAttr(ctx context.Context, inode uint64, name string, value []byte) error {
	return g.tell(ctx, request{Op: "SetAttr", ID: inode, Name: name, Data: value, Flag: value != nil})
}

func (g *guest) CreateSnapshot(ctx context.Context, dir, name string) error {
	return g.tell(ctx, request{Op: "CreateSnapshot", Path: dir, Name: name})
}

func (g *guest) DeleteSnapshot(ctx context.Context, dir, name string) error {
	return g.tell(ctx, request{Op: "DeleteSnapshot", Path: dir, Name: name})
}

func (g *guest) MoveReplica(ctx context.Context, b store.Block, m store.Move) error {
	return g.tell(ctx, request{Op: "MoveReplica", Block: b, Move: m})
}

func (g *guest) RequestReport(ctx context.Context, node store.NodeID) error {
	return g.tell(ctx, request{Op: "RequestReport", Node: node})
}

func (g *guest) ReportCorrupt(ctx context.Context, b store.Block, node store.NodeID) error {
	return g.tell(ctx, request{Op: "ReportCorrupt", Block: b, Node: node})
}

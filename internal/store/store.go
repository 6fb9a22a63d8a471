// Package store is what the rest of hdfsraid knows of a cluster: files made of blocks, and
// replicas on nodes. Package hdfs implements it for Hadoop and package local without it;
// package storetest keeps the two alike.
package store

import (
	"context"
	"errors"
	"io"
	"iter"
)

// Back ends wrap these, and fs.ErrNotExist, fs.ErrExist and fs.ErrPermission.
var (
	ErrChecksum     = errors.New("the replica does not match its checksums")
	ErrNoKey        = errors.New("the key server does not give the file's key")
	ErrNoReplica    = errors.New("the node does not have the replica")
	ErrOnlySnapshot = errors.New("only a snapshot holds the file")
	ErrPinned       = errors.New("the replica is pinned to the node that its writer favoured; " +
		"set dfs.datanode.block-pinning.enabled to false on the DataNodes, or unraid the file")
	ErrNoSpace  = errors.New("the store's disks are full")
	ErrQuota    = errors.New("a quota is full")
	ErrSafeMode = errors.New("the NameNode is in safe mode")
	ErrSource   = errors.New("the source of the move did not give the block")
	ErrZone     = errors.New("it is in an encryption zone; choose a directory outside of one")
)

// AnyStorage stands for the quota on all storage types together.
const AnyStorage StorageType = ""

// A Cluster is a block store. It is safe for concurrent use, no call changes a file's access
// time, and every call returns soon after its context ends.
type Cluster interface {
	Namespace
	Editor
	Replicas
	Journal
	io.Closer
}

// A Namespace answers questions about files and nodes.
type Namespace interface {
	// Stat describes a file, with its blocks, or a directory. Snapshot paths work too.
	Stat(ctx context.Context, path string) (File, error)
	// StatInode is Stat by inode id, but leaves Path empty. fs.ErrNotExist is returned only on
	// the active NameNode's word that the inode is gone; see also ErrOnlySnapshot.
	StatInode(ctx context.Context, inode uint64) (File, error)
	// PathOf finds an inode's present path. It costs a listing for each ancestor.
	PathOf(ctx context.Context, inode uint64) (string, error)
	// List yields, with their blocks, the entries of dir whose names sort after the given one.
	// The order is by signed bytes, so those beyond ASCII come first. It fetches a page at a
	// time, and an error ends it.
	List(ctx context.Context, dir, after string) iter.Seq2[File, error]
	// Attr returns an extended attribute such as "trusted.x", or nil if the file has none.
	Attr(ctx context.Context, inode uint64, name string) ([]byte, error)
	// AttrAt is Attr by path, which is the only way into a snapshot. Unlike Stat, both take the
	// permission to read the file.
	AttrAt(ctx context.Context, path, name string) ([]byte, error)
	// Snapshots lists the root of every snapshot, such as /a/.snapshot/monday.
	Snapshots(ctx context.Context) ([]string, error)
	// Snapshottable lists, in order, the directories of which the operator has allowed snapshots.
	Snapshottable(ctx context.Context) ([]string, error)
	// KeptReplication is how many replicas the NameNode keeps of a file's blocks: the file's
	// own replication, or more if it was lowered after a snapshot was taken.
	KeptReplication(ctx context.Context, inode uint64) (int, error)
	// QuotaLeft gives the bytes left under each of a directory's own space quotas, which may be
	// negative. The NameNode walks the tree of a directory that has no quota at all.
	QuotaLeft(ctx context.Context, dir string) (map[StorageType]int64, error)
	// BlockExists reports whether any file or snapshot still has the block, with or without
	// replicas. False is the NameNode's definite word. Safe mode gives ErrSafeMode.
	BlockExists(ctx context.Context, pool string, id uint64) (bool, error)
	// Nodes lists every node, dead ones too, in order of id.
	Nodes(ctx context.Context) ([]Node, error)
	// StandIns lists those that are not dead, in order of id.
	StandIns(ctx context.Context) ([]StandIn, error)
	StoragePolicy(ctx context.Context, id int) (StoragePolicy, error)
	SafeMode(ctx context.Context) (bool, error)
	// Unlock has the key server unwrap a file's key, or gives ErrNoKey. The function turns the file's
	// ciphertext, from an offset on, into plaintext in place, and plaintext into ciphertext.
	Unlock(ctx context.Context, e Encryption) (func(p []byte, offset int64), error)
}

// An Editor changes the namespace. In safe mode every call gives ErrSafeMode. Calls by inode
// never act on another file that has taken the inode's name: they give ErrOnlySnapshot.
type Editor interface {
	// Mkdir makes a directory and its missing parents, with mode 0700. It may exist already.
	Mkdir(ctx context.Context, path string) error
	// Touch sets the modification time of a path to now.
	Touch(ctx context.Context, path string) error
	// Create starts a file of mode 0600 in a directory that exists. It never overwrites. The
	// block goes to exactly the targets, and their number is the file's replication.
	Create(ctx context.Context, f NewFile) (BlockWriter, error)
	// Concat moves the sources' blocks to the end of target. All share a directory.
	Concat(ctx context.Context, target string, sources []string) error
	// Shorten drops the last blocks of a closed file. One of its blocks must start at length.
	Shorten(ctx context.Context, path string, length int64) error
	// Rename never overwrites: it gives fs.ErrExist.
	Rename(ctx context.Context, from, to string) error
	// Delete removes a file or a tree, past the trash. A missing path is no error.
	Delete(ctx context.Context, path string) error
	// SetReplication returns at once. Replicas come and go later, where the NameNode chooses.
	SetReplication(ctx context.Context, inode uint64, replicas int) error
	// SetStoragePolicy moves no replica. It tells the NameNode which to keep of a surplus.
	SetStoragePolicy(ctx context.Context, inode uint64, policy int) error
	// SetAttr sets an extended attribute, or removes it if value is nil.
	SetAttr(ctx context.Context, inode uint64, name string, value []byte) error
	// CreateSnapshot makes dir/.snapshot/name of a snapshottable directory. One of that name may
	// exist already, as after a lost reply, and is then left as it is.
	CreateSnapshot(ctx context.Context, dir, name string) error
	// DeleteSnapshot lets go of the blocks and the replicas that only the snapshot kept. A missing
	// snapshot is no error.
	DeleteSnapshot(ctx context.Context, dir, name string) error
}

// Replicas works on single replicas, and does so in safe mode too. A node that stalls fails
// the call after the back end's time limit. A running node that lacks a replica, or has only a
// stale one, fails ReadReplica and ReplicaCRC with ErrNoReplica, and never with fs.ErrNotExist.
// One whose replica is cut short fails them with ErrChecksum, which no network fault gives.
type Replicas interface {
	// Ping fails if the node does not accept connections.
	Ping(ctx context.Context, node NodeID) error
	// ReadReplica streams a range of a block. It hands out no byte before checking it against
	// the node's checksums (ErrChecksum), and gives io.EOF only after the last byte asked for.
	// A block that was written with NoChecksums comes unchecked.
	ReadReplica(ctx context.Context, b Block, node NodeID, offset, length int64) (io.ReadCloser, error)
	// WriteReplica adds a replica of a block that the NameNode knows. It never replaces one:
	// a node that has the block, whole or not, refuses.
	WriteReplica(ctx context.Context, b Block, to Replica, sums Checksums) (BlockWriter, error)
	// MoveReplica returns once the target has the copy. The NameNode lists it soon after and
	// the old one for some seconds more, and it may choose to drop another instead. If the source
	// refuses or hangs up, the error is ErrSource, and may be ErrPinned too. A slow move is no stall.
	MoveReplica(ctx context.Context, b Block, m Move) error
	// ReplicaCRC reads only the last chunk, so it does not notice bytes that rotted under their
	// checksums. It covers the first b.Length bytes.
	ReplicaCRC(ctx context.Context, b Block, node NodeID) (CRC, error)
	// ReplicaLength is how much of an open block its writer has been told is stored. A node that
	// has no replica gives ErrNoReplica.
	ReplicaLength(ctx context.Context, b Block, node NodeID) (int64, error)
	// RequestReport has a node send a full block report soon. After a failover, the NameNode deletes
	// no surplus replica of a block until each node that has the block has sent one.
	RequestReport(ctx context.Context, node NodeID) error
	// ReportCorrupt has the NameNode delete the replica as soon as there is a good one.
	ReportCorrupt(ctx context.Context, b Block, node NodeID) error
}

// A BlockWriter streams one block to its nodes. Until Commit, no finished replica exists.
type BlockWriter interface {
	io.Writer
	// Block gives the pool, id and generation stamp, which are fixed before the first write.
	Block() Block
	// Commit syncs the block to disk and finishes it, and closes the file if Create made one.
	Commit() error
	// Abort gives up, and removes the file if Create made one. After Commit it does nothing, so
	// it can be deferred.
	Abort()
}

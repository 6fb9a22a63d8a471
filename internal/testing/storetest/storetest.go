// Package storetest is the one suite that every store.Cluster passes, so that what is tested on
// the local back end holds on HDFS.
package storetest

import (
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// BlockSize is that of the files that a Harness writes, and the least that HDFS allows.
const BlockSize = 1 << 20

// A Harness is a cluster of at least six nodes in two racks, whose volumes differ widely in free
// space, with the actions of its users and its operator. Each returns once it has taken effect.
type Harness interface {
	Cluster() store.Cluster
	Appender

	// Put writes a file with the stock client. It overwrites, and makes missing parents.
	Put(path string, data []byte, replication int) error
	// ReadFile reads with the stock client.
	ReadFile(path string) ([]byte, error)
	Append(path string, data []byte) error
	Truncate(path string, length int64) error
	SetTimes(path string, modified, accessed time.Time) error

	AllowSnapshot(dir string) error
	// SetQuota sets a space quota, or lifts it if bytes is zero.
	SetQuota(dir string, bytes int64) error
	SetSafeMode(on bool) error
	// Upgrade starts or finalizes a rolling upgrade.
	Upgrade(on bool) error

	// Stop silences a node without the NameNode's knowledge.
	Stop(node store.NodeID) error
	// Kill stops a node, if it runs, and has the NameNode declare it dead.
	Kill(node store.NodeID) error
	Restart(node store.NodeID) error
	// FlipBit changes the byte at an offset in a replica, and not its checksum.
	FlipBit(b store.Block, node store.NodeID, offset int64) error
	// Vanish deletes a replica's files under a running node.
	Vanish(b store.Block, node store.NodeID) error
	// Resize cuts a replica's file short, or adds zeros to it, under a running node.
	Resize(b store.Block, node store.NodeID, length int64) error
}

// Run tests the harness's cluster, which nothing else may use meanwhile. Each test works in a
// directory of its own under /storetest, and undoes what it did to the cluster.
func Run(t *testing.T, h Harness) {
	for _, test := range []struct {
		name string
		run  func(*fixture)
	}{
		{"Stat", testStat},
		{"List", testList},
		{"ListPages", testListPages},
		{"InodeFollowsRename", testInodeFollowsRename},
		{"InodeGone", testInodeGone},
		{"InodeOnlyInSnapshot", testInodeOnlyInSnapshot},
		{"SnapshotCalls", testSnapshotCalls},
		{"SnapshotHoldsItsDirectory", testSnapshotHoldsItsDirectory},
		{"SnapshotOrders", testSnapshotOrders},
		{"SnapshotTime", testSnapshotTime},
		{"Attr", testAttr},
		{"Nodes", testNodes},
		{"StoragePolicy", testStoragePolicy},
		{"AccessTime", testAccessTime},
		{"EndedContext", testEndedContext},

		{"MkdirTouchDelete", testMkdirTouchDelete},
		{"Create", testCreate},
		{"CreateAborted", testCreateAborted},
		{"Rename", testRename},
		{"Concat", testConcat},
		{"SetStoragePolicy", testSetStoragePolicy},
		{"SetReplication", testSetReplication},
		{"EmptiestVolumeKeepsTheReplica", testEmptiestVolumeKeepsTheReplica},
		{"SnapshotPinsReplication", testSnapshotPinsReplication},
		{"DeletedFileFallsToItsSnapshots", testDeletedFileFallsToItsSnapshots},
		{"AppendAndTruncate", testAppendAndTruncate},
		{"TruncateOutsideTheSnapshot", testTruncateOutsideTheSnapshot},
		{"Quota", testQuota},
		{"SafeMode", testSafeMode},

		{"ReadReplica", testReadReplica},
		{"ReplicaCRC", testReplicaCRC},
		{"WriteReplica", testWriteReplica},
		{"MoveReplica", testMoveReplica},
		{"CorruptReplicaHidden", testCorruptReplicaHidden},
		{"RepairCorrupt", testRepairCorrupt},
		{"RepairMissing", testRepairMissing},
		{"OpenBlock", testOpenBlock},
		{"NoReplica", testNoReplica},
		{"ResizedReplica", testResizedReplica},
		{"KindsOfChecksum", testKindsOfChecksum},

		{"Edits", testEdits},
		{"EditsInPages", testEditsInPages},
		{"CorruptFiles", testCorruptFiles},
		{"CorruptOnlyInSnapshot", testCorruptOnlyInSnapshot},
		{"RollingUpgrade", testRollingUpgrade},
	} {
		t.Run(test.name, func(t *testing.T) { test.run(newFixture(t, h)) })
	}
}

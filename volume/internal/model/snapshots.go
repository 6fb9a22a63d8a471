package model

import "errors"

// A SnapshotID numbers a snapshot. A later one has a higher number, and none is reused.
type SnapshotID uint32

// The limits of snapshots.
const (
	MaxSnapshots  = 10_000
	MaxSnapshotID = 1<<30 - 1 // The inode numbers that the fronts show then still fit an int64.
)

// SnapshotsDir is the directory that holds the snapshots. Its number is above those of all live
// files, and below those of all files in snapshots.
const SnapshotsDir Ino = 1 << 62

// SnapshotsName is the name of SnapshotsDir in the root.
const SnapshotsName = ".snapshots"

// ErrNoSnapshot means that a snapshot was deleted, or never made.
var ErrNoSnapshot = errors.New("the volume has no such snapshot")

// A Snapshot is the tree as one commit left it.
type Snapshot struct {
	ID      SnapshotID
	Name    string
	Time    int64 // In nanoseconds since 1970.
	LastIno Ino   // As in that commit's head.
}

// NextSnapshot is the number for a snapshot of this head. Each number stands for 2^32 of the inode
// numbers that the fronts show, so a snapshot passes over as many as its files need.
func (h Head) NextSnapshot() uint64 { return uint64(h.LastSnapshot) + 1 + uint64(h.LastIno>>32) }

// Shift is what the fronts add to the number of each file in the snapshot. Programs would otherwise
// take a file and its old self for hard links.
func (s Snapshot) Shift() Ino { return SnapshotsDir + (Ino(s.ID)-s.LastIno>>32)<<32 }

// Frozen tells whether a number that the fronts show is SnapshotsDir, or of a file beneath it.
func (ino Ino) Frozen() bool { return ino >= SnapshotsDir }

// A PastRow is a row of the index as it was before a change, kept because a snapshot shows it.
type PastRow struct {
	Table  uint8
	Key    string
	Until  SnapshotID // The newest snapshot at the time of the change.
	Absent bool       // The change made the row.
	Value  string
}

// SnapshotChanges are what a commit does to the snapshots.
type SnapshotChanges struct {
	// Forgotten snapshots go before the rest of the commit takes effect, and Taken ones show its result.
	Forgotten []SnapshotID
	Taken     []Snapshot
	// Past is only in checkpoints. The index works out for itself what a commit must keep.
	Past []PastRow
}

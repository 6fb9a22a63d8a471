package store

import (
	"fmt"
	"io/fs"
	"slices"
	"time"
)

// A NodeID is a DataNode's UUID. Several nodes may share a host, so nothing else identifies one.
type NodeID string

// An AdminState says whether the operator is taking a node out of service.
type AdminState int

// The states that HDFS knows. Only a node in service takes new replicas.
const (
	InService AdminState = iota
	Decommissioning
	Decommissioned
	EnteringMaintenance
	InMaintenance
)

// A StorageType is a kind of medium, spelled as HDFS spells it: DISK, SSD, ARCHIVE and so on.
type StorageType string

// Disk is the storage type of a cluster that sets none.
const Disk StorageType = "DISK"

// A Node is a DataNode as the NameNode last saw it.
type Node struct {
	ID   NodeID
	Name string // host:port, for people.
	IP   string // Empty if the back end has no network.
	Rack string
	// UpgradeDomain names the nodes that are stopped together in a rolling upgrade. It may be empty.
	UpgradeDomain string
	Admin         AdminState
	// Down is set by a back end for a node that the NameNode has declared dead. Callers set it
	// too, when they find out sooner.
	Down    bool
	Silence time.Duration         // Since its last heartbeat.
	Free    map[StorageType]int64 // Bytes left on its emptiest working volume of each type.
	// Replicas is how many it has, or 0 if the back end does not say.
	Replicas int
	// Volumes lists its working volumes, in order of id. It is empty where they are unknown.
	Volumes []Volume
}

// A Volume is one of a node's disks, as of the node's last heartbeat. Of a block's surplus
// replicas, the NameNode keeps those on the volumes with the most free space.
type Volume struct {
	ID      string // Unique in the cluster.
	Storage StorageType
	Free    int64
	Used    int64 // By replicas.
	// Drift is what Free may gain or lose before the NameNode chooses. Package survey sets it.
	Drift int64
	// Disk is set where volumes are known to share disks, and names this one's. DiskFree is what they
	// have left between them.
	Disk     string
	DiskFree int64
}

// A Replica is the place of one copy of a block.
type Replica struct {
	Node    NodeID
	Storage StorageType
	// Volume is set in listings. It is empty in targets, since the node picks the volume, and where
	// it is unknown. It is never stored or sent, because a node may shift a replica between its disks.
	Volume string `json:"-"`
}

// Target is the replica without its volume, which is the form in which to compare two places.
func (r Replica) Target() Replica { return Replica{Node: r.Node, Storage: r.Storage} }

// LongestBlock is the length of the file's longest block.
func (f File) LongestBlock() (longest int64) {
	for _, b := range f.Blocks {
		longest = max(longest, b.Length)
	}
	return longest
}

// A Block is one block of a file, with the replicas that the NameNode lists.
type Block struct {
	Pool   string
	ID     uint64
	Stamp  uint64 // The generation stamp, which changes whenever the block's bytes may have.
	Offset int64  // In the file. Blocks in mid-file may be short.
	Length int64  // In a snapshot, the last block may have grown past the file's end.
	// Replicas leaves out those known to be corrupt, unless all are: then Corrupt is set.
	// It includes surplus replicas that await deletion, and those on silent nodes.
	Replicas []Replica
	Corrupt  bool
	// StandIns have it on offer. While one does, the NameNode does not list corrupt replicas at all.
	StandIns []NodeID `json:"-"`
	Token    []byte   // The back end's permit to read the block. Opaque; List leaves it out, and Stat may if it can make its own.
	// Open is set while a writer holds the block. Then Length may lag, Replicas says where it was
	// sent, and the NameNode makes no copies.
	Open bool `json:",omitempty"`
	// Group is set for a block group. Then no replica has the whole of it: read its members.
	Group *Group
}

// A Group is a block group of HDFS's own erasure coding. Its bytes are dealt out to the data
// members in turn, a cell at a time.
type Group struct {
	Codec   string // As Hadoop names it: rs, xor or rs-legacy.
	Data    int
	Cell    int64
	Members []Block // The internal blocks: data, then parity. A short group leaves some empty.
}

// String names the block as Hadoop's logs do.
func (b Block) String() string { return fmt.Sprintf("blk_%d_%d", b.ID, b.Stamp) }

// On reports whether the NameNode lists a replica on the node.
func (b Block) On(node NodeID) bool {
	return slices.ContainsFunc(b.Replicas, func(r Replica) bool { return r.Node == node })
}

// A File is a file or a directory.
type File struct {
	Path        string
	Inode       uint64 // Never reused, and rising in order of creation.
	Mode        fs.FileMode
	Owner       string
	Group       string
	Modified    time.Time
	Accessed    time.Time
	Length      int64
	BlockSize   int64
	Replication int
	Open        bool // A writer holds it, so its last block may be longer than listed.
	Striped     bool // It uses HDFS's own erasure coding, and its Blocks are block groups.
	Encryption  *Encryption
	// StoragePolicy is the id of the policy in force, inherited or not. Zero is the default.
	StoragePolicy int
	Blocks        []Block
}

// Gutted returns a snapshot's copy as back ends give one whose blocks cannot be listed: with one block,
// which has no id and no replica. HDFS deletes the blocks that a truncate cuts off, snapshots or not, if
// no directory above the file is in a snapshot any more, and then fails to list the copy's.
func (f File) Gutted() File {
	f.Blocks = []Block{{Length: f.Length}}
	return f
}

// Encryption is what a reader needs, with the key server, to decrypt a file's blocks.
type Encryption struct {
	Suite           int
	ProtocolVersion int
	EncryptedKey    []byte
	IV              []byte
	KeyName         string
	KeyVersion      string
}

// A StoragePolicy says which media a file's replicas belong on.
type StoragePolicy struct {
	Name      string
	Types     []StorageType // For the first replica, the second and so on; the last one repeats.
	Fallbacks []StorageType // In order of preference, for when the cluster lacks a type.
}

// A ChecksumType is spelled as in dfs.checksum.type.
type ChecksumType string

// The types that HDFS knows.
const (
	CRC32C      ChecksumType = "CRC32C"
	CRC32       ChecksumType = "CRC32"
	NoChecksums ChecksumType = "NULL"
)

// Checksums is the kind that a node keeps beside a replica. The block's writer chose it, and the
// file's own checksum depends on it.
type Checksums struct {
	Type  ChecksumType
	Chunk int // Bytes under each checksum.
}

// DefaultChecksums is Hadoop's default, and what Create writes.
var DefaultChecksums = Checksums{CRC32C, 512}

// A CRC is the checksum of a whole block, folded from those that a node keeps beside it.
type CRC struct {
	Checksums
	Sum uint32 // It means nothing with NoChecksums.
}

// A Move takes one replica of a block to another node.
type Move struct {
	From NodeID // The replica to give up.
	Via  NodeID // The replica to copy. It may be From, or any other holder.
	To   Replica
}

// A NewFile describes a file of one block, with a replica on each target.
type NewFile struct {
	Path          string
	BlockSize     int64 // A multiple of 1 MiB, and no less than what will be written.
	Targets       []Replica
	StoragePolicy int
	// Encrypt lets the file be in an encryption zone, where what is written is then encrypted. Without
	// it, a zone gives ErrZone.
	Encrypt bool
	// Later gives the file more blocks. It is only for a zone, where Concat is refused.
	Later []LaterBlock
}

// A LaterBlock is one after a new file's first. It has as many targets as that.
type LaterBlock struct {
	Offset  int64
	Targets []Replica
}

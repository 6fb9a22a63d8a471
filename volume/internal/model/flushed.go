package model

import (
	"context"
	"errors"
	"io"
	"math"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
)

// A Head sums up the volume as of one commit. Before the first it is zero.
type Head struct {
	Seq       uint64 // The commit's number, from 1.
	Layer     uint64 // The last layer of the journal that it includes.
	LastIno   Ino
	LastChunk ChunkID

	LastSnapshot SnapshotID
}

// Totals follow from what was committed. Files and LogicalBytes count a file once, however many
// names it has.
type Totals struct {
	Files        int64 // Inodes of every type.
	LogicalBytes int64 // The sizes of regular files.
	Chunks       int64 // Those that some file uses, live or in a snapshot.
	UniqueBytes  int64 // Their sizes, before compression.
}

// An Extent is a part of a file that is a part of a chunk.
type Extent struct {
	Offset, Length int64
	Chunk          ChunkID
	Skip           int64 // Where in the chunk it starts.
}

// A Base is the tree as of the last commit. It is safe for concurrent use, and moves from one
// commit to the next between calls.
type Base interface {
	Head() Head
	Totals() Totals
	Inode(Ino) (_ Inode, found bool, _ error)
	Xattrs(Ino) (Xattrs, error)
	// Lookup gives zero for a name that is not there.
	Lookup(dir Ino, name string) (Ino, error)
	// Entries returns up to limit whose cookies follow after, in the order of their cookies.
	Entries(dir Ino, after uint64, limit int) ([]Entry, error)
	// Extents returns the first limit that overlap [from, to), whole and in order.
	Extents(ino Ino, from, to int64, limit int) ([]Extent, error)
	// Orphans are the inodes with no link: files that were open when their last name went.
	Orphans() ([]Ino, error)
}

// ErrNoChunk means that a chunk was collected, so whoever named it should look at the file again.
var ErrNoChunk = errors.New("the volume has no such chunk")

// A ChunkReader gives only bytes that it has checked. It is safe for concurrent use.
type ChunkReader interface {
	// ReadChunk fills p from skip bytes into the chunk.
	ReadChunk(ctx context.Context, id ChunkID, skip int64, p []byte) error
	// Prefetch starts to bring chunks into the cache, and does not wait.
	Prefetch(ids []ChunkID, why Purpose)
}

// A Purpose tells a cache whether chunks are likely to be read again.
type Purpose bool

// The purposes of a Prefetch.
const (
	ForUse  Purpose = false
	ForScan Purpose = true // A long sequential read, such as a backup's.
)

// A Span is a range of a file.
type Span struct{ Offset, Length int64 }

// KeepAll is the Keep of a file that was not truncated.
const KeepAll = math.MaxInt64

// An Edit is what became of a file's bytes. First all from Keep on are dropped, then the holes are
// made, then what was written is laid over the rest. Holes and writes are sorted, and none overlap.
type Edit[Write any] struct {
	Ino    Ino
	Keep   int64
	Holes  []Span
	Writes []Write
}

// A Delta takes the tree from one state to the next. It names each inode, entry and edited file
// at most once.
type Delta[Write any] struct {
	Inodes  []Inode // New or changed, in order of number.
	Removed []Ino   // Sorted. Their bytes go too, and they need not have existed.
	Entries []Entry
	Edits   []Edit[Write] // In order of inode.
	Xattrs  []FileXattrs  // In order of inode.
}

// A Run is written bytes that touch no others of the same layer.
type Run struct {
	Span
	// Open streams them from the journal. It fails sooner than give bytes other than were written.
	Open func() io.Reader
	// Lost means that the journal is known to be damaged there, so that they cannot be read.
	Lost bool
}

// Changes are one frozen layer of the journal: all that happened between two instants.
type Changes struct {
	Delta[Run]
	Layer   uint64
	LastIno Ino
}

// A Commit is a step in the volume's history, as the cluster keeps it. Its parts take effect in
// the order of the fields.
type Commit struct {
	Head  Head
	Packs []packstore.Pack // New ones.
	// Chunks are new, or have moved to one of the new packs.
	Chunks []Chunk
	Delta[Extent]
	// Dropped packs take with them the chunks that are still in them, which no file may use.
	Dropped []packstore.ID
	SnapshotChanges
}

package store

import (
	"context"
	"fmt"
	"time"
)

// A Journal tells what has happened lately, so that nobody need walk the namespace to find out.
// Its paths may be out of date by the time that they are used.
type Journal interface {
	// LastEdit is the number of the latest change to the namespace.
	LastEdit(ctx context.Context) (int64, error)
	// Edits returns a page of the changes after the given one.
	Edits(ctx context.Context, after int64) (Edits, error)
	// CorruptFiles lists, each once, up to limit files that have a block with no good replica
	// listed. It knows nothing of silent nodes or of blocks on offer, and is empty just after a restart. A file that only
	// a snapshot holds is listed under the path that it last had, or else counted in Nameless.
	CorruptFiles(ctx context.Context, limit int) ([]string, error)
	// RollingUpgrade reports whether one is under way.
	RollingUpgrade(ctx context.Context) (bool, error)
}

// Nameless stands in CorruptFiles for the lost blocks of files that have no path. No file is ever
// there, and it changes with their number, so a caller that sees it searches the snapshots.
func Nameless(blocks int) string { return fmt.Sprintf("/.snapshot/%d nameless blocks", blocks) }

// Edits is a run of changes. It leaves out the kinds that cannot harm a raided file or its copies.
type Edits struct {
	Events []Event
	Last   int64 // What to ask after next.
	More   bool  // There are later ones already.
	Gap    bool  // Some were discarded before they could be read.
}

// An EventKind is a kind of change.
type EventKind int

// The changes that are told.
const (
	Appended EventKind = iota // The file was opened for it.
	Truncated
	Concatenated // The path is the target's.
	Deleted      // A file or a tree.
	Renamed
	Closed     // By its writer. A truncate may be followed by one too.
	Replicated // Its replication was set, to whatever number.
	Attributed // An extended attribute was set or removed.
)

// An Event is one change.
type Event struct {
	Kind   EventKind
	Path   string
	To     string    // After a rename.
	Length int64     // After a close.
	Time   time.Time // Of a close, by the NameNode's clock.
}

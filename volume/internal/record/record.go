// Package record is the format of a volume's commits and checkpoints in the cluster, which
// docs/volume-format.md describes.
//
// Both are a stream of rows. Each field goes to a column of its own, as its difference from what
// the rows before it predict, so that most columns compress to almost nothing.
package record

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

var (
	// ErrDamaged means that a record was cut short or altered.
	ErrDamaged = errors.New("the record is damaged")
	// ErrNewer means that a later release wrote the record.
	ErrNewer = errors.New("the record has a newer format; upgrade hdfsraid")
)

// maxCommitRows bounds what Read holds in memory.
const maxCommitRows = 1 << 25

func damaged(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrDamaged, fmt.Sprintf(format, args...))
}

// Write encodes a commit. It keeps the order of everything but the entries.
func Write(to io.Writer, c *model.Commit) error {
	w := newWriter(to, kindCommit, c.Head)
	for _, p := range c.Packs {
		w.Pack(p)
	}
	for _, chunk := range c.Chunks {
		w.Chunk(chunk)
	}
	for _, ino := range c.Removed {
		w.removed(ino)
	}
	// A file's names and bytes cost least right after its inode.
	entries, edits := slices.SortedFunc(slices.Values(c.Entries), compareEntries), c.Edits
	catchUp := func(due func(model.Ino) bool) {
		for ; len(entries) > 0 && due(entries[0].Ino); entries = entries[1:] {
			w.Entry(entries[0])
		}
		for ; len(edits) > 0 && due(edits[0].Ino); edits = edits[1:] {
			w.Edit(edits[0])
		}
	}
	for _, n := range c.Inodes {
		catchUp(func(ino model.Ino) bool { return ino < n.Ino })
		w.Inode(n)
	}
	catchUp(func(model.Ino) bool { return true })
	for _, f := range c.Xattrs {
		w.Xattrs(f)
	}
	for _, id := range c.Dropped {
		w.dropped(id)
	}
	w.snapshotChanges(c.SnapshotChanges)
	if w.rows > maxCommitRows {
		return fmt.Errorf("commit %d has %d rows, and the limit is %d", c.Head.Seq, w.rows, maxCommitRows)
	}
	return w.Close()
}

func compareEntries(a, b model.Entry) int {
	if order := cmp.Or(cmp.Compare(a.Ino, b.Ino), cmp.Compare(a.Dir, b.Dir)); order != 0 {
		return order
	}
	return cmp.Compare(a.Name, b.Name)
}

// Read decodes a commit, which must be all that is in from. A failure of from itself is passed on,
// and is not ErrDamaged.
func Read(from io.Reader) (*model.Commit, error) {
	r, err := newReader(from, kindCommit)
	if err != nil {
		return nil, err
	}
	c, more, err := r.Next(maxCommitRows)
	if more {
		return nil, damaged("it has more than %d rows", maxCommitRows)
	}
	return c, err
}

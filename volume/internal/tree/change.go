package tree

import (
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A change is one operation's outcome, and one record of the journal. It holds results and not the
// request, so that replaying it needs no base.
type change struct {
	millis  int64
	tally   tally
	inodes  []model.Inode
	removed []model.Ino
	names   []naming
	edit    edit
	xattrs  []model.FileXattrs

	// These are not stored.
	view  view  // What it is planned on.
	frees bool  // It may use the reserve.
	clock int64 // The latest time that any file was given.
}

// A tally sums up the whole tree.
type tally struct {
	files, logicalBytes int64
	lastIno             model.Ino
}

type naming struct {
	model.Entry
	added bool // The name was not there before.
}

type editKind uint64

const (
	noEdit editKind = iota
	writeEdit
	punchEdit
	truncateEdit
)

type edit struct {
	kind editKind
	ino  model.Ino
	model.Span
}

// touch gives a file a Ctime other than its last, by which NFS clients see that it has changed.
// No file gets an earlier time than another did before, which would mislead make. Times stay
// within a few nanoseconds of a whole millisecond, because those take little room in a commit.
func (c *change) touch(n *model.Inode) {
	const milli = int64(time.Millisecond)
	c.clock = max(c.clock, c.millis*milli)
	if n.Ctime/milli == c.clock/milli {
		c.clock = max(c.clock, n.Ctime+1)
	}
	n.Ctime = c.clock
}

// put stores a file whose attributes have changed.
func (c *change) put(n model.Inode) model.Attr {
	c.touch(&n)
	c.inodes = append(c.inodes, n)
	return n.Attr
}

// putModified stores a file whose content has changed.
func (c *change) putModified(n model.Inode) {
	c.touch(&n)
	n.Mtime = n.Ctime
	c.inodes = append(c.inodes, n)
}

func (c *change) remove(n model.Inode) {
	c.removed = append(c.removed, n.Ino)
	c.tally.files--
	if n.Type() == model.TypeRegular {
		c.tally.logicalBytes -= n.Size
	}
}

func (c *change) name(dir model.Ino, name string, ino model.Ino, added bool) {
	c.names = append(c.names, naming{model.Entry{Dir: dir, Name: name, Ino: ino}, added})
}

func (c *change) empty() bool { return len(c.inodes)+len(c.removed) == 0 }

func appendNumbers(p []byte, numbers ...uint64) []byte {
	for _, n := range numbers {
		p = binary.AppendUvarint(p, n)
	}
	return p
}

func appendText(p []byte, s string) []byte { return append(appendNumbers(p, uint64(len(s))), s...) }

func (c *change) encode(p []byte) []byte {
	p = appendNumbers(p, uint64(c.millis), uint64(c.tally.files), uint64(c.tally.logicalBytes), uint64(c.tally.lastIno))
	p = appendNumbers(p, uint64(len(c.inodes)))
	for _, n := range c.inodes {
		p = appendNumbers(p, uint64(n.Ino), uint64(n.Mode), uint64(n.UID), uint64(n.GID), uint64(n.Links), uint64(n.Rdev),
			uint64(n.Size), uint64(n.Used), uint64(n.Atime), uint64(n.Mtime), uint64(n.Ctime), uint64(n.Parent))
		p = appendText(p, n.Target)
	}
	p = appendNumbers(p, uint64(len(c.removed)))
	for _, ino := range c.removed {
		p = appendNumbers(p, uint64(ino))
	}
	p = appendNumbers(p, uint64(len(c.names)))
	for _, n := range c.names {
		var added uint64
		if n.added {
			added = 1
		}
		p = appendText(appendNumbers(p, uint64(n.Dir), uint64(n.Ino), added), n.Name)
	}
	p = appendNumbers(p, uint64(c.edit.kind), uint64(c.edit.ino), uint64(c.edit.Offset), uint64(c.edit.Length))
	return c.encodeXattrs(p)
}

// A decoder gives zeros once it has failed.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) upTo(limit uint64) uint64 {
	v, n := binary.Uvarint(d.rest)
	d.failed = d.failed || n <= 0 || v > limit
	if d.failed {
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *decoder) signed() int64  { return int64(d.upTo(math.MaxUint64)) }
func (d *decoder) size() int64    { return int64(d.upTo(model.MaxFileSize)) }
func (d *decoder) word() uint32   { return uint32(d.upTo(math.MaxUint32)) }
func (d *decoder) ino() model.Ino { return model.Ino(d.upTo(math.MaxUint64)) }

func (d *decoder) text(limit uint64) string {
	n := int(d.upTo(limit))
	d.failed = d.failed || n > len(d.rest)
	if d.failed {
		return ""
	}
	s := string(d.rest[:n])
	d.rest = d.rest[n:]
	return s
}

// maxList is above what any operation needs.
const maxList = 16

func decode(rows []byte, data *journal.Blob) (*change, error) {
	d := decoder{rest: rows}
	c := &change{millis: d.signed(), tally: tally{d.signed(), d.signed(), d.ino()}}
	for range d.upTo(maxList) {
		attr := model.Attr{Ino: d.ino(), Mode: d.word(), UID: d.word(), GID: d.word(), Links: d.word(), Rdev: d.word(),
			Size: d.size(), Used: d.size(), Atime: d.signed(), Mtime: d.signed(), Ctime: d.signed()}
		c.inodes = append(c.inodes, model.Inode{Attr: attr, Parent: d.ino(), Target: d.text(model.MaxTarget)})
	}
	for range d.upTo(maxList) {
		c.removed = append(c.removed, d.ino())
	}
	for range d.upTo(maxList) {
		dir, ino, added := d.ino(), d.ino(), d.upTo(1) == 1
		c.name(dir, d.text(model.MaxName), ino, added)
	}
	c.edit = edit{editKind(d.upTo(uint64(truncateEdit))), d.ino(), model.Span{Offset: d.size(), Length: d.size()}}
	c.decodeXattrs(&d)
	var written int64
	if c.edit.kind == writeEdit {
		written = c.edit.Length
	}
	hasRange := c.edit.kind == writeEdit || c.edit.kind == punchEdit
	if d.failed || len(d.rest) > 0 || c.empty() || written != data.Size() || hasRange != (c.edit.Length > 0) {
		return nil, errors.New("a record makes no sense")
	}
	return c, nil
}

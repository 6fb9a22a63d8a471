package reader

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sort"

	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A source gives checked bytes of one block, from some offset on.
type source interface {
	io.Reader
	hangUp()
}

// A cursor reads a range of the file from whichever source works. It goes a stretch at a time,
// which is a block unless it holds parts of that in memory.
type cursor struct {
	file    *File
	at, end int64
	source  source
	block   store.Block // The one that the stretch is in.
	until   int64       // Where the stretch ends.
	search  *search     // Nil between stretches, and for one that comes from memory.

	soughtTo int64
	expected int64      // Where the caller has said that it will stop, if that is past at.
	told     bool       // It said so through Expect, and so is worth a probe however little it reads.
	ahead    *lookahead // Nil until it knows that the read goes on.
}

// newCursor is for a caller that will read all of a range.
func (f *File) newCursor(offset, length int64) *cursor {
	return &cursor{file: f, at: offset, end: offset + length, expected: offset + length}
}

func (c *cursor) Read(p []byte) (int, error) {
	if c.at >= c.end {
		return 0, io.EOF
	}
	for len(p) > 0 {
		if c.source == nil {
			if err := c.connect(); err != nil {
				c.search = nil // A later call starts afresh, since a repair may have come.
				return 0, c.file.fail("read", err)
			}
		}
		n, err := c.source.Read(p[:min(int64(len(p)), c.until-c.at)])
		if c.ahead != nil {
			c.ahead.pass(c.block, c.at-c.block.Offset, p[:n])
		}
		if c.file.decrypt != nil {
			c.file.decrypt(p[:n], c.at)
		}
		c.at += int64(n)
		switch {
		case c.at == c.end, c.at == c.expected && c.at == c.until:
			c.release()
		case c.at == c.until, errors.Is(err, errRecalled):
			c.hangUp()
		case errors.Is(err, memory.ErrBusy):
			c.hangUp() // It says nothing about the block.
			return n, err
		case err != nil:
			if errors.Is(err, io.EOF) {
				err = io.ErrUnexpectedEOF
			}
			c.source.hangUp()
			c.source = nil
			c.search.failed(c.at, err)
		}
		if n > 0 {
			return n, nil
		}
	}
	return 0, nil
}

func (c *cursor) connect() (err error) {
	if c.search == nil {
		if err := c.beginStretch(); err != nil || c.source != nil {
			return err
		}
	}
	c.source, err = c.search.next()
	if err != nil && c.file.ctx.Err() != nil {
		return context.Cause(c.file.ctx)
	}
	return err
}

// beginStretch sets either the source or the search.
func (c *cursor) beginStretch() error {
	blocks := c.file.info.Blocks
	i := sort.Search(len(blocks), func(i int) bool { return blocks[i].Offset+blocks[i].Length > c.at })
	if i == len(blocks) || blocks[i].Offset > c.at {
		return fmt.Errorf("the NameNode lists no block at offset %d; open the file again", c.at)
	}
	b := blocks[i]
	c.block, c.until = b, min(c.end, b.Offset+b.Length)
	if horizon := c.horizon(i); horizon > c.at {
		c.until = min(c.until, horizon)
		if c.ahead == nil {
			c.ahead = &lookahead{file: c.file, shelf: shelf{pool: c.file.memory}}
		}
		c.ahead.look(blocks[i:], horizon, c.told)
		source, to := c.ahead.stretch(b, c.at-b.Offset, c.until-b.Offset)
		c.source, c.until = source, b.Offset+to
	} else {
		c.release()
	}
	if c.source == nil {
		c.search = c.file.newSearch(b, c.at, c.until)
		c.search.ahead = c.ahead
	}
	return nil
}

// horizon is how far the read is taken to go, now that it is in block i. One that has not said so
// is taken to go to the end only after a whole block, since a job's split is mostly no longer.
func (c *cursor) horizon(i int) int64 {
	switch {
	case c.expected > c.at:
		return c.expected
	case i > 0 && max(c.soughtTo, c.expected) <= c.file.info.Blocks[i-1].Offset:
		return c.end
	}
	return c.at
}

func (c *cursor) expect(length int64) {
	c.expected, c.told = c.at+max(min(length, c.end-c.at), 0), true
	if c.until > c.expected {
		c.release()
	}
}

func (c *cursor) seek(to int64) {
	if to != c.at {
		c.release()
		c.at, c.soughtTo, c.expected, c.told = to, to, 0, false
	}
}

func (c *cursor) hangUp() {
	if c.source != nil {
		c.source.hangUp()
	}
	c.source, c.search = nil, nil
}

// release hangs up, and gives back the memory.
func (c *cursor) release() {
	c.hangUp()
	if c.ahead != nil {
		c.ahead.dropFold()
		c.ahead.shelf.clear()
		c.ahead = nil
	}
}

package local

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A pipeline is the state of a block that a writer holds.
type pipeline struct {
	nodes   []*node // Those that have taken every byte so far.
	length  int64
	started bool // The first bytes have been sent, which gave the block a new stamp.
}

// OpenForAppend opens a file as a writer does that keeps it open. A last block that is not full is
// written on, unless newBlock is set. The NameNode copies no block that is being written.
func (c users) OpenForAppend(name string, newBlock bool) error {
	return c.editPath(context.Background(), "append to", name, func(f *inode) error {
		if err := f.checkMutable(); err != nil {
			return err
		}
		if last := f.partialBlock(); last != nil && !newBlock {
			if len(last.live()) == 0 {
				return fmt.Errorf("block %d has no replica", last.id)
			}
			last.writing = &pipeline{nodes: last.live(), length: last.length}
		}
		f.meta.Open = true
		c.tree.journal.record(store.Appended, f.path(), "")
		return nil
	})
}

// Sync adds data to a file that OpenForAppend opened, and returns once readers can see it. As in
// HDFS, the NameNode hears the length of an open block only at its first sync.
func (c users) Sync(name string, data []byte) error {
	return c.editPath(context.Background(), "sync", name, func(f *inode) error {
		if !f.meta.Open {
			return errors.New("no writer holds the file")
		}
		for len(data) > 0 {
			b := f.openBlock()
			room := f.meta.BlockSize
			if b != nil {
				room -= b.writing.length
			}
			n := min(room, int64(len(data)))
			if err := c.send(f, b, data[:n]); err != nil {
				return err
			}
			if n == room {
				f.endBlock()
				c.blocks.reviewLater(f.blocks[len(f.blocks)-1])
			}
			data = data[n:]
		}
		return nil
	})
}

// send adds data to the open block, or to a new one if that is nil.
func (c users) send(f *inode, b *block, data []byte) error {
	if b == nil {
		if err := checkQuota(f, nil, f.meta.BlockSize*int64(c.tree.kept(f))); err != nil {
			return err
		}
		if err := c.addBlock(f, checksummed(data), nil); err != nil {
			return err
		}
		b = f.blocks[len(f.blocks)-1]
		b.writing = &pipeline{nodes: b.live(), length: b.length, started: true}
		f.meta.Length += b.length
		return nil
	}
	p, stamp := b.writing, b.stamp
	var took []*node
	for _, n := range p.nodes {
		if r, ok := n.replicas[b.id]; ok && !n.stopped && r.length == p.length {
			took = append(took, n)
		}
	}
	if len(took) == 0 {
		p.nodes = nil // The writer does not try again.
		return fmt.Errorf("all the nodes of block %d have failed", b.id)
	}
	if !p.started || len(took) < len(p.nodes) {
		stamp = c.blocks.newStamp()
	}
	if err := c.blocks.rewrite(b, took, stamp, p.length, data); err != nil {
		return err
	}
	p.nodes, p.length = took, p.length+int64(len(data))
	if !p.started {
		p.started = true
		f.setLastLength(p.length)
	}
	return nil
}

// EndAppend closes a file as the writer does that OpenForAppend stands for.
func (c users) EndAppend(name string) error {
	return c.editPath(context.Background(), "close", name, func(f *inode) error {
		if b := f.openBlock(); b != nil {
			if b.writing.started {
				if err := c.send(f, b, nil); err != nil {
					return err
				}
			}
			f.endBlock()
			c.blocks.reviewLater(b)
		}
		c.tree.closeFile(f)
		return nil
	})
}

// RecoverLease takes a file from its writer and closes it, as the NameNode does when a lease has
// run out. The open block ends where the shortest replica that can be reached does. If its nodes
// all answer and none has a byte of it, it is dropped.
func (c users) RecoverLease(name string) error {
	return c.editPath(context.Background(), "recover the lease of", name, func(f *inode) error {
		if b := f.openBlock(); b != nil {
			if err := c.recoverBlock(f, b); err != nil {
				return err
			}
		}
		if f.meta.Open {
			c.tree.closeFile(f)
		}
		return nil
	})
}

func (c users) recoverBlock(f *inode, b *block) error {
	var holders []*node
	var length int64
	answered := false
	for _, l := range b.listed {
		answered = answered || !l.node.stopped
		r := l.node.replicas[b.id]
		if l.node.stopped || r.stamp != b.stamp || r.length == 0 {
			continue
		}
		if len(holders) == 0 || r.length < length {
			length = r.length
		}
		holders = append(holders, l.node)
	}
	if !answered {
		return fmt.Errorf("no node of block %d answers", b.id)
	}
	if err := c.blocks.rewrite(b, holders, c.blocks.newStamp(), length, nil); err != nil {
		return err
	}
	b.writing.length = length
	f.endBlock()
	c.blocks.reviewLater(b)
	return nil
}

func (n *inode) openBlock() *block {
	if last := len(n.blocks) - 1; last >= 0 && n.blocks[last].writing != nil {
		return n.blocks[last]
	}
	return nil
}

// endBlock tells the NameNode the final length of the open block.
func (n *inode) endBlock() {
	b := n.openBlock()
	n.setLastLength(b.writing.length)
	b.writing = nil
	b.listed = slices.DeleteFunc(b.listed, func(l *listing) bool { return l.node.dead || !l.node.holds(b.id) })
}

func (n *inode) setLastLength(length int64) {
	b := n.blocks[len(n.blocks)-1]
	n.meta.Length += length - b.length
	b.length = length
}

// accepts reports whether the NameNode takes a replica for one of this block. It does not know
// the length of a block that is being written.
func (b *block) accepts(r replica) bool {
	return r.stamp == b.stamp && (r.length == b.length || b.writing != nil)
}

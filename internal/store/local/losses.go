package local

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
	"strconv"
	"strings"
)

// A real disk may be wiped, fail or come back at any time, and no DataNode is there to say so. So a
// durable cluster looks at a replica's files before it lists the replica or counts on it.

// noticeDisks brings a durable cluster up to date with its nodes' directories.
func (c *core) noticeDisks() {
	if c.home != nil {
		c.blocks.rescanAll()
		c.home.replaceLostCopies(c.nodes.all)
	}
}

// confirm unlists the blocks' replicas that have gone, and marks as corrupt those that are not whole.
func (m *blockMap) confirm(blocks ...*block) {
	if !m.durable {
		return
	}
	for _, b := range blocks {
		for _, n := range b.live() {
			r, held := n.replicas[b.id]
			if !held || n.stopped || n.isWhole(b.id, r.length) {
				continue
			}
			// The rest of the disk may have gone too, and must not be taken as a source or a target.
			m.rescan(n)
			if l := b.listingOn(n); l != nil {
				l.corrupt = true
				m.reviewLater(b)
			}
		}
	}
}

func (n *node) isWhole(id uint64, length int64) bool {
	data, dataErr := os.Stat(n.dir.path(dataName(id)))
	sums, sumsErr := os.Stat(n.dir.path(sumsName(id)))
	return dataErr == nil && sumsErr == nil && data.Size() == length && sums.Size() == sumsLength(length)
}

// blockOf gives the block that a file in a node's directory belongs to, if it is one of ours.
func blockOf(name string) (id uint64, ok bool) {
	base, _, _ := strings.Cut(name, ".")
	id, err := strconv.ParseUint(strings.TrimPrefix(base, "blk_"), 10, 64)
	return id, err == nil && base == dataName(id)
}

// entries lists a node's directory in order. One that was deleted is made again, as a new, empty disk.
func (n *node) entries() ([]fs.DirEntry, error) {
	dir := string(n.dir.dirDisk)
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		err = mkdirSynced(dir)
	}
	return entries, err
}

func (m *blockMap) rescanAll() {
	for _, n := range m.nodes.all {
		m.rescan(n)
	}
}

// rescan compares a node's directory with what the node should have. It deletes nothing, since
// someone may be copying files back. A node whose directory cannot be read is dead until it can.
func (m *blockMap) rescan(n *node) {
	if n.stopped && !n.failed {
		return
	}
	entries, err := n.entries()
	if err != nil {
		m.fail(n)
		return
	}
	changed := n.failed
	if n.failed { // It may come back with an old namespace.
		n.hasNamespace, n.stuck = true, false
	}
	n.failed, n.stopped, n.dead = false, false, false
	present := make(map[uint64]bool, len(n.replicas))
	for _, entry := range entries {
		if id, ok := blockOf(entry.Name()); ok && entry.Name() == dataName(id) {
			present[id] = true
			changed = m.takeBack(n, id) || changed
		}
	}
	for id := range n.replicas {
		if present[id] {
			continue
		}
		n.forget(id)
		if b := m.byID[id]; b != nil {
			b.unlist(n)
		}
		changed = true
	}
	if changed {
		m.diskErr = cmp.Or(m.diskErr, m.nodes.measure(n))
		m.clock.later(m.rescanAll) // Disks are often lost together, and the copying should know of all.
		m.reviewAll()
	}
}

// takeBack lists a replica that has come back, if its block is short of one. A surplus would risk a
// replica that is in use for one that nobody has read since it went, so that waits for the next start.
func (m *blockMap) takeBack(n *node, id uint64) bool {
	b := m.byID[id]
	if b == nil || n.holds(id) || b.listingOn(n) != nil || len(b.live()) >= b.wanted() || !n.isWhole(id, b.length) {
		return false
	}
	_, err := os.Stat(n.dir.path(corruptName(id)))
	n.replicas[id] = replica{b.stamp, b.length}
	n.volumeOf(id).used += b.length
	b.listed = append(b.listed, &listing{node: n, corrupt: err == nil})
	return true
}

func (m *blockMap) fail(n *node) {
	if n.failed {
		return
	}
	n.failed = true
	for id := range n.replicas {
		n.forget(id)
	}
	m.clock.later(m.rescanAll)
	m.declareDead(n)
}

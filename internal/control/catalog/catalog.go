package catalog

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

const (
	batchEntries = 256
	maxUnreached = 100
	// overtaking is how long a look at a file may take and still be known for the older of two.
	overtaking = time.Minute
)

// A Catalog is a View that the leader can change. It must be the table's only writer, and is safe
// for concurrent use.
type Catalog struct {
	View
	table   table.Table
	writing wait.Slots

	mu      sync.Mutex
	pending map[uint64]*Entry // Nil deletes.
	seen    map[uint64]time.Time
	pruned  time.Time
}

// New makes no use of the table yet.
func New(t table.Table) *Catalog {
	return &Catalog{View: View{t}, table: t, writing: make(wait.Slots, 1), pending: map[uint64]*Entry{}, seen: map[uint64]time.Time{}}
}

// None returns the catalog of a single command, which stays empty. So the same code serves
// with a daemon and without.
func None() *Catalog { return New(table.Discard{}) }

// Keeps is false for None. It lets a caller spare the calls that an entry would cost.
func (c *Catalog) Keeps() bool { return c.table != table.Discard{} }

// Rebuilding reports whether the catalog is being filled, and has yet to see every file.
func (c *Catalog) Rebuilding() (bool, error) {
	totals, err := c.Totals()
	return c.Keeps() && err == nil && !totals.Complete, err
}

// Note records a look at a source that began at the given time, unless a later one is known. A
// nil entry says that it has no parity. Views show it after the next Flush.
func (c *Catalog) Note(ctx context.Context, inode uint64, e *Entry, began time.Time) error {
	c.mu.Lock()
	if !began.Before(c.seen[inode]) {
		if earlier := c.pending[inode]; e != nil && e.Layout == nil && earlier != nil {
			e.Layout = earlier.Layout
		}
		c.pending[inode], c.seen[inode] = e, began
	}
	full := len(c.pending) >= batchEntries
	c.mu.Unlock()
	if full {
		return c.Flush(ctx)
	}
	return nil
}

// Flush writes the notes that change something.
func (c *Catalog) Flush(ctx context.Context) error { return c.update(ctx, nil) }

// Swept ends a visit to all parity. What could not be examined does not keep the catalog from being
// complete, or one file could stop every purge: it is named until a later sweep reaches it.
func (c *Catalog) Swept(ctx context.Context, unreached []Unreached) error {
	return c.update(ctx, func(t *Totals) {
		t.Complete, t.Unreached = true, append([]Unreached{}, unreached[:min(len(unreached), maxUnreached)]...)
	})
}

// Doubt is for entries that may be another cluster's. They stay until a rebuild replaces them.
func (c *Catalog) Doubt(ctx context.Context) error {
	return c.update(ctx, func(t *Totals) { t.Complete = false })
}

func (c *Catalog) takePending() map[uint64]*Entry {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.pruned) > overtaking {
		c.pruned = time.Now()
		maps.DeleteFunc(c.seen, func(_ uint64, t time.Time) bool { return time.Since(t) > overtaking })
	}
	taken := c.pending
	c.pending = map[uint64]*Entry{}
	return taken
}

// putBack keeps a failed write's notes, or a rebuild could end complete without them.
func (c *Catalog) putBack(taken map[uint64]*Entry) {
	c.mu.Lock()
	defer c.mu.Unlock()
	maps.Copy(taken, c.pending)
	c.pending = taken
}

// update writes entries, indexes and totals in one batch, so that they always agree.
func (c *Catalog) update(ctx context.Context, change func(*Totals)) error {
	return c.writing.Do(ctx, func() (err error) {
		taken := c.takePending()
		defer func() {
			if err != nil {
				c.putBack(taken)
			}
		}()
		if len(taken) == 0 && change == nil {
			return nil
		}
		totals, err := c.Totals()
		b := batch{View: c.View, totals: totals, blocks: map[string]int{}}
		for _, inode := range slices.Sorted(maps.Keys(taken)) {
			if err == nil {
				err = b.replace(inode, taken[inode])
			}
		}
		if err != nil {
			return err
		}
		if change != nil {
			change(&b.totals)
		}
		if err := b.finish(); err != nil || len(b.rows) == 0 {
			return err
		}
		// A write that is given up on could land after the next has read the totals.
		return c.table.Write(context.WithoutCancel(ctx), b.rows)
	})
}

// A batch gathers the rows of one write.
type batch struct {
	View
	rows   []table.Row
	totals Totals
	blocks map[string]int // The change in each node's count.
}

// put adds a row unless it is stored already.
func (b *batch) put(key []byte, value any) (changed bool, _ error) {
	text, err := json.Marshal(value)
	old, readErr := b.Rows.Get(key)
	if err := errors.Join(err, readErr); err != nil || bytes.Equal(old, text) {
		return false, err
	}
	b.rows = append(b.rows, table.Row{Key: key, Value: text})
	return true, nil
}

func (b *batch) replace(inode uint64, next *Entry) error {
	old, err := b.Entry(inode)
	if err != nil || old == nil && next == nil {
		return err
	}
	if err := b.replaceLayout(inode, next); err != nil {
		return err
	}
	if next == nil {
		b.rows = append(b.rows, table.Row{Key: inodeKey(entryKeys, inode)})
	} else if changed, err := b.put(inodeKey(entryKeys, inode), next.stored()); !changed {
		return err
	}
	before, after := b.count(old, -1), b.count(next, +1)
	for _, prefix := range before {
		if _, stays := slices.BinarySearch(after, prefix); !stays {
			b.rows = append(b.rows, table.Row{Key: inodeKey(prefix, inode)})
		}
	}
	for _, prefix := range after {
		if _, was := slices.BinarySearch(before, prefix); !was {
			b.rows = append(b.rows, table.Row{Key: inodeKey(prefix, inode), Value: []byte{}})
		}
	}
	return nil
}

func (b *batch) replaceLayout(inode uint64, next *Entry) error {
	row := table.Row{Key: inodeKey(layoutKeys, inode)}
	if next != nil && next.Layout == nil {
		return nil
	} else if next != nil && len(next.Layout) > 0 {
		row.Value = next.Layout
	}
	old, err := b.Layout(inode)
	if err == nil && !bytes.Equal(old, row.Value) {
		b.rows = append(b.rows, row)
	}
	return err
}

// count adds an entry to the sums or takes it out, and returns the indexes that list it, sorted.
func (b *batch) count(e *Entry, sign int) (indexes []string) {
	if e == nil {
		return nil
	}
	b.totals.add(e, sign)
	for node, blocks := range e.Nodes {
		bump(b.blocks, node, sign*blocks)
		indexes = append(indexes, nodePrefix(holderKeys, node))
	}
	if e.Seal != nil && e.Seal.Bundle != nil {
		for _, digest := range e.Seal.Bundle.Digests {
			indexes = append(indexes, digestPrefix(digest))
		}
	}
	if e.Ailing() {
		indexes = append(indexes, ailingKeys)
	}
	slices.Sort(indexes)
	return indexes
}

func (b *batch) finish() error {
	for _, node := range slices.Sorted(maps.Keys(b.blocks)) {
		key, count := []byte(nodePrefix(countKeys, node)), 0
		if _, err := b.get(key, &count); err != nil {
			return err
		}
		count += b.blocks[node]
		if count == 0 {
			b.rows = append(b.rows, table.Row{Key: key})
		} else if _, err := b.put(key, count); err != nil {
			return err
		}
	}
	_, err := b.put([]byte(totalsKey), b.totals)
	_, versionErr := b.put([]byte(versionKey), version)
	return errors.Join(err, versionErr)
}

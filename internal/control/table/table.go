// Package table is a sorted map of bytes that changes in atomic batches. The catalog is kept in
// one: in a file, on each member of a Raft group, or in memory.
package table

import (
	"bytes"
	"context"
	"fmt"
	"slices"
)

// MaxKeyBytes is the length of the longest key. The shortest has one byte.
const MaxKeyBytes = 32768

// A Row is a key and its value. In a batch, a nil value deletes the key; an empty one is a value.
type Row struct{ Key, Value []byte }

// A Reader is safe for concurrent use. What it returns is the caller's own.
type Reader interface {
	// Get returns nil if the key is not there.
	Get(key []byte) ([]byte, error)
	// Scan returns, in order, up to limit rows whose keys have the prefix and sort after the given key.
	Scan(prefix, after []byte, limit int) ([]Row, error)
}

// A Table can be written too.
type Table interface {
	Reader
	// Write applies the rows in order, all or none. After nil, reads see them. After an error
	// they may yet be applied.
	Write(ctx context.Context, rows []Row) error
}

// Check returns the error with which every Table refuses a batch that has a bad key.
func Check(rows []Row) error {
	for _, r := range rows {
		if len(r.Key) == 0 || len(r.Key) > MaxKeyBytes {
			return fmt.Errorf("a key of %d bytes: a table takes 1 to %d", len(r.Key), MaxKeyBytes)
		}
	}
	return nil
}

// sorted returns a batch with the same effect, in key order. bbolt splits pages only on commit,
// so any other order costs quadratic time.
func sorted(rows []Row) []Row {
	rows = slices.Clone(rows)
	slices.SortStableFunc(rows, func(a, b Row) int { return bytes.Compare(a.Key, b.Key) })
	return rows
}

// Discard is a Table that stays empty, whatever is written to it.
type Discard struct{}

// Get implements Reader.
func (Discard) Get([]byte) ([]byte, error) { return nil, nil }

// Scan implements Reader.
func (Discard) Scan(_, _ []byte, _ int) ([]Row, error) { return nil, nil }

// Write implements Table.
func (Discard) Write(context.Context, []Row) error { return nil }

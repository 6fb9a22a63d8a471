// Package catalog is the RaidNode's index of raided files, and its ledger of work under way.
// Both only save time: all of it can be rebuilt from HDFS, and no step that could lose a byte
// takes its word. docs/catalog.md specifies the rows.
package catalog

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"iter"

	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
)

const (
	version  = 1
	pageRows = 1000
)

// The first byte of each kind of key. Zero is the Raft group's.
const (
	versionKey  = "v"
	totalsKey   = "t"
	progressKey = "p"
	entryKeys   = "e" // + inode
	ailingKeys  = "a" // + inode
	layoutKeys  = "l" // + inode
	jobKeys     = "j" // + inode
	batchKeys   = "y" // + application id
	countKeys   = "c" // + node
	holderKeys  = "h" // + node + inode
	sealedKeys  = "s" // + digest + inode
)

func inodeKey(prefix string, inode uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte(prefix), inode)
}

// nodePrefix hashes the UUID, since there is a row for each file on each node.
func nodePrefix(kind, node string) string {
	return string(inodeKey(kind, uint64(KeyOf(store.NodeID(node)))))
}

func digestPrefix(digest uint64) string { return string(inodeKey(sealedKeys, digest)) }

// A View reads a catalog.
type View struct{ Rows table.Reader }

// get leaves value alone if the key is not there.
func (v View) get(key []byte, value any) (found bool, _ error) {
	text, err := v.Rows.Get(key)
	if text == nil || err != nil {
		return false, err
	}
	return true, decode(text, value)
}

func decode(text []byte, value any) error {
	if err := json.Unmarshal(text, value); err != nil {
		return fmt.Errorf("the catalog is damaged; delete state_dir to have it rebuilt: %w", err)
	}
	return nil
}

// Check refuses a catalog that a later release has written.
func (v View) Check() error {
	stored := version
	if _, err := v.get([]byte(versionKey), &stored); err != nil || stored <= version {
		return err
	}
	return fmt.Errorf("the catalog has format %d, and this release reads up to %d; upgrade, or delete state_dir on every member", stored, version)
}

// Totals cost one read.
func (v View) Totals() (Totals, error) {
	t := Totals{FilesByState: map[string]int{}, Tally: health.Tally{StripesByMargin: map[int]int{}}, Unreached: []Unreached{}}
	_, err := v.get([]byte(totalsKey), &t)
	return t, err
}

// Entry is nil for a source that has no parity.
func (v View) Entry(inode uint64) (*Entry, error) {
	e := new(Entry)
	if found, err := v.get(inodeKey(entryKeys, inode), e.fields()); !found || err != nil {
		return nil, err
	}
	return e, nil
}

// Entries returns up to limit entries whose inodes are above after.
func (v View) Entries(after uint64, limit int) ([]Entry, error) {
	return page(v, entryKeys, after, limit, func(e *Entry) any { return e.fields() })
}

// whole is the stored form of all but entries.
func whole[T any](value *T) any { return value }

func page[T any](v View, prefix string, after uint64, limit int, stored func(*T) any) ([]T, error) {
	rows, err := v.Rows.Scan([]byte(prefix), inodeKey(prefix, after), limit)
	values := make([]T, len(rows))
	for i := 0; i < len(rows) && err == nil; i++ {
		err = decode(rows[i].Value, stored(&values[i]))
	}
	return values, err
}

// BlocksOn counts a node's replicas of raided files and of parity.
func (v View) BlocksOn(node store.NodeID) (count int, err error) {
	_, err = v.get([]byte(nodePrefix(countKeys, string(node))), &count)
	return count, err
}

// Inodes yields the inodes of some sources, in order. An error ends it.
type Inodes = iter.Seq2[uint64, error]

// All yields every source.
func (v View) All() Inodes { return v.inodes(entryKeys) }

// Ailing yields the sources that need work.
func (v View) Ailing() Inodes { return v.inodes(ailingKeys) }

// On yields the sources that have a block of data or parity on the node.
func (v View) On(node store.NodeID) Inodes { return v.inodes(nodePrefix(holderKeys, string(node))) }

// SealedWith returns the bundle whose seal has a file with the digest, or else zero.
func (v View) SealedWith(digest uint64) uint64 {
	for bundle, err := range v.inodes(digestPrefix(digest)) {
		if err == nil { // An error costs only a closer look.
			return bundle
		}
	}
	return 0
}

func (v View) inodes(prefix string) Inodes {
	return func(yield func(uint64, error) bool) {
		for after := []byte(prefix); ; {
			rows, err := v.Rows.Scan([]byte(prefix), after, pageRows)
			if err != nil {
				yield(0, err)
			}
			if err != nil || len(rows) == 0 {
				return
			}
			for _, r := range rows {
				if len(r.Key) == len(prefix)+8 && !yield(binary.BigEndian.Uint64(r.Key[len(prefix):]), nil) {
					return
				}
			}
			after = rows[len(rows)-1].Key
		}
	}
}

// Listed yields the given sources.
func Listed(inodes []uint64) Inodes {
	return func(yield func(uint64, error) bool) {
		for _, inode := range inodes {
			if !yield(inode, nil) {
				return
			}
		}
	}
}

// Union yields each source of several lists once, in no order.
func Union(lists []Inodes) Inodes {
	return func(yield func(uint64, error) bool) {
		met := map[uint64]bool{}
		for _, list := range lists {
			for inode, err := range list {
				if (err != nil || !met[inode]) && !yield(inode, err) {
					return
				}
				met[inode] = true
			}
		}
	}
}

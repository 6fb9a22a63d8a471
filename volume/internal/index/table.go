package index

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"iter"
	"slices"

	"github.com/zeebo/xxh3"
	bolt "go.etcd.io/bbolt"
)

// A table is sorted rows, kept in blocks: each bbolt value holds a run of rows, under the key of
// its last. bbolt has no checksums, spends 16 bytes on each value, and holds 64 more in memory for
// each value on a page that it changes. Blocks make up for all three.
//
// A row is how much of its key it shares with the last, the lengths of the rest and of the value,
// and those. A block ends with its check.
type table struct {
	bucket *bolt.Bucket
	snap   *snapshot
	id     tableID
}

const (
	blockSize = 900 // Four fit a page.
	checkSize = 8
)

func seal(key, body []byte) []byte {
	return binary.BigEndian.AppendUint64(body, xxh3.Hash(body)+3*xxh3.Hash(key))
}

func checkOf(block []byte) uint64 { return binary.BigEndian.Uint64(block[len(block)-checkSize:]) }

func unseal(key, block []byte) []byte {
	n := len(block) - checkSize
	if n < 0 || checkOf(block) != xxh3.Hash(block[:n])+3*xxh3.Hash(key) {
		panic(damage("a block fails its check"))
	}
	return block[:n]
}

// rows gives a block's rows. A key is valid until the next.
func (t table) rows(last, block []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		t.snap.touch()
		key := make([]byte, 0, 48)
		for f := fields(unseal(last, block)); len(f) > 0; {
			shared, rest, size := f.uint(), f.uint(), f.uint()
			if shared > uint64(len(key)) {
				panic(damage("a key shares more than there is"))
			}
			key = append(key[:shared], f.bytes(rest)...)
			if !yield(key, f.bytes(size)) {
				return
			}
		}
	}
}

// scanLive is scan for the rows as they are now.
func (t table) scanLive(prefix, from []byte) iter.Seq2[[]byte, []byte] {
	return func(yield func(key, value []byte) bool) {
		c, reached := t.bucket.Cursor(), false
		for last, block := c.Seek(from); last != nil; last, block = c.Next() {
			for key, value := range t.rows(last, block) {
				reached = reached || bytes.Compare(key, from) >= 0
				if !reached {
					continue
				}
				if !bytes.HasPrefix(key, prefix) || !yield(key, value) {
					return
				}
			}
		}
	}
}

func (t table) under(prefix []byte) iter.Seq2[[]byte, []byte] { return t.scan(prefix, prefix) }

func (t table) get(key []byte) (value []byte, found bool) {
	for k, v := range t.under(key) {
		return v, len(k) == len(key)
	}
	return nil, false
}

type row struct{ key, value []byte }

type change struct {
	row
	order int32
	gone  bool
}

// changes are what is to happen to a table. Of two to one key, the later counts.
type changes []change

func (c *changes) put(key, value []byte) {
	*c = append(*c, change{row{key, value}, int32(len(*c)), false})
}

func (c *changes) delete(key []byte) { *c = append(*c, change{row{key: key}, int32(len(*c)), true}) }

// settled sorts the changes in place, and leaves the last to each key. No more may be added.
func (c changes) settled() changes {
	slices.SortFunc(c, func(a, b change) int {
		return cmp.Or(bytes.Compare(a.key, b.key), cmp.Compare(b.order, a.order))
	})
	return slices.CompactFunc(c, func(a, b change) bool { return bytes.Equal(a.key, b.key) })
}

// merge makes the changes, and returns what that adds to the sum of the blocks' checks.
func (t table) merge(todo changes) (sum uint64, _ error) {
	todo = todo.settled()

	// The cursor is done with before the bucket changes under it.
	var stale [][]byte
	var fresh []row
	var run rowRun
	for c := t.bucket.Cursor(); len(todo) > 0; {
		last, block := c.Seek(todo[0].key)
		if last == nil {
			last, block = c.Last()
		}
		// A block that has become small takes in the next.
		for run.reset(); last != nil && run.size < blockSize/4; last, block = c.Next() {
			todo = run.addMerged(t.rows(last, block), todo)
			stale, sum = append(stale, last), sum-checkOf(block)
		}
		for ; last == nil && len(todo) > 0; todo = todo[1:] {
			run.addChange(todo[0])
		}
		fresh = run.appendBlocks(fresh)
	}
	for _, key := range stale {
		if err := t.bucket.Delete(key); err != nil {
			return 0, err
		}
	}
	if len(fresh) > 2*len(stale) {
		t.bucket.FillPercent = 1 // Rows are being appended, so room left behind would stay empty.
	}
	for _, b := range fresh {
		if err := t.bucket.Put(b.key, b.value); err != nil {
			return 0, err
		}
		sum += checkOf(b.value)
	}
	return sum, nil
}

// A rowRun gathers neighbouring rows, to cut them into blocks.
type rowRun struct {
	rows []row
	keys []byte
	size int
}

func (r *rowRun) reset() { *r = rowRun{rows: r.rows[:0], keys: r.keys[:0]} }

func (r *rowRun) add(next row) {
	r.size += 3 + len(next.key) + len(next.value)
	if n := len(r.rows); n > 0 {
		r.size -= sharedPrefix(r.rows[n-1].key, next.key)
	}
	r.rows = append(r.rows, next)
}

func (r *rowRun) addChange(c change) {
	if !c.gone {
		r.add(c.row)
	}
}

// addMerged adds old rows with the changes up to the last of them, and returns the other changes.
func (r *rowRun) addMerged(old iter.Seq2[[]byte, []byte], todo changes) changes {
	for key, value := range old {
		for ; len(todo) > 0 && bytes.Compare(todo[0].key, key) < 0; todo = todo[1:] {
			r.addChange(todo[0])
		}
		if len(todo) > 0 && bytes.Equal(todo[0].key, key) {
			r.addChange(todo[0])
			todo = todo[1:]
			continue
		}
		r.keys = append(r.keys, key...)
		r.add(row{r.keys[len(r.keys)-len(key):], value})
	}
	return todo
}

// appendBlocks cuts the run into blocks of about equal size.
func (r *rowRun) appendBlocks(blocks []row) []row {
	target := r.size/(r.size/blockSize+1) + 1
	var body, last []byte
	size := 0
	for i, row := range r.rows {
		shared := sharedPrefix(last, row.key)
		size += 3 + len(row.key) - shared + len(row.value)
		if body == nil {
			body, shared = make([]byte, 0, target+96), 0
		}
		body = appendUints(body, uint64(shared), uint64(len(row.key)-shared), uint64(len(row.value)))
		body, last = append(append(body, row.key[shared:]...), row.value...), row.key
		if size >= target || i == len(r.rows)-1 {
			row.key, row.value = bytes.Clone(last), seal(last, body)
			blocks, body, size = append(blocks, row), nil, 0
		}
	}
	return blocks
}

func sharedPrefix(a, b []byte) (n int) {
	for n < len(a) && n < len(b) && a[n] == b[n] {
		n++
	}
	return n
}

// check reads every block, by a walk and by a search, and returns the sum of their checks.
func (t table) check() (sum uint64) {
	var before []byte
	c := t.bucket.Cursor()
	for last, block := c.First(); last != nil; last, block = c.Next() {
		t.snap.touch()
		unseal(last, block)
		if bytes.Compare(before, last) >= 0 || !bytes.Equal(t.bucket.Get(last), block) {
			panic(damage("a block is out of place"))
		}
		before, sum = last, sum+checkOf(block)
	}
	return sum
}

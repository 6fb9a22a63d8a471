package survey

import (
	"encoding/binary"
	"fmt"
	"strconv"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// rules goes into every seal. Raise it when a verdict or the catalog's rows would change for the same
// listing, so that what an earlier release found well is looked at again.
const rules = 3

// Seal digests all that a listing says of a file's health: its blocks, where they are, and the
// state of those nodes. While it stays the same, so does any verdict on the file.
// The order of several files does not matter.
func (n *Nodes) Seal(files ...store.File) string {
	var sum uint64
	for _, f := range files {
		sum += n.Digest(f)
	}
	return strconv.FormatUint(sum, 36)
}

// Digest is one file's part of a seal, which is their sum. A snapshot's copy has another than its file.
func (n *Nodes) Digest(f store.File) uint64 {
	text := fmt.Appendf(nil, "%d %s %d %d %d %t", rules, n.Planner.Traits(), f.Inode, f.Replication, f.StoragePolicy, f.Open)
	if InSnapshot(f.Path) {
		text = append(text, SnapshotRoot(f.Path)...)
	}
	for _, b := range f.Blocks {
		var replicas uint64 // A sum, since their order varies.
		for _, r := range b.Replicas {
			node := n.Node(r.Node)
			replicas += xxh3.Hash(fmt.Appendf(nil, "%s %s %s %d %t %t%s", r.Node, r.Storage, node.Rack, node.Admin, node.Down, b.Corrupt, node.UpgradeDomain))
		}
		for _, number := range []uint64{b.ID, b.Stamp, uint64(b.Length), replicas} {
			text = binary.BigEndian.AppendUint64(text, number)
		}
	}
	return xxh3.Hash(text)
}

// SealTerms digests what a file is raided to. Large units make no difference: parity without them is
// kept, and its seal must go on matching what the policy asks for.
func SealTerms(t parity.Terms, trial bool) string {
	text := fmt.Sprint(t.CodeID, t.Code.Family, t.Code.Data, t.Code.Parity, t.Code.Coefficients, t.Code.OrdinaryUnit(),
		t.Replication, t.ParityReplication, t.TolerateNode, t.AcceptWeaker, trial, t.Last.Data, t.Last.Parity)
	return strconv.FormatUint(xxh3.HashString(text), 36)
}

package health

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// The states of a source that no marker has.
const (
	Pending  = "pending"  // It is thin, but snapshots keep its replicas.
	Orphaned = "orphaned" // Only a snapshot or the target of a concat has the blocks.
	Unneeded = "unneeded" // The parity covers nothing, and awaits a purge.
)

// A Tally is the figures that add up over files.
type Tally struct {
	RaidedBytes int64 `json:"raided_bytes"` // The length of the blocks that parity covers.
	// StoredBytes is what they take with their replicas and all parity, needed or not, as the
	// NameNode counts it. ReplicatedBytes is what they would take at their original replication.
	StoredBytes     int64 `json:"stored_bytes"`
	ReplicatedBytes int64 `json:"replicated_bytes"`
	// PendingBytes of the stored ones are replicas that snapshots keep, and the temporary parity that
	// goes with them.
	PendingBytes int64 `json:"pending_bytes,omitempty"`
	// StripesByMargin counts stripes by how many more nodes each is sure to survive losing.
	// At -1, bytes are lost.
	StripesByMargin map[int]int `json:"stripes_by_margin"`
	DegradedStripes int         `json:"degraded_stripes"` // Those that have lost a block.
	LostBlocks      int         `json:"lost_blocks"`
	LostBytes       int64       `json:"lost_bytes"` // Of the lost blocks that can be rebuilt.
	// MisplacedBlocks would have to move, to mend the MisplacedStripes.
	MisplacedStripes   int `json:"misplaced_stripes"`
	MisplacedBlocks    int `json:"misplaced_blocks"`
	UnrecoverableFiles int `json:"unrecoverable_files"`
	UnprotectedFiles   int `json:"unprotected_files"`
}

// Add counts another tally in, or with a sign of -1 out.
func (t *Tally) Add(other Tally, sign int) {
	for margin, stripes := range other.StripesByMargin {
		t.StripesByMargin[margin] += sign * stripes
		if t.StripesByMargin[margin] == 0 {
			delete(t.StripesByMargin, margin)
		}
	}
	t.RaidedBytes += int64(sign) * other.RaidedBytes
	t.StoredBytes += int64(sign) * other.StoredBytes
	t.ReplicatedBytes += int64(sign) * other.ReplicatedBytes
	t.PendingBytes += int64(sign) * other.PendingBytes
	t.LostBytes += int64(sign) * other.LostBytes
	t.DegradedStripes += sign * other.DegradedStripes
	t.LostBlocks += sign * other.LostBlocks
	t.MisplacedStripes += sign * other.MisplacedStripes
	t.MisplacedBlocks += sign * other.MisplacedBlocks
	t.UnrecoverableFiles += sign * other.UnrecoverableFiles
	t.UnprotectedFiles += sign * other.UnprotectedFiles
}

// Verdict is the worst of those on the files counted.
func (t Tally) Verdict() Verdict {
	switch {
	case t.UnrecoverableFiles > 0:
		return Unrecoverable
	case t.LostBlocks+t.UnprotectedFiles > 0:
		return Degraded
	case t.MisplacedStripes > 0:
		return PoorlySpread
	}
	return Healthy
}

// A Share is the part of a diagnosis that belongs to one source's parity. The target of a concat
// is covered by that of several, and counting by source counts each block once.
type Share struct {
	State string // The marker's, Pending, Orphaned or Unneeded.
	Code  string
	// Files counts a bundle's files by state. Any other source is one file, in State.
	Files map[string]int
	Tally
	Nodes map[string]int // The replicas of data and parity, by DataNode UUID.
}

// Sources lists the inodes of the files whose parity the diagnosis took in. A bundle counts only in
// its own diagnosis.
func (h Health) Sources() []uint64 {
	var inodes []uint64
	for _, c := range h.facts.Covers() {
		if !slices.Contains(inodes, c.Name.Inode) && (!c.Shared || h.facts.IsBundle()) {
			inodes = append(inodes, c.Name.Inode)
		}
	}
	return inodes
}

// Share sums up one source. It leaves out MisplacedBlocks, which takes planning: see Moves.
func (h Health) Share(source uint64) Share {
	f := h.facts
	if f.IsBundle() {
		return h.bundleShare()
	}
	share := Share{State: Unneeded, Tally: Tally{StripesByMargin: map[int]int{}}, Nodes: map[string]int{}}
	for _, c := range f.Covers() {
		if c.Name.Inode == source {
			share.StoredBytes += c.Parity.Length * int64(c.Parity.Replication)
		}
	}
	counted, guarded := map[uint64]bool{}, map[uint64]bool{} // Two generations may cover a block.
	for _, s := range h.Stripes {
		if s.Cover.Name.Inode != source {
			continue
		}
		share.StoredBytes += guardedBytes(s.Stripe, guarded)
		if !discarded(s.Stripe) {
			share.addStripe(s, f.Nodes, counted)
		}
	}
	own := f.File.Inode == source
	if own && share.State != Unneeded && f.Marker != nil && !survey.InSnapshot(f.File.Path) {
		share.State = string(f.Marker.State)
		if f.pinned() {
			share.addPin(f)
		}
		share.addRemainder(f)
	}
	if own || share.State != Unneeded {
		share.addVerdict(h)
	}
	return share
}

func (share *Share) addVerdict(h Health) {
	all := Merge(h.File, h.Copies)
	share.MisplacedStripes = max(share.MisplacedStripes, min(all.MisplacedStripes, 1))
	if all.Unprotected != "" {
		share.UnprotectedFiles = 1
	}
	if all.Verdict == Unrecoverable {
		share.UnrecoverableFiles = 1
	}
}

// addRemainder counts the blocks that a split file has in a bundle, with their share of its parity.
func (share *Share) addRemainder(f Facts) {
	if f.Remainder == nil {
		return
	}
	length := f.File.Length - f.Marker.Remainder
	share.RaidedBytes += length
	share.StoredBytes += length*int64(f.File.Replication) + f.RemainderParity()
	share.ReplicatedBytes += length * int64(max(f.File.Replication, f.Marker.Original))
}

// addPin counts the replicas that the NameNode keeps beyond the file's replication.
func (share *Share) addPin(f Facts) {
	share.State, share.PendingBytes = Pending, f.PendingBytes(f.Kept)
	share.StoredBytes += f.File.Length * int64(f.Kept-f.File.Replication)
	share.ReplicatedBytes += f.File.Length * int64(max(f.Kept-f.Marker.Original, 0))
}

func (share *Share) addStripe(s Stripe, nodes *survey.Nodes, counted map[uint64]bool) {
	if share.State == Unneeded {
		share.State, share.Code = Orphaned, s.Cover.CodeID
	}
	if !s.doubles {
		share.StripesByMargin[s.Margin]++
	}
	lost, rebuildable := s.Lost(nodes), s.Rebuildable(nodes)
	share.DegradedStripes += min(lost.Len(), 1)
	share.MisplacedStripes += min(len(s.Problems), 1)
	for i, m := range s.Members {
		if m.Holder == nil || counted[m.ID] {
			continue
		}
		counted[m.ID] = true
		for _, r := range m.Block.Replicas {
			share.Nodes[string(r.Node)]++
		}
		if i < len(s.Data()) && !s.Cover.Shared && !m.Guarded() { // A bundle's bytes are counted by file.
			share.RaidedBytes += m.Length
			share.StoredBytes += m.Length * int64(m.Holder.Replication)
			share.ReplicatedBytes += m.Length * int64(max(m.Holder.Replication, s.Cover.Original))
		}
		if lost.Has(i) {
			share.LostBlocks++
		}
		if rebuildable.Has(i) {
			share.LostBytes += m.Length
		}
	}
}

// Moves is how many blocks would have to move to mend a source's spread, as far as it can be
// mended now.
func (h Health) Moves(source uint64) (blocks int) {
	for _, s := range h.Stripes {
		if s.planned != nil && s.Cover.Name.Inode == source {
			moves, _ := h.facts.Nodes.Planner.Mend(*s.planned)
			blocks += len(moves)
		}
	}
	return blocks
}

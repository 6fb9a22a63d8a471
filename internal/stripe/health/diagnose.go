package health

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/placement"
)

// Facts are all that a verdict rests on.
type Facts struct {
	*survey.Protection
	Nodes *survey.Nodes
	// Stripes are those of the covers that some block still depends on.
	Stripes []*survey.Stripe
	Policy  store.StoragePolicy // The file's. It is needed only if there are stripes.
	// ParityGone is set for a snapshot's copy of a file that we had thinned, if no parity of it is left.
	ParityGone bool
	// Awaited is a copy of a raided file that we have given its replication.
	Awaited bool
	// Kept is how many replicas the NameNode keeps of a file whose saving is pending, and else zero.
	Kept int
	// Unguarded is set for a bundled file whose directory has no guard.
	Unguarded bool
	// Discarded is set for a guard's copy, which is repaired like any file but is nobody's data.
	Discarded bool
	// Files are, for a bundle, the users' files and copies that have a stake in it.
	Files []Facts
}

// helps reports whether a data member serves the file only as parity does: it is another file's block
// in a bundle, or only a guard has it.
func (f Facts) helps(s *survey.Stripe, m survey.Member) bool {
	return m.Holder != f.File && (s.Cover.Shared || m.Guarded())
}

// pinned reports whether snapshots put off the drop of the file's surplus replicas.
func (f Facts) pinned() bool { return f.Kept > f.File.Replication }

// Unpinned reports whether the snapshots that a pending file waited for are gone, so that its
// conversion can be finished.
func (f Facts) Unpinned() bool { return f.Kept > 0 && !f.pinned() }

// Health is the verdict on a file, and on what shares its stripes.
type Health struct {
	File
	// Copies are the file's copies in snapshots whose own blocks are lost, or short of the promise.
	Copies  []File
	Stripes []Stripe // In the order of the facts.
	// LostBytes is the size of the lost blocks that can be rebuilt, parity too.
	LostBytes int64
	// Files are the verdicts on a bundle's Facts.Files, in their order.
	Files []Health

	facts Facts
}

// A Stripe is the verdict on one.
type Stripe struct {
	*survey.Stripe
	Margin   int
	Problems []string // With its spread. A stripe that has lost a block has none: it is degraded.

	doubles bool              // It is temporary parity over the same blocks as another stripe.
	planned *placement.Stripe // Set if it is not in the final layout that it should have.
}

// Diagnose gives the verdict on a file.
func Diagnose(f Facts) Health {
	if f.IsBundle() {
		return diagnoseBundle(f)
	}
	h := Health{facts: f, File: File{Path: f.File.Path, Inode: f.File.Inode, Thin: f.ThinWithoutParity() && len(f.Stripes) == 0}}
	if len(f.Stripes) > 0 {
		h.Code = f.Stripes[0].Cover.CodeID
	}
	blocks := f.tolerances(&h)
	h.creditTemporaryParity()
	for i := range h.Stripes {
		f.judgeSpread(&h.Stripes[i], blocks)
		h.MisplacedStripes += min(len(h.Stripes[i].Problems), 1)
	}
	weakest := weakestOf(f.File.Blocks, blocks)
	h.Margin = max(weakest.nodes, 0)
	h.countLosses(blocks)
	if f.Cut != nil {
		h.earlier = f.Cut.Copy
	}
	h.Inherited = f.inherited()
	h.Unprotected = f.unprotected(h.File, weakest)
	// Blocks that no stripe covers can break the promise too.
	if (f.hasParity() || f.thinCopy()) && !h.Lost() && h.Unprotected == "" && !weakest.meets(f.owed()) {
		h.MisplacedStripes = max(h.MisplacedStripes, 1)
	}
	if len(h.Copies) == 0 && !h.Lost() && h.Unprotected == "" && h.MisplacedStripes == 0 {
		h.findExposedCopies(blocks)
	}
	if f.Discarded {
		h.File, h.Copies = h.upkeep(), nil
	}
	h.File = h.Concluded()
	return h
}

// hasParity reports whether parity is kept for the file: stripes that it depends on, or stripes of its
// own that cannot be read.
func (f Facts) hasParity() bool {
	return len(f.Stripes) > 0 || slices.ContainsFunc(f.Others, func(c *survey.Cover) bool {
		return c.Name.Inode == f.File.Inode && len(c.Unread) > 0
	})
}

// thinCopy reports whether the file is a snapshot's copy from when we had thinned it. The marker is
// the live file's, whose parity need not cover the copy.
func (f Facts) thinCopy() bool {
	return survey.InSnapshot(f.File.Path) && f.Marker != nil && f.Marker.Generation > 0 && f.File.Replication < f.Marker.Original
}

// findExposedCopies is for a file that is well itself. The spread of a stripe is not judged if that is
// temporary, or has lost parity for good, but the blocks that only snapshots have are still owed the promise.
func (h *Health) findExposedCopies(blocks map[uint64]tolerance) {
	f := h.facts
	for _, s := range f.Stripes {
		for _, m := range s.Data() {
			if m.Holder != nil && m.Holder.Path != h.Path && !f.helps(s, m) && !blocks[m.ID].meets(f.owed()) {
				c := h.copyAt(m.Holder, s.Cover.CodeID, blocks)
				c.MisplacedStripes = 1
				*c = c.Concluded()
			}
		}
	}
}

// tolerances gives each block of the file and of its stripes the better of its replicas and its
// stripes. It fills in the stripes' margins on the way.
func (f Facts) tolerances(h *Health) map[uint64]tolerance {
	blocks := make(map[uint64]tolerance, len(f.File.Blocks))
	for _, b := range f.File.Blocks {
		blocks[b.ID] = replicaTolerance(b, f.File, f.Nodes, f.pinned())
	}
	for _, s := range f.Stripes {
		l := layoutOf(s, f.Nodes, f.pinned())
		whole := l.tolerance(coded(s))
		if whole.nodes == 0 && f.survivorsSpareANode(s) {
			whole.nodes = 1
		}
		h.Stripes = append(h.Stripes, Stripe{Stripe: s, Margin: marginOf(s, whole, f.Nodes)})
		for i, m := range s.Data() {
			if m.Holder == nil || f.helps(s, m) {
				continue
			}
			t, known := blocks[m.ID]
			if !known {
				t = replicaTolerance(m.Block, m.Holder, f.Nodes, f.pinned())
			}
			switch own := membersIn(s, m.Holder); {
			case !own.Has(i):
			case own == coded(s):
				t = t.or(whole)
			default: // Another file's loss is not this one's.
				t = t.or(l.tolerance(own))
			}
			blocks[m.ID] = t
		}
	}
	return blocks
}

// survivorsSpareANode is for a file that is being thinned. One that was written from a DataNode has
// every block listed there until the surplus goes, and that is no cause for alarm if no choice that
// the NameNode's rule allows leaves it at the mercy of one node. Since the rule may mislead us, the
// file is still poorly spread, and the rule is not trusted at all once one of the nodes is down.
func (f Facts) survivorsSpareANode(s *survey.Stripe) bool {
	if f.Current == nil || f.Marker.State != parity.Raiding || f.pinned() {
		return false
	}
	terms := f.Marker.Terms
	terms.Replication, terms.ParityReplication = f.File.Replication, s.Cover.Parity.Replication
	likely := *s
	likely.Members = slices.Clone(s.Members)
	for i, candidates := range f.Nodes.Planner.Candidates(s.Plannable(survey.NewLayout(f.Policy, terms), f.Nodes)) {
		b := &likely.Members[i].Block
		if len(f.Nodes.Reachable(*b)) < len(b.Replicas) {
			return false
		}
		b.Replicas = candidates
	}
	return layoutOf(&likely, f.Nodes, f.pinned()).tolerance(coded(s)).nodes > 0
}

// creditTemporaryParity gives each stripe the margin of the temporary parity over the same blocks,
// if that is the better one.
func (h *Health) creditTemporaryParity() {
	sameBlock := func(a, b survey.Member) bool { return a.ID == b.ID && a.Stamp == b.Stamp && a.Length == b.Length }
	for i, temporary := range h.Stripes {
		if !temporary.Cover.Temporary() {
			continue
		}
		for j, s := range h.Stripes {
			if !s.Cover.Temporary() && s.Index == temporary.Index && slices.EqualFunc(s.Present(), temporary.Present(), sameBlock) {
				h.Stripes[j].Margin = max(s.Margin, temporary.Margin)
				h.Stripes[i].doubles = true
			}
		}
	}
}

func membersIn(s *survey.Stripe, holder *store.File) (members codes.Set) {
	for i := range coded(s).All() {
		if s.Members[i].Holder == holder {
			members |= codes.SetOf(i)
		}
	}
	return members
}

// weakestOf passes over empty blocks. With no others, there is nothing to lose and no margin to tell.
func weakestOf(list []store.Block, blocks map[uint64]tolerance) tolerance {
	var weakest *tolerance
	for _, b := range list {
		switch t := blocks[b.ID]; {
		case b.Length == 0:
		case weakest == nil:
			weakest = &t
		default:
			*weakest = weakest.and(t)
		}
	}
	if weakest == nil {
		return tolerance{nodes: promisedNodes, rack: true, domain: true}
	}
	return *weakest
}

// owed is the promise, less what the file's policy or the cluster waives.
func (f Facts) owed() tolerance {
	owed := tolerance{promisedNodes, f.Nodes.Planner.MultiRack(), f.Nodes.Planner.MultiDomain()}
	var terms parity.Terms
	if f.Marker != nil && f.Marker.Generation > 0 {
		terms = f.Marker.Terms
	} else if len(f.Stripes) > 0 {
		terms = survey.DefaultTerms(f.Stripes[0].Code())
	}
	if terms.AcceptWeaker && len(f.Stripes) > 0 {
		code := f.Stripes[0].Code()
		shape := code.Shape()
		copies := slices.Concat(slices.Repeat([]int{terms.Replication}, shape.Data), slices.Repeat([]int{terms.ParityReplication}, shape.Parity))
		owed.nodes = min(owed.nodes, codes.Margin(code, 0, copies))
	}
	if terms.TolerateNode {
		owed.rack, owed.domain = false, false
	}
	return owed
}

// judgeSpread holds a stripe to the final layout if its file has been thinned, whatever the marker
// says of how far the work has got. Any other stripe, a pinned one too, need only keep the promise.
// Temporary parity is never misplaced, since nothing would move it: if it falls short, the file's verdict says so.
func (f Facts) judgeSpread(s *Stripe, blocks map[uint64]tolerance) {
	if s.Lost(f.Nodes) != 0 || s.Cover.Temporary() || discarded(s.Stripe) {
		return
	}
	terms, thinned := s.SnapshotTerms(f.Nodes)
	if f.IsMarked(s.Cover.Name) && (f.Marker.State == parity.Raided || f.Marker.State == parity.Raiding && f.File.Replication < f.Marker.Original) {
		terms, thinned = f.Marker.Terms, true
	}
	// The replicas that another file of a bundle has been given back do no harm.
	extra := func(m survey.Member) bool {
		return m.Holder != nil && s.Cover.Shared && f.helps(s.Stripe, m) && (m.Holder.Replication != terms.Replication ||
			survey.InSnapshot(m.Holder.Path) && f.Nodes.Serving(m.Block) > terms.Replication)
	}
	if thinned && !f.pinned() && s.Erased(f.Nodes) == 0 && !slices.ContainsFunc(s.Data(), extra) {
		planned := s.Plannable(survey.NewLayout(f.Policy, terms), f.Nodes)
		s.Problems = f.Nodes.Planner.Judge(planned).Problems
		if len(s.Problems) > 0 {
			s.planned = &planned
			return
		}
	}
	var blocksInFiles []store.Block
	for _, m := range s.Data() {
		if m.Holder != nil && !f.helps(s.Stripe, m) {
			blocksInFiles = append(blocksInFiles, m.Block)
		}
	}
	switch weakest, owed := weakestOf(blocksInFiles, blocks), f.owed(); {
	case weakest.nodes < 1:
		s.Problems = []string{"the loss of one node could destroy a block"}
	case weakest.nodes < owed.nodes:
		s.Problems = []string{"the loss of two nodes could destroy a block"}
	case owed.rack && !weakest.rack:
		s.Problems = []string{"the loss of a rack could destroy a block"}
	case owed.domain && !weakest.domain:
		s.Problems = []string{"the loss of an upgrade domain could destroy a block"}
	}
}

func (h *Health) countLosses(blocks map[uint64]tolerance) {
	f := h.facts
	for _, b := range f.Nodes.LostBlocks(*f.File) {
		h.countLost(b, f.Nodes)
	}
	unrecoverable := f.Unrecoverable(f.Nodes)
	// A surplus hides a loss for as long as it is listed. A real one soon shows, but whoever asks
	// whether nodes may be stopped must hear of it now.
	if data, members := f.inDoubt(); data+members > 0 {
		h.LostData += data
		unrecoverable = slices.DeleteFunc(slices.Clone(f.File.Blocks), func(b store.Block) bool { return b.Length == 0 || blocks[b.ID].nodes >= 0 })
	}
	for _, b := range unrecoverable {
		h.lose(f.File, b)
	}
	for _, s := range f.Stripes {
		lost, rebuildable := s.Lost(f.Nodes), s.Rebuildable(f.Nodes)
		for i, m := range s.Members {
			if rebuildable.Has(i) {
				h.LostBytes += m.Length
			}
			switch {
			case i >= len(s.Data()):
				// Nothing can be done about old parity that has lost what it was computed from.
				if rebuildable.Has(i) || lost.Has(i) && f.IsMarked(s.Cover.Name) {
					h.LostParity++
				}
			case f.helps(s, m):
				if !s.Cover.Temporary() && (rebuildable.Has(i) || lost.Has(i) && f.IsMarked(s.Cover.Name)) {
					h.LostParity++
				}
			case m.Holder != nil && m.Holder.Path != h.Path && (lost.Has(i) || blocks[m.ID].nodes < 1):
				c := h.copyAt(m.Holder, s.Cover.CodeID, blocks)
				if f.Nodes.Lost(m.Block) {
					c.countLost(m.Block, f.Nodes)
				}
				if blocks[m.ID].nodes < 0 && !rebuildable.Has(i) {
					c.lose(m.Holder, m.Block)
				}
			}
		}
	}
	for i, c := range h.Copies {
		if !c.Lost() {
			c.Unprotected = Fragile
		}
		h.Copies[i] = c.Concluded()
	}
}

func (f *File) countLost(b store.Block, nodes *survey.Nodes) {
	f.LostData++
	if nodes.Served(b) {
		f.Served++
	}
}

// inDoubt counts the file's blocks, and its stripes' members, whose survivors may all be on nodes
// that are supposed to be down.
func (f Facts) inDoubt() (data, members int) {
	if !f.Nodes.Supposed {
		return 0, 0
	}
	for _, b := range f.File.Blocks {
		if b.Group == nil && holdingOf(b, f.File, f.Nodes, f.pinned()).inDoubt() {
			data++
		}
	}
	for _, s := range f.Stripes {
		for _, h := range layoutOf(s, f.Nodes, f.pinned()).members {
			if h.inDoubt() {
				members++
			}
		}
	}
	return data, members
}

// copyAt gives a new copy the margin of its weakest block, which may be one that it shares with the file.
func (h *Health) copyAt(holder *store.File, code string, blocks map[uint64]tolerance) *File {
	at := slices.IndexFunc(h.Copies, func(c File) bool { return c.Path == holder.Path })
	if at < 0 {
		at = len(h.Copies)
		margin := codes.MaxMembers
		for _, b := range holder.Blocks {
			t, known := blocks[b.ID]
			if known && b.Length > 0 {
				margin = min(margin, max(t.nodes, 0))
			}
		}
		h.Copies = append(h.Copies, File{Path: holder.Path, Inode: holder.Inode, Code: code, Margin: margin})
	}
	return &h.Copies[at]
}

// lose must be given a file's blocks in order.
func (f *File) lose(holder *store.File, b store.Block) {
	f.Margin = -1
	length := min(b.Length, holder.Length-b.Offset)
	if n := len(f.LostRanges); n > 0 && f.LostRanges[n-1].Offset+f.LostRanges[n-1].Length == b.Offset {
		f.LostRanges[n-1].Length += length
		return
	}
	f.LostRanges = append(f.LostRanges, Range{b.Offset, length})
}

// inherited is what to raise the target of a concat to. Blocks take the target's replication.
func (f Facts) inherited() int {
	replicas := 0
	for _, s := range f.Stripes {
		if f.ThinWithoutParity() && s.Cover.Name.Inode != f.File.Inode && s.Cover.Original > f.File.Replication {
			replicas = max(replicas, s.Cover.Original)
		}
	}
	// Parity that cannot be read has no stripes, and does not say what its source's replication was.
	if replicas == 0 && f.ThinWithoutParity() && f.mayBeHeir() {
		return survey.ThinBelow
	}
	return replicas
}

// mayBeHeir reports whether the file is suspected of having blocks of parity that cannot be read.
func (f Facts) mayBeHeir() bool {
	return slices.ContainsFunc(f.Others, func(c *survey.Cover) bool { return c.Name.Inode != f.File.Inode && c.Nameless() })
}

// unprotected says why a file of ours cannot be left as it is, apart from its lost blocks.
func (f Facts) unprotected(h File, weakest tolerance) string {
	if h.Inherited > 0 && len(f.Stripes) == 0 {
		return MaybeJoined
	} else if h.Inherited > 0 {
		return Joined
	}
	// A file that has changed and has been given its replication back is judged by its replicas.
	raised := f.Changed() && f.File.Replication >= f.Marker.Original
	if stale := f.Stale(f.Nodes); stale != "" && !raised {
		return stale
	}
	// A snapshot's copy of a deleted file has no marker that we read, but its parity is named after it.
	onlyInSnapshot := f.Marker == nil && survey.InSnapshot(f.File.Path) && len(f.Others) > 0
	depends := f.hasParity() || f.Marker.Active() || onlyInSnapshot
	wasRaided := f.Marker != nil && f.Marker.Generation > 0 && !f.ThinWithoutParity()
	fragile := h.Margin == 0 && (depends || wasRaided || f.Awaited)
	switch {
	case f.Current == nil && f.AwaitsReplicas() && (fragile || depends && !weakest.meets(f.owed())):
		return Starved
	case (fragile || h.Margin == 0 && f.mayBeHeir()) && !h.Lost():
		return Fragile
	case f.ParityGone, onlyInSnapshot && f.thinned() && !f.Covered(f.Nodes):
		return Unsheltered
	case f.Unguarded:
		return Unguarded
	}
	return ""
}

// thinned reports whether the file has fewer replicas than its parity says that it once had.
func (f Facts) thinned() bool {
	return slices.ContainsFunc(f.Others, func(c *survey.Cover) bool {
		return (c.Name.Inode == f.File.Inode || c.Shared) && f.File.Replication < c.Original
	})
}

// AwaitsReplicas reports whether the NameNode has yet to copy a block that it could copy. It leaves
// alone the last block of an open file.
func (f Facts) AwaitsReplicas() bool {
	blocks := f.File.Blocks
	if f.File.Open && len(blocks) > 0 {
		blocks = blocks[:len(blocks)-1]
	}
	due := min(f.File.Replication, f.Nodes.InService())
	return !survey.InSnapshot(f.File.Path) && slices.ContainsFunc(blocks, func(b store.Block) bool {
		return !f.Nodes.Lost(b) && len(b.Replicas) < due
	})
}

package health

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A bundle has no verdict of its own. Each of its files has one, and the bundle's File only sums up
// those that rely on it, since they are repaired and placed together.

func diagnoseBundle(f Facts) Health {
	h := Health{facts: f, File: File{Inode: f.File.Inode}}
	if covers := f.Covers(); len(covers) > 0 {
		h.Path, h.Code = covers[0].Parity.Path, covers[0].CodeID
	}
	var relying []Health
	for i, file := range f.Files {
		h.Files = append(h.Files, Diagnose(file))
		if f.Relies(file) {
			relying = append(relying, h.Files[i])
		}
	}
	if len(relying) == 0 {
		f.tolerances(&h)
		h.creditTemporaryParity()
	} else {
		h.Stripes = slices.Clone(relying[0].Stripes)
	}
	for _, s := range f.Stripes {
		for i := range s.Rebuildable(f.Nodes).All() {
			h.LostBytes += s.Members[i].Length
		}
	}
	h.File = h.upkeep()
	lost, worst := h.LostParity, Verdict("")
	for _, file := range relying {
		for i, s := range file.Stripes {
			if len(s.Problems) > 0 {
				h.Stripes[i] = s
			}
		}
		if file.Verdict.Severity() > worst.Severity() {
			worst, h.Path, h.LostRanges, h.Margin = file.Verdict, file.Path, file.LostRanges, file.Margin
		}
		h.LostData += file.LostData
		lost = max(lost, file.LostData+file.LostParity)
		h.Margin, h.MisplacedStripes = min(h.Margin, file.Margin), max(h.MisplacedStripes, file.MisplacedStripes)
		if h.Unprotected == "" {
			h.Unprotected = file.Unprotected
		}
	}
	h.LostParity = max(lost-h.LostData, 0)
	h.File = h.Concluded()
	return h
}

// Relies reports whether one of a bundle's Files was judged by the very stripes that the bundle was.
// Any other has changed, or only a snapshot has it, and needs work of its own.
func (f Facts) Relies(file Facts) bool { return f.Current != nil && file.Current == f.Current }

// HasRemainder reports whether one of a bundle's Files is split, and its remainder relies on the bundle.
// Such a file is judged, and counted, with its own parity.
func (f Facts) HasRemainder(file Facts) bool {
	return file.Remainder != nil && file.Marker.Bundle == f.File.Inode
}

// upkeep is the verdict on stripes that no user's data is known to depend on. What they have lost is
// still rebuilt if it can be, or the NameNode would list it as missing.
func (h Health) upkeep() File {
	lost := map[uint64]bool{}
	for _, s := range h.facts.Stripes {
		for i := range s.Rebuildable(h.facts.Nodes).All() {
			lost[s.Members[i].ID] = true
		}
	}
	return File{Path: h.Path, Inode: h.Inode, Code: h.Code, Margin: promisedNodes, LostParity: len(lost)}
}

// discarded reports whether guards have all that is left of a stripe's data.
func discarded(s *survey.Stripe) bool {
	wanted := func(m survey.Member) bool { return m.Match == survey.Stray || m.Holder != nil && !m.Guarded() }
	return slices.ContainsFunc(s.Data(), survey.Member.Guarded) && !slices.ContainsFunc(s.Data(), wanted)
}

// counts reports whether one of a bundle's Files is in its totals: the file's marker names the bundle,
// or the file has been deleted and a user's snapshot relies on the bundle alone.
func (h Health) counts(file Health) bool {
	f := file.facts
	if survey.InSnapshot(f.File.Path) {
		return h.shelters(f) && f.ownBytes() == 0
	}
	return f.Marker.Bundled() && f.Marker.Bundle == h.Inode
}

// shelters reports whether the facts are of a deleted file's copy that relies on the bundle.
func (h Health) shelters(f Facts) bool {
	return survey.InSnapshot(f.File.Path) && f.Marker == nil &&
		slices.ContainsFunc(f.Stripes, func(s *survey.Stripe) bool { return s.Cover.Name.Inode == h.Inode })
}

// ownBytes is how much of a file is in stripes of its own. It is counted and judged with those.
func (f Facts) ownBytes() (bytes int64) {
	lengths := map[uint64]int64{}
	for _, s := range f.Stripes {
		for _, m := range s.Data() {
			if s.Cover.Name.Inode == f.File.Inode && m.Match == survey.Intact {
				lengths[m.ID] = m.Length
			}
		}
	}
	for _, b := range f.File.Blocks {
		bytes += lengths[b.ID]
	}
	return bytes
}

// Portions splits a bundle's files, bytes and verdicts among its Files. They leave out its stripes,
// and what guards hold of deleted files.
func (h Health) Portions() []Share {
	var parity, temporary, length, before int64
	for _, c := range h.facts.Covers() {
		parity += c.Parity.Length * int64(c.Parity.Replication)
		if c.Temporary() {
			temporary += c.Parity.Length * int64(c.Parity.Replication)
		}
	}
	for _, file := range h.Files {
		if h.counts(file) {
			length += file.facts.File.Length
		}
	}
	portions := make([]Share, len(h.Files))
	for i, file := range h.Files {
		f, p := file.facts, &portions[i]
		p.Files = map[string]int{}
		own := f.ownBytes()
		if own > 0 && h.shelters(f) {
			rest := max(f.File.Length-own, 0)
			p.RaidedBytes, p.StoredBytes = rest, rest*int64(f.File.Replication)
			p.ReplicatedBytes = rest * int64(max(f.File.Replication, f.Stripes[0].Cover.Original))
		}
		if h.facts.HasRemainder(f) || own > 0 && !h.counts(file) {
			continue
		}
		p.addVerdict(file)
		if !h.counts(file) {
			continue
		}
		// Rounding the running total makes the portions add up.
		part := func(bytes int64) int64 {
			upTo := func(n int64) int64 { return int64(float64(bytes) * (float64(n) / float64(max(length, 1)))) }
			return upTo(before+f.File.Length) - upTo(before)
		}
		original := f.File.Replication
		if f.Marker != nil {
			p.State, original = string(f.Marker.State), max(original, f.Marker.Original)
		} else {
			p.State, original = Orphaned, max(original, f.Stripes[0].Cover.Original)
		}
		p.RaidedBytes, p.ReplicatedBytes = f.File.Length, f.File.Length*int64(original)
		p.StoredBytes = f.File.Length*int64(f.File.Replication) + part(parity)
		if f.pinned() {
			p.addPin(f)
			p.PendingBytes = f.File.Length*int64(f.Kept-f.File.Replication) + part(temporary)
		}
		p.Files[p.State] = 1
		before += f.File.Length
	}
	return portions
}

// bundleShare counts what only a guard has as stored, and not as data: it lessens the saving.
func (h Health) bundleShare() Share {
	f := h.facts
	share := Share{State: Unneeded, Files: map[string]int{}, Tally: Tally{StripesByMargin: map[int]int{}}, Nodes: map[string]int{}}
	for _, p := range h.Portions() {
		share.Add(p.Tally, 1)
		if p.State != "" {
			share.Files[p.State]++
		}
	}
	share.MisplacedStripes = 0 // Its files share them.
	if len(share.Files) == 0 {
		for _, c := range f.Covers() {
			share.StoredBytes += c.Parity.Length * int64(c.Parity.Replication)
		}
	}
	for _, file := range f.Files {
		if f.HasRemainder(file) {
			share.StoredBytes -= file.RemainderParity()
			share.Files[string(file.Marker.State)] += 0 // With no entry, the bundle would count as a file.
		} else if h.shelters(file) {
			share.Files[Orphaned] += 0
		}
	}
	if len(share.Files) == 0 {
		share.Files = nil
	} else {
		counted := map[uint64]bool{}
		for _, s := range h.Stripes {
			share.addStripe(s, f.Nodes, counted)
		}
		share.MisplacedStripes = max(share.MisplacedStripes, min(h.MisplacedStripes, 1))
		share.State, share.Code = Orphaned, h.Code
		if f.pinned() {
			share.State = Pending
		} else if f.Marker != nil {
			share.State = string(f.Marker.State)
		}
	}
	if f.Current != nil {
		for _, s := range f.Current.Stripes {
			share.StoredBytes += guardedBytes(s, map[uint64]bool{})
		}
	}
	return share
}

// guardedBytes is what the members take that only guards have, less those counted already.
func guardedBytes(s *survey.Stripe, counted map[uint64]bool) (bytes int64) {
	for _, m := range s.Data() {
		if m.Guarded() && !counted[m.ID] {
			counted[m.ID] = true
			bytes += m.Length * int64(m.Holder.Replication)
		}
	}
	return bytes
}

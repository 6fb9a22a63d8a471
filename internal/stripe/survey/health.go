package survey

import (
	"fmt"
	"iter"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// Erased returns the members that cannot be read, whatever the reason.
func (s *Stripe) Erased(nodes *Nodes) codes.Set {
	var erased codes.Set
	for i, m := range s.Members {
		if m.Match != Absent && (m.Holder == nil || nodes.Lost(m.Block)) {
			erased |= codes.SetOf(i)
		}
	}
	return erased
}

// Lost returns the members that HDFS still wants and has no good replica of.
func (s *Stripe) Lost(nodes *Nodes) codes.Set { return s.Erased(nodes) & s.Matching(Intact) }

// ParityLost reports whether the stripe has no parity left, and so no manifest either.
func (s *Stripe) ParityLost(nodes *Nodes) bool {
	return s.Code().Shape().ParitySet()&^s.Erased(nodes) == 0
}

// Rebuildable returns the lost members that the code can compute from the rest.
func (s *Stripe) Rebuildable(nodes *Nodes) codes.Set {
	lost := s.Lost(nodes)
	if lost == 0 || s.ParityLost(nodes) {
		return 0
	}
	return lost & s.Code().Recoverable(s.Erased(nodes), s.Zero)
}

// StripesOf yields each stripe that has the block as it is now, and its number there.
func (p *Protection) StripesOf(b store.Block) iter.Seq2[*Stripe, int] {
	return func(yield func(*Stripe, int) bool) {
		for _, c := range p.Covers() {
			for _, s := range c.Stripes {
				i := slices.IndexFunc(s.Data(), func(m Member) bool { return m.Match == Intact && m.ID == b.ID })
				if i >= 0 && !yield(s, i) {
					return
				}
			}
		}
	}
}

// Unrecoverable returns the file's lost blocks that neither the parity found nor a tail can rebuild.
// Of one whose start is saved, it gives only the rest.
func (p *Protection) Unrecoverable(nodes *Nodes) []store.Block {
	rebuildable := map[uint64]bool{}
	for _, b := range p.Regrowable(nodes) {
		rebuildable[b.ID] = true
	}
	for _, c := range p.Covers() {
		for _, s := range c.Stripes {
			for i := range s.Rebuildable(nodes).All() {
				rebuildable[s.Members[i].ID] = true
			}
		}
	}
	lost := slices.DeleteFunc(nodes.LostBlocks(*p.File), func(b store.Block) bool { return rebuildable[b.ID] })
	for i, b := range lost {
		if t := p.Tail(b, nodes); t != nil && !b.Open && t.Length < b.Length {
			lost[i].Offset, lost[i].Length = b.Offset+t.Length, b.Length-t.Length
		}
	}
	return lost
}

// Covered reports whether each of the file's blocks, as it is now, is in a stripe that repair can
// make whole: one that has some parity left, and none of whose data was cut away. Temporary parity
// does not count, since nothing would mend its spread.
func (p *Protection) Covered(nodes *Nodes) bool {
	sound := map[uint64]bool{}
	for _, c := range p.Covers() {
		for _, s := range c.Stripes {
			data := s.Code().Shape().DataSet()
			if c.Temporary() || s.ParityLost(nodes) || s.Matching(Gone)&data != 0 {
				continue
			}
			for i := range (s.Matching(Intact) & data).All() {
				sound[s.Members[i].ID] = true
			}
		}
	}
	return !slices.ContainsFunc(p.File.Blocks, func(b store.Block) bool { return b.Length > 0 && !sound[b.ID] })
}

// Stale says why a marked file cannot rely on its parity and must have its replicas, if so.
func (p *Protection) Stale(nodes *Nodes) string {
	m := p.Marker
	switch {
	case m == nil || InSnapshot(p.File.Path):
		return ""
	case !m.Active():
		// HDFS cannot fence the call that lowers replication, so a stalled process can make it late.
		if p.File.Replication == m.Terms.Replication && p.File.Replication < m.Original {
			return "it is thin and has no parity"
		}
		return ""
	case p.Changed():
		return "it has changed since it was raided"
	case !p.HasMarked():
		return "its parity file is gone"
	}
	for _, s := range p.MarkedStripes() {
		if s.Matching(Gone)|s.Matching(Stray) != 0 {
			return "a file that shared its stripes is gone, and no guard kept its blocks"
		}
		if s.ParityLost(nodes) {
			return fmt.Sprintf("all the parity of stripe %d is lost", s.Index)
		}
		if s.Cover.Shared && !s.serves(p.File, nodes) {
			return "other files of its bundle have changed or lost too many blocks"
		}
	}
	return ""
}

// serves reports whether a bundle's stripe is of any use to one of its files. One that has no margin
// still is, since repair will bring that back.
func (s *Stripe) serves(file *store.File, nodes *Nodes) bool {
	if s.Lost(nodes) != s.Rebuildable(nodes) {
		return false
	}
	grown := s.Matching(Grown)
	for i, m := range s.Data() {
		if grown != 0 && m.Holder != nil && m.Holder.Inode == file.Inode && !s.Code().Recoverable(grown|codes.SetOf(i), s.Zero).Has(i) {
			return false
		}
	}
	return true
}

// ThinWithoutParity reports whether a file has too few replicas to do without parity, and no marker
// names any. The copy of a raided file may be so.
func (p *Protection) ThinWithoutParity() bool {
	f := p.File
	if p.Marker.Active() || f.Striped || f.Open || f.Length == 0 || InSnapshot(f.Path) {
		return false
	}
	return f.Replication < max(p.Copied, 2)
}

// LostBlocks returns a file's blocks that cannot be read.
func (n *Nodes) LostBlocks(f store.File) []store.Block {
	var lost []store.Block
	for _, b := range f.Blocks {
		if n.Lost(b) {
			lost = append(lost, b)
		}
	}
	return lost
}

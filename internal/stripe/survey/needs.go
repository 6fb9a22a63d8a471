package survey

import (
	"context"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// Needs says which parity something still depends on. It answers for one moment, and for one
// goroutine.
type Needs struct {
	surveyor *Surveyor
	nodes    *Nodes
	holders  map[uint64]*Protection
	covered  map[uint64]bool // The blocks that their file's current parity protects.
	placed   map[uint64]bool // The files that are in their final layout, and so need no temporary parity.
	// newest has the pending files that are safe with no older parity, and their latest temporary parity.
	newest map[uint64]parity.Name
	// exposed has the covered blocks whose own stripes do not keep the promise just now.
	exposed map[uint64]bool
	copies  map[uint64][]store.File
	later   map[laterKey]map[uint64]bool
	// siblings has, by inode, another file of the same bundle that has been looked at.
	siblings map[uint64]*Protection
}

type laterKey struct {
	than  parity.Name
	inode uint64
}

// Needs starts a round of questions.
func (s *Surveyor) Needs(nodes *Nodes) *Needs {
	return &Needs{
		surveyor: s, nodes: nodes,
		holders: map[uint64]*Protection{}, covered: map[uint64]bool{}, placed: map[uint64]bool{},
		newest: map[uint64]parity.Name{}, copies: map[uint64][]store.File{}, later: map[laterKey]map[uint64]bool{},
		siblings: map[uint64]*Protection{}, exposed: map[uint64]bool{},
	}
}

// Stripe reports whether any block depends on the stripe's parity. One that has grown does too:
// the parity still has its old bytes.
func (n *Needs) Stripe(ctx context.Context, s *Stripe) (bool, error) {
	for _, m := range s.Data() {
		if m.Match == Stray {
			return true, nil
		}
		if m.Holder != nil {
			if needed, err := n.block(ctx, s.Cover, m.Block, m.Holder); needed || err != nil {
				return true, err
			}
		}
	}
	// Until the spread of the newer parity is mended, this may be all that survives some loss, however
	// poorly it is spread itself.
	erased := s.Erased(n.nodes)
	for i, m := range s.Data() {
		if m.Match == Intact && n.exposed[m.ID] && s.Code().Recoverable(erased|codes.SetOf(i), s.Zero).Has(i) {
			return true, nil
		}
	}
	return false, nil
}

// StripeFor is Stripe for only one file's blocks.
func (n *Needs) StripeFor(ctx context.Context, s *Stripe, file *store.File) (bool, error) {
	for _, m := range s.Data() {
		if m.Holder == file {
			if needed, err := n.block(ctx, s.Cover, m.Block, file); needed || err != nil {
				return true, err
			}
		}
	}
	return false, nil
}

// Any reports whether any block of a file, or of its copies in snapshots, would depend on the
// cover if that covered it. It is for a cover whose manifests cannot all be read.
func (n *Needs) Any(ctx context.Context, c *Cover, holder *store.File) (bool, error) {
	copies, err := n.copiesOf(ctx, c, holder)
	if err != nil {
		return true, err
	}
	for _, f := range append(slices.Clip(copies), *holder) {
		for _, b := range f.Blocks {
			if needed, err := n.block(ctx, c, b, &f); needed || err != nil {
				return true, err
			}
		}
	}
	return false, nil
}

// block reports whether a block depends on a cover: it has neither its full replicas for good,
// nor other parity that is placed and whole.
func (n *Needs) block(ctx context.Context, c *Cover, b store.Block, holder *store.File) (bool, error) {
	p, err := n.protection(ctx, holder)
	if err != nil || p.IsMarked(c.Name) {
		return true, err
	}
	newest, pending := n.newest[holder.Inode]
	if n.covered[b.ID] && p.Current != nil && (!c.Temporary() || n.placed[holder.Inode] || pending && c.Name != newest) {
		return n.fallsBelow(ctx, c, b, holder, p.Marker.Terms.Replication)
	}
	if p.Marker == nil && InSnapshot(holder.Path) {
		later, err := n.laterBlocks(ctx, c, holder.Inode)
		if err != nil || later[b.ID] {
			return err != nil, err
		}
	}
	full := max(c.Original, holder.Replication)
	switch {
	case p.Marker.Active():
		full = max(full, p.Marker.Original)
	case !InSnapshot(holder.Path):
		full = max(holder.Replication, 2) // Its replication is the user's own choice.
	}
	// Surplus replicas stay listed for a while after replication falls.
	if holder.Replication < full || n.nodes.Serving(b) < full {
		return true, nil
	}
	return n.fallsBelow(ctx, c, b, holder, min(full, c.Original))
}

// Superseded reports whether later parity protects every block of the copies that snapshots have of
// the cover's source. It is Any for a source that has been deleted.
func (n *Needs) Superseded(ctx context.Context, c *Cover) (bool, error) {
	later, err := n.laterBlocks(ctx, c, c.Name.Inode)
	if err != nil || len(later) == 0 {
		return false, err
	}
	copies, err := n.surveyor.Snapshots.UsersCopies(ctx, c.Name.Inode, c.EncodedAt)
	wanting := func(f store.File) bool {
		return slices.ContainsFunc(f.Blocks, func(b store.Block) bool { return !later[b.ID] })
	}
	return len(copies) > 0 && !slices.ContainsFunc(copies, wanting), err
}

// laterBlocks returns the blocks that a later generation has in stripes which are whole, well spread
// and no weaker. It is for a source that only snapshots have, where no marker says which is current.
// Temporary parity is written after the parity that replaces it, so for that any generation counts.
// So does any of a file's own, if the cover is that of a bundle which the file was in.
func (n *Needs) laterBlocks(ctx context.Context, c *Cover, inode uint64) (map[uint64]bool, error) {
	key := laterKey{c.Name, inode}
	if known, ok := n.later[key]; ok {
		return known, nil
	}
	names, err := n.surveyor.Parity.Generations(ctx, inode)
	if err != nil {
		return nil, err
	}
	names = slices.DeleteFunc(names, func(name parity.Name) bool {
		return name == c.Name || inode == c.Name.Inode && name.Generation < c.Name.Generation && !c.Temporary()
	})
	p := &Protection{File: new(store.File)}
	if err := n.surveyor.AddCovers(ctx, p, names, n.nodes); err != nil {
		return nil, err
	}
	if err := n.surveyor.Locate(ctx, p.Others...); err != nil {
		return nil, err
	}
	blocks := map[uint64]bool{}
	for _, cover := range p.Others {
		for _, s := range cover.Stripes {
			terms, ok := s.SnapshotTerms(n.nodes)
			// A copy may be thinner than the later code was meant for.
			stronger := func(earlier *Stripe) bool { return !c.Shared && !s.IsAsStrongAs(earlier) }
			if !ok || slices.ContainsFunc(c.Stripes, stronger) {
				continue
			}
			layout, err := n.surveyor.Layout(ctx, *s.Members[0].Holder, terms)
			if err != nil {
				return nil, err
			}
			if !n.nodes.Planner.Judge(s.Plannable(layout, n.nodes)).OK() {
				continue
			}
			for i := range (s.Matching(Intact) & s.Code().Shape().DataSet()).All() {
				blocks[s.Members[i].ID] = true
			}
		}
	}
	n.later[key] = blocks
	return blocks, nil
}

// fallsBelow looks ahead: once a file is deleted, its blocks fall to the replication that its
// snapshots recorded.
func (n *Needs) fallsBelow(ctx context.Context, c *Cover, b store.Block, holder *store.File, replicas int) (bool, error) {
	if replicas == 1 {
		return false, nil
	}
	copies, err := n.copiesOf(ctx, c, holder)
	return slices.ContainsFunc(copies, func(f store.File) bool {
		return f.Replication < replicas && slices.ContainsFunc(f.Blocks, func(o store.Block) bool { return o.ID == b.ID })
	}), err
}

// copiesOf finds the holder's copies in snapshots. Most are at the path where the file was encoded.
func (n *Needs) copiesOf(ctx context.Context, c *Cover, holder *store.File) ([]store.File, error) {
	if known, ok := n.copies[holder.Inode]; ok {
		return known, nil
	}
	hints := slices.Compact([]string{c.EncodedAt, OutsideSnapshot(holder.Path)})
	copies, err := n.surveyor.Snapshots.UsersCopies(ctx, holder.Inode, hints...)
	if err == nil {
		n.copies[holder.Inode] = copies
	}
	return copies, err
}

func (n *Needs) protection(ctx context.Context, holder *store.File) (*Protection, error) {
	if p := n.holders[holder.Inode]; p != nil {
		return p, nil
	}
	p, err := n.look(ctx, holder.Inode)
	if Vanished(err) {
		p = &Protection{File: holder}
	} else if err != nil {
		return nil, err
	}
	n.placed[holder.Inode], err = p.InFinalLayout(ctx, n.surveyor, n.nodes)
	if err != nil {
		return nil, err
	}
	// A file may be pending for days, in which lost or outdone parity should not pile up.
	newest, safe, err := p.SafeWhilePending(ctx, n.surveyor, n.nodes)
	if err != nil {
		return nil, err
	} else if safe {
		n.newest[holder.Inode] = newest
	}
	n.holders[holder.Inode] = p
	// Parity that is not yet placed stands in for no other, even if the file's replication is back
	// up: the replicas may not be.
	if p.Current != nil && (safe || p.Marker.State == parity.Raided || p.Marker.State == parity.Trial && p.File.Replication >= p.Marker.Original) {
		for _, s := range p.MarkedStripes() {
			if s.Erased(n.nodes) != 0 || s.Cover == p.Remainder && !p.remainderPlaced() {
				continue
			}
			for i := range (s.Matching(Intact) & s.Code().Shape().DataSet()).All() {
				n.covered[s.Members[i].ID] = true
			}
		}
	}
	if p.Current != nil && p.Marker.State != parity.Raiding && !n.placed[holder.Inode] {
		err = n.noteExposed(ctx, p)
	}
	return p, err
}

func (n *Needs) noteExposed(ctx context.Context, p *Protection) error {
	terms := p.Marker.Terms
	terms.Replication = p.File.Replication
	layout, err := n.surveyor.Layout(ctx, *p.File, terms)
	for _, s := range p.MarkedStripes() {
		if err != nil || n.nodes.Planner.KeepsPromise(s.Plannable(layout, n.nodes)) {
			continue
		}
		for i := range (s.Matching(Intact) & s.Code().Shape().DataSet()).All() {
			n.exposed[s.Members[i].ID] = true
		}
	}
	return err
}

// look is ProtectionOf, with one look at a bundle for all its files.
func (n *Needs) look(ctx context.Context, inode uint64) (*Protection, error) {
	if sibling := n.siblings[inode]; sibling != nil {
		at := slices.IndexFunc(sibling.Bundle.Live, func(f *store.File) bool { return f != nil && f.Inode == inode })
		p, err := n.surveyor.Bundles.Beside(ctx, sibling, sibling.Bundle.Live[at])
		if err != nil || p.Current != nil {
			return p, err
		}
	}
	p, err := n.surveyor.ProtectionOf(ctx, inode)
	if err == nil && p.Current != nil && p.Current.Shared {
		for _, f := range p.Bundle.Live {
			if f != nil {
				n.siblings[f.Inode] = p
			}
		}
	}
	return p, err
}

package survey

import (
	"context"

	"github.com/hdfsraid/hdfsraid/internal/parity"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// Needs says which stripes of a file's other parity something still depends on.
type Needs struct {
	surveyor  *Surveyor
	nodes     *Nodes
	holders   map[uint64]*Protection
	coveredBy map[uint64]parity.Name // By block id: the current parity that now protects it.
}

// Needs starts a round of questions about one moment.
func (s *Surveyor) Needs(nodes *Nodes) *Needs {
	return &Needs{s, nodes, map[uint64]*Protection{}, map[uint64]parity.Name{}}
}

// Stripe reports whether any block depends on the stripe's parity.
func (n *Needs) Stripe(ctx context.Context, s *Stripe) (bool, error) {
	for _, m := range s.Data() {
		if m.Match == Stray {
			return true, nil
		}
		if m.Match == Intact {
			if needed, err := n.Block(ctx, s.Cover, m.Block, m.Holder); needed || err != nil {
				return true, err
			}
		}
	}
	return false, nil
}

// Block reports whether a block depends on a cover: it has neither its full replicas nor
// other parity that is placed and whole.
func (n *Needs) Block(ctx context.Context, c *Cover, b store.Block, holder *store.File) (bool, error) {
	p, err := n.protection(ctx, holder)
	if err != nil {
		return true, err
	}
	if p.Marker.Active() && p.Marker.Name() == c.Name && p.Current != nil {
		return true, nil
	}
	if name, ok := n.coveredBy[b.ID]; ok && name != c.Name {
		return false, nil
	}
	full := max(c.Original, holder.Replication)
	switch {
	case p.Marker.Active():
		full = max(full, p.Marker.Original)
	case !InSnapshot(holder.Path):
		full = max(holder.Replication, 2) // Its replication is the user's own choice.
	case p.Marker != nil && p.File.Replication >= p.Marker.Original:
		full = p.File.Replication // The snapshot shows the thin figure; the live file's counts.
	}
	// Surplus replicas stay listed for a while after replication falls.
	falling := !InSnapshot(holder.Path) && p.File.Replication < full
	return falling || n.nodes.Serving(b) < full, nil
}

func (n *Needs) protection(ctx context.Context, holder *store.File) (*Protection, error) {
	if p := n.holders[holder.Inode]; p != nil {
		return p, nil
	}
	p := &Protection{File: holder}
	live, err := n.surveyor.Cluster.StatInode(ctx, holder.Inode)
	if err == nil {
		p, err = n.surveyor.Protection(ctx, live)
	}
	if Vanished(err) {
		p = &Protection{File: holder}
	} else if err != nil {
		return nil, err
	}
	n.holders[holder.Inode] = p
	if p.Current != nil && (p.Marker.State == parity.Raided || p.File.Replication >= p.Marker.Original) {
		for _, s := range p.Current.Stripes {
			if s.Erased(n.nodes) != 0 {
				continue
			}
			for i := range (s.Matching(Intact) & s.Code().Shape().DataSet()).All() {
				n.coveredBy[s.Members[i].ID] = p.Current.Name
			}
		}
	}
	return p, nil
}

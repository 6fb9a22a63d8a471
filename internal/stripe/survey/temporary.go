package survey

import (
	"context"

	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// Temporary reports whether the cover is temporary parity, which keeps the promise while a file's
// own parity is not yet placed. It stays where it was written, so no layout applies to it.
func (c *Cover) Temporary() bool { return c.CodeID == parity.TemporaryCodeID }

// InFinalLayout reports whether the file is raided, and the listing bears that out: its marker's
// parity is whole and well spread, and no member has a surplus for the NameNode to choose from.
func (p *Protection) InFinalLayout(ctx context.Context, s *Surveyor, nodes *Nodes) (bool, error) {
	if p.Current == nil || p.Marker.State != parity.Raided || p.Marker.Split() && !p.remainderPlaced() {
		return false, nil
	}
	terms := p.Marker.Terms
	terms.Replication, terms.ParityReplication = p.File.Replication, p.Current.Parity.Replication
	layout, err := s.Layout(ctx, *p.File, terms)
	if err != nil {
		return false, err
	}
	for _, stripe := range p.MarkedStripes() {
		if stripe.Erased(nodes) != 0 || !nodes.Planner.Judge(stripe.Plannable(layout, nodes)).OK() {
			return false, nil
		}
	}
	return true, nil
}

// remainderPlaced reports whether a split file's bundle has been taken to its final layout.
func (p *Protection) remainderPlaced() bool {
	return p.Remainder != nil && p.Bundle.Marker.State == parity.Raided
}

package survey

import (
	"context"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/placement"
)

// A Layout is what the planner must know beyond a stripe's blocks.
type Layout struct {
	Policy            store.StoragePolicy
	Replication       int
	ParityReplication int
	TolerateNode      bool
	AcceptWeaker      bool
	Pinned            bool // A snapshot keeps the surplus replicas for now, so any of them may be the ones that stay.
}

// Layout looks up where a file's blocks belong under the given terms.
func (s *Surveyor) Layout(ctx context.Context, f store.File, t parity.Terms) (Layout, error) {
	policy, err := s.Cluster.StoragePolicy(ctx, f.StoragePolicy)
	return NewLayout(policy, t), err
}

// NewLayout is Layout for a storage policy that is known.
func NewLayout(policy store.StoragePolicy, t parity.Terms) Layout {
	return Layout{
		Policy: policy, Replication: t.Replication, ParityReplication: t.ParityReplication,
		TolerateNode: t.TolerateNode, AcceptWeaker: t.AcceptWeaker,
	}
}

// Plannable puts the stripe in the planner's terms. It includes replicas on nodes that are down,
// which protect nothing but may be the ones that the NameNode keeps.
func (s *Stripe) Plannable(l Layout, nodes *Nodes) placement.Stripe {
	out := placement.Stripe{
		Code: s.Code(), Zero: s.Zero, TolerateNode: l.TolerateNode, AcceptWeaker: l.AcceptWeaker, Policy: l.Policy, Pinned: l.Pinned,
		Members: make([]placement.Member, len(s.Members)),
		Seed:    s.Cover.Name.Inode<<20 + uint64(s.Index),
	}
	data, parity := nodes.Planner.Media(l.Policy, l.Replication), nodes.Planner.Media(l.Policy, l.ParityReplication)
	for i, m := range s.Members {
		out.Members[i] = placement.Member{Size: m.Length, Media: data}
		if !m.Block.Corrupt {
			out.Members[i].Replicas = slices.Clone(m.Block.Replicas)
		}
		if i >= len(s.Data()) {
			out.Members[i].Media = parity
		}
	}
	return out
}

// SnapshotTerms are those of a stripe that only a snapshot has, whole and with no replica on its
// way in or out. Nothing remembers what the policy said, so the rack rule applies if it can.
func (s *Stripe) SnapshotTerms(nodes *Nodes) (parity.Terms, bool) {
	first := s.Members[0].Holder
	if s.Matching(Intact)|s.Zero != codes.Span(0, len(s.Members)) || !InSnapshot(first.Path) || s.Cover.Temporary() {
		return parity.Terms{}, false
	}
	// A bundle's stripe may have live files too, and they may have gone on to other bundles.
	if slices.ContainsFunc(s.Data(), func(m Member) bool { return m.Holder != nil && s.Cover.Sources != nil && !InSnapshot(m.Holder.Path) }) {
		return parity.Terms{}, false
	}
	atRest := !slices.ContainsFunc(s.Members, func(m Member) bool {
		return m.Match == Intact && len(nodes.Live(m.Block)) != m.Holder.Replication
	})
	t := parity.Terms{Code: s.Code().Spec(), Replication: first.Replication, ParityReplication: s.Cover.Parity.Replication, AcceptWeaker: true}
	return t, atRest && first.Replication < s.Cover.Original
}

// IsAsStrongAs reports whether the stripe could survive any two nodes, if the other could.
func (s *Stripe) IsAsStrongAs(other *Stripe) bool { return s.bearsTwoNodes() || !other.bearsTwoNodes() }

// bearsTwoNodes reports whether some layout would, at the replication that the members' files have.
func (s *Stripe) bearsTwoNodes() bool {
	replicas := make([]int, len(s.Members))
	for i, m := range s.Members {
		replicas[i] = 1
		if m.Holder != nil {
			replicas[i] = m.Holder.Replication
		}
	}
	return codes.Margin(s.Code(), s.Zero, replicas) >= 2
}

// DefaultTerms stand in for a marker that is out of reach, as a snapshot's is.
func DefaultTerms(code codes.Code) parity.Terms {
	return parity.Terms{Code: code.Spec(), Replication: code.Shape().Replication, ParityReplication: code.Shape().Replication, AcceptWeaker: true}
}

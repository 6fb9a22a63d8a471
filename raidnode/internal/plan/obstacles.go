package plan

import (
	"slices"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Unsuited says why a policy passes over a file, from what a listing shows. A zero time takes any
// file to be cold.
func Unsuited(f store.File, p *config.Policy, now time.Time) Reason {
	switch age, idle := now.Sub(f.Modified), now.Sub(f.Accessed); {
	case survey.InSnapshot(f.Path):
		return Because(InSnapshot)
	case strings.Contains(f.Path, "/.Trash/"):
		return Because(InTrash)
	case f.Open:
		return Because(Open)
	case f.Striped:
		return Because(Striped)
	case f.Length == 0:
		return Because(Empty)
	case len(f.Blocks) < p.MinBlocks:
		return Because(FewBlocks, len(f.Blocks), p.MinBlocks)
	case now.IsZero():
	case p.MinAge > 0 && age < p.MinAge:
		return Because(Young, age.Round(time.Second), p.MinAge)
	case p.MinIdle > 0 && idle < p.MinIdle:
		return Because(InUse, idle.Round(time.Second), p.MinIdle)
	}
	return none
}

// Unsuited is the function of that name for the goal's policy. Foreign is as in Facts.
func (g Goal) Unsuited(f store.File, foreign Reason, now time.Time) Reason {
	switch {
	case foreign.Kind != "":
		return foreign
	case g.ByHand || g.AnyAge:
		now = time.Time{}
	}
	return Unsuited(f, g.Policy, now)
}

// cannotEncode says why no parity should be written for the file.
func cannotEncode(s *state, c Course) Reason {
	f := s.File
	if f.Open {
		return Because(Open)
	}
	if slices.ContainsFunc(f.Blocks, func(b store.Block) bool { return b.Length > parity.MaxBlockSize }) {
		return Because(HugeBlocks, parity.MaxBlockSize>>30)
	}
	if lost := s.Nodes.LostBlocks(*f); len(lost) > 0 || f.Length == 0 {
		return Because(Unreadable, len(lost), len(f.Blocks))
	}
	if !c.urgent {
		if r := notWorthEncoding(s, c); r.Kind != "" {
			return r
		}
	}
	s.need(Forbidden)
	if s.Forbidden {
		return Because(OwnerForbids)
	}
	return none
}

func notWorthEncoding(s *state, c Course) Reason {
	f := s.File
	// A roll weighs a bundle of remainders against their own parity, and not against replicas.
	weighed := s.IsBundle() && s.Bundle.OfRemainders()
	if after := c.BytesAfter(f); after >= f.Length*int64(c.original) && !weighed {
		return Because(NoSaving, float64(after)/float64(f.Length), c.Terms.CodeID, c.original)
	}
	if r := cannotThin(s, c); r.Kind != "" || !counted(s, c) {
		return r
	}
	limit := s.Config.Raid.MaxBytesPerDay
	if f.Length > limit {
		return Because(OverDailyCap)
	}
	s.need(SpentToday)
	if f.Length > limit-s.SpentToday {
		return Because(DailyCapSpent)
	}
	return none
}

// counted reports whether the daily cap applies. It never holds up new parity for lost parity.
func counted(s *state, c Course) bool {
	return s.Config.Raid.MaxBytesPerDay > 0 && !s.ByHand && !c.urgent && (!s.IsBundle() || s.File.Replication > c.Terms.Replication)
}

// cannotThin says why the file should keep its replicas.
func cannotThin(s *state, c Course) Reason {
	if c.weaker != "" {
		return Because(Weaker, c.weaker)
	}
	if slices.Contains(s.Media.Types, "RAM_DISK") || slices.Contains(s.Media.Types, "PROVIDED") {
		return Because(OffDisk, s.Media.Name)
	}
	if r := cannotThinNow(s, c); r.Kind != "" || s.File.Replication <= c.Terms.Replication {
		return r
	}
	if !s.IsBundle() && followsAnother(s) { // A bundle's replicas stay pinned for as long.
		return Because(AwaitsRoll)
	}
	if s.Marker != nil && s.Marker.Generation > 0 {
		s.need(Entangled)
	}
	if s.EntangledAt != "" {
		return Because(SharesOldStripe, s.EntangledAt)
	}
	return none
}

// cannotThinNow is the part of cannotThin that is about the cluster, and is asked again at each look.
func cannotThinNow(s *state, c Course) Reason {
	if len(s.Nodes.Silent) > 0 && s.Current != nil {
		s.need(OtherParity)
	}
	if r := SilentHolder(s.Protection, s.Nodes); r.Kind != "" {
		return r
	}
	s.need(Brakes)
	if s.NoThinning != "" {
		return Because(Paused, s.NoThinning)
	}
	if s.missing != 0 {
		return none // This call's answer is thrown away, so it skips the costly part.
	}
	r := tooSmall(s, c)
	if r.Kind != "" && len(s.Nodes.Silent) > 0 && s.Nodes.Shapes.Fit(c.code, c.layout(s.Facts), s.File.LongestBlock()) {
		return Because(Silent, s.Nodes.Silent[0].Name) // More nodes are not the remedy.
	}
	return r
}

// SilentHolder names a silent node that has a replica of the file, or of any member of its stripes.
// The NameNode still counts on that replica, and may choose to keep it. No other silent node can
// affect a drop: it is no candidate, and being down, it is given no block.
func SilentHolder(p *survey.Protection, nodes *survey.Nodes) Reason {
	for _, node := range nodes.Silent {
		has := func(b store.Block) bool { return b.On(node.ID) }
		hasMember := func(s *survey.Stripe) bool {
			return slices.ContainsFunc(s.Members, func(m survey.Member) bool { return has(m.Block) })
		}
		hasStripe := func(c *survey.Cover) bool { return slices.ContainsFunc(c.Stripes, hasMember) }
		if slices.ContainsFunc(p.File.Blocks, has) || slices.ContainsFunc(p.Covers(), hasStripe) {
			return Because(Silent, node.Name)
		}
	}
	return none
}

func cannotMove(s *state) Reason {
	if followsAnother(s) {
		return Because(AwaitsRoll)
	}
	s.need(Brakes)
	if s.NoMoves != "" {
		return Because(Paused, s.NoMoves)
	}
	return none
}

// TooSmallFor says why the cluster cannot hold a file as a policy asks, whatever else is true of it.
func TooSmallFor(f *Facts, p *config.Policy) (Reason, error) {
	s := &state{Facts: f}
	c := chooseTerms(s, p)
	if c.Err != nil {
		return none, c.Err
	}
	return tooSmall(s, c), nil
}

func tooSmall(s *state, c Course) Reason {
	f := s.Facts
	first := *f.File
	first.Blocks = first.Blocks[:min(len(first.Blocks), c.code.Shape().Data)]
	stripe := survey.Draft(parity.Name{Inode: first.Inode}, c.code, &first).Stripes[0].Plannable(c.layout(f), f.Nodes)
	fits := f.Nodes.Planner.Fits
	if f.Fits != nil {
		fits = f.Fits
	}
	if err := fits(stripe); err != nil {
		return Because(TooSmall, s.Log.Explain(err))
	}
	return none
}

package plan

import (
	"errors"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/pack"
)

// A bundle takes the same steps as a file does. Only a roll encodes or thins one, and its files are
// never placed by themselves: each can only stay as it is, or get its replicas back.

var errUnguarded = errors.New("the guard that held its files was deleted or replaced")

// Width is how many data blocks a full stripe has under the policy for a file.
func Width(f *Facts, p *config.Policy) int {
	return CodeFor(p.At(f.Now.Sub(f.File.Modified)), f.Nodes, f.Media, codes.MaxMembers).Shape().Data
}

// AwaitsBundle reports whether a file is left to the rolls, which bundle it once it is cold.
func AwaitsBundle(f *Facts, p *config.Policy) bool {
	return p != nil && p.Bundle && pack.Small(*f.File, Width(f, p))
}

// An Admission says whether a roll may bundle a file. If its goal has no policy, it may not.
type Admission struct {
	Goal     Goal
	Skip     Reason // Set if that is worth telling.
	Width    int
	Original int
	Thin     bool
	Marked   bool
	Follows  uint64 // The bundle that it was last in.
	// Remainder is set for a large file, and is the offset of the blocks to bundle. Alone is what those
	// take with their own parity, if they still have that.
	Remainder, Alone int64
}

// Admit takes a file as a guard has it, with its live marker and the facts Forbidden and Entangled.
func Admit(f *Facts, g Goal) Admission {
	m, overruled := f.Marker, g.ByHand && g.Policy != nil
	refuse := func(r Reason) Admission { return Admission{Skip: r} }
	switch {
	case m.Active() && f.Changed():
		return Admission{}
	case m != nil && m.State == parity.Unraided && !overruled:
		return refuse(Because(Unraided))
	case f.Raised() && !overruled:
		return refuse(Because(OwnerRaised))
	case m.Shares() && !mayRecode(f, g, m.Terms):
		p, err := f.Config.WithCode(f.Config.DefaultPolicy(), m.Terms.CodeID)
		if err != nil {
			return Admission{}
		}
		p.Replication, p.ParityReplication, p.TolerateNode, p.AcceptWeaker = m.Terms.Replication, m.Terms.ParityReplication, m.Terms.TolerateNode, m.Terms.AcceptWeaker
		g = Goal{Policy: &p, Chosen: m.Terms.Chosen}
	case m.Shares():
	case !AwaitsBundle(f, g.Policy) && !MayShareRemainder(f, g.Policy) || g.Unsuited(*f.File, f.Foreign, f.Now).Kind != "":
		return Admission{}
	case m.Active() && (m.State == parity.Raiding || m.Terms.Chosen && !overruled):
		return Admission{}
	}
	p := g.Policy.At(f.Now.Sub(f.File.Modified))
	p.Later, g.Policy = nil, &p
	a := Admission{Goal: g, Width: Width(f, &p), Original: f.original(), Thin: f.File.Replication <= p.Replication}
	if m != nil {
		a.Marked, a.Follows = true, m.Bundle
	}
	if m.Split() || !pack.Small(*f.File, a.Width) {
		return admitRemainder(f, a)
	}
	lost := len(f.Nodes.LostBlocks(*f.File))
	silent := SilentHolder(f.Protection, f.Nodes)
	switch missing, _ := MissingReplicas(f.File, f.Nodes); {
	case a.Original <= p.Replication:
		return Admission{}
	case f.Forbidden:
		return refuse(Because(OwnerForbids))
	case f.EntangledAt != "":
		return refuse(Because(SharesOldStripe, f.EntangledAt))
	case lost > 0:
		return refuse(Because(Unreadable, lost, len(f.File.Blocks)))
	case silent.Kind != "" && !m.Bundled(): // It would hold up the other files of its bundle.
		return refuse(silent)
	case missing > 0 && !m.Bundled():
		return refuse(Because(StillArriving))
	case p.Weaker(a.Original) != "":
		return refuse(Because(Weaker, p.Weaker(a.Original)))
	}
	return a
}

// mayRecode reports whether a goal has a say over a bundled file's terms. One that the cluster is too
// small for has none, or it would break bundles that nothing could replace.
func mayRecode(f *Facts, g Goal, t parity.Terms) bool {
	if g.Policy == nil || g.Policy.Trial || t.Chosen && !g.ByHand {
		return false
	}
	p := g.Policy.At(f.Now.Sub(f.File.Modified))
	return f.Nodes.Shapes.Fit(CodeFor(p, f.Nodes, f.Media, codes.MaxMembers), survey.NewLayout(f.Media, TermsOf(p, store.File{})), 1)
}

// BundleSuits reports whether a file's bundle, packed for the given width, is as the goal's policy asks.
func BundleSuits(f *Facts, g Goal, t parity.Terms, width int) bool {
	if !mayRecode(f, g, t) {
		return true
	}
	p := g.Policy.At(f.Now.Sub(f.File.Modified))
	if t.CodeID != p.CodeID || t.Replication != p.Replication || t.ParityReplication != p.ParityReplication || t.TolerateNode != p.TolerateNode || t.Chosen != g.Chosen {
		return false
	}
	code := CodeFor(p, f.Nodes, f.Media, codes.MaxMembers).Spec()
	if !p.Auto() {
		code.Unit = t.Code.Unit // It follows from the lengths of the blocks.
		return code.Equal(t.Code)
	}
	cost := func(c codes.Spec) float64 { return 1 + float64(c.Parity)/float64(c.Data) }
	return code.Data <= width || cost(t.Code)-cost(code) < worthWidening
}

// ReliesOnBundle reports whether a live file would be short of protection without a bundle's parity.
func ReliesOnBundle(p *survey.Protection, b *survey.Bundle, nodes *survey.Nodes) bool {
	m := p.Marker
	if m.Shares() && m.Bundle == b.Inode {
		return true
	}
	if p.Current != nil && p.Stale(nodes) == "" && (m.Shares() || m.LeftThin()) {
		return false
	}
	due := min(max(p.File.Replication, 2), nodes.InService())
	// A truncate gives a file a new block, which only the guard's old one can stand in for.
	wasIn := !p.File.Open && slices.ContainsFunc(b.Files, func(f parity.BundledFile) bool { return f.Inode == p.File.Inode })
	return slices.ContainsFunc(p.File.Blocks, func(block store.Block) bool {
		return (wasIn || b.Has(block.ID)) && (p.File.Replication < 2 || nodes.Serving(block) < due)
	})
}

func decideBundle(s *state) Course {
	if s.Marker == nil && s.Policy != nil && !s.interrupted {
		if s.Bundle.Live != nil && (!s.Bundle.HasAllBlocks() || !s.Bundle.LiveUnchanged()) {
			return Course{Skip: Because(Changed)}
		}
		c := chooseTerms(s, s.Policy)
		for _, f := range s.Bundle.Files {
			c.sources += parity.TypicalSource(s.Bundle.PathOf(f), len(f.Blocks))
		}
		if c.Err == nil {
			c.Skip = cannotEncode(s, c)
		}
		if c.Err == nil && c.Skip.Kind == "" {
			c.Pin = pinOf(s, c.Terms)
			c.Skip = cannotAffordPin(s, c)
		}
		c.Encode = c.Err == nil && c.Skip.Kind == ""
		c.Place = c.Encode
		return c
	}
	if !s.Marker.LeftThin() || s.Bundle.Broken || !s.Bundle.LiveUnchanged() || s.Raised() || s.Stale(s.Nodes) != "" {
		return Course{Skip: Because(AwaitsRoll)}
	}
	c := Course{Terms: s.Marker.Terms, code: s.Current.Code, original: s.original()}
	decidePlacing(s, &c, s.Marker.State == parity.Raiding)
	return c
}

// decideBundled is for one of a bundle's files, whose parity is good.
func decideBundled(s *state) Course {
	switch {
	case s.Leave == s.Marker.Bundle:
		return Course{Restore: "its bundle is broken, and no new one took it"}
	case s.Raised():
		return Course{Skip: Because(OwnerRaised)}
	}
	return Course{}
}

// followsAnother reports whether an earlier bundle still has some of the blocks. Its other files count
// on where those are, so none may be moved or lose a replica. A split file moves only the blocks
// that are in no bundle.
func followsAnother(s *state) bool {
	if !s.IsBundle() && s.Marker.LastBundle() == 0 || s.Marker.Split() && !s.renew && s.Aim == Tend {
		return false
	}
	s.need(FollowsAnother)
	return s.FollowsAnother
}

// forming reports whether the file is a bundle whose files are yet to rely on it.
func (f *Facts) forming() bool { return f.IsBundle() && !f.Marker.LeftThin() }

// guarded is asked at the last look, and again after thinning. The guard has every file as it was
// packed, so it has the blocks of any that has been deleted since. One that has changed is not thinned.
func guarded(s *state) error {
	if !s.forming() {
		return nil
	}
	s.need(NewestGuard)
	if s.Guard == "" || s.NewestGuard != s.Guard {
		return errUnguarded
	}
	if !s.Bundle.LiveUnchanged() {
		return ErrChanged
	}
	return nil
}

// alone returns the terms for parity of a file's own, in place of those of its bundle.
func alone(t parity.Terms, f store.File) parity.Terms {
	data := min(len(f.Blocks), t.Code.Data)
	t.Code, t.Last = codes.Spec{Family: "rs", Data: max(data, 1), Parity: max(min(data, t.Code.Parity), 2)}, codes.Spec{}
	return t
}

// Sheltered reports whether a snapshot's copy has parity that covers it and keeps the promise, whichever
// replicas stay. While its file is live, the blocks that they share have that file's replicas.
func Sheltered(f *Facts, live bool) bool {
	terms := f.Marker.Terms
	terms.AcceptWeaker = true
	layout := survey.NewLayout(f.Media, terms)
	layout.Pinned = true
	safe := map[uint64]bool{}
	for _, c := range f.Others {
		layout.ParityReplication = c.Parity.Replication
		for _, s := range c.Stripes {
			spare := live && slices.ContainsFunc(s.Data(), func(m survey.Member) bool { return f.Nodes.Serving(m.Block) > terms.Replication })
			if s.Erased(f.Nodes) == 0 && (spare || f.Nodes.Planner.KeepsPromise(s.Plannable(layout, f.Nodes))) {
				for _, m := range s.Data() {
					safe[m.ID] = safe[m.ID] || m.Match == survey.Intact
				}
			}
		}
	}
	return !slices.ContainsFunc(f.File.Blocks, func(b store.Block) bool { return b.Length > 0 && !safe[b.ID] })
}

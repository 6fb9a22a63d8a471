package plan

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

// A Course is what tending a file comes to.
type Course struct {
	Restore string // Why the file must have its replicas back first.
	Skip    Reason // Why it is not raided as asked.
	Unraid  bool   // Its owner has given it its replicas back.
	Encode  bool
	Place   bool // Thin it if need be, and mend its spread.
	Abandon bool // It has parity and its replicas, and the cluster is too small to thin it.
	Trial   bool
	Terms   parity.Terms
	Pin     Pin   // Set if snapshots put off the saving.
	Err     error // Its code cannot be built.

	code     codes.Code
	original int
	sources  int64  // The bytes that a bundle's files add to each manifest.
	weaker   string // How the code falls short of the replicas, unless that is accepted.
	urgent   bool   // It needs parity whatever else is true of it.
}

// Decide returns the course that Next would take, unless it lacks a fact to tell.
func Decide(f *Facts, g Goal) (c Course, missing Fact) {
	s := &state{Facts: f, Goal: g}
	c = decide(s)
	return c, s.missing
}

// BytesAfter estimates the bytes of all replicas once a file has been encoded on the course's terms.
func (c Course) BytesAfter(f *store.File) int64 {
	total := f.Length * int64(c.Terms.Replication)
	for _, s := range survey.Draft(parity.Name{}, c.code, f).WithLast(c.Terms.Last).Stripes {
		payload := s.Parity()[0].Length
		block := payload + c.sources + parity.TypicalTrailer(len(s.Members)-s.Zero.Len(), payload)
		total += block * int64(len(s.Parity())*c.Terms.ParityReplication)
	}
	return total
}

func (c Course) idle() bool {
	return c.Restore == "" && !c.Unraid && !c.Encode && !c.Place && !c.Abandon
}

// layout lets a trial use a weak code, since it replaces no replica.
func (c Course) layout(f *Facts) survey.Layout {
	terms := c.Terms
	terms.AcceptWeaker = terms.AcceptWeaker || c.Trial
	layout := survey.NewLayout(f.Media, terms)
	layout.Pinned = c.Pin.Holds()
	return layout
}

// foresee is the outcome of a course on which nothing goes wrong.
func (c Course) foresee(f *Facts) outcome.Outcome {
	o := outcome.Outcome{Result: outcome.Raided, Code: c.Terms.CodeID, BytesBefore: f.Stored()}
	switch {
	case c.Unraid:
		return released(f)
	case c.Restore != "":
		return restored(f, c.Restore)
	case c.Abandon:
		return c.Skip.Skipped("")
	case c.Pin.Holds():
		o.Result, o.Reason = outcome.Pending, c.Pin.Why()
	case !c.Encode && f.raidedAt(c.Terms):
		o.Result, o.BytesAfter = outcome.Placed, o.BytesBefore
		return o
	case c.Trial:
		o.Result, c.Terms.Replication = outcome.Trial, f.File.Replication
	}
	o.BytesAfter = c.BytesAfter(f.File)
	return o
}

func decide(s *state) Course {
	if s.IsBundle() {
		return decideBundle(s)
	}
	policy := s.Policy
	if s.interrupted {
		policy = nil
	}
	// An operator who asks for it to be raided overrules its owner.
	overruled := s.ByHand && policy != nil
	if s.UnraidAsked() && !overruled {
		return Course{Unraid: true, Skip: Because(OwnerUnraided)}
	}
	if stale := s.Stale(s.Nodes); stale != "" && !s.renew {
		return Course{Restore: stale}
	}
	if s.Marker.Bundled() && !s.renew {
		return decideBundled(s)
	}
	if s.Marker.Split() && !s.renew {
		return decideSplit(s, policy)
	}
	var why Reason
	if s.Raised() && !overruled && !s.renew {
		why = Because(OwnerRaised)
	} else if policy != nil || s.renew {
		c := pursue(s, policy)
		if c.Skip.Kind == "" {
			return c
		}
		why = c.Skip
		if s.Current == nil || s.renew {
			return c
		}
	}
	if s.Current == nil {
		return Course{Skip: why}
	}
	// Whatever a policy now says, what was begun is finished and what was raided stays so.
	c := Course{Terms: s.Marker.Terms, code: s.Current.Code, original: s.original(), Trial: s.Marker.State == parity.Trial}
	if s.Marker.Pending() && s.Raised() {
		c.Terms.Replication = s.File.Replication // Its owner has had days to choose another.
	}
	decidePlacing(s, &c, s.Marker.State == parity.Raiding)
	if c.Skip.Kind == "" {
		c.Skip = why
	}
	return c
}

// pursue decides how to get what the policy asks for, or else new parity on the marker's terms.
func pursue(s *state, policy *config.Policy) Course {
	c := chooseTerms(s, policy)
	switch {
	case c.Err != nil:
		return c
	case s.renew:
	case s.Current != nil && s.Current.HasCodes(c.Terms.Code, c.Terms.Last):
		if s.ReliesOnParity() && s.sameReplication(c.Terms) || c.Trial {
			// The replicas are gone already. Unaccepted, a weak code's spread could never be mended.
			c.Terms.AcceptWeaker = c.Terms.AcceptWeaker || s.ReliesOnParity() && s.Marker.Terms.AcceptWeaker
		} else {
			c.Skip = s.Unsuited(*s.File, s.Foreign, s.Now)
		}
		if c.Skip.Kind == "" {
			decidePlacing(s, &c, true)
		}
		return c
	case s.Marker != nil && s.Marker.State == parity.Unraided && !s.ByHand:
		c.Skip = Because(Unraided)
	case c.Trial && s.ReliesOnParity():
		c.Skip = Because(OnlyTrial)
	default:
		c.Skip = s.Unsuited(*s.File, s.Foreign, s.Now)
	}
	if c.Skip.Kind == "" {
		c.Skip = cannotEncode(s, c)
	}
	if c.Skip.Kind == "" && !c.Trial {
		c.Pin = pinOf(s, c.Terms)
		c.Skip = cannotAffordPin(s, c)
	}
	c.Encode = c.Skip.Kind == ""
	c.Place = c.Encode && !c.Trial
	return c
}

// decidePlacing is for a file whose parity is good. Unless mayDrop, replicas that a user has
// added are left alone.
func decidePlacing(s *state, c *Course, mayDrop bool) {
	erased := slices.ContainsFunc(s.Current.Stripes, func(stripe *survey.Stripe) bool { return stripe.Erased(s.Nodes) != 0 })
	if !c.Trial && (mayDrop || !s.mustDrop(c.Terms)) {
		c.Pin = pinOf(s, c.Terms)
	}
	switch m := s.Marker; {
	case c.Trial:
	case (m.Terms.Equal(c.Terms) || s.Raised() && !s.ByHand) && restsPinned(s, *c):
	case s.mustDrop(c.Terms) && !mayDrop:
		if s.ReliesOnParity() && !erased { // It still relies on its spread, now with more replicas.
			c.Terms.Replication, c.Terms.ParityReplication = s.File.Replication, s.Current.Parity.Replication
			c.Place, c.Skip = misplaced(s, c.Terms)
		}
	case erased && (m.State != parity.Raiding || !s.ReliesOnParity()):
		c.Skip = Because(Damaged)
	case !s.sameReplication(c.Terms) || m.Terms.TolerateNode && !c.Terms.TolerateNode:
		if s.mustDrop(c.Terms) || !m.Terms.Equal(c.Terms) {
			c.Skip = cannotThin(s, *c)
		}
		c.Place = c.Skip.Kind == ""
		c.Abandon = !c.Place && hopeless(s, *c)
	case m.State != parity.Raided || !m.Terms.Equal(c.Terms) || c.Pin.Holds():
		c.Place = true
	default:
		c.Place, c.Skip = misplaced(s, c.Terms)
	}
}

// hopeless reports whether a conversion that was begun cannot be finished, even with every node up.
func hopeless(s *state, c Course) bool {
	return s.Marker.State == parity.Raiding && !s.ReliesOnParity() && s.Nodes.InService() == len(s.Nodes.All) &&
		tooSmall(s, c).Kind != ""
}

// misplaced reports whether moves would mend the spread, or else why it must stay poor.
func misplaced(s *state, t parity.Terms) (bool, Reason) {
	layout, planner := survey.NewLayout(s.Media, t), s.Nodes.Planner
	var stays Reason
	for _, each := range s.Current.Stripes {
		stripe := each.Plannable(layout, s.Nodes)
		if planner.Judge(stripe).OK() {
			continue
		}
		// Too few upgrade domains are no reason to leave it exposed to nodes and racks.
		lenient := stripe
		lenient.WaiveDomains = true
		if err := planner.Fits(lenient); err != nil {
			return false, Because(Unmendable, err)
		}
		// An error here is a surplus, which placing waits out.
		if moves, err := planner.Mend(stripe); len(moves) > 0 || err != nil {
			paused := cannotMove(s)
			return paused.Kind == "", paused
		}
		if stays.Kind != "" {
			continue
		}
		if err := planner.Fits(stripe); err != nil {
			stays = Because(Unmendable, err)
		}
	}
	return false, stays
}

package plan

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/placement"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

// considerShelter is for a deleted file's thin copy in a snapshot, whose marker is the one that the
// snapshot has. It needs new parity if the old would not rebuild every block: the file had grown or
// been cut, or its parity is lost or deleted. Any replicas that the blocks had at the deletion go,
// unannounced, when the NameNode next restarts.
func considerShelter(s *state) Step {
	return shelterThen(s, func(s *state) Step {
		return s.do(func(s *state) Step { return shelterThen(s, encodeCopy) }, Claim{}, Look{})
	})
}

func shelterThen(s *state, act stage) Step {
	if s.Marker == nil || s.Covered(s.Nodes) && !s.Temporary {
		return done(s)
	}
	if len(s.Nodes.LostBlocks(*s.File)) > 0 {
		return skip(s, Because(Damaged))
	}
	s.need(Forbidden)
	if s.Forbidden {
		return skip(s, Because(OwnerForbids))
	}
	s.Foreseen = outcome.Outcome{Result: outcome.Raided, Code: s.Marker.Terms.CodeID, Reason: health.Unsheltered}
	return act(s)
}

// encodeCopy gives the copy parity and no other change, like a trial.
func encodeCopy(s *state) Step {
	terms := keptTerms(s.Marker, *s.File)
	code, err := s.Code(terms.Code)
	if err == nil {
		code, err = s.Code(fitted(code, *s.File).Spec())
	}
	if err != nil {
		return fail(s, err)
	}
	s.course = Course{Terms: terms, Trial: true, code: code, original: s.Marker.Original, urgent: true}
	s.course.Terms.Code = code.Spec()
	// A block is rebuilt whole, with any bytes that were appended after the snapshot.
	source, last := *s.File, s.File.Blocks[len(s.File.Blocks)-1]
	source.Path, source.Length = survey.OutsideSnapshot(source.Path), last.Offset+last.Length
	step := encode(s, source)
	if s.Temporary {
		s.course.Pin.Replicas = s.Marker.Original
		step, err = madeTemporary(s, step, survey.Draft(step.Marker.Name(), code, &source).Stripes)
		if err != nil {
			return fail(s, err)
		}
	}
	for _, c := range s.Others {
		step.Marker.Generation = max(step.Marker.Generation, c.Name.Generation+1)
	}
	return s.do(func(s *state) Step {
		s.Outcome = s.Foreseen
		return done(s)
	}, step, Publish{})
}

// considerRespread is for stripes that have no live file and no marker. Moving a block takes neither.
func considerRespread(s *state) Step {
	s.only = map[int]bool{}
	for _, each := range s.Current.Stripes {
		terms, thin := each.SnapshotTerms(s.Nodes)
		if !thin {
			continue
		}
		lenient := each.Plannable(survey.NewLayout(s.Media, terms), s.Nodes)
		lenient.WaiveDomains = true // Mend does without them if it must.
		terms.CodeID, terms.TolerateNode = s.Current.CodeID, s.Config.Placement.TolerateNode || s.Nodes.Planner.Fits(lenient) != nil
		if moves, _ := s.Nodes.Planner.Mend(each.Plannable(survey.NewLayout(s.Media, terms), s.Nodes)); len(moves) > 0 {
			s.only[each.Index], s.course.Terms = true, terms
		}
	}
	if len(s.only) == 0 {
		return done(s)
	}
	if r := cannotMove(s); r.Kind != "" {
		return skip(s, r)
	}
	s.Foreseen = outcome.Outcome{Result: outcome.Placed, Code: s.Current.CodeID}
	return s.do(func(s *state) Step {
		s.name, s.doubted = s.Current.Name, s.Now
		return mend(s, func(s *state) Step {
			s.Outcome = s.Foreseen
			return done(s)
		})
	}, Claim{}, Look{})
}

// sparingOthers leaves out the moves that would take the promise from other parity over the same blocks.
// That may be cut into other stripes, or be stronger: a copy can be thinner than its latest code was
// meant for. Such a stripe has one block moved at a time, so the order of finishing cannot matter.
func sparingOthers(s *state, moves []StripeMove) []StripeMove {
	s.need(OtherParity)
	for _, c := range s.Others {
		for _, other := range c.Stripes {
			if !isReliedOn(s, other) {
				continue
			}
			taken := false
			moves = slices.DeleteFunc(moves, func(m StripeMove) bool {
				at := slices.IndexFunc(other.Data(), func(member survey.Member) bool { return member.ID == m.Block().ID })
				// A wave sees to it that one of two stripes over the very same blocks keeps the promise.
				if at < 0 || slices.Contains(s.Doubles(m.Stripe), other) && m.Stripe.IsAsStrongAs(other) {
					return false
				}
				after := standing(s, other)
				replicas := after.Members[at].Replicas
				after.Members[at].Replicas = append(slices.DeleteFunc(replicas, func(r store.Replica) bool { return r.Node == m.From }), m.To)
				allowed := !taken && s.Nodes.Planner.KeepsPromise(after)
				taken = taken || allowed
				return !allowed
			})
		}
	}
	return moves
}

// isReliedOn reports whether another stripe keeps the promise for some block, and those at hand do not.
func isReliedOn(s *state, other *survey.Stripe) bool {
	needsOther := func(m survey.Member) bool {
		return m.Match == survey.Intact && !slices.ContainsFunc(s.Current.Stripes, func(each *survey.Stripe) bool {
			has := slices.ContainsFunc(each.Data(), func(own survey.Member) bool { return own.Match == survey.Intact && own.ID == m.ID })
			return has && each.IsAsStrongAs(other) && s.Nodes.Planner.KeepsPromise(standing(s, each))
		})
	}
	return slices.ContainsFunc(other.Data(), needsOther) && s.Nodes.Planner.KeepsPromise(standing(s, other))
}

// standing is a stripe with the replicas that it has, none of which is on its way out.
func standing(s *state, each *survey.Stripe) placement.Stripe {
	stripe := each.Plannable(s.course.layout(s.Facts), s.Nodes)
	for i, m := range stripe.Members {
		stripe.Members[i].Media = s.Nodes.Planner.Media(s.Media, max(len(m.Replicas), 1))
	}
	return stripe
}

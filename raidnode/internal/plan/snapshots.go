package plan

import (
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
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

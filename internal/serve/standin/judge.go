package standin

import (
	"encoding/json"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A whereabouts is how far a node can be relied on. The worse is the greater.
type whereabouts int

const (
	present  whereabouts = iota
	stopping             // It answers, but an operator plans to stop it.
	away
)

// An absence is the nodes that are not present, at one moment. It never changes.
type absence struct {
	nodes map[store.NodeID]whereabouts
	byKey map[catalog.NodeKey]whereabouts
	stops int
}

func newAbsence(nodes map[store.NodeID]whereabouts, stops int) *absence {
	a := &absence{nodes: nodes, byKey: map[catalog.NodeKey]whereabouts{}, stops: stops}
	for id, where := range nodes {
		a.byKey[catalog.KeyOf(id)] = where
	}
	return a
}

// of gives the best of a member's nodes.
func (a *absence) of(m catalog.Member) whereabouts {
	best := away
	for _, node := range m.Nodes {
		best = min(best, a.byKey[node])
	}
	return best
}

// erased returns the members that are away now, and those that will be once the planned stops begin.
func (a *absence) erased(s catalog.Stripe) (now, then codes.Set) {
	for i, m := range s.Members {
		switch where := a.of(m); {
		case s.Zero.Has(i):
		case where == away:
			now, then = now|codes.SetOf(i), then|codes.SetOf(i)
		case where == stopping:
			then |= codes.SetOf(i)
		}
	}
	return now, then
}

// A judge says what to offer of a stripe. It is pure, and remembers the codes' answers.
type judge struct {
	*absence
	survey  *survey.Surveyor
	answers map[question]codes.Set
}

type question struct {
	code         string
	members      int
	erased, zero codes.Set
}

func newJudge(s *survey.Surveyor, a *absence) judge { return judge{a, s, map[question]codes.Set{}} }

// needed returns the members to offer: those that are away and can be decoded, and those that are about
// to be and will be decodable then. Too many planned stops thus take nothing from what is away already.
func (j judge) needed(s catalog.Stripe) codes.Set {
	now, then := j.erased(s)
	return j.decodable(s, now) | j.decodable(s, then)&^now
}

// mayLinger reports whether a member that should be back could still be decoded, if it proves not to be.
func (j judge) mayLinger(s catalog.Stripe, member int) bool {
	now, _ := j.erased(s)
	return j.decodable(s, now|codes.SetOf(member)).Has(member)
}

func (j judge) decodable(s catalog.Stripe, erased codes.Set) codes.Set {
	q := question{s.Code, len(s.Members), erased, s.Zero}
	answer, known := j.answers[q]
	if known || erased == 0 {
		return answer
	}
	var spec codes.Spec
	if json.Unmarshal([]byte(s.Code), &spec) == nil {
		// The manifest, without which nothing can be checked, is in the parity blocks.
		if code, err := j.survey.Code(spec); err == nil && code.Shape().Members() == len(s.Members) && code.Shape().ParitySet()&^erased != 0 {
			answer = code.Recoverable(erased, s.Zero) & erased
		}
	}
	j.answers[q] = answer
	return answer
}

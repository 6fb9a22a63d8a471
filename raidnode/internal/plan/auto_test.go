package plan_test

import (
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

func TestASealSatisfiesAutoUnlessOtherShapesPay(t *testing.T) {
	rs := func(data, parity int) codes.Spec { return codes.ReedSolomon(data, parity).Spec() }
	for _, c := range []struct {
		blocks     int
		full, last codes.Spec
		want       bool
	}{
		{12, rs(10, 4), rs(2, 2), true},
		{12, rs(10, 4), rs(2, 3), false},
		{12, rs(10, 4), codes.Spec{}, false},
		{12, rs(6, 3), codes.Spec{}, true},
		{14, rs(6, 3), rs(2, 2), false},
		{52, rs(10, 4), rs(2, 3), true},
		{52, rs(10, 4), codes.Spec{}, true},
	} {
		p := newPaper(t, "policies: [{paths: [/data], code: auto}]")
		p.file.Blocks, p.file.Length = slices.Repeat(p.file.Blocks[:1], c.blocks), int64(c.blocks)<<20
		p.look()
		terms := plan.TermsOf(*p.goal.Policy, p.file)
		terms.Code, terms.Last = c.full, c.last
		sealed := func(t parity.Terms) bool { return survey.SealTerms(t, false) == survey.SealTerms(terms, false) }
		if got := plan.Satisfied(*p.goal.Policy, p.file, p.Nodes, p.Media, sealed); got != c.want {
			t.Errorf("%d blocks in %v and %v: got %v, want %v", c.blocks, c.full, c.last, got, c.want)
		}
	}
}

package plan

import (
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// worthWidening is the share of a file's length that other shapes must save, to be worth reading
// all of it again and moving its blocks.
const worthWidening = 0.05

// CodeFor returns the code that a policy gives a stripe of so many data blocks. With
// codes.MaxMembers blocks, that is the code of a full stripe.
func CodeFor(p config.Policy, nodes *survey.Nodes, media store.StoragePolicy, blocks int) codes.Code {
	if !p.Auto() {
		return p.Code
	}
	layout := survey.NewLayout(media, TermsOf(p, store.File{}))
	return nodes.Shapes.Short(nodes.Shapes.Widest(layout, 1), blocks, 0, layout, 1)
}

// Satisfied reports whether a raided file has the terms that its policy asks for, or for auto, terms
// that it would keep. The caller can only tell whether given terms are the file's.
func Satisfied(p config.Policy, f store.File, nodes *survey.Nodes, media store.StoragePolicy, has func(parity.Terms) bool) bool {
	asked := TermsOf(p, f)
	if !p.Auto() {
		return has(asked)
	}
	sh := shaper{&f, nodes, survey.NewLayout(media, asked), config.UsualReplication}
	best, widest := sh.best(asked), p.Code.Shape()
	if has(best) {
		return true
	}
	for data := widest.Data; data > 0; data-- {
		for blocks := 2; blocks <= widest.Parity; blocks++ {
			asked.Code.Data, asked.Code.Parity = data, blocks
			for _, last := range lastCodes(len(f.Blocks)%data, blocks) {
				asked.Last = last
				if has(asked) {
					return !sh.pays(asked, best)
				}
			}
		}
	}
	return false
}

// lastCodes lists what Terms.Last may be, for a last stripe of so many blocks and full ones with so much parity.
func lastCodes(data, fullParity int) []codes.Spec {
	specs := []codes.Spec{{}}
	for blocks := 2; data > 0 && blocks < fullParity; blocks++ {
		specs = append(specs, codes.Spec{Family: "rs", Data: data, Parity: blocks})
	}
	return specs
}

// shapeTerms sets the codes in terms whose code is auto.
//
// A file keeps the Reed-Solomon parity that it has unless wider stripes pay. Nothing tells a rack
// that is gone for good from one that will be back, so no pass narrows a file. That takes an
// operator, who decommissions the nodes and then runs raidshell raid or changes a policy to auto.
func shapeTerms(s *state, t parity.Terms, original int) parity.Terms {
	sh := shaper{s.File, s.Nodes, survey.NewLayout(s.Media, t), original}
	best := sh.best(t)
	if s.IsBundle() { // Its files were picked to suit the code that CodeFor gives.
		best = sh.under(s.Nodes.Shapes.Widest(sh.layout, 1), t)
	}
	if s.Current == nil {
		return best
	}
	has := t
	has.Code, has.Last = s.Current.Code.Spec(), s.Current.Last()
	asked := s.ByHand || s.Marker.Terms.CodeID != t.CodeID
	switch {
	case has.Code.Family != best.Code.Family || has.Code.Parity < 2:
		return best
	case s.Bundle != nil: // Other stripes would take other files, and so a new bundle.
	case asked && s.Nodes.Shapes.TooWide(s.Current.Code, sh.layout):
		return best
	case sh.pays(has, best):
		return best
	}
	return has
}

// A shaper weighs Reed-Solomon shapes for one file.
type shaper struct {
	file     *store.File
	nodes    *survey.Nodes
	layout   survey.Layout
	replicas int // Those that the parity replaces.
}

// best returns the terms with the codes that the file would get if it had none.
func (sh shaper) best(t parity.Terms) parity.Terms {
	return sh.under(sh.nodes.Shapes.Widest(sh.layout, sh.file.LongestBlock()), t)
}

// under returns the terms with the file's codes, where a full stripe has the given one.
func (sh shaper) under(full codes.Code, t parity.Terms) parity.Terms {
	losses := sh.replicas - 1
	if t.AcceptWeaker {
		losses = 0
	}
	blocks, shape := len(sh.file.Blocks), full.Shape()
	short := sh.nodes.Shapes.Short(full, blocks%shape.Data, losses, sh.layout, sh.file.LongestBlock()).Spec()
	t.Code, t.Last = full.Spec(), codes.Spec{}
	if blocks < shape.Data {
		t.Code = short
	} else if short.Parity < shape.Parity {
		t.Last = short
	}
	return t
}

// pays reports whether a file should be encoded again, to go from one set of codes to another.
func (sh shaper) pays(from, to parity.Terms) bool {
	if to.Code.Data < min(from.Code.Data, len(sh.file.Blocks)) {
		return false
	}
	code := func(t parity.Terms) codes.Code { return codes.ReedSolomon(t.Code.Data, t.Code.Parity) }
	stored := func(t parity.Terms) int64 { return Course{Terms: t, code: code(t)}.BytesAfter(sh.file) }
	if float64(stored(from)-stored(to)) < worthWidening*float64(sh.file.Length) {
		return false
	}
	// The shapes count on nodes that are away, and widening can wait until they are back.
	planner := sh.nodes.Planner
	return planner.Holds(sh.layout.Blank(planner, code(to), sh.file.LongestBlock()))
}

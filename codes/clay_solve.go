package codes

import (
	"fmt"
	"slices"

	"github.com/klauspost/reedsolomon"
)

// kernelInputs is the most inputs that klauspost's fastest kernels take.
const kernelInputs = 10

// A claySolver finds the uncoupled points of four unknown nodes from those of the other twelve.
type claySolver struct {
	read, want, zero Set                // Members.
	unknown          Set                // Nodes.
	spare            Set                // The unknown nodes that need room of their own, being neither read nor wanted.
	size             int                // Of a layer.
	rows             [clayParity]vector // For each unknown node, the weight of each term: see solve.
	field            reedsolomon.LowLevel
	kernels          map[Set][]Plan // By the terms that they take.

	units   [clayNodes][]byte // The unit in hand, as stored. Nil means zeros.
	scratch [clayNodes][]byte // Units of the spare nodes.
	partial [][]byte          // What one kernel adds to each unknown node.
	in      [][]byte
}

func newClaySolver(c *clay, r Request, read, unknown Set) *claySolver {
	s := &claySolver{read: read, want: r.Want, zero: r.Zero, unknown: unknown, size: c.mds.shape.Unit / clayLayers, kernels: map[Set][]Plan{}}
	known := basis{width: clayNodes - clayParity, members: clayNodes}
	for node := range (Span(0, clayNodes) &^ unknown).All() {
		v := c.layer.row(node, 0)
		v.weights[node] = 1
		known.add(&v)
	}
	for i, node := range slices.Collect(unknown.All()) {
		v := c.layer.row(node, 0)
		known.reduce(&v)
		for j, w := range v.weights[:clayNodes] {
			s.rows[i].weights[2*j], s.rows[i].weights[2*j+1] = w, product[w][clayCoupling]
		}
	}
	return s
}

// eachUnit makes a plan's Combine of a step that works on s.units.
func (s *claySolver) eachUnit(step func() error) func(in, out [][]byte) error {
	return func(in, out [][]byte) error {
		if len(in) != s.read.Len() || len(out) != s.want.Len() {
			return fmt.Errorf("the plan turns %d blocks into %d, and got %d and %d", s.read.Len(), s.want.Len(), len(in), len(out))
		}
		unit, blocks := s.size*clayLayers, slices.Concat(in, out)
		for _, block := range blocks {
			if len(block) != len(out[0]) || len(block)%unit != 0 {
				return fmt.Errorf("blocks of %d and %d bytes cannot be combined: pad them to one multiple of %d", len(out[0]), len(block), unit)
			}
		}
		defer func() { // The buffers are the caller's: do not keep them alive.
			clear(s.units[:])
			s.in = nil
		}()
		for node := range s.spare.All() {
			if s.scratch[node] == nil {
				s.scratch[node] = make([]byte, unit)
			}
			s.units[node] = s.scratch[node]
		}
		members := slices.AppendSeq(slices.Collect(s.read.All()), s.want.All())
		for at := 0; at < len(out[0]); at += unit {
			for i, m := range members {
				if !s.zero.Has(m) {
					s.units[clayNode(m)] = blocks[i][at : at+unit]
				} else {
					clear(blocks[i][at : at+unit])
				}
			}
			if err := step(); err != nil {
				return err
			}
		}
		return nil
	}
}

func (s *claySolver) point(node, layer int) []byte {
	return s.units[node][layer*s.size : (layer+1)*s.size]
}

// solve fills a slice for each unknown node, from the given layer on. The slices are as long
// in every call, and short enough to stay in the cache. A known point and its partner go into
// the kernels as two terms: reading many streams at once beats adding each pair up first.
func (s *claySolver) solve(layer int, into [clayParity][]byte) error {
	var terms Set // Bit 2n is node n's own point, and bit 2n+1 its partner.
	var sources [2 * clayNodes][]byte
	for node := range (Span(0, clayNodes) &^ s.unknown).All() {
		if s.units[node] != nil {
			terms |= 1 << (2 * node)
			sources[2*node] = s.units[node][layer*s.size:]
		}
		if partner, z := clayPartner(node, layer); partner != node && s.units[partner] != nil {
			terms |= 2 << (2 * node)
			sources[2*node+1] = s.units[partner][z*s.size:]
		}
	}
	kernels, err := s.kernelsFor(terms)
	if err != nil {
		return err
	}
	n := len(into[0])
	if s.partial == nil {
		s.partial = slices.Collect(slices.Chunk(make([]byte, clayParity*n), n))
	}
	for k, kernel := range kernels {
		s.in = s.in[:0]
		for term := range kernel.Read.All() {
			s.in = append(s.in, sources[term][:n])
		}
		out := s.partial
		if k == 0 {
			out = into[:]
		}
		if err := kernel.Combine(s.in, out); err != nil {
			return err
		}
		for i := 0; k > 0 && i < len(into); i++ {
			s.field.GalMulSliceXor(1, out[i], into[i])
		}
	}
	return nil
}

// kernelsFor returns kernels whose results add up to the weighted sum of the terms.
func (s *claySolver) kernelsFor(terms Set) ([]Plan, error) {
	kernels, ok := s.kernels[terms]
	if ok {
		return kernels, nil
	}
	groups := slices.Collect(slices.Chunk(slices.Collect(terms.All()), kernelInputs))
	if terms == 0 {
		groups = [][]int{nil} // A kernel of no terms writes zeros.
	}
	for _, group := range groups {
		kernel, err := newPlan(SetOf(group...), s.rows[:])
		if err != nil {
			return nil, err
		}
		kernels = append(kernels, kernel)
	}
	s.kernels[terms] = kernels
	return kernels, nil
}

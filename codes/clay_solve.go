package codes

import (
	"fmt"
	"slices"

	"github.com/klauspost/reedsolomon"
)

const (
	// clayTile is how much of each point is worked on at once, so that it stays in the cache.
	clayTile = 16 << 10
	// kernelInputs is the most inputs that klauspost's fastest kernels take.
	kernelInputs = 10
)

// A claySolver finds the uncoupled points of four unknown nodes from those of the other twelve.
type claySolver struct {
	read, want, zero Set // Members.
	unknown          Set // Nodes.
	spare            Set // The unknown nodes that need room of their own, being neither read nor wanted.
	size             int // Of a layer.
	// weights has a row for each unknown node and a column for each node.
	weights [clayParity][clayNodes]byte
	field   reedsolomon.LowLevel
	kernels map[Set]Plan // By the nodes that they take.

	units   [clayNodes][]byte // The unit in hand, as stored. Nil means zeros.
	scratch [clayNodes][]byte // Units of the spare nodes.
	tiles   [clayNodes][]byte // Uncoupled points.
	in, out [][]byte
}

func newClaySolver(c *clay, r Request, read, unknown Set) *claySolver {
	s := &claySolver{read: read, want: r.Want, zero: r.Zero, unknown: unknown, size: c.mds.shape.Unit / clayLayers, kernels: map[Set]Plan{}}
	known := basis{width: clayNodes - clayParity, members: clayNodes}
	for node := range (Span(0, clayNodes) &^ unknown).All() {
		v := c.layer.row(node, 0)
		v.weights[node] = 1
		known.add(&v)
	}
	stored := clayNodeSet(read)
	for i, node := range slices.Collect(unknown.All()) {
		v := c.layer.row(node, 0)
		known.reduce(&v)
		for j, w := range v.weights[:clayNodes] {
			if !stored.Has(j) { // A node of zeros is stood in for by its partner.
				w = product[w][clayCoupling]
			}
			s.weights[i][j] = w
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
			s.in, s.out = nil, nil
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

// solve fills a slice for each unknown node, from the given layer on.
func (s *claySolver) solve(layer int, into [clayParity][]byte) error {
	for at := 0; at < len(into[0]); at += clayTile {
		n := min(clayTile, len(into[0])-at)
		var nodes Set
		s.in, s.out = s.in[:0], s.out[:0]
		for node := range (Span(0, clayNodes) &^ s.unknown).All() {
			if u := s.uncouple(node, layer, at, n); u != nil {
				nodes |= 1 << node
				s.in = append(s.in, u)
			}
		}
		for _, p := range into {
			s.out = append(s.out, p[at:at+n])
		}
		if err := s.multiply(nodes); err != nil {
			return err
		}
	}
	return nil
}

// uncouple returns n bytes of a known point plus its share of its partner, or nil for zeros.
func (s *claySolver) uncouple(node, layer, at, n int) []byte {
	partner, partnerLayer := clayPartner(node, layer)
	var own, other []byte
	if s.units[node] != nil {
		own = s.units[node][layer*s.size+at:][:n]
	}
	if partner != node && s.units[partner] != nil {
		other = s.units[partner][partnerLayer*s.size+at:][:n]
	}
	switch {
	case other == nil:
		return own
	case own == nil:
		return other // The weights allow for the coupling.
	}
	tile := slices.Grow(s.tiles[node][:0], n)[:n]
	s.tiles[node] = tile
	copy(tile, own)
	s.field.GalMulSliceXor(clayCoupling, other, tile)
	return tile
}

// multiply computes s.out from s.in, which holds the given nodes.
func (s *claySolver) multiply(nodes Set) error {
	kernel, ok := s.kernels[nodes]
	if !ok {
		rows := make([]vector, clayParity)
		for i := range rows {
			copy(rows[i].weights[:], s.weights[i][:])
		}
		list := slices.Collect(nodes.All())
		var err error
		if kernel, err = newPlan(SetOf(list[:min(len(list), kernelInputs)]...), rows); err != nil {
			return err
		}
		s.kernels[nodes] = kernel
	}
	next := kernel.Read.Len()
	if err := kernel.Combine(s.in[:next], s.out); err != nil {
		return err
	}
	for node := range (nodes &^ kernel.Read).All() {
		for i, out := range s.out {
			s.field.GalMulSliceXor(s.weights[i][node], s.in[next], out)
		}
		next++
	}
	return nil
}

package codes

import (
	"slices"

	"github.com/klauspost/reedsolomon"
)

// kernelMinInputs is the fewest helpers for which a kernel and the adding of its results pay.
const kernelMinInputs = 3

// A Sum computes a part of one unit of the wanted members, without holding the helpers' bytes.
// Each piece is added to the results as it comes, in any order: call Begin, then Add for the Parts
// of each member of Read, and then Finish. It can then begin on the next unit. One goroutine at a
// time may use it.
type Sum struct {
	Read Set

	order   *clayOrder
	size    int  // Of a layer.
	length  int  // Of the wanted part.
	repairs bool // One node is rebuilt from a quarter of each other.
	unknown Set  // The four nodes that each layer is solved for.
	// weights has, for each node, what its uncoupled point adds to each unknown node's.
	weights [clayNodes][clayParity]byte
	cells   [clayLayers][clayParity]cell // Where each unknown node's point is added up.
	layers  []int                        // Those that Finish works on, in order.
	held    []int                        // The node whose points each buffer holds.
	places  int                          // Layers in a buffer. The wanted ones come first, as stored.

	room    [][]byte
	started [clayParity][clayLayers]bool // By buffer and place. The others hold garbage, and mean zeros.
	kernels map[Set]Plan                 // By the helpers that they take.
	partial [][]byte                     // A kernel's results.
	field   reedsolomon.LowLevel
}

// A cell is the place of one point in a Sum's buffers.
type cell struct {
	buffer, place uint8
	used          bool
}

// Room is how many buffers the sum needs, and their size.
func (s *Sum) Room() (count, size int) { return len(s.held), s.places * s.size }

// Parts returns the ranges of a helper's unit that count, in order.
func (s *Sum) Parts(member int) (parts []Part) {
	for place, z := range s.order {
		counts := false
		note := func(cell, byte) { counts = true }
		s.ownTerms(clayNode(member), int(z), note)
		s.partnerTerms(clayNode(member), int(z), note)
		if !counts {
			continue
		}
		if n := len(parts) - 1; n >= 0 && parts[n].Offset+parts[n].Length == place*s.size {
			parts[n].Length += s.size
		} else {
			parts = append(parts, Part{place * s.size, s.size})
		}
	}
	return parts
}

// Begin starts a unit, in buffers as Room describes. What is in them does not matter.
func (s *Sum) Begin(room [][]byte) {
	s.room = room
	clear(s.started[:])
}

// Add takes the layer at one offset in the unit from some helpers, and has a slice for each of them
// in rising order. What is never added counts as zeros.
func (s *Sum) Add(offset int, helpers Set, in [][]byte) error {
	z := int(s.order[offset/s.size])
	together := len(in) >= kernelMinInputs && !slices.ContainsFunc(s.cells[z][:], func(c cell) bool { return !c.used })
	if together {
		if err := s.addTogether(z, helpers, in); err != nil {
			return err
		}
	}
	for m := range helpers.All() {
		add := func(to cell, weight byte) { s.add(to, weight, in[0]) }
		if !together {
			s.ownTerms(clayNode(m), z, add)
		}
		s.partnerTerms(clayNode(m), z, add)
		in = in[1:]
	}
	return nil
}

// addTogether adds the own terms of many helpers with one kernel, which is twice as fast.
func (s *Sum) addTogether(layer int, helpers Set, in [][]byte) error {
	kernel, ok := s.kernels[helpers]
	if !ok {
		rows := make([]vector, clayParity)
		for m := range helpers.All() {
			for i := range rows {
				rows[i].weights[m] = s.weights[clayNode(m)][i]
			}
		}
		var err error
		kernel, err = newPlan(helpers, rows)
		if err != nil {
			return err
		}
		s.kernels[helpers] = kernel
	}
	if s.partial == nil {
		s.partial = slices.Collect(slices.Chunk(make([]byte, clayParity*s.size), s.size))
	}
	if err := kernel.Combine(in, s.partial); err != nil {
		return err
	}
	for i, to := range s.cells[layer] {
		s.add(to, 1, s.partial[i])
	}
	return nil
}

// ownTerms visits the cells that a helper's stored point adds to through its own uncoupled point.
func (s *Sum) ownTerms(node, layer int, visit func(to cell, weight byte)) {
	for i, to := range s.cells[layer] {
		if to.used && s.weights[node][i] != 0 {
			visit(to, s.weights[node][i])
		}
	}
}

// partnerTerms visits those that it adds to through its partner's.
func (s *Sum) partnerTerms(node, layer int, visit func(to cell, weight byte)) {
	partner, partnerLayer := clayPartner(node, layer)
	switch {
	case partner == node:
	case !s.unknown.Has(partner):
		for i, to := range s.cells[partnerLayer] {
			if to.used {
				visit(to, product[clayCoupling][s.weights[partner][i]])
			}
		}
	case !s.repairs: // The partner's stored point is U + coupling * this one.
		if to := s.cellOf(partner, partnerLayer); to.used {
			visit(to, clayCoupling)
		}
	}
}

// Finish completes the unit. It adds what erased points bring to others, which no helper could.
func (s *Sum) Finish() {
	for buffer := range s.held {
		for place, started := range s.started[buffer][:s.places] {
			if !started {
				clear(s.room[buffer][place*s.size:][:s.size])
				s.started[buffer][place] = true
			}
		}
	}
	for _, z := range s.layers {
		for node := range (Span(0, clayNodes) &^ s.unknown).All() {
			if partner, partnerLayer := clayPartner(node, z); s.unknown.Has(partner) {
				finished := s.bytes(s.cellOf(partner, partnerLayer))
				for i, to := range s.cells[z] {
					s.add(to, product[clayCoupling][s.weights[node][i]], finished)
				}
			}
		}
		for _, node := range s.held {
			// The layers of two erased partners have one score. Once the later is solved, both are.
			if partner, partnerLayer := clayPartner(node, z); s.unknown.Has(partner) && partnerLayer < z {
				a, b := s.bytes(s.cellOf(node, z)), s.bytes(s.cellOf(partner, partnerLayer))
				s.field.GalMulSliceXor(clayCoupling, a, b)
				s.field.GalMulSlice(inverse[1^product[clayCoupling][clayCoupling]], b, b)
				s.field.GalMulSliceXor(clayCoupling, b, a)
			}
		}
	}
}

// Result returns the finished part of a wanted member, within the buffers. It is nil for one that
// counts as zeros.
func (s *Sum) Result(member int) []byte {
	if i := slices.Index(s.held, clayNode(member)); i >= 0 {
		return s.room[i][:s.length]
	}
	return nil
}

func (s *Sum) cellOf(unknown, layer int) cell {
	return s.cells[layer][(s.unknown & Span(0, unknown)).Len()]
}

func (s *Sum) bytes(c cell) []byte { return s.room[c.buffer][int(c.place)*s.size:][:s.size] }

func (s *Sum) add(to cell, weight byte, p []byte) {
	if s.started[to.buffer][to.place] {
		s.field.GalMulSliceXor(weight, p, s.bytes(to))
		return
	}
	s.started[to.buffer][to.place] = true
	s.field.GalMulSlice(weight, p, s.bytes(to))
}

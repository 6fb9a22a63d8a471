package codes

import (
	"cmp"
	"fmt"
	"slices"
)

// PlanLarge is Plan for a part of a large unit, which is made of whole chunks of 64 KiB.
func PlanLarge(code Code, r Request, part Part) (*Sum, error) {
	c, ok := code.(*clay)
	unit := code.Shape().LargeUnit
	if !ok || part.Offset < 0 || part.Length < 1 || part.Length > unit-part.Offset || (part.Offset|part.Length)%chunk != 0 {
		return nil, fmt.Errorf("%v has no large unit with the part %+v", code.Spec(), part)
	}
	return c.sum(r, &largeOrder, chunk, part)
}

func (c *clay) Plan(r Request) (Plan, error) {
	if err := c.mds.checkRequest(r); err != nil {
		return Plan{}, err
	}
	if r.Want&^r.Zero == 0 || r.Zero.Len() == clayData {
		return newPlan(0, make([]vector, r.Want.Len()))
	}
	unit := c.Shape().Unit
	s, err := c.sum(r, &risingOrder, unit/clayLayers, Part{0, unit})
	if err != nil {
		return Plan{}, err
	}
	plan := Plan{Read: s.Read, Combine: (&unitCombiner{sum: s, want: r.Want, unit: unit}).combine}
	if s.repairs {
		plan.Parts = s.Parts(slices.Min(slices.Collect(s.Read.All()))) // All helpers serve the same.
	}
	return plan, nil
}

// sum picks the helpers, and the four nodes that each layer is solved for.
func (c *clay) sum(r Request, order *clayOrder, layerSize int, part Part) (*Sum, error) {
	if err := c.mds.checkRequest(r); err != nil {
		return nil, err
	}
	existing := Span(0, clayData+clayParity) &^ r.Zero
	want, lost := r.Want&existing, (r.Lost|r.Want)&existing
	if lost.Len() > clayParity {
		return nil, fmt.Errorf("%w: %v cannot rebuild members %v without %v", ErrTooManyLost, c.Spec(), want, lost)
	}
	s := &Sum{order: order, size: layerSize, length: part.Length, kernels: map[Set]Plan{}}
	wanted := order[part.Offset/layerSize:][:part.Length/layerSize]
	if want.Len() == 1 && lost == want && !r.Whole {
		s.Read = existing &^ want
		s.planRepair(clayNode(slices.Collect(want.All())[0]), wanted)
	} else {
		readable := slices.Collect((existing &^ lost).All())
		if r.Cost != nil {
			slices.SortStableFunc(readable, func(a, b int) int { return cmp.Compare(r.Cost[a], r.Cost[b]) })
		}
		s.Read = SetOf(readable[:clayData-r.Zero.Len()]...)
		s.planDecode(clayNodeSet(existing&^s.Read), wanted)
	}
	s.weigh(c.layer)
	return s, nil
}

// planRepair rebuilds one node from the layers in which it has no partner. There, the points
// outside its column are coupled only with each other, so the column can be solved for. That
// gives a layer of the lost node outright, and three more through the column's other points.
func (s *Sum) planRepair(lost int, wanted []uint8) {
	s.repairs, s.unknown = true, Span(lost&^3, lost&^3+4)
	s.held, s.places = []int{lost}, len(wanted)
	for place, z := range wanted {
		node, layer := clayPartner(lost, int(z))
		s.cells[layer][node&3] = cell{0, uint8(place), true}
	}
}

// planDecode computes four erased nodes from all the others, in the wanted layers and in those
// that they depend on: wherever a point of theirs has an erased partner.
func (s *Sum) planDecode(erased Set, wanted []uint8) {
	s.unknown, s.held = erased, slices.Collect(erased.All())
	var score [clayLayers]int
	include := func(z int) {
		if s.cells[z][0].used {
			return
		}
		for i, node := range s.held {
			s.cells[z][i] = cell{uint8(i), uint8(len(s.layers)), true}
			if partner, _ := clayPartner(node, z); partner == node {
				score[z]++
			}
		}
		s.layers = append(s.layers, z)
	}
	for _, z := range wanted {
		include(int(z))
	}
	for i := 0; i < len(s.layers); i++ { // The list grows meanwhile.
		for node := range clayNodes {
			if partner, z := clayPartner(node, s.layers[i]); erased.Has(partner) {
				include(z)
			}
		}
	}
	s.places = len(s.layers)
	// A known point's erased partner is in a layer where fewer erased nodes are unpaired.
	slices.SortFunc(s.layers, func(a, b int) int { return cmp.Or(cmp.Compare(score[a], score[b]), cmp.Compare(a, b)) })
}

// weigh finds what each node's uncoupled point adds to the unknown ones of its layer.
func (s *Sum) weigh(layer *matrixCode) {
	known := basis{width: clayNodes - clayParity, members: clayNodes}
	for node := range (Span(0, clayNodes) &^ s.unknown).All() {
		v := layer.row(node, 0)
		v.weights[node] = 1
		known.add(&v)
	}
	for i, unknown := range slices.Collect(s.unknown.All()) {
		v := layer.row(unknown, 0)
		known.reduce(&v)
		scale := byte(1)
		if s.repairs && unknown != s.held[0] { // Its partner is (U + C) / coupling.
			scale = inverse[clayCoupling]
			v.weights[unknown] = 1
		}
		for node, w := range v.weights[:clayNodes] {
			s.weights[node][i] = product[w][scale]
		}
	}
}

// A unitCombiner runs a Sum on ordinary units, of which every helper's is in memory.
type unitCombiner struct {
	sum     *Sum
	want    Set
	unit    int
	scratch [clayParity][]byte // For the nodes that are neither read nor wanted.
}

func (c *unitCombiner) combine(in, out [][]byte) error {
	s := c.sum
	if len(in) != s.Read.Len() || len(out) != c.want.Len() {
		return fmt.Errorf("the plan turns %d blocks into %d, and got %d and %d", s.Read.Len(), c.want.Len(), len(in), len(out))
	}
	for _, block := range slices.Concat(in, out) {
		if len(block) != len(out[0]) || len(block)%c.unit != 0 {
			return fmt.Errorf("blocks of %d and %d bytes cannot be combined: pad them to one multiple of %d", len(out[0]), len(block), c.unit)
		}
	}
	defer s.Begin(nil) // The buffers are the caller's: do not keep them alive.
	layers := make([][]byte, len(in))
	for at := 0; at < len(out[0]); at += c.unit {
		s.Begin(c.room(out, at))
		for offset := 0; offset < c.unit; offset += s.size {
			for i := range in {
				layers[i] = in[i][at+offset:][:s.size]
			}
			if err := s.Add(offset, s.Read, layers); err != nil {
				return err
			}
		}
		s.Finish()
	}
	return nil
}

// room has the sum work in the caller's buffers. It clears those of members that count as zeros.
func (c *unitCombiner) room(out [][]byte, at int) [][]byte {
	room := make([][]byte, len(c.sum.held))
	for i, m := range slices.Collect(c.want.All()) {
		if held := slices.Index(c.sum.held, clayNode(m)); held >= 0 {
			room[held] = out[i][at:][:c.unit]
		} else {
			clear(out[i][at:][:c.unit])
		}
	}
	for i := range room {
		if room[i] == nil {
			if c.scratch[i] == nil {
				c.scratch[i] = make([]byte, c.unit)
			}
			room[i] = c.scratch[i]
		}
	}
	return room
}

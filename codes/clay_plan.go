package codes

import (
	"cmp"
	"slices"
)

// repairPlan rebuilds one node from the layers in which it has no partner. There, the points
// outside its column are coupled only with each other, so the column can be solved for. That
// gives a layer of the lost node outright, and three more through the column's other points.
func (c *clay) repairPlan(r Request, read Set, lost int) Plan {
	column := Span(lost&^3, lost&^3+4)
	s := newClaySolver(c, r, read, column)
	for i, node := range slices.Collect(column.All()) {
		if node != lost { // Its partner is (U + C) / coupling.
			for j, w := range s.rows[i].weights {
				s.rows[i].weights[j] = product[w][inverse[clayCoupling]]
			}
		}
	}
	var layers []int
	var parts []Part
	for z := range clayLayers {
		if partner, _ := clayPartner(lost, z); partner != lost {
			continue
		}
		layers = append(layers, z)
		if n := len(parts) - 1; n >= 0 && parts[n].Offset+parts[n].Length == z*s.size {
			parts[n].Length += s.size
		} else {
			parts = append(parts, Part{z * s.size, s.size})
		}
	}
	return Plan{Read: read, Parts: parts, Combine: s.eachUnit(func() error {
		for _, z := range layers {
			var into [clayParity][]byte
			for row := range into {
				_, to := clayPartner(lost&^3+row, z)
				into[row] = s.point(lost, to)
			}
			if err := s.solve(z, into); err != nil {
				return err
			}
			for row := range into {
				if node := lost&^3 + row; node != lost && s.units[node] != nil {
					s.field.GalMulSliceXor(inverse[clayCoupling], s.point(node, z), into[row])
				}
			}
		}
		return nil
	})}
}

// decodePlan computes four erased nodes from all the others. Layers are taken in order of how
// many erased nodes have no partner in them: then an erased partner of a known point is always
// in a layer that is finished.
func (c *clay) decodePlan(r Request, read, erased Set) Plan {
	s := newClaySolver(c, r, read, erased)
	s.spare = erased &^ clayNodeSet(r.Want)
	nodes := slices.Collect(erased.All())
	// Layers that differ only in the last digit are adjacent. When encoding, no known point
	// depends on that digit, so four layers are solved as one.
	run := 1
	if erased == Span(clayNodes-clayParity, clayNodes) {
		run = 4
	}
	var score [clayLayers]int
	var order []int
	for z := 0; z < clayLayers; z += run {
		order = append(order, z)
		for _, node := range nodes {
			if partner, _ := clayPartner(node, z); partner == node {
				score[z]++
			}
		}
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(score[a], score[b]) })
	return Plan{Read: read, Combine: s.eachUnit(func() error {
		for _, z := range order {
			var into [clayParity][]byte
			for i, node := range nodes {
				into[i] = s.units[node][z*s.size : (z+run)*s.size]
			}
			if err := s.solve(z, into); err != nil {
				return err
			}
			for layer := z; layer < z+run; layer++ {
				for _, node := range nodes {
					s.couple(node, layer)
				}
			}
		}
		return nil
	})}
}

// couple turns a point that was just solved for from its uncoupled form into its stored one.
func (s *claySolver) couple(node, layer int) {
	partner, partnerLayer := clayPartner(node, layer)
	if partner == node || s.units[partner] == nil {
		return
	}
	a, b := s.point(node, layer), s.point(partner, partnerLayer)
	switch {
	case !s.unknown.Has(partner):
		s.field.GalMulSliceXor(clayCoupling, b, a)
	case partnerLayer < layer: // Both layers have one score, and this is the later: both are solved.
		s.field.GalMulSliceXor(clayCoupling, a, b)
		s.field.GalMulSlice(inverse[1^product[clayCoupling][clayCoupling]], b, b)
		s.field.GalMulSliceXor(clayCoupling, b, a)
	}
}

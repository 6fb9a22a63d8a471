package codes

import (
	"fmt"
	"slices"
)

// maxQCFMSRNodes bounds the rank test of the coefficients, which tries every half of the nodes.
const maxQCFMSRNodes = 12

// newQCFMSR builds a quasi-cyclic flexible minimum-storage regenerating code (arXiv 1209.3977).
// Node i of n holds data block i and parity block i, which is the sum of the next n/2 data
// blocks, cyclically, each times its coefficient. Any half of the nodes determines the rest.
func newQCFMSR(spec Spec) (Code, error) {
	nodes, half := spec.Data, spec.Data/2
	switch {
	case nodes%2 != 0 || nodes > maxQCFMSRNodes:
		return nil, fmt.Errorf("qcfmsr cannot have %d data blocks; use an even number up to %d", nodes, maxQCFMSRNodes)
	case spec.Parity != nodes:
		return nil, fmt.Errorf("qcfmsr pairs each data block with a parity block; use %d parity blocks, not %d", nodes, spec.Parity)
	case len(spec.Coefficients) != half:
		return nil, fmt.Errorf("qcfmsr with %d data blocks got %d coefficients; give %d", nodes, len(spec.Coefficients), half)
	case slices.Min(spec.Coefficients) < 1 || slices.Max(spec.Coefficients) > 255:
		return nil, fmt.Errorf("coefficients %v are out of range; use numbers from 1 to 255", spec.Coefficients)
	}
	parity := make([][]byte, nodes)
	for i := range parity {
		parity[i] = make([]byte, nodes)
		for l, coefficient := range spec.Coefficients {
			parity[i][(i+1+l)%nodes] = byte(coefficient)
		}
	}
	// Any n/2 members lie on at most n/2 nodes, so the test below proves this tolerance.
	c := newMatrixCode(spec, parity, half)
	for i := range nodes {
		c.shape.Groups = append(c.shape.Groups, SetOf(i, nodes+i))
	}
	for lost := range Span(0, nodes) {
		if lost.Len() == half && c.dependent(lost|lost<<nodes) != 0 {
			return nil, fmt.Errorf("with coefficients %v, losing nodes %v loses data; choose others", spec.Coefficients, lost)
		}
	}
	return c, nil
}

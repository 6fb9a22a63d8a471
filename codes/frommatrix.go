package codes

import (
	"fmt"
	"slices"
)

// maxRankTests bounds the search for a matrix's tolerance, which only makes answers quicker.
const maxRankTests = 20_000

// FromMatrix returns the code in which parity block i is the sum over d of weights[i][d] times
// data block d, in GF(2^8) with the polynomial 0x11D. Each member has one replica. The code
// decodes every loss that the matrix allows, and plans its repairs as the built-in ones do.
func FromMatrix(spec Spec, weights [][]byte) (Code, error) {
	if err := spec.checkSize(); err != nil {
		return nil, err
	}
	if len(weights) != spec.Parity || slices.ContainsFunc(weights, func(row []byte) bool { return len(row) != spec.Data }) {
		return nil, fmt.Errorf("the matrix does not fit %v; give %d rows of %d weights", spec, spec.Parity, spec.Data)
	}
	rows := make([][]byte, len(weights))
	for i, row := range weights {
		rows[i] = slices.Clone(row)
	}
	return newMatrixCode(spec.clone(), rows, newMatrixCode(spec, rows, 0).provenTolerance()), nil
}

// provenTolerance returns a number of losses for which every pattern has passed the rank test.
func (c *matrixCode) provenTolerance() int {
	tests := 0
	var survives func(lost Set, next, more int) bool
	survives = func(lost Set, next, more int) bool {
		if more == 0 {
			tests++
			return tests <= maxRankTests && c.dependent(lost) == 0
		}
		for m := next; m+more <= c.shape.Members(); m++ {
			if !survives(lost|SetOf(m), m+1, more-1) {
				return false
			}
		}
		return true
	}
	tolerance := 0
	for survives(0, 0, tolerance+1) {
		tolerance++
	}
	return tolerance
}

package codes

import (
	"fmt"
	"slices"
)

// Tornado and Turbo rebuild a block from one or two others, by XOR alone. Each has a data block
// that only one parity block covers, so each is sure to survive just one loss.

// newTornado builds the code whose parity block i is the XOR of data blocks i-1 and i.
func newTornado(spec Spec) (Code, error) {
	if err := checkHalfParity(spec); err != nil {
		return nil, err
	}
	parity := make([][]byte, spec.Parity)
	for i := range parity {
		parity[i] = make([]byte, spec.Data)
		parity[i][max(i-1, 0)], parity[i][i] = 1, 1
	}
	return newMatrixCode(spec, parity, 1), nil
}

// newTurbo builds the code whose parity is the running XOR of the data blocks, taken in the
// order that the coefficients give.
func newTurbo(spec Spec) (Code, error) {
	if err := checkHalfParity(spec); err != nil {
		return nil, err
	}
	order := spec.Coefficients
	if !slices.Equal(slices.Sorted(slices.Values(order)), slices.Collect(Span(0, spec.Data).All())) {
		return nil, fmt.Errorf("turbo's coefficients are the order in which it takes the data blocks; list each of 0 to %d once", spec.Data-1)
	}
	parity := make([][]byte, spec.Parity)
	sum := make([]byte, spec.Data)
	for i, d := range order {
		sum[d] = 1
		parity[i] = slices.Clone(sum)
	}
	c := newMatrixCode(spec, parity, 1)
	// The rows grow long, but neighbours differ by one data block.
	for i := 1; i < len(order); i++ {
		c.checks[i] = SetOf(order[i], spec.Data+i-1, spec.Data+i)
	}
	return c, nil
}

func checkHalfParity(spec Spec) error {
	if spec.Parity != spec.Data {
		return fmt.Errorf("%s has a parity block for each data block; use %d parity blocks, not %d", spec.Family, spec.Data, spec.Parity)
	}
	if 2*spec.Data > maxSearched {
		return fmt.Errorf("%s cannot have %d data blocks; use at most %d", spec.Family, spec.Data, maxSearched/2)
	}
	return nil
}

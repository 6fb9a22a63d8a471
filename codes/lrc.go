package codes

import "fmt"

// Margins and layouts of a code that is not MDS take a search, which these keep quick.
const (
	maxSearched  = 24
	maxLRCParity = 10
)

// newLRC builds the locally repairable code of Xorbas (Sathiamoorthy and others, VLDB 2013). Its
// last two parity members are the XOR of each half of the data. The others are Reed-Solomon
// parity, which alone gives the code its tolerance.
func newLRC(spec Spec) (Code, error) {
	global := spec.Parity - 2
	if spec.Data < 2 || global < 1 {
		return nil, fmt.Errorf("lrc cannot have %d data and %d parity blocks; use at least 2 and 3", spec.Data, spec.Parity)
	}
	if spec.Data+spec.Parity > maxSearched || spec.Parity > maxLRCParity {
		return nil, fmt.Errorf("lrc cannot have %d data and %d parity blocks; use at most %d in all, %d of them parity",
			spec.Data, spec.Parity, maxSearched, maxLRCParity)
	}
	parity := cyclicParity(spec.Data, global)
	halves := [][]byte{make([]byte, spec.Data), make([]byte, spec.Data)}
	for d := range spec.Data {
		halves[2*d/spec.Data][d] = 1
	}
	c := newMatrixCode(spec, append(parity, halves...), global)
	// Since 1 is a root, the Reed-Solomon parity XORs to what the data does, and so do the two
	// halves. That makes the parity a third local group, at no cost in storage.
	c.checks = append(c.checks, c.shape.ParitySet())
	return c, nil
}

// cyclicParity returns the parity rows of the Reed-Solomon code whose words are the polynomials
// with the roots 1, 2, 4 and so on. Parity i is the coefficient of x^i, and data d that of
// x^(rows+d), so column d is the remainder of that power by the generator polynomial.
func cyclicParity(data, rows int) [][]byte {
	generator := []byte{1} // Lowest power first.
	for root := byte(1); len(generator) <= rows; root = product[root][2] {
		next := append([]byte{0}, generator...)
		addMultiple(next, generator, root)
		generator = next
	}
	parity := make([][]byte, rows)
	remainder := generator[:rows]
	for range data {
		for i, x := range remainder {
			parity[i] = append(parity[i], x)
		}
		timesX := append([]byte{0}, remainder...)
		addMultiple(timesX, generator, timesX[rows])
		remainder = timesX[:rows]
	}
	return parity
}

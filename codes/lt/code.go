// Package lt is Luby's fountain code. Data is cut into k symbols, and each 64-bit seed names a
// codeword: the XOR of some of them. Any set of slightly more than k codewords gives the data back.
//
// Which symbols a seed names is a stored format. It uses only integers, so it is the same on
// every machine, and it never changes.
package lt

import (
	"fmt"
	"math/bits"
	"slices"

	"github.com/klauspost/reedsolomon"
)

// MaxSymbols is the largest k.
const MaxSymbols = 1 << 16

// A Code is the LT code for one number of symbols. It is safe for concurrent use.
type Code struct {
	k       int
	weights []uint64 // The total weight of the degrees up to i+1.
}

// New returns the code for k symbols.
func New(k int) (*Code, error) {
	if k < 1 || k > MaxSymbols {
		return nil, fmt.Errorf("an LT code cannot have %d symbols; use 1 to %d", k, MaxSymbols)
	}
	return &Code{k, robustSoliton(uint64(k))}, nil
}

// Encode fills codeword with the one that the seed names. The data must be exactly k times as long.
func (c *Code) Encode(codeword, data []byte, seed uint64) {
	size := len(codeword)
	if len(data) != c.k*size {
		panic(fmt.Sprintf("lt: %d bytes are not %d symbols of %d", len(data), c.k, size))
	}
	clear(codeword)
	for _, s := range c.appendNeighbours(make([]int32, 0, fewNeighbours), seed) {
		xor(codeword, data[int(s)*size:][:size])
	}
}

// fewNeighbours is the degree up to which a search finds a repeat sooner than a bit set does.
const fewNeighbours = 64

// appendNeighbours draws a degree, and then that many distinct symbols by Floyd's method.
func (c *Code) appendNeighbours(to []int32, seed uint64) []int32 {
	random := splitMix(seed)
	degree, _ := slices.BinarySearch(c.weights, random.below(c.weights[c.k-1])+1)
	degree++
	var taken bitSet
	if degree > fewNeighbours {
		taken = make(bitSet, words(c.k))
	}
	start := len(to)
	for last := c.k - degree; last < c.k; last++ {
		s := int(random.below(uint64(last) + 1))
		if taken != nil && taken.has(s) || taken == nil && slices.Contains(to[start:], int32(s)) {
			s = last
		}
		if taken != nil {
			taken.set(s)
		}
		to = append(to, int32(s))
	}
	return to
}

// splitMix is the state of a SplitMix64 generator.
type splitMix uint64

func (s *splitMix) below(n uint64) uint64 {
	*s += 0x9e3779b97f4a7c15
	z := uint64(*s)
	z = (z ^ z>>30) * 0xbf58476d1ce4e5b9
	z = (z ^ z>>27) * 0x94d049bb133111eb
	high, _ := bits.Mul64(z^z>>31, n)
	return high
}

// xor multiplies by one and adds, because that uses wider instructions than crypto/subtle does.
func xor(into, other []byte) { field.GalMulSliceXor(1, other, into) }

var field reedsolomon.LowLevel

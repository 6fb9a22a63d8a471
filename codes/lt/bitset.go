package lt

import "math/bits"

type bitSet []uint64

func words(bitCount int) int { return (bitCount + 63) / 64 }

func (b bitSet) has(i int) bool { return b[i/64]>>(i%64)&1 != 0 }
func (b bitSet) set(i int)      { b[i/64] |= 1 << (i % 64) }

func (b bitSet) xor(other bitSet) {
	for i, word := range other {
		b[i] ^= word
	}
}

func (b bitSet) count() (n int) {
	for _, word := range b {
		n += bits.OnesCount64(word)
	}
	return n
}

// first returns the lowest member, or -1.
func (b bitSet) first() int {
	for i, word := range b {
		if word != 0 {
			return i*64 + bits.TrailingZeros64(word)
		}
	}
	return -1
}

package codes

import (
	"fmt"
	"iter"
	"math/bits"
	"slices"
)

// MaxMembers is the most blocks that a stripe can have.
const MaxMembers = 64

// A Set holds members of a stripe, a bit for each. Use |, & and &^ to combine sets.
type Set uint64

// SetOf returns the set of the given members.
func SetOf(members ...int) Set {
	var s Set
	for _, m := range members {
		s |= 1 << m
	}
	return s
}

// Span returns the members from first up to, but not including, end.
func Span(first, end int) Set { return (Set(1)<<end - 1) &^ (Set(1)<<first - 1) }

// Has reports whether the member is in the set.
func (s Set) Has(member int) bool { return s>>member&1 != 0 }

// Len counts the members.
func (s Set) Len() int { return bits.OnesCount64(uint64(s)) }

// All yields the members in rising order.
func (s Set) All() iter.Seq[int] {
	return func(yield func(int) bool) {
		for rest := uint64(s); rest != 0; rest &= rest - 1 {
			if !yield(bits.TrailingZeros64(rest)) {
				return
			}
		}
	}
}

// String lists the members, as in [0 3 11].
func (s Set) String() string { return fmt.Sprint(slices.Collect(s.All())) }

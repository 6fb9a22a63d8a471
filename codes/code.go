// Package codes holds the erasure codes. It is pure: a code is told which members of a stripe
// are lost, and answers with what to read and how to combine it.
//
// A stripe's members are numbered from 0: first the data blocks, then the parity blocks.
package codes

import "errors"

// ErrTooManyLost means that the members at hand do not determine those wanted.
var ErrTooManyLost = errors.New("too many blocks are lost")

// A Code is a systematic erasure code. It is immutable and safe for concurrent use.
type Code interface {
	// Spec identifies the code in manifests: New(Spec()) computes the same parity for ever.
	Spec() Spec
	Shape() Shape
	// Recoverable returns those of the lost members that the others determine. Members in
	// zero are the data blocks that a short stripe lacks: known to be zeros, and never lost.
	Recoverable(lost, zero Set) Set
	// Plan says how to compute the wanted members, or fails with ErrTooManyLost. To encode,
	// ask for all the parity.
	Plan(Request) (Plan, error)
}

// A Spec is a family of codes and the parameters that pick one.
type Spec struct {
	Family       string `json:"family"`
	Data         int    `json:"data"`
	Parity       int    `json:"parity"`
	Coefficients []int  `json:"coefficients,omitempty"`
	// Unit is set for a family whose Shape.Unit suits the size of the blocks: see ForBlocks.
	Unit int `json:"unit,omitempty"`
}

// A Shape is what storage needs to know of a code.
type Shape struct {
	Data, Parity int
	// Unit is the number of bytes of each member that are coded together. Payloads are padded
	// to a multiple of it.
	Unit int
	// LargeUnit, unless zero, is a multiple of Unit. A payload then starts with as many large units
	// as fit, which take a Sum, and a Plan is only for the rest. Only built-in codes have one.
	LargeUnit int
	// Replication is the number of replicas of each member, unless a policy sets another.
	Replication int
	// Groups lists the members that belong on one node. Those in no group stand alone.
	Groups []Set
}

// Members is the number of blocks in a full stripe.
func (s Shape) Members() int { return s.Data + s.Parity }

// LargeEnd is where the large units of a payload end.
func (s Shape) LargeEnd(payload int64) int64 {
	if s.LargeUnit == 0 {
		return 0
	}
	return payload - payload%int64(s.LargeUnit)
}

// DataSet holds the data members.
func (s Shape) DataSet() Set { return Span(0, s.Data) }

// ParitySet holds the parity members.
func (s Shape) ParitySet() Set { return Span(s.Data, s.Members()) }

// A Request asks for some members of a stripe.
type Request struct {
	Want Set // Counted as lost, whether or not Lost has them.
	Lost Set
	Zero Set // Never read.
	// Cost is the relative price of reading each member. Nil means that all cost the same.
	Cost []int
	// Whole asks for a plan with no Parts. Only whole chunks of a helper can be checked.
	Whole bool
}

// A Plan computes the wanted members, any whole number of units at a time. One goroutine at
// a time may use it.
type Plan struct {
	Read Set
	// Parts, unless nil, are the only bytes of each unit of a helper that Combine looks at.
	Parts []Part
	// Combine fills out from in. Both are in rising order of member: in has a slice for each
	// member of Read, and out for each one wanted. All have one length, and the caller owns
	// them. What was in out before does not matter, and in is left unchanged.
	Combine func(in, out [][]byte) error
}

// A Part is a range of bytes within a unit. A plan's parts are in order and do not touch.
type Part struct{ Offset, Length int }

// ForBlocks returns the variant of a code that suits blocks of the given size. A code that has
// variants has a method of this name; any other is returned as it is.
func ForBlocks(c Code, size int64) Code {
	if sized, ok := c.(interface{ ForBlocks(size int64) Code }); ok {
		return sized.ForBlocks(size)
	}
	return c
}

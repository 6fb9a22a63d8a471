package codes

import (
	"slices"
	"sync/atomic"
)

// A matrixCode is any code whose parity is a matrix times its data.
type matrixCode struct {
	spec   Spec
	shape  Shape
	parity [][]byte // A row for each parity member, a column for each data member.
	// tolerance is a number of lost members that the code always survives. Where it equals
	// the number of parity members, the code is MDS and counting answers every question.
	tolerance int
	// checks are small sets of members, each of which the rest of its set determines.
	checks []Set

	// answers remembers Recoverable for codes of up to 32 members: the question in the high
	// half of a word and the answer in the low, so that it takes no lock.
	answers []atomic.Uint64
	margins marginMemo
}

const answerBits = 15

func newMatrixCode(spec Spec, parity [][]byte, tolerance int) *matrixCode {
	c := &matrixCode{
		spec:      spec,
		shape:     Shape{Data: spec.Data, Parity: spec.Parity, Unit: 1, Replication: 1},
		parity:    parity,
		tolerance: tolerance,
	}
	if c.isMDS() {
		return c
	}
	for i, row := range parity {
		check := SetOf(spec.Data + i)
		for d, x := range row {
			if x != 0 {
				check |= 1 << d
			}
		}
		c.checks = append(c.checks, check)
	}
	if c.shape.Members() <= 32 {
		c.answers = make([]atomic.Uint64, 1<<answerBits)
	}
	return c
}

func (c *matrixCode) isMDS() bool { return c.tolerance == c.shape.Parity }

func (c *matrixCode) Spec() Spec { return c.spec.clone() }

func (c *matrixCode) Shape() Shape {
	shape := c.shape
	shape.Groups = slices.Clone(shape.Groups)
	return shape
}

func (c *matrixCode) Recoverable(lost, zero Set) Set {
	lost &= Span(0, c.shape.Members())
	zero &= c.shape.DataSet()
	return lost &^ c.undetermined(lost&^zero)
}

// undetermined returns those of the unknown members that the rest do not determine.
func (c *matrixCode) undetermined(unknown Set) Set {
	switch {
	case unknown.Len() <= c.tolerance:
		return 0
	case c.isMDS():
		return unknown
	case c.answers == nil:
		return c.dependent(unknown)
	}
	const goldenRatio = 0x9E3779B97F4A7C15
	slot := &c.answers[uint64(unknown)*goldenRatio>>(64-answerBits)]
	if known := Set(slot.Load()); known>>32 == unknown {
		return known & Span(0, 32)
	}
	answer := c.dependent(unknown)
	slot.Store(uint64(unknown<<32 | answer))
	return answer
}

// dependent returns the unknown members whose columns of the check matrix [parity | identity]
// take part in a linear dependency. Those can change together and leave every check true.
func (c *matrixCode) dependent(unknown Set) Set {
	columns := basis{width: c.shape.Parity, members: c.shape.Members()}
	var found Set
	for m := range unknown.All() {
		var v vector
		v.weights[m] = 1
		if m >= c.shape.Data {
			v.value[m-c.shape.Data] = 1
		} else {
			for i, row := range c.parity {
				v.value[i] = row[m]
			}
		}
		if !columns.add(&v) {
			found |= v.members(columns.members)
		}
	}
	return found
}

// row returns a member as a combination of the data members that are not zero.
func (c *matrixCode) row(member int, zero Set) vector {
	var v vector
	if member < c.shape.Data {
		v.value[member] = 1
	} else {
		copy(v.value[:], c.parity[member-c.shape.Data])
	}
	for d := range zero.All() {
		v.value[d] = 0
	}
	return v
}

package codes

import (
	"cmp"
	"fmt"
	"math/bits"
)

// Clay (Vajha and others, FAST 2018) sets 16 nodes in 4 columns of 4, and cuts each unit into
// 256 layers. A layer's number has a base-4 digit for each column, that of column 0 first.
// Nodes 0 to 9 are the data, 10 and 11 are always zeros, and 12 to 15 are the parity.
// All of this is part of the parity format, and must never change.
const (
	clayData     = 10
	clayParity   = 4
	clayNodes    = 16
	clayLayers   = 256
	clayCoupling = 2

	clayMinUnit = 16 << 10 // A layer is one turn of the vector kernels.
	// clayBestUnit trades seeks for memory and padding: each stream holds a unit of every member.
	clayBestUnit = 2 << 20
	// clayLargeUnit has layers of one chunk, so that each can be checked. A spec with this unit
	// codes what is left after the last whole one in units of clayRestUnit.
	clayLargeUnit = clayLayers * chunk
	clayRestUnit  = 2 << 20
	// clayAlignedUnit has layers of 512 bytes, which is the least that a DataNode sends.
	clayAlignedUnit = clayLayers * 512
)

// A clay is MDS, like Reed-Solomon, but rebuilds one member from a quarter of each other.
type clay struct {
	mds   *matrixCode // Has the same shape and survives the same losses. Its matrix is not used.
	layer *matrixCode // Every uncoupled layer is a codeword of this.
}

func newClay(spec Spec) (Code, error) {
	if spec.Data != clayData || spec.Parity != clayParity {
		return nil, fmt.Errorf("clay cannot have %d data and %d parity blocks; use %d and %d", spec.Data, spec.Parity, clayData, clayParity)
	}
	spec.Unit = cmp.Or(spec.Unit, 1<<20)
	if spec.Unit < clayMinUnit || spec.Unit > clayLargeUnit || bits.OnesCount(uint(spec.Unit)) != 1 {
		return nil, fmt.Errorf("clay cannot have a unit of %d bytes; use a power of two from %d to %d", spec.Unit, clayMinUnit, clayLargeUnit)
	}
	return clayOf(spec), nil
}

func clayOf(spec Spec) *clay {
	cauchy := make([][]byte, clayParity)
	for i := range cauchy {
		for node := range clayNodes - clayParity {
			cauchy[i] = append(cauchy[i], inverse[(clayNodes-clayParity+i)^node])
		}
	}
	c := &clay{
		mds:   newMatrixCode(spec, nil, clayParity),
		layer: newMatrixCode(Spec{Data: clayNodes - clayParity, Parity: clayParity}, cauchy, clayParity),
	}
	c.mds.shape.Unit = spec.OrdinaryUnit()
	if spec.HasLargeUnits() {
		c.mds.shape.LargeUnit = clayLargeUnit
	}
	return c
}

// HasLargeUnits reports whether the code's Shape has a LargeUnit.
func (s Spec) HasLargeUnits() bool { return s.Family == "clay" && s.Unit == clayLargeUnit }

// OrdinaryUnit is Unit or, if that is a large one, the unit of what follows the large units.
func (s Spec) OrdinaryUnit() int {
	if s.HasLargeUnits() {
		return clayRestUnit
	}
	return s.Unit
}

func (c *clay) Spec() Spec                     { return c.mds.Spec() }
func (c *clay) Shape() Shape                   { return c.mds.Shape() }
func (c *clay) Recoverable(lost, zero Set) Set { return c.mds.Recoverable(lost, zero) }

// ForBlocks picks the largest unit, and so the fewest seeks, that pads a block by at most 1/32.
func (c *clay) ForBlocks(size int64) Code {
	least := int64(clayMinUnit)
	if size >= 1<<20 {
		least = clayAlignedUnit
	}
	unit := int64(clayBestUnit)
	for unit > least && (unit/2 >= size || -size&(unit-1) > size/32) {
		unit /= 2
	}
	if unit == clayRestUnit && size >= clayLargeUnit {
		unit = clayLargeUnit // It pads no more.
	}
	spec := c.Spec()
	spec.Unit = int(unit)
	return clayOf(spec)
}

// clayNode returns the node that holds a member.
func clayNode(member int) int {
	if member < clayData {
		return member
	}
	return member + clayNodes - clayData - clayParity
}

func clayNodeSet(members Set) (nodes Set) {
	for m := range members.All() {
		nodes |= 1 << clayNode(m)
	}
	return nodes
}

// clayPartner returns the point that a node is coupled with in a layer: itself, if with none.
func clayPartner(node, layer int) (partner, partnerLayer int) {
	row, shift := node&3, 6-node>>2*2
	return node&^3 | layer>>shift&3, layer&^(3<<shift) | row<<shift
}

package main

import (
	"crypto/subtle"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
)

// gridFamily is what the program hands to raidnode and to client.
func gridFamily() codes.Family {
	return codes.Family{Standard: codes.Spec{Family: "grid", Data: 9, Parity: 6}, New: newGrid}
}

// A grid lays the data out in a square, and has a parity block for each row and each column. It
// survives any two losses, and rebuilds a block from as many as the square is wide.
type grid struct {
	spec  codes.Spec
	lines []codes.Set // The members of each XOR to zero.
}

func newGrid(spec codes.Spec) (codes.Code, error) {
	side := spec.Parity / 2
	if spec.Data != side*side || spec.Parity != 2*side {
		return nil, fmt.Errorf("%d data and %d parity blocks make no grid; use n*n and 2*n", spec.Data, spec.Parity)
	}
	g := grid{spec: spec}
	for i := range spec.Parity {
		g.lines = append(g.lines, codes.SetOf(spec.Data+i))
	}
	for d := range spec.Data {
		g.lines[d/side] |= codes.SetOf(d)
		g.lines[side+d%side] |= codes.SetOf(d)
	}
	return g, nil
}

func (g grid) Spec() codes.Spec { return g.spec }

func (g grid) Shape() codes.Shape {
	return codes.Shape{Data: g.spec.Data, Parity: g.spec.Parity, Unit: 1, Replication: 1}
}

// solve fills in lines that lack one member, until none is left. It returns the members that
// stay unknown, and for each of the others the survivors that XOR to it.
func (g grid) solve(lost, zero codes.Set) (unknown codes.Set, sums [codes.MaxMembers]codes.Set) {
	for m := range (codes.Span(0, g.Shape().Members()) &^ lost &^ zero).All() {
		sums[m] = codes.SetOf(m)
	}
	for unknown = lost &^ zero; ; {
		i := slices.IndexFunc(g.lines, func(line codes.Set) bool { return (line & unknown).Len() == 1 })
		if i < 0 {
			return unknown, sums
		}
		for found := range (g.lines[i] & unknown).All() {
			for m := range (g.lines[i] &^ unknown).All() {
				sums[found] ^= sums[m]
			}
		}
		unknown &^= g.lines[i]
	}
}

func (g grid) Recoverable(lost, zero codes.Set) codes.Set {
	unknown, _ := g.solve(lost, zero)
	return lost &^ unknown
}

// Plan ignores r.Cost, which a code may use to prefer near helpers.
func (g grid) Plan(r codes.Request) (codes.Plan, error) {
	unknown, sums := g.solve(r.Lost|r.Want, r.Zero)
	if unknown&r.Want != 0 {
		return codes.Plan{}, fmt.Errorf("%w: %v cannot rebuild members %v", codes.ErrTooManyLost, g.spec, unknown&r.Want)
	}
	wanted := slices.Collect(r.Want.All())
	var read codes.Set
	for _, m := range wanted {
		read |= sums[m]
	}
	helpers := slices.Collect(read.All())
	combine := func(in, out [][]byte) error {
		for i, m := range wanted {
			clear(out[i])
			for j, helper := range helpers {
				if sums[m].Has(helper) {
					subtle.XORBytes(out[i], out[i], in[j])
				}
			}
		}
		return nil
	}
	return codes.Plan{Read: read, Combine: combine}, nil
}

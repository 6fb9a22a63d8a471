package codes

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
)

const (
	// Storage decodes whole units and checks whole chunks, of every member at once.
	chunk, maxGrain = 64 << 10, 16 << 20
	maxReplication  = 512
	sampleBytes     = 64
)

// vet catches the plainest mistakes in a program's code before replicas are dropped on the
// strength of it. It is a sample, and no proof.
func vet(c Code, spec Spec) error {
	if c == nil {
		return fmt.Errorf("its family built nothing for %v; return a code or an error", spec)
	}
	if !c.Spec().Equal(spec) {
		return fmt.Errorf("the code built for %#v calls itself %#v; return the spec that was given", spec, c.Spec())
	}
	shape := c.Shape()
	if err := shape.check(spec); err != nil {
		return fmt.Errorf("%v is impossible: %w; mend its Shape", spec, err)
	}
	for _, zero := range []Set{0, Span((shape.Data+1)/2, shape.Data)} {
		if err := decodeSample(c, zero); err != nil {
			return fmt.Errorf("%v fails on a sample stripe: %w; mend its Plan or Recoverable", spec, err)
		}
	}
	return nil
}

func (s Shape) check(spec Spec) error {
	switch {
	case s.Data != spec.Data || s.Parity != spec.Parity:
		return fmt.Errorf("it has %d data and %d parity blocks, unlike its spec", s.Data, s.Parity)
	case s.Unit < 1 || s.Unit/min(s.Unit&-s.Unit, chunk) > maxGrain/chunk:
		return fmt.Errorf("its unit of %d bytes has no common multiple with 64 KiB from there to 16 MiB", s.Unit)
	case s.LargeUnit != 0:
		return errors.New("it has a large unit, as only built-in codes may")
	case s.Replication < 1 || s.Replication > maxReplication:
		return fmt.Errorf("its replication is %d, not from 1 to %d", s.Replication, maxReplication)
	}
	free := Span(0, s.Members())
	for _, group := range s.Groups {
		if group == 0 || group&^free != 0 {
			return fmt.Errorf("its group %v is empty, overlaps another or has a member that the code lacks", group)
		}
		free &^= group
	}
	return nil
}

// decodeSample encodes a stripe. Then it loses each member, alone and with as many of the next
// as the code claims to survive.
func decodeSample(c Code, zero Set) error {
	shape := c.Shape()
	n, size := shape.Members(), (sampleBytes+shape.Unit-1)/shape.Unit*shape.Unit
	random := rand.NewChaCha8([32]byte{})
	stripe := make([][]byte, shape.Data)
	for d := range stripe {
		stripe[d] = make([]byte, size)
		if !zero.Has(d) {
			_, _ = random.Read(stripe[d]) // It never fails.
		}
	}
	parity, err := runPlan(c, stripe, Request{Want: shape.ParitySet(), Zero: zero})
	if err != nil {
		return fmt.Errorf("encoding: %w", err)
	}
	stripe = append(stripe, parity...)
	for first := range (Span(0, n) &^ zero).All() {
		alone, most := SetOf(first), Set(0)
		for i := range n {
			if more := (most | SetOf((first+i)%n)) &^ zero; c.Recoverable(more, zero) == more {
				most = more
			}
		}
		if most&alone == 0 {
			return fmt.Errorf("it does not survive the loss of member %d alone", first)
		}
		for _, lost := range []Set{alone, most} {
			out, err := runPlan(c, stripe, Request{Want: lost, Lost: lost, Zero: zero})
			if err != nil {
				return fmt.Errorf("rebuilding members %v: %w", lost, err)
			}
			for i, m := range slices.Collect(lost.All()) {
				if !bytes.Equal(out[i], stripe[m]) {
					return fmt.Errorf("without members %v, member %d comes out wrong", lost, m)
				}
			}
		}
	}
	return nil
}

// runPlan gives a plan only the bytes that it asks for, and buffers that are not clean.
func runPlan(c Code, stripe [][]byte, r Request) ([][]byte, error) {
	plan, err := c.Plan(r)
	if err != nil {
		return nil, err
	}
	if barred := plan.Read &^ (Span(0, len(stripe)) &^ r.Want &^ r.Zero); barred != 0 {
		return nil, fmt.Errorf("the plan reads members %v, which are not there", barred)
	}
	if plan.Combine == nil {
		return nil, errors.New("the plan has no Combine")
	}
	size, unit := len(stripe[0]), c.Shape().Unit
	parts, end := plan.Parts, -1
	if parts == nil {
		parts = []Part{{0, unit}}
	}
	for _, p := range parts {
		if p.Offset <= end || p.Length < 1 || p.Length > unit-p.Offset {
			return nil, fmt.Errorf("the plan's part %+v is empty, out of order, touches another or leaves the unit", p)
		}
		end = p.Offset + p.Length
	}
	var in, out [][]byte
	for m := range plan.Read.All() {
		block := make([]byte, size)
		for at := 0; at < size; at += unit {
			for _, p := range parts {
				copy(block[at+p.Offset:][:p.Length], stripe[m][at+p.Offset:])
			}
		}
		in = append(in, block)
	}
	for range r.Want.Len() {
		out = append(out, bytes.Repeat([]byte{0xA5}, size))
	}
	return out, plan.Combine(in, out)
}

package codes

import (
	"bytes"
	"encoding/json"
	"math"
	"strings"
	"testing"
)

// Stored parity depends on these. They must never change.
func TestParityVectors(t *testing.T) {
	data := []byte{1, 2, 3, 4, 5, 250, 251, 252, 253, 254}
	vectors := map[string][]byte{
		"xor":     {255},
		"rs":      {45, 218, 184, 113},
		"qcfmsr":  {219, 117, 159, 90, 161, 66, 234, 18, 231, 32},
		"lrc":     {95, 70, 21, 243, 1, 254},
		"tornado": {1, 3, 1, 7, 1, 255, 1, 7, 1, 3},
		"turbo":   {252, 254, 251, 6, 5, 255, 1, 5, 4, 255},
	}
	for _, id := range BuiltinIDs() {
		c := builtin(t, id)
		if c.Shape().Unit > 1 {
			continue // Its parity differs within a unit, so it has vectors of its own.
		}
		for _, size := range []int{1, 63, 4096, 1<<18 + 13} { // The kernels differ with the size.
			var stripe [][]byte
			for _, b := range data {
				stripe = append(stripe, bytes.Repeat([]byte{b}, size))
			}
			_, parity := compute(t, c, stripe, Request{Want: c.Shape().ParitySet()})
			if len(parity) != len(vectors[id]) {
				t.Fatalf("%s: got %d parity blocks, want %d", id, len(parity), len(vectors[id]))
			}
			for i, want := range vectors[id] {
				if bytes.Count(parity[i], []byte{want}) != size {
					t.Errorf("%s parity %d of %d bytes: starts with %d, want all %d", id, i, size, parity[i][0], want)
				}
			}
		}
	}
}

func TestBadSpecs(t *testing.T) {
	for _, test := range []struct {
		spec Spec
		want string
	}{
		{Spec{Family: "raid5", Data: 4, Parity: 1}, "unknown code family"},
		{Spec{Family: "rs", Data: 0, Parity: 4}, "at least 1"},
		{Spec{Family: "rs", Data: 4, Parity: -1}, "at least 1"},
		{Spec{Family: "rs", Data: 60, Parity: 5}, "at most 64"},
		{Spec{Family: "rs", Data: math.MaxInt, Parity: math.MaxInt}, "at most 64"},
		{Spec{Family: "rs", Data: 4, Parity: 2, Coefficients: []int{1}}, "no coefficients"},
		{Spec{Family: "xor", Data: 4, Parity: 2}, "1 parity block"},
		{Spec{Family: "qcfmsr", Data: 5, Parity: 5, Coefficients: []int{1, 2}}, "even number"},
		{Spec{Family: "qcfmsr", Data: 32, Parity: 32}, "up to 12"},
		{Spec{Family: "qcfmsr", Data: 6, Parity: 3, Coefficients: []int{1, 1, 2}}, "use 6 parity"},
		{Spec{Family: "qcfmsr", Data: 10, Parity: 10}, "give 5"},
		{Spec{Family: "qcfmsr", Data: 6, Parity: 6, Coefficients: []int{1, 1, 258}}, "from 1 to 255"},
		{Spec{Family: "qcfmsr", Data: 10, Parity: 10, Coefficients: []int{1, 1, 1, 1, 1}}, "loses data"},
		{Spec{Family: "lrc", Data: 10, Parity: 2}, "at least 2 and 3"},
		{Spec{Family: "lrc", Data: 1, Parity: 6}, "at least 2 and 3"},
		{Spec{Family: "tornado", Data: 5, Parity: 4}, "use 5 parity"},
		{Spec{Family: "turbo", Data: 3, Parity: 3}, "each of 0 to 2 once"},
		{Spec{Family: "turbo", Data: 3, Parity: 3, Coefficients: []int{0, 2, 2}}, "each of 0 to 2 once"},
	} {
		if _, err := New(test.spec); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("%+v: got %v, want %q", test.spec, err, test.want)
		}
	}
}

func TestCallersCannotChangeACode(t *testing.T) {
	spec := Spec{Family: "qcfmsr", Data: 6, Parity: 6, Coefficients: []int{1, 1, 2}}
	c := mustNew(t, spec)
	spec.Coefficients[0], c.Spec().Coefficients[1], c.Shape().Groups[0] = 9, 9, 0
	if c.Spec().Equal(spec) || !c.Spec().Equal(Spec{Family: "qcfmsr", Data: 6, Parity: 6, Coefficients: []int{1, 1, 2}}) || c.Shape().Groups[0] != SetOf(0, 6) {
		t.Errorf("got %#v, %+v", c.Spec(), c.Shape())
	}
}

func TestMisuseIsAnError(t *testing.T) {
	c := builtin(t, "rs")
	for _, r := range []Request{{Want: SetOf(14)}, {Want: 1, Zero: SetOf(10)}, {Want: 1, Cost: []int{1}}} {
		if _, err := c.Plan(r); err == nil {
			t.Errorf("planned %+v", r)
		}
	}
	plan, err := c.Plan(Request{Want: SetOf(10), Zero: Span(1, 10)})
	if err != nil {
		t.Fatal(err)
	}
	if plan.Combine(nil, [][]byte{{0}}) == nil || plan.Combine([][]byte{{1, 2}}, [][]byte{{0}}) == nil {
		t.Error("combined the wrong number of blocks, or blocks of unequal length")
	}
}

func FuzzSpec(f *testing.F) {
	f.Add(`{"family":"rs","data":40,"parity":24}`)
	f.Add(`{"family":"qcfmsr","data":6,"parity":6,"coefficients":[1,1,2]}`)
	f.Add(`{"family":"lrc","data":7,"parity":3}`)
	f.Add(`{"family":"turbo","data":3,"parity":3,"coefficients":[2,0,1]}`)
	f.Fuzz(func(t *testing.T, text string) {
		var spec Spec
		if json.Unmarshal([]byte(text), &spec) != nil {
			return
		}
		if c, err := New(spec); err == nil {
			rebuild(t, c, randomStripe(t, c, 0, 67), Request{Want: SetOf(0)})
		}
	})
}

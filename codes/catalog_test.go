package codes

import (
	"errors"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// raid6 has the plain sum of the data, and the sum weighted by 1, 2, 3 and so on.
func raid6(spec Spec) (Code, error) {
	weights := make([][]byte, 2)
	for d := range spec.Data {
		weights[0], weights[1] = append(weights[0], 1), append(weights[1], byte(d+1))
	}
	return FromMatrix(spec, weights)
}

func TestCatalog(t *testing.T) {
	standard := Spec{Family: "raid6", Data: 6, Parity: 2}
	catalog, err := NewCatalog(Family{standard, raid6})
	if err != nil {
		t.Fatal(err)
	}
	if got := catalog.IDs(); !slices.Equal(got, append(BuiltinIDs(), "raid6")) {
		t.Errorf("it lists %v", got)
	}
	if c, ok := catalog.Standard("raid6"); !ok || !c.Spec().Equal(standard) {
		t.Errorf("the standard code is %v", c)
	}
	wide, err := catalog.New(Spec{Family: "raid6", Data: 30, Parity: 2})
	if err != nil {
		t.Fatal(err)
	}
	rebuild(t, wide, randomStripe(t, wide, 0, 67), Request{Want: SetOf(3, 29)})
	if _, err := catalog.New(Spec{Family: "raid6", Data: 6, Parity: 3}); err == nil || !strings.Contains(err.Error(), "give 3 rows") {
		t.Errorf("a matrix of the wrong size gives %v", err)
	}
	if _, err := New(standard); !errors.Is(err, ErrUnknownFamily) {
		t.Errorf("outside the catalog: %v", err)
	}
}

// A flawed code is a good one with a mistake in its shape or in its plans for repair.
type flawed struct {
	Code
	shape func(*Shape)
	plan  func(*Plan)
}

func (f flawed) Shape() Shape {
	shape := f.Code.Shape()
	if f.shape != nil {
		f.shape(&shape)
	}
	return shape
}

func (f flawed) Plan(r Request) (Plan, error) {
	plan, err := f.Code.Plan(r)
	if f.plan != nil && r.Lost != 0 {
		f.plan(&plan)
	}
	return plan, err
}

func TestCatalogRefusesBadFamilies(t *testing.T) {
	spec := Spec{Family: "mine", Data: 3, Parity: 2}
	with := func(f flawed) []Family {
		return []Family{{spec, func(s Spec) (_ Code, err error) {
			f.Code, err = raid6(s)
			return f, err
		}}}
	}
	uncovered := func(s Spec) (Code, error) { return FromMatrix(s, [][]byte{{1, 1, 0}, {1, 2, 0}}) }
	for want, own := range map[string][]Family{
		"called rs already":   {{Spec{Family: "rs", Data: 3, Parity: 2}, raid6}},
		"called mine already": {{spec, raid6}, {spec, raid6}},
		"cannot name":         {{Spec{Family: "Mine", Data: 3, Parity: 2}, raid6}},
		"at most 64":          {{Spec{Family: "mine", Data: 63, Parity: 2}, raid6}},
		"set its New":         {{spec, nil}},
		"built nothing":       {{spec, func(Spec) (Code, error) { return nil, nil }}},
		"calls itself":        {{spec, func(Spec) (Code, error) { return builtin(t, "rs"), nil }}},
		"member 2 alone":      {{spec, uncovered}},
		"unlike its spec":     with(flawed{shape: func(s *Shape) { s.Parity++ }}),
		"unit of 0":           with(flawed{shape: func(s *Shape) { s.Unit = 0 }}),
		"a large unit":        with(flawed{shape: func(s *Shape) { s.LargeUnit = 16 << 20 }}),
		"unit of 257":         with(flawed{shape: func(s *Shape) { s.Unit = 257 }}),
		"unit of 33554432":    with(flawed{shape: func(s *Shape) { s.Unit = 32 << 20 }}),
		"replication is 0":    with(flawed{shape: func(s *Shape) { s.Replication = 0 }}),
		"group [1 2]":         with(flawed{shape: func(s *Shape) { s.Groups = []Set{SetOf(0, 1), SetOf(1, 2)} }}),
		"group [5]":           with(flawed{shape: func(s *Shape) { s.Groups = []Set{SetOf(5)} }}),
		"not there":           with(flawed{plan: func(p *Plan) { p.Read |= 1 }}),
		"no Combine":          with(flawed{plan: func(p *Plan) { p.Combine = nil }}),
		"leaves the unit":     with(flawed{plan: func(p *Plan) { p.Parts = []Part{{0, 2}} }}),
		"comes out wrong":     with(flawed{plan: func(p *Plan) { p.Combine = func(_, _ [][]byte) error { return nil } }}),
	} {
		if _, err := NewCatalog(own...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestBuiltinCodesPassTheTestForSuppliedOnes(t *testing.T) {
	for _, id := range BuiltinIDs() {
		c := ForBlocks(builtin(t, id), 1)
		if err := vet(c, c.Spec()); err != nil {
			t.Error(err)
		}
	}
}

func TestAnyMatrixDecodesWhatItDetermines(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		data := rapid.IntRange(1, 6).Draw(t, "data")
		weights := rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), data, data), 1, 5).Draw(t, "weights")
		c, err := FromMatrix(Spec{Family: "any", Data: data, Parity: len(weights)}, weights)
		if err != nil {
			t.Fatal(err)
		}
		zero := drawSet(t, data, "zero")
		stripe := randomStripe(t, c, zero, 67)
		for range 10 {
			lost := drawSet(t, len(stripe), "lost")
			want := determined(c.(*matrixCode), lost, zero)
			if got := c.Recoverable(lost, zero); got != want {
				t.Fatalf("recoverable: got %v, want %v", got, want)
			}
			rebuild(t, c, stripe, Request{Want: want, Lost: lost, Zero: zero})
		}
	})
}

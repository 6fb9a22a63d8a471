package codes

import (
	"bytes"
	"errors"
	"slices"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

func drawCode(t *rapid.T, maxData, maxParity int, others ...Code) Code {
	if rapid.Bool().Draw(t, "other") {
		return others[rapid.IntRange(0, len(others)-1).Draw(t, "which")]
	}
	c, err := New(Spec{Family: "rs", Data: rapid.IntRange(1, maxData).Draw(t, "data"), Parity: rapid.IntRange(1, maxParity).Draw(t, "parity")})
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func drawSet(t *rapid.T, members int, label string) Set {
	return SetOf(rapid.SliceOfN(rapid.IntRange(0, members-1), 0, 2*members).Draw(t, label)...)
}

// determined is the definition that Recoverable must agree with: a member's row of the generator
// lies in the span of the survivors' rows.
func determined(c *matrixCode, lost, zero Set) Set {
	survivors := basis{width: c.shape.Data}
	for m := range (Span(0, c.shape.Members()) &^ lost).All() {
		row := c.row(m, zero)
		survivors.add(&row)
	}
	var found Set
	for m := range lost.All() {
		if row := c.row(m, zero); survivors.reduce(&row) < 0 {
			found |= 1 << m
		}
	}
	return found
}

func TestAnyRequestIsAnsweredRightOrRefused(t *testing.T) {
	others := []Code{builtin(t, "xor"), builtin(t, "rs"), builtin(t, "qcfmsr"), mustNew(t, Spec{Family: "rs", Data: 40, Parity: 24})}
	others = append(others, builtin(t, "lrc"), builtin(t, "tornado"), builtin(t, "turbo"), mustNew(t, Spec{Family: "lrc", Data: 15, Parity: 9}))
	rapid.Check(t, func(t *rapid.T) {
		c := drawCode(t, 40, 24, others...)
		n := c.Shape().Members()
		zero := drawSet(t, c.Shape().Data, "zero")
		stripe := randomStripe(t, c, zero, rapid.SampledFrom([]int{0, 1, 31, 64, 257, 4099}).Draw(t, "size"))
		before := bytes.Join(stripe, nil)
		for range 10 {
			lost := drawSet(t, n, "lost")
			recoverable := c.Recoverable(lost, zero)
			if want := determined(c.(*matrixCode), lost, zero); recoverable != want {
				t.Fatalf("recoverable: got %v, want %v", recoverable, want)
			}
			cost := rapid.SliceOfN(rapid.Int(), n, n).Draw(t, "cost")
			rebuild(t, c, stripe, Request{Want: recoverable &^ drawSet(t, n, "unwanted"), Lost: lost, Zero: zero, Cost: cost})
			for m := range (lost &^ recoverable).All() {
				if _, err := c.Plan(Request{Want: SetOf(m), Lost: lost, Zero: zero}); !errors.Is(err, ErrTooManyLost) {
					t.Fatalf("member %d: got %v", m, err)
				}
			}
		}
		if !bytes.Equal(bytes.Join(stripe, nil), before) {
			t.Fatal("Combine changed its input")
		}
	})
}

func TestMargins(t *testing.T) {
	for _, test := range []struct {
		id           string
		data, parity int // Replicas of each.
		lost, zero   Set
		want         int
	}{
		{"xor", 2, 2, 0, 0, 3},
		{"xor", 2, 2, SetOf(4), 0, 1},
		{"rs", 1, 1, 0, 0, 4},
		{"rs", 3, 1, 0, 0, 6},
		{"rs", 3, 1, Span(10, 14), 0, 2},
		{"rs", 1, 1, Span(0, 5), 0, -1},
		{"rs", 1, 1, Span(3, 10), Span(3, 10), 4},
		{"qcfmsr", 1, 1, 0, 0, 5},
		{"qcfmsr", 1, 1, SetOf(0, 10), 0, 4},
		{"qcfmsr", 1, 1, Span(15, 20), 0, 0},
		{"qcfmsr", 1, 1, Span(15, 20) | 1, 0, -1},
		{"lrc", 1, 1, 0, 0, 4},
		{"tornado", 1, 1, 0, 0, 1},
		{"turbo", 1, 1, 0, 0, 1},
		{"turbo", 2, 2, 0, 0, 3},
	} {
		c := builtin(t, test.id)
		replicas := append(slices.Repeat([]int{test.data}, 10), slices.Repeat([]int{test.parity}, c.Shape().Parity)...)
		for m := range test.lost.All() {
			replicas[m] = 0
		}
		var wg sync.WaitGroup
		for range 4 { // They share what the code remembers.
			wg.Go(func() {
				if got := Margin(c, test.zero, replicas); got != test.want {
					t.Errorf("%+v: got %d", test, got)
				}
			})
		}
		wg.Wait()
	}
}

func TestMarginEqualsTheWorstOfAllLosses(t *testing.T) {
	others := []Code{mustNew(t, Spec{Family: "xor", Data: 5, Parity: 1}), mustNew(t, Spec{Family: "qcfmsr", Data: 6, Parity: 6, Coefficients: []int{1, 1, 2}})}
	rapid.Check(t, func(t *rapid.T) {
		c := drawCode(t, 6, 4, others...)
		shape := c.Shape()
		zero := drawSet(t, shape.Data, "zero") &^ 1
		replicas := rapid.SliceOfN(rapid.IntRange(0, 3), shape.Members(), shape.Members()).Draw(t, "replicas")
		want := 1 << 20
		for lost := range Set(1) << shape.Members() {
			if lost&^c.Recoverable(lost, zero)&shape.DataSet() != 0 {
				spent := 0
				for m := range lost.All() {
					spent += replicas[m]
				}
				want = min(want, spent-1)
			}
		}
		type foreign struct{ Code } // Margin knows such a code only by its interface.
		for _, c := range []Code{c, c, foreign{c}} {
			if got := Margin(c, zero, replicas); got != want {
				t.Fatalf("%T: got %d, want %d", c, got, want)
			}
		}
	})
}

package codes

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
)

func clayWithUnit(t testing.TB, unit int) Code {
	return mustNew(t, Spec{Family: "clay", Data: 10, Parity: 4, Unit: unit})
}

// The definition is checked a byte at a time, with none of the encoder's helpers.
func TestClayParityMeetsTheDefinition(t *testing.T) {
	for _, unit := range []int{16 << 10, 2 << 20} {
		stripe := randomStripe(t, clayWithUnit(t, unit), 0, unit)
		nodes := slices.Concat(stripe[:10], [][]byte{make([]byte, unit), make([]byte, unit)}, stripe[10:])
		size := unit / 256
		for z := range 256 {
			for _, at := range []int{0, size / 2, size - 1} {
				var u [16]byte
				for i := range u {
					x, y := i%4, i/4
					place := []int{64, 16, 4, 1}[y]
					u[i] = nodes[i][z*size+at]
					if digit := z / place % 4; digit != x {
						u[i] ^= product[2][nodes[4*y+digit][(z+(x-digit)*place)*size+at]]
					}
				}
				for p := 12; p < 16; p++ {
					sum := u[p]
					for d := range 12 {
						sum ^= product[inverse[p^d]][u[d]]
					}
					if sum != 0 {
						t.Fatalf("unit %d: byte %d of layer %d breaks the check of node %d", unit, at, z, p)
					}
				}
			}
		}
	}
}

func TestClayParityNeverChanges(t *testing.T) {
	const unit = 16 << 10
	data := make([][]byte, 10)
	for d := range data {
		for i := range 2 * unit {
			data[d] = append(data[d], byte((i*(d+1)+d)%251))
		}
	}
	_, parity := compute(t, clayWithUnit(t, unit), data, Request{Want: Span(10, 14)})
	for i, want := range []string{
		"ff64156a7adc950fadf6866362cb63fd", "e003a0eaeae7c7cd667a1e47039bd3be",
		"a8caf61a3cc7c9163d0a0f57f826bb79", "fb81c773fc72c7fe6243c1b77d9c921d",
	} {
		if got := fmt.Sprintf("%.16x", sha256.Sum256(parity[i])); got != want {
			t.Errorf("parity %d hashes to %s, want %s", i, got, want)
		}
	}
}

func TestClaySurvivesAnyFourLosses(t *testing.T) {
	c := clayWithUnit(t, 16<<10)
	stripe, patterns := randomStripe(t, c, 0, 16<<10), 0
	for lost := range Span(0, 14) + 1 {
		switch lost.Len() {
		case 4:
			patterns++
			if !testing.Short() || patterns%13 == 0 {
				rebuild(t, c, stripe, Request{Want: lost})
			}
		case 5:
			if _, err := c.Plan(Request{Want: lost}); !errors.Is(err, ErrTooManyLost) || c.Recoverable(lost, 0) != 0 {
				t.Fatalf("losing %v: got %v", lost, err)
			}
		}
	}
	if patterns != 1001 {
		t.Errorf("tried %d patterns, want 1001", patterns)
	}
}

func TestClayRepairsFromAQuarter(t *testing.T) {
	const unit = 128 << 10
	c := clayWithUnit(t, unit)
	for _, zero := range []Set{0, Span(7, 10), Span(1, 10)} {
		stripe, existing := randomStripe(t, c, zero, 2*unit), Span(0, 14)&^zero
		for m := range existing.All() {
			plan, err := c.Plan(Request{Want: SetOf(m), Zero: zero})
			if err != nil {
				t.Fatal(err)
			}
			total := 0
			for _, p := range plan.Parts {
				total += p.Length
				if p.Offset%512 != 0 || p.Length%512 != 0 {
					t.Errorf("member %d: part %v is not on 512-byte boundaries", m, p)
				}
			}
			runs := []int{1, 1, 1, 1, 4, 4, 4, 4, 16, 16, 64, 64, 64, 64}[m]
			if total != unit/4 || len(plan.Parts) != runs || plan.Read != existing&^SetOf(m) {
				t.Errorf("member %d: reads %d bytes in %d runs from %v", m, total, len(plan.Parts), plan.Read)
			}
			poisoned := make([][]byte, 14)
			for i := range poisoned {
				poisoned[i] = bytes.Repeat([]byte{0xEE}, 2*unit)
				for _, p := range plan.Parts {
					copy(poisoned[i][p.Offset:][:p.Length], stripe[i][p.Offset:])
					copy(poisoned[i][unit+p.Offset:][:p.Length], stripe[i][unit+p.Offset:])
				}
			}
			if _, out := compute(t, c, poisoned, Request{Want: SetOf(m), Zero: zero}); !bytes.Equal(out[0], stripe[m]) {
				t.Errorf("member %d is wrong, with zeros %v", m, zero)
			}
		}
	}
}

func TestClayAnswersAnyRequest(t *testing.T) {
	c, random := clayWithUnit(t, 16<<10), rand.New(rand.NewPCG(1, 2))
	for range 200 {
		r := Request{Zero: Span(random.IntN(11), 10), Cost: random.Perm(14), Whole: random.IntN(2) == 0}
		lost := random.Perm(14)[:1+random.IntN(4)]
		r.Lost, r.Want = SetOf(lost...), SetOf(lost[:1+random.IntN(len(lost))]...)
		stripe := randomStripe(t, c, r.Zero, 32<<10)
		before := bytes.Join(stripe, nil)
		read := rebuild(t, c, stripe, r)
		if !bytes.Equal(before, bytes.Join(stripe, nil)) {
			t.Fatalf("%+v changed its input", r)
		}
		plan, _ := c.Plan(r)
		if plan.Parts != nil && (r.Whole || (r.Lost&^r.Zero).Len() > 1) || plan.Parts == nil && read.Len() > 10-r.Zero.Len() {
			t.Fatalf("%+v reads parts %v of %v", r, plan.Parts, read)
		}
		for unread := range (Span(0, 14) &^ read &^ r.Lost &^ r.Zero).All() {
			for m := range read.All() {
				if r.Cost[m] > r.Cost[unread] {
					t.Fatalf("%+v reads %d, though %d is cheaper", r, m, unread)
				}
			}
		}
	}
}

func TestClayUnitSuitsTheBlocks(t *testing.T) {
	for size, want := range map[int64]int{
		0: 16 << 10, 1: 16 << 10, 4096: 16 << 10, 64 << 10: 64 << 10, 100 << 10: 16 << 10, 1 << 20: 1 << 20,
		1<<20 + 512: 128 << 10, 3 << 20: 1 << 20, 14 << 20: 2 << 20, 16 << 20: 16 << 20, 17 << 20: 1 << 20,
		64 << 20: 16 << 20, 128<<20 + 512: 16 << 20, 1 << 62: 16 << 20,
	} {
		c := ForBlocks(builtin(t, "clay"), size)
		for _, shape := range []Shape{c.Shape(), mustNew(t, c.Spec()).Shape()} {
			if c.Spec().Unit != want || shape.Unit != min(want, 2<<20) || shape.LargeUnit != want&(16<<20) {
				t.Errorf("blocks of %d bytes get %+v, want a unit of %d", size, shape, want)
			}
		}
	}
}

func TestLargeOrderChangesOneDigitInTurn(t *testing.T) {
	seen := map[uint8]bool{}
	for place, z := range largeOrder {
		seen[z] = true
		digit := uint8(0xC0) >> (place % 4 * 2)
		if change := z ^ largeOrder[(place+1)%clayLayers]; change&^digit != 0 {
			t.Errorf("the step from place %d changes the bits %08b", place, change)
		}
	}
	if len(seen) != clayLayers {
		t.Errorf("it has %d layers", len(seen))
	}
}

// A part takes only some layers of the helpers, and which depends on both the part and the losses.
func TestSumOfAnyPart(t *testing.T) {
	const size = 64
	c := clayOf(Spec{Family: "clay", Data: 10, Parity: 4, Unit: size * clayLayers})
	random := rand.New(rand.NewPCG(5, 6))
	for range 300 {
		r := Request{Zero: Span(min(1+random.IntN(20), 10), 10), Cost: random.Perm(14)}
		lost := random.Perm(14)[:1+random.IntN(4)]
		r.Lost, r.Want = SetOf(lost...), SetOf(lost[:1+random.IntN(len(lost))]...)
		stripe := randomStripe(t, c, r.Zero, size*clayLayers)
		layer := func(m, offset int) []byte { return stripe[m][int(largeOrder[offset/size])*size:][:size] }
		first := random.IntN(clayLayers)
		part := Part{first * size, min(1+random.IntN(1<<random.IntN(9)), clayLayers-first) * size}
		s, err := c.sum(r, &largeOrder, size, part)
		if err != nil {
			t.Fatal(err)
		}
		count, length := s.Room()
		s.Begin(slices.Collect(slices.Chunk(bytes.Repeat([]byte{0xEE}, count*length), length)))
		for m := range s.Read.All() {
			for _, p := range s.Parts(m) {
				for offset := p.Offset; offset < p.Offset+p.Length; offset += size {
					if err := s.Add(offset, SetOf(m), [][]byte{layer(m, offset)}); err != nil {
						t.Fatal(err)
					}
				}
			}
		}
		s.Finish()
		for m := range (r.Want &^ r.Zero).All() {
			for at := 0; at < part.Length; at += size {
				if !bytes.Equal(s.Result(m)[at:][:size], layer(m, part.Offset+at)) {
					t.Fatalf("%+v, part %+v: member %d is wrong at %d", r, part, m, at)
				}
			}
		}
	}
}

func TestClayRefusals(t *testing.T) {
	for _, bad := range []struct {
		spec Spec
		says string
	}{
		{Spec{Family: "clay", Data: 6, Parity: 3}, "use 10 and 4"},
		{Spec{Family: "clay", Data: 10, Parity: 4, Unit: -1 << 20}, "power of two"},
		{Spec{Family: "clay", Data: 10, Parity: 4, Unit: 8 << 10}, "power of two"},
		{Spec{Family: "clay", Data: 10, Parity: 4, Unit: 3 << 16}, "power of two"},
		{Spec{Family: "clay", Data: 10, Parity: 4, Unit: 1 << 30}, "power of two"},
		{Spec{Family: "rs", Data: 10, Parity: 4, Unit: 1 << 20}, "takes no unit"},
	} {
		if _, err := New(bad.spec); err == nil || !strings.Contains(err.Error(), bad.says) {
			t.Errorf("%#v: got %v, want %q", bad.spec, err, bad.says)
		}
	}
	for _, part := range []Part{{0, 0}, {-chunk, chunk}, {1, chunk}, {0, 1}, {chunk, 16 << 20}} {
		if _, err := PlanLarge(clayWithUnit(t, 16<<20), Request{Want: 1}, part); err == nil {
			t.Errorf("planned the part %+v", part)
		}
	}
	if _, err := PlanLarge(builtin(t, "clay"), Request{Want: 1}, Part{0, chunk}); err == nil {
		t.Error("planned a large unit for a code that has none")
	}
	plan, err := builtin(t, "clay").Plan(Request{Want: Span(10, 14)})
	if err != nil {
		t.Fatal(err)
	}
	short := slices.Repeat([][]byte{make([]byte, 4096)}, 14)
	if plan.Combine(short[:10], short[10:]) == nil || plan.Combine(nil, nil) == nil {
		t.Error("combined what is not a unit of each member")
	}
}

// BenchmarkClay reports Clay's speed as a multiple of RS's. The two take turns on the same buffers,
// and the best turn of each counts, since other processes interrupt a long turn more often.
func BenchmarkClay(b *testing.B) {
	for _, unit := range []int{1 << 20, 2 << 20, 4 << 20} {
		for _, work := range []struct {
			name string
			want Set
		}{{"encode", Span(10, 14)}, {"repair1", SetOf(5)}, {"repair2", SetOf(2, 5)}} {
			b.Run(fmt.Sprintf("%dMiB/%s", unit>>20, work.name), func(b *testing.B) {
				c := clayWithUnit(b, unit)
				stripe := randomStripe(b, c, 0, unit)
				prepare := func(c Code) func() error {
					plan, err := c.Plan(Request{Want: work.want})
					if err != nil {
						b.Fatal(err)
					}
					var in, out [][]byte
					for m := range plan.Read.All() {
						in = append(in, stripe[m])
					}
					for m := range work.want.All() {
						out = append(out, stripe[m])
					}
					return func() error { return plan.Combine(in, out) }
				}
				layered, plain := prepare(c), prepare(builtin(b, "rs"))
				var ours, theirs []time.Duration
				b.ReportAllocs()
				for b.Loop() {
					ours, theirs = append(ours, timed(b, layered)), append(theirs, timed(b, plain))
				}
				b.ReportMetric(float64(10*unit)/1e6/slices.Min(ours).Seconds(), "stripe-MB/s")
				b.ReportMetric(slices.Min(theirs).Seconds()/slices.Min(ours).Seconds(), "x-rs")
			})
		}
	}
}

package lt

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

var update = flag.Bool("update", false, "rewrite the golden file, which changes a stored format")

func newCode(t interface{ Fatal(...any) }, k int) *Code {
	c, err := New(k)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func randomData(size int, seed byte) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func TestGoldenVectors(t *testing.T) {
	var got bytes.Buffer
	for _, k := range []int{1, 2, 10, 256, 3277, 15360, MaxSymbols} {
		c, digest := newCode(t, k), sha256.New()
		for seed := range uint64(5000) {
			for _, s := range c.appendNeighbours(nil, seed) {
				digest.Write(binary.BigEndian.AppendUint32(nil, uint32(s)))
			}
		}
		fmt.Fprintf(&got, "k=%d total weight=%d sha256 of seeds 0-4999=%x\n", k, c.weights[k-1], digest.Sum(nil))
		for _, seed := range []uint64{0, 1, 2, 3, math.MaxUint64} {
			fmt.Fprintf(&got, "  seed %d: %v\n", seed, c.appendNeighbours(nil, seed))
		}
	}
	const golden = "testdata/neighbours.txt"
	if *update {
		if err := os.WriteFile(golden, got.Bytes(), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if want, err := os.ReadFile(golden); err != nil || !bytes.Equal(got.Bytes(), want) {
		t.Errorf("stored codewords would no longer decode (%v); got:\n%s", err, &got)
	}
}

func TestWeightsAreTheRobustSoliton(t *testing.T) {
	for _, k := range []int{256, 3277, 15360, MaxSymbols} {
		n := float64(k)
		r := 0.03 * math.Log(n/0.5) * math.Sqrt(n)
		var before uint64
		for i, total := range newCode(t, k).weights {
			d, want := float64(i+1), 1/n
			if d > 1 {
				want = 1 / (d * (d - 1))
			}
			if spike := math.Floor(n / r); d < spike {
				want += r / (d * n)
			} else if d == spike {
				want += r * math.Log(r/0.5) / n
			}
			if got := float64(total-before) / certainty; math.Abs(got/want-1) > 1e-4 {
				t.Fatalf("k = %d: degree %v has weight %g, want %g", k, d, got, want)
			}
			before = total
		}
	}
}

func TestNewRefusesBadSizes(t *testing.T) {
	for _, k := range []int{-1, 0, MaxSymbols + 1} {
		if _, err := New(k); err == nil {
			t.Errorf("New(%d) succeeded", k)
		}
	}
}

// The reference is plain elimination on whole rows.
func TestDecodesExactlyWhenTheRankIsFull(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		k, size := rapid.IntRange(1, 200).Draw(t, "k"), rapid.IntRange(1, 40).Draw(t, "size")
		seed, repeats := rapid.Uint64().Draw(t, "seed"), rapid.IntRange(1, 2).Draw(t, "repeats")
		c, data := newCode(t, k), randomData(k*size, byte(seed))
		d, rankOnly := c.NewDecoder(size), c.NewDecoder(0)
		basis := map[int]*big.Int{}
		for n := 1; d.Recovered() < k; n++ {
			seed := seed + uint64(n/repeats)
			codeword := make([]byte, size)
			c.Encode(codeword, data, seed)
			d.Add(seed, codeword)
			rankOnly.Add(seed, nil)

			row, neighbours := new(big.Int), c.appendNeighbours(nil, seed)
			for _, s := range neighbours {
				if row.Bit(int(s)) == 1 || int(s) >= k {
					t.Fatalf("seed %d has the neighbours %v", seed, neighbours)
				}
				row.SetBit(row, int(s), 1)
			}
			for basis[row.BitLen()] != nil {
				row.Xor(row, basis[row.BitLen()])
			}
			if row.Sign() != 0 {
				basis[row.BitLen()] = row
			}
			want := k - len(basis)
			if n < k {
				want = k - n
			}
			if got := rankOnly.Missing(); got != want {
				t.Fatalf("after %d codewords %d are missing, want %d", n, got, want)
			}
			if got, err := d.Data(); want > 0 && !errors.Is(err, errTooFew) || want == 0 && !slices.Equal(got, data) {
				t.Fatalf("after %d codewords, with %d missing: wrong data, or the error %v", n, want, err)
			}
		}
	})
}

func TestAnyNumberOfProcessorsDecodesTheSame(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(0))
	const k = 100
	c := newCode(t, k)
	for _, size := range []int{1, columnUnit, columnUnit + 1, 3*columnUnit - 1, 10 * columnUnit} {
		data, d := randomData(k*size, 1), c.NewDecoder(size)
		for seed := uint64(0); d.Missing() > 0; seed++ {
			codeword := make([]byte, size)
			c.Encode(codeword, data, seed)
			d.Add(seed, codeword)
		}
		for _, processors := range []int{1, 2, 3, 64} {
			runtime.GOMAXPROCS(processors)
			if got, err := d.Data(); err != nil || !bytes.Equal(got, data) {
				t.Errorf("symbols of %d bytes come out wrong on %d processors: %v", size, processors, err)
			}
		}
	}
}

func TestFillNeedsNoCleanBufferAndFewXORs(t *testing.T) {
	const k, size, runs = 3277, 8, 5
	c, data := newCode(t, k), randomData(k*size, 1)
	for spare, most := range map[int]float64{k / 100: 16, k / 20: 9} {
		xors := 0
		for run := range uint64(runs) {
			d := c.NewDecoder(size)
			for i := range uint64(k + spare) {
				codeword := make([]byte, size)
				c.Encode(codeword, data, run<<32+i)
				d.Add(run<<32+i, codeword)
			}
			got := randomData(k*size, 2)
			if err := d.Fill(got); err != nil || !bytes.Equal(got, data) {
				t.Fatalf("run %d, with %d to spare: wrong data, or the error %v", run, spare, err)
			}
			s, _ := d.solve()
			for _, sum := range d.sums(s) {
				xors += len(sum.others)
			}
		}
		if mean := float64(xors) / (runs * k); mean > most {
			t.Errorf("with %d codewords to spare, a symbol takes %.1f XORs; want at most %v", spare, mean, most)
		}
	}
}

func TestOverheadMeetsThePublishedFigure(t *testing.T) {
	if testing.Short() {
		t.Skip("20 decodes of 15,360 symbols")
	}
	const k, runs, size = 15360, 20, 8
	c, data := newCode(t, k), randomData(k*size, 1)
	var peeling, elimination []int
	for run := range uint64(runs) {
		d, n := c.NewDecoder(size), 0
		add := func() {
			seed, codeword := run<<32+uint64(n), make([]byte, size)
			c.Encode(codeword, data, seed)
			d.Add(seed, codeword)
			n++
		}
		check := func() {
			if got, err := d.Data(); err != nil || !bytes.Equal(got, data) {
				t.Fatalf("run %d, %d codewords: wrong data, or the error %v", run, n, err)
			}
		}
		for missing := k; missing > 0; missing = d.Missing() {
			for range missing {
				add()
			}
		}
		check()
		elimination = append(elimination, n)
		for d.Recovered() < k {
			add()
		}
		check()
		peeling = append(peeling, n)
	}
	mean := func(counts []int) (m float64) {
		for _, n := range counts {
			m += float64(n)
		}
		return m / runs
	}
	t.Logf("peeling: mean %.1f, most %d; elimination: mean %.1f, most %d",
		mean(peeling), slices.Max(peeling), mean(elimination), slices.Max(elimination))
	if mean(peeling) > 16190 || mean(elimination) >= 1.01*k {
		t.Error("want means of at most 16,190 by peeling, and under 1% over by elimination")
	}
}

func BenchmarkPack(b *testing.B) {
	const k, size = 3277, 10 << 10
	c, data := newCode(b, k), randomData(k*size, 1)
	codewords := make([]byte, 2*len(data))
	encode := func() {
		for i := range 2 * k {
			c.Encode(codewords[i*size:][:size], data, uint64(i))
		}
	}
	encode()
	b.Run("encode", func(b *testing.B) {
		b.SetBytes(k * size)
		for b.Loop() {
			encode()
		}
	})
	b.Run("decode", func(b *testing.B) {
		b.SetBytes(k * size)
		b.ReportAllocs()
		for b.Loop() {
			d := c.NewDecoder(size)
			for i := range k + k/50 {
				d.Add(uint64(i), codewords[i*size:][:size])
			}
			if _, err := d.Data(); err != nil {
				b.Fatal(err)
			}
		}
	})
}

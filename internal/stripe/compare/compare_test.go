package compare

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
)

var usual = Model{NodeAvailability: 0.99, NodeMTTF: 3 * Year, RepairTime: time.Hour}

func build(t testing.TB, family string, data, parity int, coefficients ...int) codes.Code {
	t.Helper()
	code, err := codes.New(codes.Spec{Family: family, Data: data, Parity: parity, Coefficients: coefficients})
	if err != nil {
		t.Fatal(err)
	}
	return code
}

func describe(t testing.TB, code codes.Code, m Model) Entry {
	t.Helper()
	e, err := Code(code.Spec().String(), code, m)
	if err != nil {
		t.Fatal(err)
	}
	return e
}

func wantCounts(t *testing.T, what string, got []*big.Int, want ...int) {
	t.Helper()
	if len(got) < len(want) || fmt.Sprint(got[:len(want)]) != fmt.Sprint(want) {
		t.Errorf("%s: failing patterns are %v, want them to begin %v", what, got, want)
	}
}

func wantNear(t *testing.T, what string, got, want, share float64) {
	t.Helper()
	if near := math.Abs(got-want) <= share*want; !near {
		t.Errorf("%s is %v, want %v", what, got, want)
	}
}

func TestKnownFigures(t *testing.T) {
	accumulator := []int{0, 0, 1, 28, 330, 2268, 10335, 33248, 77934, 135000, 173810, 167960}
	for id, want := range map[string]struct {
		storage       float64
		blocks, nodes int // Always survived.
		reads         Reads
		failing       []int
	}{
		"xor":     {2.2, 1, 3, Reads{10, 10, 1}, []int{0, 0, 55, 165}},
		"rs":      {1.4, 4, 4, Reads{10, 10, 10}, []int{0, 0, 0, 0, 0, 2002}},
		"qcfmsr":  {2, 5, 5, Reads{5, 5, 6}, []int{0, 0, 0, 0, 0, 0, 10, 180, 1510, 7800, 27890, 167960}},
		"lrc":     {1.6, 4, 4, Reads{5, 5, 5}, []int{0, 0, 0, 0, 0, 4368 - 4363, 8008 - 7351, 11440}},
		"clay":    {1.4, 4, 4, Reads{3.25, 3.25, 3.25}, []int{0, 0, 0, 0, 0, 2002}},
		"tornado": {2, 1, 1, Reads{1.9, 1.9, 1.9}, accumulator},
		"turbo":   {2, 1, 1, Reads{1.9, 1.9, 1.9}, accumulator},
	} {
		code, _ := codes.Builtin(id)
		e := describe(t, code, usual)
		wantCounts(t, id, e.Failing, want.failing...)
		if e.Storage != want.storage || e.AlwaysSurvives != want.blocks || e.Nodes.AlwaysSurvives != want.nodes ||
			e.Reads != want.reads || e.Weaker != (want.nodes < 2) || len(e.Failing) != code.Shape().Members()+1 || e.bounded() {
			t.Errorf("%s: got %+v, want %+v", id, e, want)
		}
		switch id {
		case "qcfmsr":
			wantCounts(t, "qcfmsr's nodes", e.Nodes.Failing, 0, 0, 0, 0, 0, 0, 210, 120, 45, 10, 1)
		case "rs":
			if e.NodesNeeded != 14 || e.RacksNeeded != 4 {
				t.Errorf("rs needs %d nodes in %d racks, want 14 in 4", e.NodesNeeded, e.RacksNeeded)
			}
		}
	}
	wantCounts(t, "tornado of 5", describe(t, build(t, "tornado", 5, 5), usual).Failing, 0, 0, 1, 13, 65, 163)
	wantCounts(t, "3 replicas", Replication(3, usual).Failing, 0, 0, 0, 1)
	if !Replication(2, usual).Weaker || Replication(3, usual).Weaker {
		t.Error("2 replicas are weaker than 3, and 3 are not")
	}
}

// reshaped is a code with other replication and groups, as a program may supply.
type reshaped struct {
	codes.Code
	shape codes.Shape
}

func (r reshaped) Shape() codes.Shape { return r.shape }

// everyPattern counts failing losses of n things with no shortcut.
func everyPattern(code codes.Code, n int, members func(things codes.Set) codes.Set) []int {
	failing := make([]int, n+1)
	for things := range codes.Span(0, n) + 1 {
		if lost := members(things); code.Recoverable(lost, 0) != lost {
			failing[things.Len()]++
		}
	}
	return failing
}

func TestShortcutsAgreeWithTryingEveryPattern(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	for range 30 {
		k := 2 + random.IntN(3)
		code := []codes.Code{
			build(t, "turbo", k, k, random.Perm(k)...), build(t, "lrc", k, 3), build(t, "rs", k, 1+random.IntN(3)),
		}[random.IntN(3)]
		shape := code.Shape()
		n := shape.Members()
		name := fmt.Sprintf("%#v", code.Spec())

		shape.Replication = 2
		e := describe(t, reshaped{code, shape}, usual)
		wantCounts(t, name, e.Failing, everyPattern(code, n, func(s codes.Set) codes.Set { return s })...)
		wantCounts(t, name+" by replica", e.Nodes.Failing, everyPattern(code, 2*n, func(s codes.Set) codes.Set { return s & (s >> n) })...)

		pair := random.Perm(n)[:2]
		nodes := units(shape, []codes.Set{codes.SetOf(pair...)})
		wantCounts(t, name+" with a pair", unitLosses(code, nodes, e.AlwaysSurvives).Failing,
			everyPattern(code, n-1, func(s codes.Set) (lost codes.Set) {
				for i := range s.All() {
					lost |= nodes[i]
				}
				return lost
			})...)
	}
}

func TestWideCodes(t *testing.T) {
	mds := describe(t, build(t, "rs", 33, 31), usual)
	if mds.bounded() || mds.Failing[31].Sign() != 0 || mds.Failing[32].String() != "1832624140942590534" {
		t.Errorf("rs(64,33) fails in %v", mds.Failing)
	}
	xor := describe(t, build(t, "xor", 63, 1), usual)
	wantCounts(t, "xor(64,63)", xor.Replicas.Failing, 0, 0, 0, 0, 64*63/2)
	if xor.bounded() || xor.Replicas.Failing[64].BitLen() <= 64 {
		t.Errorf("xor(64,63) fails in %v ways with half its replicas lost", xor.Replicas.Failing[64])
	}

	// Only a program's own code can be this wide and not MDS.
	rows := make([][]byte, 32)
	for i := range rows {
		rows[i] = make([]byte, 32)
		rows[i][max(i-1, 0)], rows[i][i] = 1, 1
	}
	wide, err := codes.FromMatrix(codes.Spec{Family: "tornado", Data: 32, Parity: 32}, rows)
	if err != nil {
		t.Fatal(err)
	}
	irregular := describe(t, wide, usual)
	// The last data block and its parity, with any third; or a data block and the two parities on it.
	wantCounts(t, "tornado(64,32)", irregular.Failing, 0, 0, 1, 62+32)
	if u := irregular.Uncounted; len(u) != 29 || u[0] != 4 || irregular.Decoding[4] != 0 {
		t.Errorf("tornado(64,32) leaves %v uncounted, want 4 to 32 taken to fail", u)
	}
	if irregular.NodesNeeded != 64 || irregular.RacksNeeded != 0 {
		t.Errorf("tornado(64,32) needs %d nodes in %d racks, want 64 and the racks left out", irregular.NodesNeeded, irregular.RacksNeeded)
	}
	var text strings.Builder
	WriteText(&text, []Entry{irregular}, usual)
	if !strings.Contains(text.String(), ">=0.99") || !strings.Contains(text.String(), "lower bound") {
		t.Errorf("bounds are not marked:\n%s", &text)
	}
}

func TestUncountedBlocksTaintReplicaCounts(t *testing.T) {
	code := build(t, "tornado", 4, 4)
	exact := unitLosses(code, units(code.Shape(), nil), 1)
	partial := slices.Clone(exact.surviving)
	partial[3], partial[4] = new(big.Int), new(big.Int)
	want, got := exact.replicated(2), newLosses(partial, []int{3, 4}).replicated(2)
	for i := range want.Failing {
		if (got.Failing[i].Cmp(want.Failing[i]) > 0) != slices.Contains(got.Uncounted, i) {
			t.Errorf("%d replicas: %v fail, truly %v, and %v are uncounted", i, got.Failing[i], want.Failing[i], got.Uncounted)
		}
	}
}

func TestExtremeModelsGiveNumbers(t *testing.T) {
	for _, m := range []Model{
		{math.Nextafter(1, 0), math.MaxInt64, 1}, {1e-300, 1, math.MaxInt64},
	} {
		entries := []Entry{Replication(2, m), describe(t, build(t, "rs", 1, 63), m), describe(t, build(t, "xor", 10, 1), m)}
		if _, err := json.Marshal(entries); err != nil {
			t.Errorf("%+v: %v", m, err)
		}
		checkPlot(t, entries, m)
	}
}

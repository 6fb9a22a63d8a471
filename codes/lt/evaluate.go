package lt

import (
	"runtime"
	"slices"
	"sync"
)

// columnUnit is the least part of each symbol that is worth a processor.
const columnUnit = 1 << 10

// A sum sets a symbol to the XOR of a start and some other symbols.
type sum struct {
	symbol int32
	start  int32 // A codeword, or fromItself.
	others []int32
}

const fromItself = -1

// sums turns a solution into the XORs that give the data, in order.
func (d *Decoder) sums(s solution) []sum {
	sums := make([]sum, 0, 2*len(s.steps))
	all := make([]int32, 0, len(d.neighbours)) // The others of each sum in turn.
	add := func(symbol, start int32, others []int32, keep func(i int) bool) {
		first := len(all)
		for i, other := range others {
			if keep(i) {
				all = append(all, other)
			}
		}
		sums = append(sums, sum{symbol, start, all[first:]})
	}
	isInactive := make([]bool, d.code.k)
	for _, symbol := range s.inactive {
		isInactive[symbol] = true
	}
	// The first pass leaves out the inactive symbols. So each symbol lacks just its terms.
	addActive := func(symbol, codeword int32) {
		others := d.symbolsOf(codeword)
		add(symbol, codeword, others, func(i int) bool { return others[i] != symbol && !isInactive[others[i]] })
	}
	for _, st := range s.steps {
		if st.codeword != inactive {
			addActive(st.symbol, st.codeword)
		}
	}
	// What that leaves of an equation's payload is the sum of its terms. It is kept in the place of
	// the pivot, which it becomes once the later pivots are taken out.
	pivots := make([]int32, len(s.equations))
	for i, e := range s.equations {
		pivots[i] = s.inactive[e.pivot]
		addActive(pivots[i], e.codeword)
		add(pivots[i], fromItself, pivots[:i], func(earlier int) bool { return slices.Contains(e.added, earlier) })
	}
	for i, e := range slices.Backward(s.equations) {
		add(pivots[i], fromItself, s.inactive, func(term int) bool { return term != e.pivot && e.terms.has(term) })
	}
	// Each symbol now gets its terms, or is computed afresh if that takes fewer XORs.
	for _, st := range s.steps {
		terms := s.termsOf(st.symbol)
		if st.codeword == inactive || terms.count() == 0 {
			continue
		}
		if others := d.symbolsOf(st.codeword); len(others) < terms.count() {
			add(st.symbol, st.codeword, others, func(i int) bool { return others[i] != st.symbol })
		} else {
			add(st.symbol, fromItself, s.inactive, terms.has)
		}
	}
	return sums
}

// evaluate is the only part of a decode that touches payloads. The bytes at each offset in the
// symbols are a problem of their own, so processors share the work by columns.
func (d *Decoder) evaluate(sums []sum, data []byte) {
	width := ((d.symbolSize-1)/runtime.GOMAXPROCS(0)/columnUnit + 1) * columnUnit
	var columns sync.WaitGroup
	for from := 0; from < d.symbolSize; from += width {
		columns.Go(func() { d.evaluateColumn(sums, data, from, min(width, d.symbolSize-from)) })
	}
	columns.Wait()
}

func (d *Decoder) evaluateColumn(sums []sum, data []byte, from, size int) {
	at := func(symbol int32) []byte { return data[int(symbol)*d.symbolSize+from:][:size] }
	for _, s := range sums {
		into := at(s.symbol)
		if s.start != fromItself {
			copy(into, d.payloads[s.start][from:])
		}
		for _, other := range s.others {
			xor(into, at(other))
		}
	}
}

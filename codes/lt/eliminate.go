package lt

// A solution says how to compute every symbol. When peeling stalls, a symbol is made inactive:
// it is treated as known, and peeling goes on. Only those few need Gaussian elimination.
type solution struct {
	steps     []step
	inactive  []int32
	equations []equation // As many as there are inactive symbols, and independent.
	terms     bitSet     // A row for each symbol.
}

// termsOf gives the inactive symbols that the steps add into a symbol.
func (s solution) termsOf(symbol int32) bitSet {
	width := words(len(s.inactive))
	return s.terms[int(symbol)*width:][:width]
}

// An equation is a codeword that no step uses, in terms of the inactive symbols.
type equation struct {
	codeword int32
	terms    bitSet // Free of the pivots of all earlier equations.
	pivot    int
	added    []int // The earlier equations that made it so.
}

func (d *Decoder) solve() (_ solution, missing int) {
	if short := d.code.k - len(d.payloads); short > 0 {
		return solution{}, short
	}
	if d.solution != nil {
		return *d.solution, 0
	}
	s := d.inactivate()
	if d.symbolSize > 0 { // Otherwise only the rank matters.
		d.lighten(s.steps)
	}
	s.terms = make(bitSet, d.code.k*words(len(s.inactive)))
	s.equations = d.eliminate(s)
	missing = len(s.inactive) - len(s.equations)
	if missing == 0 {
		d.solution = &s
	}
	return s, missing
}

func (d *Decoder) inactivate() (s solution) {
	p := d.peeled.clone()
	var lowest int32 // No symbol below it is unknown.
	for len(p.steps) < d.code.k {
		// One of a pair is best, since the other then follows.
		symbol, found := int32(0), false
		for ; !found && len(p.pairs) > 0; p.pairs = p.pairs[1:] {
			symbol, found = d.unknownOf(p, p.pairs[0])
		}
		for ; !found; lowest++ {
			symbol, found = lowest, !p.known[lowest]
		}
		s.inactive = append(s.inactive, symbol)
		p.learn(step{symbol, inactive})
		d.peel(p)
	}
	s.steps = p.steps
	return s
}

// lighten gives each step the codeword of the lowest degree that would do: one whose other symbols
// all come from earlier steps.
func (d *Decoder) lighten(steps []step) {
	stepOf := make([]int, d.code.k)
	for i, st := range steps {
		stepOf[st.symbol] = i
	}
	for codeword := range int32(len(d.payloads)) {
		last := 0
		for _, symbol := range d.symbolsOf(codeword) {
			last = max(last, stepOf[symbol])
		}
		st := &steps[last]
		if st.codeword != inactive && len(d.symbolsOf(codeword)) < len(d.symbolsOf(st.codeword)) {
			st.codeword = codeword
		}
	}
}

// eliminate also fills in the solution's terms.
func (d *Decoder) eliminate(s solution) (equations []equation) {
	width := words(len(s.inactive))
	sum := func(codeword int32) bitSet {
		terms := make(bitSet, width)
		for _, symbol := range d.symbolsOf(codeword) {
			terms.xor(s.termsOf(symbol))
		}
		return terms
	}
	for i, symbol := range s.inactive {
		s.termsOf(symbol).set(i)
	}
	used := make([]bool, len(d.payloads))
	for _, st := range s.steps {
		if st.codeword != inactive {
			used[st.codeword] = true
			copy(s.termsOf(st.symbol), sum(st.codeword)) // Its own terms are still empty.
		}
	}
	for codeword := 0; codeword < len(used) && len(equations) < len(s.inactive); codeword++ {
		if used[codeword] {
			continue
		}
		e := equation{codeword: int32(codeword), terms: sum(int32(codeword))}
		for i, earlier := range equations {
			if e.terms.has(earlier.pivot) {
				e.terms.xor(earlier.terms)
				e.added = append(e.added, i)
			}
		}
		e.pivot = e.terms.first()
		if e.pivot >= 0 {
			equations = append(equations, e)
		}
	}
	return equations
}

package lt

import (
	"errors"
	"fmt"
	"math/bits"
	"slices"
)

var errTooFew = errors.New("too few codewords")

// A Decoder collects codewords. It works on their seeds alone until Data is called. It trusts
// them, so check each one before, and the data after.
type Decoder struct {
	code       *Code
	symbolSize int
	payloads   [][]byte
	neighbours []int32 // Those of each codeword in turn.
	starts     []int32 // Where each codeword's begin, and then the end.
	// The codewords that wait for a symbol are a linked list. Link 0 is the end of every list.
	waiting  []int32
	links    []link
	peeled   peeling
	solution *solution // Nil unless one was found since the last codeword came.
}

type link struct{ codeword, next int32 }

// A peeling is how far the substitution of known symbols into codewords has got.
type peeling struct {
	known       []bool
	unknowns    []int32 // How many each codeword has left.
	steps       []step
	pairs       []int32 // Codewords that had two unknowns at some time.
	substituted int     // The steps from here on are the ripple: known, and not yet substituted.
}

// A step gets a symbol from a codeword whose other symbols come from earlier steps.
type step struct{ symbol, codeword int32 }

// inactive is the codeword of a step whose symbol is left to elimination.
const inactive = -1

// NewDecoder starts a decode. With a symbol size of zero it needs no payloads, and only judges rank.
func (c *Code) NewDecoder(symbolSize int) *Decoder {
	edges := c.k * (bits.Len(uint(c.k)) + 4) // A little more than the degrees of k codewords add up to.
	return &Decoder{
		code: c, symbolSize: symbolSize, starts: []int32{0}, waiting: make([]int32, c.k),
		neighbours: make([]int32, 0, edges), links: make([]link, 1, edges),
		peeled: peeling{known: make([]bool, c.k)},
	}
}

// Add takes a codeword, and peels as far as that allows. It returns the largest size that the
// ripple reached: the symbols that were recovered and not yet substituted into other codewords.
// The payload must have the symbol size. The Decoder keeps it, and does not change it.
func (d *Decoder) Add(seed uint64, payload []byte) (ripple int) {
	if len(payload) != d.symbolSize {
		panic(fmt.Sprintf("lt: a codeword has %d bytes, not %d", len(payload), d.symbolSize))
	}
	if d.Recovered() == d.code.k {
		return 0
	}
	d.solution = nil
	codeword := int32(len(d.payloads))
	d.payloads = append(d.payloads, payload)
	d.neighbours = d.code.appendNeighbours(d.neighbours, seed)
	d.starts = append(d.starts, int32(len(d.neighbours)))
	var unknowns int32
	for _, s := range d.symbolsOf(codeword) {
		if !d.peeled.known[s] {
			unknowns++
			d.links = append(d.links, link{codeword, d.waiting[s]})
			d.waiting[s] = int32(len(d.links) - 1)
		}
	}
	d.peeled.unknowns = append(d.peeled.unknowns, unknowns)
	d.notice(&d.peeled, codeword)
	return d.peel(&d.peeled)
}

// Recovered is how many symbols peeling alone has found.
func (d *Decoder) Recovered() int { return len(d.peeled.steps) }

// Missing is the least number of further codewords that could complete the data, with
// elimination. Zero means that Data will succeed.
func (d *Decoder) Missing() int {
	if d.Recovered() == d.code.k {
		return 0
	}
	_, missing := d.solve()
	return missing
}

// Data returns the k symbols, or fails if the codewords do not determine them.
func (d *Decoder) Data() ([]byte, error) {
	data := make([]byte, d.code.k*d.symbolSize)
	if err := d.Fill(data); err != nil {
		return nil, err
	}
	return data, nil
}

// Fill is Data into the caller's buffer, which must be k symbols long and may hold anything.
func (d *Decoder) Fill(data []byte) error {
	if len(data) != d.code.k*d.symbolSize {
		panic(fmt.Sprintf("lt: %d bytes are not %d symbols of %d", len(data), d.code.k, d.symbolSize))
	}
	s, missing := d.solve()
	if missing > 0 {
		return fmt.Errorf("%w: %d symbols need at least %d more than these %d", errTooFew, d.code.k, missing, len(d.payloads))
	}
	d.evaluate(d.sums(s), data)
	return nil
}

func (d *Decoder) symbolsOf(codeword int32) []int32 {
	return d.neighbours[d.starts[codeword]:d.starts[codeword+1]]
}

// notice acts on a codeword whose number of unknowns has just been set.
func (d *Decoder) notice(p *peeling, codeword int32) {
	switch p.unknowns[codeword] {
	case 2:
		p.pairs = append(p.pairs, codeword)
	case 1:
		// There is none if another codeword has put the same symbol in the ripple.
		if s, ok := d.unknownOf(p, codeword); ok {
			p.learn(step{s, codeword})
		}
	}
}

func (d *Decoder) unknownOf(p *peeling, codeword int32) (int32, bool) {
	for _, s := range d.symbolsOf(codeword) {
		if !p.known[s] {
			return s, true
		}
	}
	return 0, false
}

func (p *peeling) learn(s step) {
	p.known[s.symbol] = true
	p.steps = append(p.steps, s)
}

func (d *Decoder) peel(p *peeling) (peak int) {
	for ; p.substituted < len(p.steps); p.substituted++ {
		peak = max(peak, len(p.steps)-p.substituted)
		for at := d.waiting[p.steps[p.substituted].symbol]; at != 0; at = d.links[at].next {
			codeword := d.links[at].codeword
			p.unknowns[codeword]--
			d.notice(p, codeword)
		}
	}
	return peak
}

func (p *peeling) clone() *peeling {
	return &peeling{slices.Clone(p.known), slices.Clone(p.unknowns), slices.Clone(p.steps), slices.Clone(p.pairs), p.substituted}
}

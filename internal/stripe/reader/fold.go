package reader

import (
	"crypto/subtle"
	"errors"
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

var errNoRoom = errors.New("there is no room for the stripe's other lost blocks")

// A fold is a head start on decoding the lost blocks of a stripe that lie ahead of a sequential
// read. Each is a weighted sum of the helpers, so those that the read passes are added up, and not
// read again.
//
// It is only a guess. The result is checked against the manifest, and after any failure the block
// is decoded as if there had been no fold.
type fold struct {
	block   store.Block // The first of the lost blocks.
	member  int
	stripe  *survey.Stripe
	job     engine.Job // It wants them all.
	helpers codes.Set  // Empty if the code cannot be folded.
	weights [][]byte   // For each member wanted, by helper.
	rows    []row      // By page.
	room    int64      // The offset from which it begins no row.
	field   reedsolomon.LowLevel
}

// A row is the sums for one page of the stripe.
type row struct {
	sums   []*memory.Loan // For each member wanted.
	passed codes.Set      // The helpers that are in them, once the read has left its page.
}

func newFold(lost store.Block, member int, stripe *survey.Stripe, job engine.Job, doomed codes.Set) *fold {
	d := &fold{block: lost, member: member, stripe: stripe, job: job, room: job.Members[member].Length}
	if job.Code.Shape().Unit != 1 { // In a code with a larger unit, a byte depends on other offsets too.
		return d
	}
	plan, err := job.Code.Plan(codes.Request{Want: job.Want, Lost: doomed, Zero: job.Zero, Whole: true})
	if err != nil {
		return d
	}
	// Decoding the rows of an identity matrix gives the weights.
	var identity [][]byte
	for i := range plan.Read.All() {
		one := make([]byte, codes.MaxMembers)
		one[i] = 1
		identity = append(identity, one)
	}
	for range job.Want.Len() {
		d.weights = append(d.weights, make([]byte, codes.MaxMembers))
	}
	if plan.Combine(identity, d.weights) == nil {
		d.helpers, d.rows = plan.Read, make([]row, (d.room+page-1)/page)
	}
	return d
}

// add takes stored bytes, at an offset in a block. A page counts only if it is added from its start.
func (d *fold) add(a *lookahead, b store.Block, offset int64, p []byte) {
	helper := slices.IndexFunc(d.stripe.Members, func(m survey.Member) bool { return m.Block.ID == b.ID })
	if helper < 0 || !d.helpers.Has(helper) {
		return
	}
	end := min(offset+int64(len(p)), d.job.Members[helper].Length, int64(len(d.rows))*page)
	for offset < end {
		r, skip := &d.rows[offset/page], offset%page
		piece := p[:min(page-skip, end-offset)]
		if skip == 0 && (r.sums != nil || d.begin(a, r, offset)) {
			r.passed |= codes.SetOf(helper)
		}
		for i := 0; i < len(r.sums) && r.passed.Has(helper); i++ {
			r.sums[i].Use(func(sum []byte) { d.field.GalMulSliceXor(d.weights[i][helper], piece, sum[skip:][:len(piece)]) })
		}
		p, offset = p[len(piece):], offset+int64(len(piece))
	}
}

// begin borrows a row's sums, if the read will need them. After a refusal it begins no later row, or
// the block would be decoded in many small pieces.
func (d *fold) begin(a *lookahead, r *row, offset int64) bool {
	if offset >= min(d.room, a.horizon-d.block.Offset) || a.shelf.has(d.block, offset) {
		return false
	}
	for range d.weights {
		loan := a.file.memory.Borrow(0)
		if !loan.Use(func(sum []byte) { clear(sum) }) {
			r.clear()
			d.room = offset
			return false
		}
		r.sums = append(r.sums, loan)
	}
	return true
}

// passedAt returns the helpers that need not be read for an offset in a block. The fold may be nil.
func (d *fold) passedAt(b store.Block, offset int64) codes.Set {
	if d == nil || d.block.ID != b.ID || offset/page >= int64(len(d.rows)) {
		return 0
	}
	r := d.rows[offset/page]
	if slices.ContainsFunc(r.sums, func(l *memory.Loan) bool { return !l.Held() }) {
		return 0
	}
	return r.passed
}

// open decodes a range of the block over which the same helpers were passed. It returns nil if it
// would gain nothing, or if a helper has failed meanwhile.
func (d *fold) open(a *lookahead, from, to int64) source {
	f, job, passed := a.file, d.job, d.passedAt(d.block, from)
	if passed == 0 && job.Want.Len() == 1 {
		return nil
	}
	job.Members, job.From, job.To = slices.Clone(job.Members), from, to
	f.rank(job.Members)
	// With those passed taken as zeros, and no others to choose, the engine gives the rest of the sums.
	job.Zero |= passed
	for i := 0; i < len(job.Members) && passed != 0; i++ {
		m := &job.Members[i]
		switch {
		case job.Want.Has(i):
			m.Digest = nil
		case !(d.helpers &^ passed).Has(i):
			m.Block.Replicas = nil
		case f.doomed(m.Block):
			return nil
		}
	}
	unfoldedFrom := from
	for d.passedAt(d.block, unfoldedFrom) != 0 {
		unfoldedFrom += page
	}
	keep, useful := a.keeper(d.block, d.stripe, job, unfoldedFrom), true
	return f.newDecoder(d.stripe, job, d.member, true, func(w engine.Window) error {
		switch {
		case passed != 0:
			if err := d.complete(w, passed); err != nil {
				return err
			}
		case !useful:
			return errNoRoom // A plain decoder may need fewer helpers.
		}
		useful = keep(w)
		return nil
	})
}

// complete adds the sums to a window, checks it, and gives their memory back.
func (d *fold) complete(w engine.Window, passed codes.Set) error {
	first, end := w.Offset/page, (w.Offset+int64(len(w.Bytes[d.member]))+page-1)/page
	rows := d.rows[first:end]
	defer func() {
		for i := range rows {
			rows[i].clear()
		}
	}()
	for nth, member := range slices.Collect(d.job.Want.All()) {
		p := w.Bytes[member]
		for i := 0; i*page < len(p); i++ {
			piece := p[i*page:]
			if i >= len(rows) || rows[i].passed != passed || !rows[i].sums[nth].Use(func(sum []byte) { subtle.XORBytes(piece, piece, sum) }) {
				return errRecalled
			}
		}
		if !d.job.Members[member].Digest.Holds(w.Offset, p) {
			return engine.ErrMismatch
		}
	}
	return nil
}

func (r *row) clear() {
	for _, sum := range r.sums {
		sum.Return()
	}
	*r = row{}
}

func (d *fold) clear() {
	for i := range d.rows {
		d.rows[i].clear()
	}
}

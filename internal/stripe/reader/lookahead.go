package reader

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// page is the unit in which a lookahead holds bytes. It is a whole number of the manifest's chunks.
	page = memory.PageSize
	// sight is how many blocks it looks at, which is more than a stripe of any usual code has.
	sight = 32
)

// A lookahead lets a sequential read fetch each block once, although decoding a lost block takes
// the rest of its stripe. The blocks before the lost one go into a fold as the read passes them.
// Those after it go on a shelf while it is decoded, and so do the stripe's other lost blocks.
//
// All its memory is borrowed. What it has no room for, or has to give back, is fetched again.
type lookahead struct {
	file    *File
	blocks  []store.Block // Those in sight, as listed at the open. The read is in the first.
	horizon int64         // The offset in the file at which the read is taken to stop.
	careful bool          // It probes nodes before it relies on them.
	shelf   shelf
	fold    *fold
	givenUp uint64 // The id of the last block for which no fold could be planned.
}

// look is for a read that begins a stretch of the first of the blocks.
func (a *lookahead) look(blocks []store.Block, horizon int64, told bool) {
	n := 1
	for n < min(len(blocks), sight) && blocks[n].Offset < horizon {
		n++
	}
	a.blocks, a.horizon, a.careful = blocks[:n], horizon, told || n > 1
	a.shelf.forgetRecalled()
	if a.fold != nil && a.fold.block.Offset < blocks[0].Offset {
		a.dropFold()
	}
	f, v := a.file, a.file.views.current.Load()
	if !a.careful || f.info.Striped {
		return
	}
	var listed []store.Block
	for _, opened := range a.blocks {
		b, err := v.block(opened)
		if err != nil {
			break // The search will tell of it.
		}
		listed = append(listed, b)
	}
	f.probe(listed, 1)
	i := slices.IndexFunc(listed, func(b store.Block) bool { return f.doomed(b) && !a.shelved(b) })
	if i < 0 || a.fold != nil && a.fold.block.Offset <= listed[i].Offset {
		return
	}
	if i > 0 && a.givenUp != listed[i].ID {
		a.plan(v, listed[i])
	}
}

// shelved reports whether the shelf has as much of a block as the read will come to. It is filled in order.
func (a *lookahead) shelved(b store.Block) bool {
	return a.shelf.has(b, min(b.Length, a.horizon-b.Offset)-1)
}

// plan replaces the fold with one for a lost block, if its parity can be read.
func (a *lookahead) plan(v *view, lost store.Block) {
	f := a.file
	a.dropFold()
	a.givenUp = lost.ID // The search will tell why, if it matters.
	stripes, err := f.stripes(v, lost, marked, f.failures.nodes())
	if err != nil || len(stripes) == 0 {
		return
	}
	stripe, member := stripes[0].stripe, stripes[0].member
	a.probe(stripe.Members)
	recipe, err := f.recipe(stripe, f.failures.nodes())
	if err != nil {
		return
	}
	job := f.job(recipe, member)
	var doomed, coming codes.Set
	for i, m := range job.Members {
		if !job.Zero.Has(i) && (i == member || f.doomed(m.Block)) {
			doomed |= codes.SetOf(i)
		}
	}
	for _, later := range a.after(lost, stripe, job) {
		coming |= codes.SetOf(later.member)
	}
	job.Want |= doomed & coming & job.Code.Recoverable(doomed, job.Zero)
	a.fold, a.givenUp = newFold(lost, member, stripe, job, doomed), 0
}

// probe finds out which members' nodes are away, before any is chosen. The lookahead may be nil.
func (a *lookahead) probe(members []survey.Member) {
	if a == nil || !a.careful {
		return
	}
	var blocks []store.Block
	for _, m := range members {
		blocks = append(blocks, m.Block)
	}
	a.file.probe(blocks, len(blocks))
}

// A comer is a block that the read will come to, and its place in a stripe.
type comer struct {
	store.Block
	member int
}

// after returns, in order, the members that the read will come to after a block. Only the file's own
// blocks are among them, so nothing of a bundle's other files is ever kept.
func (a *lookahead) after(b store.Block, stripe *survey.Stripe, job engine.Job) (later []comer) {
	for _, own := range a.blocks {
		i := slices.IndexFunc(stripe.Data(), func(m survey.Member) bool {
			return m.Match == survey.Intact && m.Block.ID == own.ID && m.Block.Stamp == own.Stamp
		})
		if own.Offset > b.Offset && i >= 0 && job.Members[i].Length == own.Length {
			later = append(later, comer{own, i})
		}
	}
	return later
}

// stretch says how much of a range of a block can be read in one way. It gives a source if that is from the shelf.
func (a *lookahead) stretch(b store.Block, from, to int64) (_ source, until int64) {
	shelved, folded := a.shelf.has(b, from), a.fold.passedAt(b, from)
	until = from/page*page + page
	if len(a.shelf.pages) == 0 && a.fold == nil {
		until = to
	}
	for until < to && a.shelf.has(b, until) == shelved && (shelved || a.fold.passedAt(b, until) == folded) {
		until += page
	}
	if shelved {
		return &shelfSource{file: a.file, shelf: &a.shelf, block: b, at: from}, min(until, to)
	}
	return nil, min(until, to)
}

// pass takes the stored bytes that the read has just been given, at an offset in a block.
func (a *lookahead) pass(b store.Block, offset int64, p []byte) {
	if a.fold != nil {
		a.fold.add(a, b, offset, p)
	}
}

// decoder returns a stream for a range of the lost block that the read is in, if the lookahead
// knows better than a plain decoder does.
func (a *lookahead) decoder(v *view, b store.Block, from, to int64) source {
	planned := a.fold != nil && a.fold.block.ID == b.ID
	if !planned && len(a.blocks) > 1 && a.givenUp != b.ID {
		// A fold for a later block is worth less: that one can now be decoded along with this.
		a.plan(v, b)
	}
	if a.fold == nil || a.fold.block.ID != b.ID {
		return nil
	}
	return a.fold.open(a, from, to)
}

// keeper returns what shelves the later blocks from each checked window of a job. That reports
// whether it still has a use for any of the others that the job decodes.
func (a *lookahead) keeper(b store.Block, stripe *survey.Stripe, job engine.Job, unfoldedFrom int64) func(engine.Window) bool {
	later := a.after(b, stripe, job)
	decoded := func(c comer) bool { return job.Want.Has(c.member) }
	return func(w engine.Window) bool {
		// A page of a lost block saves a page from each helper, so room is left for those. A block
		// that once finds no room is given up, or it would have to be fetched in many small pieces.
		var leave int64
		later = slices.DeleteFunc(later, func(c comer) bool {
			if !decoded(c) {
				return false
			}
			end := min(c.Length, a.horizon-c.Offset)
			leave += max(end-max(w.Offset+int64(len(w.Bytes[c.member])), unfoldedFrom), 0)
			return !a.shelf.put(c.Block, w.Offset, w.Bytes[c.member], end, true, 0)
		})
		later = slices.DeleteFunc(later, func(c comer) bool {
			return !decoded(c) && !a.shelf.put(c.Block, w.Offset, w.Bytes[c.member], a.horizon-c.Offset, false, leave)
		})
		return slices.ContainsFunc(later, decoded)
	}
}

func (a *lookahead) dropFold() {
	if a.fold != nil {
		a.fold.clear()
		a.fold = nil
	}
}

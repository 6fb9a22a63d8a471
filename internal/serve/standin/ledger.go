package standin

import (
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// servedAfter is how long a withdrawn block is still served, since readers keep the locations that they were given.
const servedAfter = time.Hour

// An offered is a block, with what leads to its stripe.
type offered struct {
	store.Offer
	source, holder uint64
	review         uint32 // The last that found it in a stripe.
	needed         bool   // Otherwise it only awaits a sign that its replica is back.
	withdrawn      int64  // When, in Unix seconds. Zero while it is on offer.
}

// A ledger has the blocks that are on offer or lately were, and passes each change on. Its methods
// are safe for concurrent use, but one review runs at a time: begin, enter for each stripe, and end.
type ledger struct {
	offers   store.Offers
	capacity int

	mu               sync.Mutex
	blocks           map[uint64]offered
	standing         int
	review           uint32
	fresh            []store.Offer // From this review, and not passed on yet.
	turnedAway, shut int           // In the last review, and so far in this one.
}

func newLedger(offers store.Offers, capacity int) *ledger {
	return &ledger{offers: offers, capacity: capacity, blocks: map[uint64]offered{}}
}

func (l *ledger) begin() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.review++
	l.shut = 0
}

// enter takes a stripe's word on its blocks. Another stripe may have the same ones, and one is enough.
func (l *ledger) enter(source uint64, s catalog.Stripe, j judge) {
	needed := j.needed(s)
	l.mu.Lock()
	defer l.mu.Unlock()
	for i, m := range s.Members {
		if m.Length == 0 {
			continue
		}
		old, known := l.blocks[m.ID]
		stands := known && old.withdrawn == 0
		same := stands && old.Offer == m.Offer
		switch {
		case needed.Has(i) && !stands && l.standing >= l.capacity:
			l.shut++
			continue
		case needed.Has(i) && !same:
			l.fresh = append(l.fresh, m.Offer)
		case needed.Has(i):
		case !same || old.review == l.review || !j.mayLinger(s, i):
			continue
		}
		if !stands {
			l.standing++
		}
		l.blocks[m.ID] = offered{Offer: m.Offer, source: source, holder: m.Holder, review: l.review, needed: needed.Has(i)}
	}
}

// end withdraws what no stripe has spoken for. It returns, in order, the blocks whose replicas should be back.
func (l *ledger) end() (returned []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var gone []uint64
	oldest := time.Now().Add(-servedAfter).Unix()
	for id, b := range l.blocks {
		switch {
		case b.withdrawn != 0 && (b.withdrawn < oldest || len(l.blocks) > l.capacity):
			delete(l.blocks, id)
		case b.withdrawn != 0:
		case b.review != l.review:
			gone = append(gone, id)
		case !b.needed:
			returned = append(returned, id)
		}
	}
	slices.Sort(gone)
	slices.Sort(returned)
	l.pass(gone)
	l.turnedAway = l.shut
	return returned
}

// abandon ends a review that has not seen every stripe, and so withdraws nothing.
func (l *ledger) abandon() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pass(nil)
}

// pass hands on the fresh offers, and the withdrawal of some that stand. It needs the lock.
func (l *ledger) pass(withdrawn []uint64) {
	for _, id := range withdrawn {
		b := l.blocks[id]
		b.withdrawn = time.Now().Unix()
		l.blocks[id] = b
	}
	l.standing -= len(withdrawn)
	if len(l.fresh)+len(withdrawn) > 0 {
		l.offers.Change(l.fresh, withdrawn)
	}
	l.fresh = nil
}

// withdraw takes an offer back, unless it is needed and the caller lets that keep it.
func (l *ledger) withdraw(id uint64, unlessNeeded bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if b, known := l.blocks[id]; known && b.withdrawn == 0 && (!b.needed || !unlessNeeded) {
		if len(l.fresh) > 0 { // Or this very block's offer could come after its withdrawal.
			l.pass(nil)
		}
		l.pass([]uint64{id})
	}
}

func (l *ledger) find(id uint64) (offered, bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	b, known := l.blocks[id]
	return b, known
}

// sources has one for each block on offer, in no order.
func (l *ledger) sources() (sources []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, b := range l.blocks {
		if b.withdrawn == 0 {
			sources = append(sources, b.source)
		}
	}
	return sources
}

func (l *ledger) counts() (standing, turnedAway int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.standing, l.turnedAway
}

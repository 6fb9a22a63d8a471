package reader

import (
	"context"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
)

const (
	// surplusAfter is how far ranges must have followed each other. By then they have fetched over a
	// third of what a whole unit takes.
	surplusAfter = 1 << 20
	// surplusAge ends the loans of a reader that has gone, since a Block is never closed.
	surplusAge = 5 * time.Second
)

// A surplus is what was decoded of a large unit beyond a range, for the ranges that follow it. Short
// ranges fetch up to six times as much for each byte as a whole unit does. It is safe for concurrent use.
type surplus struct {
	ctx      context.Context // Its file's.
	mu       sync.Mutex
	block    uint64
	from, to int64 // What the last ranges that followed each other have covered.
	reached  int64 // How far they have had it decoded. If that was taken back, it is not tried again.
	shelf    shelf
	expiry   *time.Timer
}

// note takes a range that is to be decoded. A stock client's ranges overlap a little.
func (s *surplus) note(b store.Block, from, to int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b.ID != s.block || from > s.to || from < s.to-page {
		s.block, s.from, s.reached = b.ID, from, 0
	}
	s.to = to
}

// widen returns how far to decode for a job that wants one member.
func (s *surplus) widen(job engine.Job, member int) (to int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	shape, m := job.Code.Shape(), job.Members[member]
	if job.To > shape.LargeEnd(job.Members[shape.Data].Length) || m.Block.ID != s.block || job.To != s.to {
		return job.To
	}
	unit := int64(shape.LargeUnit)
	to = min((job.To+unit-1)/unit*unit, m.Length)
	if job.From-s.from < surplusAfter || to <= max(s.reached, job.To) {
		return job.To
	}
	s.shelf.clear()
	room := s.shelf.pool.Borrow(to - job.To)
	if room == nil {
		return job.To
	}
	room.Return()
	s.reached = to
	return to
}

// put takes checked bytes, from the start of a page of a block. It reports whether it will take more.
func (s *surplus) put(b store.Block, offset int64, p []byte, end int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.touch()
	return s.shelf.put(b, offset, p, end, true, 0)
}

// appendPage appends what it has from an offset in a block to the end of that page.
func (s *surplus) appendPage(p []byte, b store.Block, offset int64) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	if kept := s.shelf.pages[pageID{b.ID, offset / page}]; offset%page < kept.length {
		s.touch()
		kept.loan.Use(func(held []byte) { p = append(p, held[offset%page:kept.length]...) })
	}
	return p
}

// touch needs the lock.
func (s *surplus) touch() {
	if s.expiry != nil {
		s.expiry.Stop()
	}
	s.expiry = wait.Then(s.ctx, surplusAge, s.clear)
}

func (s *surplus) clear() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.shelf.clear()
	if s.expiry != nil {
		s.expiry.Stop()
	}
}

package memory

import (
	"container/list"
	"sync"
)

// PageSize is the size of every Loan.
const PageSize = 64 << 10

// loans are the pages that a Pool has lent.
type loans struct {
	mu     sync.Mutex
	out    list.List // Of *Loan, the oldest first.
	wanted int64     // By the calls of Take that are under way.
	pages  sync.Pool // Of *[PageSize]byte.
}

// A Loan is a page for work that can do without it. The Pool takes it back as soon as a Take needs
// the room, so a borrower makes nobody wait, however slow it is. A nil Loan is one that has ended.
type Loan struct {
	pool  *Pool
	entry *list.Element // Guarded by the pool's lock. Nil once it has ended.

	mu   sync.Mutex
	page *[PageSize]byte
}

// Borrow never waits. It returns nil unless there is room for a page, and for so many bytes more.
// The page may hold anything at first, even another reader's bytes.
func (p *Pool) Borrow(leave int64) *Loan {
	p.lent.mu.Lock()
	if p.lent.wanted > 0 || !p.free.TryAcquire(PageSize+leave) {
		p.lent.mu.Unlock()
		return nil
	}
	p.free.Release(leave)
	l := &Loan{pool: p}
	l.entry = p.lent.out.PushBack(l)
	l.mu.Lock()
	defer l.mu.Unlock()
	p.lent.mu.Unlock() // Others need not wait for a new page to be cleared.
	l.page, _ = p.lent.pages.Get().(*[PageSize]byte)
	if l.page == nil {
		l.page = new([PageSize]byte)
	}
	return l
}

// Use runs f unless the Loan has ended. f must not block, keep the page, or call the Pool.
func (l *Loan) Use(f func(page []byte)) (held bool) {
	if l == nil {
		return false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.page != nil {
		f(l.page[:])
	}
	return l.page != nil
}

// Held reports whether the Loan has yet to end.
func (l *Loan) Held() bool { return l.Use(func([]byte) {}) }

// Return ends the Loan, if the Pool has not done so.
func (l *Loan) Return() {
	if l != nil {
		l.pool.lent.mu.Lock()
		defer l.pool.lent.mu.Unlock()
		l.end()
	}
}

// end needs the pool's lock.
func (l *Loan) end() {
	if l.entry == nil {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pool.lent.out.Remove(l.entry)
	l.pool.lent.pages.Put(l.page)
	l.entry, l.page = nil, nil
	l.pool.free.Release(PageSize)
}

// recall ends loans, the newest first, until there is room for so many bytes and for those of the
// other takers. Nothing is lent until done is called.
func (p *Pool) recall(bytes int64) (done func()) {
	p.lent.mu.Lock()
	defer p.lent.mu.Unlock()
	p.lent.wanted += bytes
	for p.lent.out.Len() > 0 {
		if p.free.TryAcquire(p.lent.wanted) {
			p.free.Release(p.lent.wanted)
			break
		}
		p.lent.out.Back().Value.(*Loan).end()
	}
	return func() {
		p.lent.mu.Lock()
		defer p.lent.mu.Unlock()
		p.lent.wanted -= bytes
	}
}

package reader

import (
	"errors"
	"maps"

	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// errRecalled ends a source whose memory was needed for decoding. It says nothing about the block.
var errRecalled = errors.New("the memory for looking ahead was taken back")

// A shelf holds pages of the blocks that a read has yet to come to. All were checked against the manifest.
type shelf struct {
	pool  *memory.Pool
	pages map[pageID]shelvedPage
}

type pageID struct {
	block  uint64
	number int64
}

type shelvedPage struct {
	loan    *memory.Loan
	length  int64 // The rest of the page may hold another reader's bytes.
	decoded bool
}

func (s *shelf) has(b store.Block, offset int64) bool {
	p := s.pages[pageID{b.ID, offset / page}]
	return offset%page < p.length && p.loan.Held()
}

// put takes bytes from the start of a page of a block, as far as they are wanted. It reports whether
// it will take more. It leaves so much of the pool free.
func (s *shelf) put(b store.Block, offset int64, p []byte, wanted int64, decoded bool, leave int64) bool {
	if s.pages == nil {
		s.pages = map[pageID]shelvedPage{}
	}
	for ; len(p) > 0 && offset < wanted; offset += page {
		piece := p[:min(len(p), page)]
		p = p[len(piece):]
		if s.has(b, offset) {
			continue
		}
		loan := s.pool.Borrow(leave)
		if !loan.Use(func(room []byte) { copy(room, piece) }) {
			return false
		}
		s.pages[pageID{b.ID, offset / page}] = shelvedPage{loan, int64(len(piece)), decoded}
	}
	return offset < wanted
}

func (s *shelf) forgetRecalled() {
	maps.DeleteFunc(s.pages, func(_ pageID, p shelvedPage) bool { return !p.loan.Held() })
}

func (s *shelf) clear() {
	for _, p := range s.pages {
		p.loan.Return()
	}
	s.pages = nil
}

// A shelfSource gives back each page when it has been read.
type shelfSource struct {
	file  *File
	shelf *shelf
	block store.Block
	at    int64
}

func (s *shelfSource) Read(p []byte) (n int, _ error) {
	for n < len(p) {
		id, skip, got := pageID{s.block.ID, s.at / page}, s.at%page, 0
		from := s.shelf.pages[id]
		if skip >= from.length || !from.loan.Use(func(held []byte) { got = copy(p[n:], held[skip:from.length]) }) {
			return n, errRecalled
		}
		n, s.at = n+got, s.at+int64(got)
		if from.decoded {
			s.file.noteDecoded(got)
		}
		if skip+int64(got) == from.length {
			from.loan.Return()
			delete(s.shelf.pages, id)
		}
	}
	return n, nil
}

func (*shelfSource) hangUp() {}

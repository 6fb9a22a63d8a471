// Package survey works out, without changing anything, which parity covers which blocks and
// what state each is in. Everything that repairs, reads, places or purges starts from a survey.
package survey

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// A Match says what has become of a member since it was encoded.
type Match int

// Members are matched on block id, generation stamp and length, never on a path or a time.
const (
	Absent Match = iota // A short stripe never had it.
	Intact
	// Grown has a new stamp and is no shorter, as after an append. It may serve as a helper,
	// since helpers are checked, but it cannot be rebuilt and is never reported as corrupt.
	Grown
	Stray // Not in the files looked at. Another file or a snapshot may have it.
	Gone  // Deleted or cut short.
)

// A Member is one block of a stripe.
type Member struct {
	Match  Match
	ID     uint64
	Stamp  uint64      // When encoded.
	Length int64       // When encoded. Of parity, with the manifest.
	Block  store.Block // As listed now, if Intact or Grown.
	Holder *store.File // The file that lists it.
}

func (m *Member) bind(b store.Block, holder *store.File) {
	switch {
	case b.Stamp == m.Stamp && b.Length == m.Length:
		m.Match = Intact
	case b.Length >= m.Length:
		m.Match = Grown
	default:
		m.Match = Gone
		return
	}
	m.Block, m.Holder = b, holder
}

// A Stripe is a set of blocks that are coded together.
type Stripe struct {
	Cover   *Cover
	Index   int
	Members []Member
	Zero    codes.Set
	own     codes.Code // Set for a last stripe whose code is not the cover's.
}

// Code is the stripe's code.
func (s *Stripe) Code() codes.Code {
	if s.own != nil {
		return s.own
	}
	return s.Cover.Code
}

// Present is the data members, less those that a short stripe lacks.
func (s *Stripe) Present() []Member { return s.Members[:len(s.Data())-s.Zero.Len()] }

// Data is the data members, absent ones too.
func (s *Stripe) Data() []Member { return s.Members[:s.Code().Shape().Data] }

// Parity is the parity members.
func (s *Stripe) Parity() []Member { return s.Members[s.Code().Shape().Data:] }

// Matching returns the members in the given state.
func (s *Stripe) Matching(match Match) codes.Set {
	var set codes.Set
	for i, m := range s.Members {
		if m.Match == match {
			set |= codes.SetOf(i)
		}
	}
	return set
}

// A Cover is one parity file, and the blocks that it covers wherever they are now.
type Cover struct {
	Name     parity.Name
	Parity   store.File
	CodeID   string
	Code     codes.Code // That of a full stripe. Nil if no manifest could be read.
	Original int        // The source's replication before it was thinned.
	Stripes  []*Stripe
	// Unread is the parity blocks of stripes whose manifest could not be read.
	Unread []store.Block
	// Rotten is the ids of the parity blocks whose every listed replica has a bad manifest, or is not there.
	Rotten []uint64
	// EncodedAt is the source's path at the time, if a manifest was read. It is only a hint.
	EncodedAt string
	// Sources is a bundle's files, if a manifest was read.
	Sources []parity.Source
	// Shared is set for a bundle's parity, unless its files are taken as one.
	Shared bool
}

// Draft cuts a file into stripes whose parity is yet to be written.
func Draft(name parity.Name, code codes.Code, source *store.File) *Cover {
	c := &Cover{Name: name, Code: code}
	shape := code.Shape()
	for data := range slices.Chunk(source.Blocks, shape.Data) {
		s := c.addStripe(len(c.Stripes), len(data), nil)
		var longest int64
		for i, b := range data {
			s.Members[i] = Member{Intact, b.ID, b.Stamp, b.Length, b, source}
			longest = max(longest, b.Length)
		}
		for i := range s.Parity() {
			s.Parity()[i] = Member{Match: Gone, Length: parity.PayloadFor(max(longest, 1), shape.Unit)}
		}
	}
	return c
}

// WithLast gives a draft's last stripe a code of its own, if that has just as many data blocks.
// It returns the draft.
func (c *Cover) WithLast(spec codes.Spec) *Cover {
	if len(c.Stripes) == 0 {
		return c
	}
	was := c.Stripes[len(c.Stripes)-1]
	if len(was.Present()) != spec.Data {
		return c
	}
	code, err := codes.New(spec)
	if err != nil {
		return c // Then no parity file has as many blocks as the draft.
	}
	c.Stripes = c.Stripes[:was.Index]
	s := c.addStripe(was.Index, spec.Data, code)
	copy(s.Members, was.Present())
	copy(s.Parity(), was.Parity())
	return c
}

// NewCover lays out a source that has not changed since it was encoded. It needs no manifest.
// It returns nil unless the parity file is the one that the marker describes.
func NewCover(m *parity.Marker, code codes.Code, source *store.File, parityFile store.File) *Cover {
	c := Draft(m.Name(), code, source).WithLast(m.Terms.Last)
	c.Parity, c.CodeID, c.Original = parityFile, m.Terms.CodeID, m.Original
	rest := parityFile.Blocks
	if m.Remainder > 0 && len(c.Stripes) > 0 { // The last stripe's parity may have yet to be cut off.
		c.Stripes = c.Stripes[:len(c.Stripes)-1]
		rest = rest[:min(len(rest), len(c.Stripes)*code.Shape().Parity)]
	}
	if parity.Fingerprint(rest) != m.ParityBlocks {
		return nil
	}
	for _, s := range c.Stripes {
		members := s.Parity()
		if len(rest) < len(members) {
			return nil
		}
		for i, b := range rest[:len(members)] {
			members[i] = Member{Intact, b.ID, b.Stamp, b.Length, b, &c.Parity}
		}
		rest = rest[len(members):]
	}
	if len(rest) > 0 {
		return nil
	}
	return c
}

// addStripe gives the stripe the cover's code, unless it has its own.
func (c *Cover) addStripe(index, dataBlocks int, own codes.Code) *Stripe {
	s := &Stripe{Cover: c, Index: index, own: own}
	shape := s.Code().Shape()
	s.Members, s.Zero = make([]Member, shape.Members()), codes.Span(dataBlocks, shape.Data)
	c.Stripes = append(c.Stripes, s)
	return s
}

// Last is the code of the last stripe if it has its own, as in parity.Terms.
func (c *Cover) Last() codes.Spec {
	if n := len(c.Stripes); n > 0 && c.Stripes[n-1].own != nil {
		return c.Stripes[n-1].own.Spec()
	}
	return codes.Spec{}
}

// HasCodes reports whether the cover's stripes have the given codes, as in parity.Terms.
func (c *Cover) HasCodes(full, last codes.Spec) bool {
	return c.Code.Spec().Equal(full) && c.Last().Equal(last)
}

// MayRead reports whether one of the cover's parity blocks may yet be read: the NameNode lists a
// good replica, and its manifest has not proved bad.
func (c *Cover) MayRead(b store.Block) bool {
	return len(b.Replicas) > 0 && !b.Corrupt && !slices.Contains(c.Rotten, b.ID)
}

// Holders returns the files that were found to have the cover's data.
func (c *Cover) Holders() []*store.File {
	var holders []*store.File
	for _, s := range c.Stripes {
		for _, m := range s.Data() {
			if m.Holder != nil && !slices.Contains(holders, m.Holder) {
				holders = append(holders, m.Holder)
			}
		}
	}
	return holders
}

// Bind looks for the cover's stray members in a file.
func (c *Cover) Bind(holder *store.File) { c.strays().bind(holder) }

// HasStrays reports whether some member has been neither found nor shown to be gone.
func (c *Cover) HasStrays() bool { return len(c.strays()) > 0 }

// strays indexes members by block id. Two generations may cover one block.
type strays map[uint64][]*Member

func (c *Cover) strays() strays {
	found := strays{}
	for _, s := range c.Stripes {
		for i := range s.Members {
			if m := &s.Members[i]; m.Match == Stray {
				found[m.ID] = append(found[m.ID], m)
			}
		}
	}
	return found
}

func (s strays) bind(holder *store.File) {
	for _, b := range holder.Blocks {
		for _, m := range s[b.ID] {
			m.bind(b, holder)
		}
		delete(s, b.ID)
	}
}

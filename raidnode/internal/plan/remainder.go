package plan

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A large file's remainder is its blocks after the last full stripe. The file is first raided by
// itself. A roll then bundles the remainder and cuts the last stripe off the file's parity, and from
// then on the file is split. Its full stripes stay its own, so no other file's fate makes us read them again.

// MayShareRemainder judges by what a listing shows. A file that is to get another code as it ages
// waits for that, since a split file must be encoded whole to leave its bundle.
func MayShareRemainder(f *Facts, p *config.Policy) bool {
	return p != nil && f.File.Replication == p.At(f.Now.Sub(f.File.Modified)).Replication && SharesRemainder(f, p)
}

// SharesRemainder reports whether a roll would bundle a file's remainder once the file is raided.
func SharesRemainder(f *Facts, p *config.Policy) bool {
	blocks, width := len(f.File.Blocks), Width(f, p)
	ages := slices.ContainsFunc(p.Later, func(later config.Stage) bool { return f.Now.Sub(f.File.Modified) < later.MinAge })
	return p.Bundle && !ages && blocks > width && blocks%width != 0
}

// Remainder returns the offset of a file's blocks after its last full stripe, or zero if it has none.
// An empty block has the offset of the next, so no offset would tell where such a file is split.
func Remainder(f store.File, width int) int64 {
	full := len(f.Blocks) / width * width
	if full == 0 || full == len(f.Blocks) || slices.ContainsFunc(f.Blocks, func(b store.Block) bool { return b.Length == 0 }) {
		return 0
	}
	return f.Blocks[full].Offset
}

// admitRemainder takes only a file that is at rest, on the terms that the bundle will have. One that is
// not split yet must have no other parity, whose stripes the bundle's moves would give no thought to.
func admitRemainder(f *Facts, a Admission) Admission {
	m := f.Marker
	if m == nil || m.State != parity.Raided || m.Bundled() || f.Forbidden || f.File.Replication != m.Terms.Replication {
		return Admission{}
	}
	a.Remainder = Remainder(*f.File, m.Terms.Code.Data)
	blocks := parity.From(*f.File, a.Remainder)
	unready := func(b store.Block) bool { return f.Nodes.Lost(b) || HasSurplus(b, f.File, f.Nodes) }
	if a.Remainder == 0 || len(blocks.Blocks) > a.Width || slices.ContainsFunc(blocks.Blocks, unready) ||
		m.Terms.Chosen != a.Goal.Chosen || !BundleSuits(f, a.Goal, m.Terms, m.Terms.Code.Data) {
		return Admission{}
	}
	if m.Split() {
		return a
	}
	code, err := f.Code(m.Terms.Code)
	if err != nil || len(f.Generations) != 1 {
		return Admission{}
	}
	a.Alone = Course{Terms: m.Terms, code: code}.BytesAfter(&blocks)
	return a
}

// decideSplit is for a split file whose parity is good. Only the blocks of its full stripes are its to move.
func decideSplit(s *state, policy *config.Policy) Course {
	m := s.Marker
	atRest := m.State == parity.Raided && !s.Raised()
	switch {
	case s.Leave == m.Bundle && atRest:
		return leave(s)
	case !atRest:
		return decideBundled(s)
	}
	c := Course{Terms: m.Terms, code: s.Current.Code, original: s.original()}
	if slices.ContainsFunc(s.Current.Stripes, func(each *survey.Stripe) bool { return each.Erased(s.Nodes) != 0 }) {
		c.Skip = Because(Damaged)
	} else {
		c.Place, c.Skip = misplaced(s, c.Terms)
	}
	if policy != nil && c.Skip.Kind == "" && !c.Place && !BundleSuits(s.Facts, s.Goal, m.Terms, m.Terms.Code.Data) {
		c.Skip = Because(AwaitsRoll)
	}
	return c
}

// leave gives a split file whole parity of its own, which costs far less than replicas would. The
// last stripe gets as many parity blocks as the others. Its blocks were spread for that in the bundle,
// so none has to move, which could harm the files that still rely on the bundle.
func leave(s *state) Course {
	alone := *s
	alone.renew = true
	c := pursue(&alone, nil)
	s.missing = alone.missing
	if c.Skip.Kind != "" {
		return decideBundled(s)
	}
	return c
}

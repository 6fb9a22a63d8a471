package rescue

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/record"
)

var (
	errGap      = errors.New("the commit before it is missing, so its changes are left out")
	errDoubtful = errors.New("it fits more than one volume, and may have been given to the wrong one")
)

// A sorter deals the records out to lineages. The disks may hold those of several volumes, and
// those that were deleted while a DataNode was away.
type sorter struct {
	scratch string
	packs   *packs
	report  *Report
	all     []*lineage
	// left has the records that no lineage took, to be judged once all lineages are complete.
	left []leftover
}

type leftover struct {
	*foundRecord
	kin *lineage // The one that it is most like, if any.
}

func (s *sorter) close() {
	for _, l := range s.all {
		l.index.Close()
	}
}

// sort takes checkpoints first, so that the commits that they replace can be told. Of two commits
// with one number the later comes first: the other was written by a server that died before publishing it.
func (s *sorter) sort(ctx context.Context, records []*foundRecord) error {
	turn := func(r *foundRecord) uint64 {
		if r.checkpoint {
			return 0
		}
		return r.head.Seq
	}
	slices.SortFunc(records, func(a, b *foundRecord) int { return cmp.Or(cmp.Compare(turn(a), turn(b)), cmp.Compare(b.id(), a.id())) })
	for _, r := range records {
		var err error
		switch {
		case ctx.Err() != nil:
		case r.err != nil:
			s.left = append(s.left, leftover{foundRecord: r})
		case r.checkpoint:
			err = s.begin(r, func(x *index.Index) error { return readFiles(r.files, x.Restore) })
		default:
			err = readFiles(r.files, func(from io.Reader) error {
				c, err := record.Read(from)
				if err != nil {
					return err
				}
				return s.place(r, c)
			})
		}
		if errors.Is(err, record.ErrDamaged) || errors.Is(err, index.ErrInvalid) {
			r.err = err
			s.left = append(s.left, leftover{foundRecord: r})
		} else if err != nil {
			return fmt.Errorf("replay %s in %s (set TMPDIR to use another disk): %w", r.files[0], s.scratch, err)
		}
	}
	for _, old := range s.all {
		s.markIfReplaced(old)
	}
	for _, r := range s.left {
		s.judge(r)
	}
	return ctx.Err()
}

func (s *sorter) begin(r *foundRecord, load func(*index.Index) error) error {
	x, err := index.Open(filepath.Join(s.scratch, fmt.Sprint(len(s.all))))
	if err != nil {
		return err
	}
	var uses []index.PackUse
	err = load(x)
	if err == nil {
		uses, err = x.Packs()
	}
	if err != nil {
		x.Close() // It is still empty, and serves the next lineage.
		return err
	}
	l := &lineage{first: r, records: []*foundRecord{r}, index: x, packs: map[packstore.ID]bool{}}
	for _, p := range uses {
		l.learn(p.ID, s.packs)
	}
	s.all = append(s.all, l)
	s.markIfReplaced(l)
	return nil
}

func (s *sorter) markIfReplaced(old *lineage) {
	if !old.replaced && slices.ContainsFunc(s.all, func(l *lineage) bool { return l.replaces(old, s.packs) }) {
		old.replaced = true
		s.report.Stale++
	}
}

// place applies a commit to the lineage that it is most like, if it is that one's next.
func (s *sorter) place(r *foundRecord, c *model.Commit) error {
	if c.Head.Seq == 1 {
		return s.begin(r, func(x *index.Index) error { return x.Apply(c) })
	}
	type claim struct {
		*lineage
		next   bool
		weight int
	}
	var claims []claim
	for _, l := range s.all {
		if l.replaced || l.first.start.Pool != r.start.Pool {
			continue
		}
		weight, head := l.kinship(c, s.packs), l.index.Head()
		// It may also be obsolete, the loser of two with one number, or come after a gap.
		related := l.mayCover(r) || head.Seq == c.Head.Seq || mayPrecede(head, c.Head)
		if weight >= 0 && l.accepts(c) {
			claims = append(claims, claim{l, true, weight + 1}) // Fitting is a sign too.
		} else if weight > 0 && related {
			claims = append(claims, claim{l, false, weight})
		}
	}
	if len(claims) == 0 {
		s.left = append(s.left, leftover{foundRecord: r})
		return nil
	}
	slices.SortStableFunc(claims, func(a, b claim) int { return b.weight - a.weight })
	best := claims[0]
	if !best.next {
		s.left = append(s.left, leftover{r, best.lineage})
		return nil
	}
	if len(claims) > 1 && claims[1].weight == best.weight && (!best.empty() || !claims[1].empty()) {
		s.complain(r, errDoubtful)
	}
	for _, p := range c.Packs {
		best.learn(p.ID, s.packs)
	}
	best.records = append(best.records, r)
	return best.index.Apply(c)
}

// judge tells a record that is merely stale from one whose changes are missing from the output.
func (s *sorter) judge(r leftover) {
	var stale bool
	switch {
	case r.kin != nil && !r.kin.replaced && (!r.kin.empty() || r.kin.first.checkpoint):
		stale = r.kin.index.Head().Seq >= r.head.Seq
	case r.head.Seq > 0:
		stale = slices.ContainsFunc(s.all, func(l *lineage) bool { return l.mayCover(r.foundRecord) || l.index.Head() == r.head })
	}
	if stale {
		s.report.Stale++
		return
	}
	s.complain(r.foundRecord, cmp.Or(r.err, errGap))
}

func (s *sorter) complain(r *foundRecord, err error) {
	what := "a record"
	if r.head.Seq > 0 {
		what = fmt.Sprint("record ", r.head.Seq)
	}
	s.report.Unusable = append(s.report.Unusable, salvage.Problem{Path: r.start.Replicas[0], Error: fmt.Sprintf("%s of a volume: %v", what, err)})
}

// current returns the lineages that have files to give, the oldest first.
func (s *sorter) current() []*lineage {
	current := slices.DeleteFunc(slices.Clone(s.all), func(l *lineage) bool { return l.replaced || l.empty() })
	slices.SortStableFunc(current, func(a, b *lineage) int { return cmp.Compare(a.first.id(), b.first.id()) })
	return current
}

func (s *sorter) named(id packstore.ID) bool {
	return slices.ContainsFunc(s.all, func(l *lineage) bool { return l.packs[id] })
}

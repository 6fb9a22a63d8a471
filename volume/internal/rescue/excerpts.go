package rescue

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
)

// layersAhead is how far a journal usually gets beyond the last commit: one layer is being flushed,
// and the next written.
const layersAhead = 2

var (
	errWhoseExcerpt = errors.New("it may be another volume's")
	errExcerptGap   = errors.New("the part before it is missing")
)

// An excerpt is a part of some volume's journal, which fsync copied to the cluster.
type excerpt struct {
	*salvage.Block
	layer uint64
	journal.Range
	file string // A sound replica. It is empty if there is none.
}

func findExcerpts(ctx context.Context, blocks []*salvage.Block) (all []excerpt) {
	for _, b := range blocks {
		if ctx.Err() != nil || b.Length > 2*vault.MaxExcerpt || !slices.ContainsFunc(b.Heads, salvage.Head.OfJournal) {
			continue
		}
		e := excerpt{Block: b}
		for _, name := range b.Replicas {
			layer, r, _, err := readExcerpt(name)
			if err == nil {
				e.layer, e.Range, e.file = layer, r, name
				break
			}
			e.layer = max(e.layer, layer)
		}
		all = append(all, e)
	}
	return all
}

func readExcerpt(name string) (uint64, journal.Range, []byte, error) {
	content, err := os.ReadFile(name)
	if err != nil {
		return 0, journal.Range{}, nil, err
	}
	return journal.Identify(content)
}

// mayOwn goes by when an excerpt was written: not long before its layer was flushed, and not after.
func (l *lineage) mayOwn(e excerpt) bool {
	if l.replaced || e.Pool != l.first.start.Pool || !l.first.checkpoint && e.ID < l.first.id() {
		return false
	}
	for _, r := range l.records {
		if r.head.Layer >= e.layer {
			return e.ID < r.id()
		}
		if r.head.Layer+layersAhead < e.layer && e.ID < r.id() {
			return false
		}
	}
	return e.layer <= l.last().head.Layer+layersAhead
}

// unflushed returns, for each layer after the last commit, the excerpts that follow each other from its
// start. It reports those that it leaves out. Excerpts do not name their volume, so it takes none
// that another lineage may own.
func (s *sorter) unflushed(l *lineage, all []excerpt) (layers [][]excerpt) {
	flushed := l.last().head.Layer
	mine := slices.DeleteFunc(slices.Clone(all), func(e excerpt) bool { return e.layer <= flushed || !l.mayOwn(e) })
	for _, e := range mine {
		if slices.ContainsFunc(s.all, func(other *lineage) bool { return other != l && other.mayOwn(e) }) {
			s.leaveOut(e, errWhoseExcerpt)
			return nil
		}
	}
	var after uint64
	for layer := flushed + 1; len(mine) > 0; layer++ {
		var chain []excerpt
		reach := int64(journal.Start)
		for _, e := range mine { // In the order in which they were written.
			if e.layer != layer || e.file == "" || e.ID < after {
				continue
			}
			// One that starts again where another did replaces it, and all that followed it.
			if i := slices.IndexFunc(chain, func(old excerpt) bool { return old.From == e.From }); i >= 0 {
				chain, reach = chain[:i], e.From
			}
			if e.From == reach {
				chain, reach = append(chain, e), e.To
			}
		}
		if len(chain) == 0 {
			s.leaveOut(mine[0], errExcerptGap)
			break
		}
		layers, after = append(layers, chain), chain[len(chain)-1].ID
		mine = slices.DeleteFunc(mine, func(e excerpt) bool { return e.ID <= after })
		if i := slices.IndexFunc(mine, func(e excerpt) bool { return e.layer == layer }); i >= 0 {
			s.leaveOut(mine[i], errExcerptGap)
			break
		}
	}
	return layers
}

func (s *sorter) leaveOut(e excerpt, why error) {
	if e.file == "" {
		why = errNotWhole
	}
	problem := salvage.Problem{Path: e.Replicas[0], Error: fmt.Sprintf("changes that fsync acknowledged are left out, from this part of a journal on: %v", why)}
	if !slices.Contains(s.report.Unusable, problem) {
		s.report.Unusable = append(s.report.Unusable, problem)
	}
}

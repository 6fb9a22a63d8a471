package local

import (
	"context"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	editsKept    = 10_000
	editsPerPage = 100
)

type journal struct {
	events    []store.Event
	discarded int64
	upgrading bool
}

func (j *journal) last() int64 { return j.discarded + int64(len(j.events)) }

func (j *journal) record(kind store.EventKind, path, to string) {
	j.add(store.Event{Kind: kind, Path: path, To: to})
}

func (j *journal) add(e store.Event) {
	if len(j.events) == 2*editsKept {
		j.events, j.discarded = slices.Clone(j.events[editsKept:]), j.discarded+editsKept
	}
	j.events = append(j.events, e)
}

// An editLog implements store.Journal.
type editLog struct{ *core }

// DiscardEdits loses the changes that nobody has read yet, as a NameNode does with old ones.
func (c editLog) DiscardEdits() {
	c.lock()
	defer c.mu.Unlock()
	c.tree.journal.events, c.tree.journal.discarded = nil, c.tree.journal.last()
}

// SetRollingUpgrade starts or finalizes one. It changes nothing else.
func (c editLog) SetRollingUpgrade(on bool) {
	c.lock()
	defer c.mu.Unlock()
	c.tree.journal.upgrading = on
}

// LastEdit implements store.Journal.
func (c editLog) LastEdit(ctx context.Context) (int64, error) {
	return query(ctx, c.core, "read", "the edit log", func() (int64, error) { return c.tree.journal.last(), nil })
}

// Edits implements store.Journal.
func (c editLog) Edits(ctx context.Context, after int64) (store.Edits, error) {
	return query(ctx, c.core, "read", "the edit log", func() (store.Edits, error) {
		j := &c.tree.journal
		from := min(max(after, j.discarded), j.last())
		to := min(from+editsPerPage, j.last())
		events := slices.Clone(j.events[from-j.discarded : to-j.discarded])
		return store.Edits{Events: events, Last: to, More: to < j.last(), Gap: from != after}, nil
	})
}

// CorruptFiles implements store.Journal.
func (c editLog) CorruptFiles(ctx context.Context, limit int) ([]string, error) {
	return query(ctx, c.core, "list", "corrupt files", func() (paths []string, _ error) {
		if c.startup {
			return nil, nil
		}
		c.noticeDisks()
		nameless := map[*block]bool{}
		for _, b := range c.blocks.byID {
			c.blocks.confirm(b)
			if b.missing() {
				nameless[b] = true
			}
		}
		for _, f := range c.tree.root.tree() {
			if len(paths) < limit && slices.ContainsFunc(f.blocks, (*block).missing) {
				paths = append(paths, f.path())
			}
			for _, b := range f.blocks {
				delete(nameless, b)
			}
		}
		// HDFS names some of these by an old path. Naming none is the harder case for a caller.
		if len(nameless) > 0 && len(paths) < limit {
			paths = append(paths, store.Nameless(len(nameless)))
		}
		return paths, nil
	})
}

// RollingUpgrade implements store.Journal.
func (c editLog) RollingUpgrade(ctx context.Context) (bool, error) {
	return query(ctx, c.core, "ask about", "a rolling upgrade", func() (bool, error) { return c.tree.journal.upgrading, nil })
}

func (b *block) missing() bool {
	return b.length > 0 && len(b.standIns()) == 0 && !slices.ContainsFunc(b.listed, func(l *listing) bool { return !l.corrupt })
}

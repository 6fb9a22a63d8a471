package volume

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/tree"
)

// replay opens the tree on the journal, which it first completes from the cluster.
func (o opening) replay(ctx context.Context, options tree.Options) (err error) {
	v := o.v
	v.startMirror()
	if err := o.restoreJournal(ctx); err != nil {
		return err
	}
	state := v.cacheDir.state
	options.Replicate = v.mirror.replicate
	options.Journal = journal.Options{Steady: state.Replayed == state.Place, Spare: v.mirror.spare}
	v.tree, err = tree.Open(options)
	if broken, ok := errors.AsType[*journal.BreakError](err); ok {
		if !o.Recover {
			return fmt.Errorf("%w; nothing was deleted: raidvolume recover %s sets it aside, and keeps the changes before the damage", err, v.settings.Name)
		}
		err = o.keepBefore(ctx, broken)
		if err == nil {
			v.tree, err = tree.Open(options)
		}
	}
	if err != nil {
		return err
	}
	v.closers = append(v.closers, v.tree.Close)
	v.mirror.findReach()
	state.Replayed = state.Place
	if err := v.cacheDir.save(state); err != nil {
		return err
	}
	_, err = v.noteLosses()
	return err
}

// restoreJournal brings back whatever fsync acknowledged and the local journal lacks.
func (o opening) restoreJournal(ctx context.Context) (err error) {
	v, m := o.v, o.v.mirror
	m.excerpts, err = v.vault.Excerpts(ctx)
	if err != nil {
		return err
	}
	m.sweep(ctx)
	needed := neededExcerpts(m.excerpts, v.index.Head().Layer)
	for len(needed) > 0 {
		layer := needed[0].Layer
		var ranges []journal.Range
		for len(needed) > 0 && needed[0].Layer == layer {
			ranges, needed = append(ranges, journal.Range{From: needed[0].From, To: needed[0].To}), needed[1:]
		}
		err := journal.Restore(v.cacheDir.path(journalName), layer, ranges, len(needed) > 0, func(r journal.Range) ([]byte, error) {
			records, err := m.fetch(ctx, vault.Excerpt{Layer: layer, From: r.From, To: r.To})
			if err == nil && records == nil && !o.AcceptLoss {
				err = fmt.Errorf("%w: it is a copy of changes that fsync acknowledged (layer %d, from byte %d); bring DataNodes back, "+
					"or run raidvolume recover %s --accept-loss to go on from the change before them", ErrLost, layer, r.From, v.settings.Name)
			}
			return records, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// neededExcerpts leaves out those that are flushed, and those that a second try made again longer.
func neededExcerpts(sorted []vault.Excerpt, flushed uint64) (needed []vault.Excerpt) {
	var last vault.Excerpt
	for _, e := range sorted {
		if e.Layer > flushed && (e.Layer != last.Layer || e.To > last.To) {
			needed, last = append(needed, e), e
		}
	}
	return needed
}

// findReach counts on the excerpts that were found in the cluster, up to the first that is missing.
func (m *mirror) findReach() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, e := range m.excerpts {
		if reach := max(m.reach[e.Layer], journal.Start); !e.Lost && e.From <= reach {
			m.reach[e.Layer] = max(reach, e.To)
		}
	}
}

// keepBefore sets the journal aside, and goes on with a copy of what precedes the break. The
// excerpts past it go first, since other changes will take their places.
func (o opening) keepBefore(ctx context.Context, b *journal.BreakError) error {
	v := o.v
	dir, draft := v.cacheDir.path(journalName), v.cacheDir.path(journalName+".new")
	if err := errors.Join(os.RemoveAll(draft), journal.CopyBefore(b, dir, draft)); err != nil {
		return errors.Join(fmt.Errorf("copy the sound part of the journal: %w", err), os.RemoveAll(draft))
	}
	err := v.mirror.drop(ctx, func(e vault.Excerpt) bool { return e.Layer > b.Layer || e.Layer == b.Layer && e.To > b.At })
	if err == nil {
		err = o.setJournalAside(b)
	}
	if err != nil {
		return err
	}
	return renameDurably(draft, dir)
}

// lostExcerpts tells whether a recovery on another machine would miss something.
func (v *Volume) lostExcerpts(ctx context.Context) (bool, error) {
	all, err := v.vault.Excerpts(ctx)
	return slices.ContainsFunc(neededExcerpts(all, v.index.Head().Layer), func(e vault.Excerpt) bool { return e.Lost }), err
}

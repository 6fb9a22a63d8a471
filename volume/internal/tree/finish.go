package tree

import (
	"maps"
	"slices"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// finishDeletions takes from the layers what the base has lost to Deletions, and they still count on.
// That happens when the journal came back from the cluster without its end, which deleted it.
func (ls *Layers) finishDeletions(lastFlushed model.Ino) error {
	changed := map[model.Ino]*model.Inode{}
	for _, l := range slices.Backward(ls.view.layers) {
		maps.Copy(changed, l.inodes)
	}
	if err := ls.recount(changed, lastFlushed); err != nil {
		return err
	}
	before := ls.journalBytes()
	gone := map[model.Ino]model.Inode{}
	for _, ino := range slices.Sorted(maps.Keys(changed)) {
		if changed[ino] == nil || ino > lastFlushed {
			continue
		}
		n := *changed[ino]
		flushed, found, err := ls.view.base.Inode(ino)
		switch {
		case err != nil:
		case !found:
			gone[ino] = n
		case n.Type() == model.TypeRegular && flushed.Mtime > n.Ctime:
			err = ls.finishCut(n, flushed)
		}
		if err != nil {
			return err
		}
	}
	if err := ls.finishRemovals(gone); err != nil || ls.journalBytes() == before || ls.frozen() == nil {
		return err
	}
	return ls.endLayer() // Or else the frozen layers would be committed without these changes.
}

// recount replaces the journal's totals, which may still count what the base has lost.
func (ls *Layers) recount(changed map[model.Ino]*model.Inode, lastFlushed model.Ino) error {
	totals := ls.view.base.Totals()
	ls.tally.files, ls.tally.logicalBytes = totals.Files, totals.LogicalBytes
	count := func(n model.Inode, sign int64) {
		ls.tally.files += sign
		if n.Type() == model.TypeRegular {
			ls.tally.logicalBytes += sign * n.Size
		}
	}
	for ino, n := range changed {
		if n != nil {
			count(*n, 1)
		}
		if ino > lastFlushed {
			continue
		}
		flushed, found, err := ls.view.base.Inode(ino)
		if err != nil {
			return err
		}
		if found {
			count(flushed, -1)
		}
	}
	return nil
}

// finishCut repeats a truncation or a punch that the base has and the journal lacks. Otherwise the
// file would have its earlier size, and zeros that nobody wrote.
func (ls *Layers) finishCut(n, flushed model.Inode) error {
	var used, usedPastEnd int64
	err := ls.view.data(n.Ino, 0, n.Size, func(e extent) bool {
		used += e.to - e.from
		usedPastEnd += max(e.to-max(e.from, flushed.Size), 0)
		return true
	})
	if err != nil || used == n.Used {
		return err // The layers need none of what the base has lost.
	}
	c := ls.newChange()
	n.Used = used
	if flushed.Ctime > n.Ctime && usedPastEnd < n.Size-flushed.Size {
		if err := c.truncate(&n, flushed.Size); err != nil {
			return err
		}
	}
	c.putModified(n)
	return ls.record(c, c.encode(nil), journal.Summed{})
}

func (ls *Layers) finishRemovals(gone map[model.Ino]model.Inode) error {
	if len(gone) == 0 {
		return nil
	}
	names := paths{layers: ls.view.layers}
	var stale []model.Entry
	for _, l := range ls.view.layers {
		l.entries.Ascend(func(e entry) bool {
			if _, isGone := gone[e.Ino]; isGone && names.stands(e.Entry) {
				stale = append(stale, e.Entry)
			}
			return true
		})
	}
	for _, e := range stale {
		c := ls.newChange()
		c.put(gone[e.Ino])
		c.name(e.Dir, e.Name, 0, false)
		if err := ls.record(c, c.encode(nil), journal.Summed{}); err != nil {
			return err
		}
	}
	for _, n := range gone {
		c := ls.newChange()
		c.remove(n)
		if err := ls.record(c, c.encode(nil), journal.Summed{}); err != nil {
			return err
		}
	}
	return nil
}

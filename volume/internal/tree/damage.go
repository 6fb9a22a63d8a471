package tree

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A piece is an extent whose bytes in the journal are all sound, or all lost, as far as is known.
type piece struct {
	extent
	lost bool
}

func (e extent) appendPieces(pieces []piece) []piece {
	for e.from < e.to {
		n, lost := e.blob.Stretch(e.skip, e.to-e.from)
		pieces = append(pieces, piece{e.clip(e.from, e.from+n), lost})
		e = e.clip(e.from+n, e.to)
	}
	return pieces
}

// appendSpan joins a range to the last, if they touch.
func appendSpan(spans []model.Span, e extent) []model.Span {
	if last := len(spans) - 1; last >= 0 && spans[last].Offset+spans[last].Length == e.from {
		spans[last].Length += e.to - e.from
		return spans
	}
	return append(spans, model.Span{Offset: e.from, Length: e.to - e.from})
}

// Scrub reads the journal, so that Freeze and Losses know of all the bytes that are lost. It tells
// whether anything is damaged that a flush, or a replay, would need.
func (t *Tree) Scrub() (damaged bool, _ error) {
	var files []*journal.File
	written, err := read(t, func(v view) ([]extent, error) {
		files = t.Layers.journals()
		return v.written(), nil
	})
	if err != nil {
		return false, err
	}
	// A file that is closed was flushed meanwhile.
	for _, f := range files {
		if err := f.CheckFrames(); errors.Is(err, journal.ErrDamaged) {
			damaged = true
		} else if err != nil && !errors.Is(err, os.ErrClosed) {
			return false, err
		}
	}
	for _, e := range written {
		if err := e.blob.Scrub(e.skip, e.to-e.from); err != nil && !errors.Is(err, os.ErrClosed) {
			return false, err
		}
		damaged = damaged || e.hasLoss()
	}
	return damaged, nil
}

func (e extent) hasLoss() bool {
	n, lost := e.blob.Stretch(e.skip, e.to-e.from)
	return lost || n < e.to-e.from
}

// written gives the extents that are in the journal, those that a later layer hides too.
func (v view) written() (all []extent) {
	for _, l := range v.layers {
		l.extents.Ascend(func(e extent) bool {
			if e.blob != nil {
				all = append(all, e)
			}
			return true
		})
	}
	return all
}

// A Loss is the bytes of one file that the journal cannot give.
type Loss struct {
	Ino   model.Ino
	Path  string
	Spans []model.Span
}

// A Namer gives one of the names that an inode had at the last flush, or none.
type Namer func(model.Ino) (model.Entry, bool)

// Losses gives those that are known, of the bytes that files still have. Intact tells of them too.
func (t *Tree) Losses(flushed Namer) ([]Loss, error) {
	return read(t, func(v view) (losses []Loss, _ error) {
		hurt := map[model.Ino]bool{}
		for _, e := range v.written() {
			if e.hasLoss() {
				hurt[e.ino] = true
			}
		}
		if len(hurt) == 0 {
			return nil, nil
		}
		paths := v.paths(flushed)
		for _, ino := range slices.Sorted(maps.Keys(hurt)) {
			if _, err := v.inode(ino); err != nil {
				continue // It was deleted.
			}
			var spans []model.Span
			err := v.data(ino, 0, math.MaxInt64, func(e extent) bool {
				for _, p := range e.appendPieces(nil) {
					if p.lost {
						spans = appendSpan(spans, p.extent)
					}
				}
				return true
			})
			if err != nil {
				return nil, err
			}
			if len(spans) > 0 {
				t.Layers.hurt.Store(ino, true)
				losses = append(losses, Loss{ino, paths.of(ino), spans})
			}
		}
		return losses, nil
	})
}

// Intact implements model.FS.
func (t *Tree) Intact(ino model.Ino) error {
	if _, hurt := t.Layers.hurt.LoadAndDelete(ino); hurt {
		return failure(fmt.Errorf("some of what was written to inode %d is lost, since the journal was damaged; raidvolume check names the file", ino))
	}
	return nil
}

// paths finds names by inode.
type paths struct {
	layers  []*layer
	latest  map[model.Ino]model.Entry
	flushed Namer
}

func (v view) paths(flushed Namer) paths {
	p := paths{v.layers, map[model.Ino]model.Entry{}, flushed}
	for _, l := range slices.Backward(v.layers) {
		l.entries.Ascend(func(e entry) bool {
			if p.stands(e.Entry) {
				p.latest[e.Ino] = e.Entry
			}
			return true
		})
	}
	return p
}

// stands tells whether no later change has removed a name, or given it to another file.
func (p paths) stands(e model.Entry) bool {
	for _, l := range p.layers {
		if now, changed := l.entries.Get(entryOf(e)); changed {
			return now.Ino == e.Ino
		}
	}
	return true
}

// of starts with "/". Where a name is not known, it starts with "/inode-N".
func (p paths) of(ino model.Ino) string {
	var parts []string
	for seen := map[model.Ino]bool{}; ino != model.Root; {
		e, named := p.latest[ino]
		if !named {
			e, named = p.flushed(ino)
		}
		if !named || seen[ino] || !p.stands(e) || checkName(e.Name) != nil || isDots(e.Name) {
			parts = append(parts, unnamed(ino))
			break
		}
		seen[ino] = true
		parts, ino = append(parts, e.Name), e.Dir
	}
	slices.Reverse(parts)
	return "/" + strings.Join(parts, "/")
}

func unnamed(ino model.Ino) string { return fmt.Sprint("inode-", ino) }

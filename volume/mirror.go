package volume

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	// syncPatience outlasts a NameNode's failover.
	syncPatience = time.Minute
	syncRetry    = time.Second
	roomAge      = 5 * time.Second
	// A flush is asked for at manyExcerpts, and at maxExcerpts fsync waits for one.
	manyExcerpts = 256
	maxExcerpts  = 1024
)

// A mirror keeps in the cluster the part of the journal that fsync has acknowledged, as excerpts.
//
// Invariant: a layer's excerpts are its file's own bytes from the start, with no gap, and a layer
// has some only if each one before it is flushed or mirrored to its end. So they replay as one
// instant of the tree. Only bytes that are synced here are sent, so no crash can put others in
// their place.
type mirror struct {
	v   *Volume
	ctx context.Context // Ends when the volume is closed.

	rounds atomic.Int64 // How many rounds of copying have ended.

	sending     wait.Slots // Held for a round. It guards the next three.
	failure     error      // That of the last round.
	measured    time.Time  // When one last measured the cluster's room,
	measuredSeq uint64     // and at which commit.

	mu       sync.Mutex
	excerpts []vault.Excerpt  // All that may be in the cluster.
	reach    map[uint64]int64 // For each layer, where the excerpts that can be counted on end.
}

// startMirror makes the journal's mirror, which takes stock in restore.
func (v *Volume) startMirror() {
	ctx, cancel := context.WithCancel(context.Background())
	v.mirror = &mirror{v: v, ctx: ctx, sending: make(wait.Slots, 1), reach: map[uint64]int64{}}
	v.closers = append(v.closers, func() error {
		cancel()
		// A round can outlast the fsync that began it, and must end before the cache is closed.
		return v.mirror.sending.Do(context.Background(), func() error { return nil })
	})
}

// replicate returns once the cluster has what is synced of the files, in excerpts or in a commit.
// Those who call during one round share the next.
func (m *mirror) replicate(files []*journal.File) error {
	select {
	case <-m.v.vault.Lost():
		return vault.ErrFenced // Nobody will replay this journal.
	default:
	}
	if m.v.settings.Fsync == config.FsyncCache {
		return nil
	}
	wanted, began := m.unsent(files), time.Now()
	for len(wanted) > 0 {
		asked := m.rounds.Load()
		err := m.sending.Do(m.ctx, func() error {
			if !slices.ContainsFunc(wanted, m.lacks) {
				return nil
			}
			if m.failure == nil || m.rounds.Load() == asked { // Or else a crowd would fail in turns.
				m.failure = m.round()
				m.rounds.Add(1)
			}
			return m.failure
		})
		switch {
		case err == nil && !slices.ContainsFunc(wanted, m.lacks):
			return nil
		case vault.IsFull(err):
			return fmt.Errorf("%w: the changes are only in the cache, since the cluster has no room: %s", syscall.ENOSPC, err.Error())
		case errors.Is(err, vault.ErrFenced):
			return vault.ErrFenced
		case time.Since(began) >= syncPatience || wait.For(m.ctx, syncRetry) != nil:
			return fmt.Errorf("%w, and they are only in the cache: %v", model.ErrAway, err) //nolint:errorlint // Its errno would pass for a refusal.
		}
	}
	return nil
}

// unsent gives, for each of the files that has any, the synced bytes that the cluster lacks.
func (m *mirror) unsent(files []*journal.File) (ranges []vault.Excerpt) {
	for _, f := range files {
		e := vault.Excerpt{Layer: f.Layer, From: m.reachOf(f.Layer), To: f.Synced()}
		if m.lacks(e) {
			ranges = append(ranges, e)
		}
	}
	return ranges
}

func (m *mirror) reachOf(layer uint64) int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return max(m.reach[layer], journal.Start)
}

func (m *mirror) lacks(e vault.Excerpt) bool {
	return e.Layer > m.v.index.Head().Layer && e.To > m.reachOf(e.Layer)
}

// round gets all changes so far into the cluster. A flush does that as well as excerpts do, and is
// used where they would be too large or too many, would copy damage, or find no room.
func (m *mirror) round() error {
	files, err := m.v.tree.SyncJournals()
	if err != nil {
		return err
	}
	for _, f := range files {
		for _, e := range m.unsent([]*journal.File{f}) {
			if e.To-e.From > vault.MaxExcerpt || !m.leavesRoom() || !m.admits(e) {
				return m.v.flushAll(m.ctx)
			}
			content, err := f.Excerpt(e.From, e.To)
			if err != nil {
				return m.v.flushAll(m.ctx)
			}
			if err := m.send(e, content); vault.IsFull(err) {
				return m.v.flushAll(m.ctx)
			} else if err != nil {
				return err
			}
		}
	}
	return nil
}

// leavesRoom tells whether the cluster could hold the journal twice: in excerpts, and in the packs
// that must be there before those can be deleted.
func (m *mirror) leavesRoom() bool {
	const overhead = manyExcerpts * 8 << 10 // A small replica takes a page, and its checksums another.
	if seq := m.v.index.Head().Seq; seq != m.measuredSeq || time.Since(m.measured) > roomAge {
		ctx, cancel := context.WithTimeout(m.ctx, roomAge)
		defer cancel()
		m.v.room.measureSpace(ctx)
		m.measured, m.measuredSeq = time.Now(), seq
	}
	space := m.v.room.cluster.Load()
	return space == nil || 2*m.v.tree.Layers.Unflushed().Bytes+overhead <= m.v.room.flushRoom(*space)
}

// admits tells whether there may be one more, and has a flush start well before there may not.
func (m *mirror) admits(next vault.Excerpt) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	inLayer := 0
	for _, e := range m.excerpts {
		if e.Layer == next.Layer && e.Lost {
			return false // Its name is taken, so its bytes cannot be sent again.
		} else if e.Layer == next.Layer {
			inLayer++
		}
	}
	if inLayer >= manyExcerpts {
		m.v.tree.Layers.Hurry()
	}
	return len(m.excerpts) < maxExcerpts
}

func (m *mirror) send(e vault.Excerpt, content []byte) error {
	ctx, cancel := context.WithTimeout(m.ctx, syncPatience)
	defer cancel()
	err := m.v.vault.PublishExcerpt(ctx, e, content)
	if errors.Is(err, fs.ErrExist) { // An earlier try got through, with the same bytes.
		err = nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if !vault.IsFull(err) && !slices.Contains(m.excerpts, e) { // Even after a failure, it may be there.
		m.excerpts = append(m.excerpts, e)
	}
	if err == nil {
		m.reach[e.Layer] = e.To
	}
	return err
}

func (m *mirror) matching(match func(vault.Excerpt) bool) []vault.Excerpt {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(m.excerpts), func(e vault.Excerpt) bool { return !match(e) })
}

// sweep deletes the excerpts of the layers that are flushed. What it leaves, the next one gets.
func (m *mirror) sweep(ctx context.Context) {
	flushed := m.v.index.Head().Layer
	if err := m.drop(ctx, func(e vault.Excerpt) bool { return e.Layer <= flushed }); err != nil && ctx.Err() == nil {
		m.v.Log.Warn("copies of the journal keep their space until the next flush", "error", err)
	}
}

func (m *mirror) drop(ctx context.Context, match func(vault.Excerpt) bool) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(packsAtOnce)
	for _, e := range m.matching(match) {
		group.Go(func() error {
			if err := m.v.vault.DeleteExcerpt(ctx, e); err != nil {
				return err
			}
			m.mu.Lock()
			defer m.mu.Unlock()
			m.excerpts = slices.DeleteFunc(m.excerpts, func(other vault.Excerpt) bool { return other == e })
			delete(m.reach, e.Layer)
			return nil
		})
	}
	return group.Wait()
}

// fetch gives an excerpt's records, checked, or nil if the cluster cannot give them as it is now.
func (m *mirror) fetch(ctx context.Context, e vault.Excerpt) ([]byte, error) {
	content, err := m.v.vault.ReadExcerpt(ctx, e)
	if err == nil {
		content, err = journal.Records(content, e.Layer, e.From, e.To)
	}
	if errors.Is(err, packstore.ErrLost) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, journal.ErrDamaged) {
		return nil, nil
	}
	return content, err
}

// spare is the journal.Spare that mends the local journal from the cluster.
func (m *mirror) spare(layer uint64, at int64) (from int64, records []byte, err error) {
	ctx, cancel := context.WithTimeout(m.ctx, syncPatience)
	defer cancel()
	for _, e := range m.matching(func(e vault.Excerpt) bool { return e.Layer == layer && e.From <= at && at < e.To }) {
		records, err = m.fetch(ctx, e)
		if records != nil && err == nil {
			m.v.Log.Warn("the journal was damaged, and is mended from the cluster; check the cache's disk", "layer", layer, "byte", at)
		}
		if records != nil || err != nil {
			return e.From, records, err
		}
	}
	return 0, nil, nil
}

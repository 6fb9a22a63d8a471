package tree

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const (
	maxRows     = 100_000 // In a layer, to bound its memory.
	reserveRows = maxRows / 4
	maxReserve  = 16 << 20 // Bytes of the limit that only removals may use.
)

// Pressure is raised when the active layer should be flushed soon, and when a writer waits.
func (ls *Layers) Pressure() <-chan struct{} { return ls.pressure }

// Hurry raises Pressure.
func (ls *Layers) Hurry() { ls.raisePressure() }

// SetStalled says why flushing fails, so that writers with no room give up. Nil says that it works.
func (ls *Layers) SetStalled(cause error) { ls.alter(func() { ls.stalled = cause }) }

// SetReadOnly makes changes give EROFS. Nil lifts it.
func (ls *Layers) SetReadOnly(cause error) { ls.alter(func() { ls.readOnly = cause }) }

func (ls *Layers) newChange() *change {
	return &change{millis: time.Now().UnixMilli(), view: ls.view, tally: ls.tally, clock: ls.clock}
}

func (ls *Layers) change(ctx context.Context, plan func(*change) error) error {
	return ls.changeWith(ctx, journal.Summed{}, plan)
}

// changeWith records what plan makes of the present view. It plans afresh after a wait for room.
func (ls *Layers) changeWith(ctx context.Context, data journal.Summed, plan func(*change) error) error {
	for {
		woken, err := ls.attempt(data, plan)
		if woken == nil {
			return err
		}
		select {
		case <-woken:
		case <-ctx.Done():
			return fmt.Errorf("%w: %w: %w", syscall.EINTR, &model.NoRoomError{Retry: woken}, ctx.Err())
		}
	}
}

func (ls *Layers) attempt(data journal.Summed, plan func(*change) error) (wait <-chan struct{}, _ error) {
	ls.writing.Lock()
	defer ls.writing.Unlock()
	if ls.closed {
		return nil, errClosed
	}
	if ls.readOnly != nil {
		return nil, fmt.Errorf("%w: %s", syscall.EROFS, ls.readOnly.Error())
	}
	c := ls.newChange()
	if err := plan(c); err != nil || c.empty() {
		return nil, err
	}
	if ls.full != nil && !ls.mayFit && data.Len() > 0 {
		return nil, fmt.Errorf("%w: %s", syscall.ENOSPC, ls.full.Error())
	}
	ls.rows = c.encode(ls.rows[:0])
	// Only a deletion can make room in a full cluster, so none is refused.
	if ls.hasRoom(journal.Cost(len(ls.rows), data.Len()), c.frees) || c.frees && ls.full != nil {
		return nil, ls.record(c, ls.rows, data)
	}
	ls.raisePressure()
	if ls.stalled != nil && !ls.mayFit {
		return nil, fmt.Errorf("%w: the cache is full, and cannot be flushed: %s", syscall.ENOSPC, ls.stalled.Error())
	}
	return ls.woken, nil
}

func (ls *Layers) hasRoom(cost int64, frees bool) bool {
	bytes, rows := ls.limit-min(ls.limit/16, maxReserve), maxRows
	if frees {
		bytes, rows = ls.limit, maxRows+reserveRows
	}
	used := ls.journalBytes()
	// An empty journal takes a write of any size, since no wait could make more room.
	return used == 0 || used+cost <= bytes && ls.active().rows() < rows
}

func (ls *Layers) journalBytes() (bytes int64) {
	for _, l := range ls.view.layers {
		bytes += l.bytes
	}
	return bytes
}

// record shows a change to readers only once the journal has it.
func (ls *Layers) record(c *change, rows []byte, data journal.Summed) error {
	l := ls.active()
	if l.journal == nil {
		f, err := journal.Create(ls.dir, l.number, ls.journal.Spare)
		if err != nil {
			return ls.diskError(err)
		}
		ls.mu.Lock()
		l.journal = f
		ls.mu.Unlock()
	}
	blob, err := l.journal.Append(rows, data)
	if err != nil {
		return ls.diskError(err)
	}
	ls.mu.Lock()
	l.apply(c, blob, journal.Cost(len(rows), data.Len()))
	ls.tally = c.tally
	ls.mu.Unlock()
	ls.clock = c.clock
	ls.checkFreed()
	ls.checkPressure()
	return nil
}

func (ls *Layers) diskError(err error) error {
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EFBIG) {
		ls.raisePressure()
		return fmt.Errorf("%w: %s", syscall.ENOSPC, err.Error())
	}
	return failure(err)
}

func (ls *Layers) checkPressure() {
	if l := ls.active(); l.bytes >= ls.limit/2 || l.rows() >= maxRows/2 {
		ls.raisePressure()
	}
}

func (ls *Layers) raisePressure() {
	select {
	case ls.pressure <- struct{}{}:
	default:
	}
}

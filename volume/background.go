package volume

import (
	"context"
	"errors"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
)

const (
	tick       = 250 * time.Millisecond
	firstRetry = time.Second
	lastRetry  = 30 * time.Second
	houseRetry = 5 * time.Minute
	gcEvery    = time.Minute
)

func (v *Volume) startBackground() {
	var ctx context.Context
	ctx, v.stop = context.WithCancel(context.Background())
	v.tree.SetSpace(v.room.space)
	v.background.Go(func() { v.keepSyncing(ctx) })
	v.flushed.Raise() // The last server may have left packs to code.
	for _, loop := range []func(context.Context){v.flushWhenDue, v.keepHouseAfterFlushes, v.collectWhenDue, v.room.keepWithinRoom, v.room.watchSpace, v.watchFence} {
		v.background.Go(func() { loop(ctx) })
	}
	if v.Config.Cluster.EmbeddedDir != "" {
		v.background.Go(func() { v.mendWhenDamaged(ctx) })
	}
}

// flushWhenDue flushes all files together, hot ones too. Otherwise the cluster could get a rename
// without the bytes that were written before it.
func (v *Volume) flushWhenDue(ctx context.Context) {
	for pause := firstRetry; ; {
		backlog := v.tree.Layers.Unflushed()
		wake := v.settings.Idle
		if !backlog.Since.IsZero() {
			wake -= time.Since(backlog.Since)
		}
		if wake > 0 && !backlog.Frozen {
			select {
			case <-v.tree.Layers.Pressure():
			case <-time.After(wake):
				continue
			case <-ctx.Done():
				return
			}
		}
		err := v.flushAll(ctx)
		if err == nil {
			pause = firstRetry
			v.flushed.Raise()
			continue
		}
		if ctx.Err() != nil || errors.Is(err, vault.ErrFenced) {
			return
		}
		v.Log.Error("flush failed; the changes stay in the cache", "error", err, "next_try", pause)
		_ = wait.For(ctx, firstRetry) // The next flush meets the same end.
		select {
		case <-time.After(pause - firstRetry):
		case <-v.tree.Layers.Freed():
		case <-ctx.Done():
		}
		pause = min(2*pause, lastRetry)
	}
}

func (v *Volume) keepHouseAfterFlushes(ctx context.Context) {
	for v.flushed.Wait(ctx, houseRetry) == nil {
		if err := v.house.keepHouse(ctx); err != nil && ctx.Err() == nil {
			v.Log.Warn("packs are not all merged and coded", "error", err, "next_try", houseRetry)
		}
	}
}

// collectWhenDue looks for waste if there has been a commit since it last did.
func (v *Volume) collectWhenDue(ctx context.Context) {
	var seen uint64
	for wait.For(ctx, gcEvery) == nil {
		seq := v.index.Head().Seq
		if seq == seen {
			continue
		}
		c, err := v.house.collectUnasked(ctx)
		if c.PacksDropped > 0 {
			v.Log.Info("reclaimed space", "bytes", c.BytesReclaimed, "packs", c.PacksDropped, "moved", c.BytesMoved)
			v.flushed.Raise() // The new packs need their code.
		}
		if err == nil {
			seen = seq
		} else if ctx.Err() == nil {
			v.Log.Warn("unused space is not reclaimed", "error", err, "next_try", houseRetry)
			_ = wait.For(ctx, houseRetry-gcEvery) // The next wait meets the same end.
		}
	}
}

func (v *Volume) watchFence(ctx context.Context) {
	select {
	case <-v.vault.Lost():
		v.tree.Layers.SetReadOnly(vault.ErrFenced)
		v.tree.Layers.SetStalled(vault.ErrFenced)
		v.Log.Error("another server has taken the volume")
	case <-ctx.Done():
	}
}

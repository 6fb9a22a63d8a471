package convert

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/verify"
)

// move puts each failure down to the source or the target. The next plan avoids a bad replica and a bad target.
func move(ctx context.Context, w *Work, s plan.Move) error {
	if err := alignPolicy(ctx, w); err != nil {
		return err
	}
	w.pace.joinMovers()
	slots := w.movers
	if s.Urgent {
		slots, ctx = w.urgentMovers, throttle.Urgent(ctx)
	}
	began, limit := time.Now(), w.Config.Placement.Timeout
	errs := make([]error, len(s.Moves))
	var wg sync.WaitGroup
	for i, m := range s.Moves {
		wg.Go(func() {
			_, finish := w.Meter.Task(m.Block().Length)
			defer finish()
			errs[i] = slots.Do(ctx, func() error {
				if err := w.MayAct(ctx); err != nil {
					return err
				}
				ctx, cancel := context.WithTimeout(ctx, limit)
				defer cancel()
				return w.Cluster.MoveReplica(ctx, m.Block(), m.Move.Move)
			})
		})
	}
	wg.Wait()
	var givenUp []deletion
	for i, m := range s.Moves {
		w.log.Moved(m.Block(), m.Move.Move, errs[i] == nil, time.Now())
		if errs[i] == nil {
			givenUp = append(givenUp, deletion{plan.Replica{Block: m.Block().ID, Node: m.From}, m.Stripe.Index, time.Now()})
		}
		if errs[i] == nil || ctx.Err() != nil {
			continue
		}
		w.Log.Warn("move failed", "path", w.file.Path, "block", m.Block().String(), "error", errs[i])
		w.log.Failed(m.Block().ID, m.Move.Move, errs[i], targetIsToBlame(ctx, w, m, errs[i]))
		w.pace.notBefore = time.Now().Add(time.Second)
	}
	w.crowd.lookouts.expect(&w.pace.vigil, givenUp)
	if slices.ContainsFunc(errs, func(err error) bool { return errors.Is(err, context.DeadlineExceeded) }) && time.Since(began) >= limit {
		return fmt.Errorf("a move did not end within %v (placement.timeout)", limit)
	}
	return w.MayAct(ctx)
}

// targetIsToBlame reads the source's replica, which reports it if it is bad. A source may serve
// readers and still refuse a move.
func targetIsToBlame(ctx context.Context, w *Work, m plan.StripeMove, failure error) bool {
	if errors.Is(failure, store.ErrPinned) {
		return false
	}
	sound := readProbes(ctx, w, []verify.Probe{{Stripe: m.Stripe, Member: m.Member, Node: m.Via}}) == nil
	return sound && !errors.Is(failure, store.ErrSource)
}

// alignPolicy gives parity the storage policy that its layout follows. The NameNode goes by the
// parity file's own, and would drop each replica that was moved to another medium.
func alignPolicy(ctx context.Context, w *Work) error {
	parity := w.Facts.Current.Parity
	own, err := w.storagePolicy(ctx, parity.StoragePolicy)
	if err != nil || own.Name == w.Facts.Media.Name {
		return err
	}
	return w.Cluster.SetStoragePolicy(ctx, parity.Inode, w.Facts.File.StoragePolicy)
}

package standin

import (
	"bytes"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// A reading of the losses is followed by a rest of lossesRest times its cost, and at least lossesInterval.
	lossesRest     = 10
	lossesInterval = 2 * time.Second
	// corruptAtOnce is how far into the NameNode's list it reads. The leader reads the rest into the catalog.
	corruptAtOnce = 1000
	// An audit looks at one source in each auditStep, and begins again no sooner than auditInterval.
	auditStep     = 200 * time.Millisecond
	auditInterval = time.Minute
)

// looks are the stand-in's own, at the sources whose layout in the catalog it doubts. The catalog lags,
// and without a leader it stands still.
type looks struct {
	keeper *Keeper
	lane   *schedule.Lane

	mu    sync.Mutex
	found map[uint64]look // Only those that differ from the catalog.
}

// A look stands in for the catalog's layout until that changes.
type look struct {
	layout []byte
	stored uint64 // The hash of the catalog's, from just before.
}

func newLooks(k *Keeper) *looks {
	return &looks{keeper: k, lane: k.newLane(laneWorkers), found: map[uint64]look{}}
}

func (l *looks) sources() []uint64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.found))
}

func (l *looks) layoutOf(source uint64) (catalog.Layout, error) {
	stored, err := l.keeper.Catalog.Layout(source)
	if err != nil {
		return nil, err
	}
	l.mu.Lock()
	own, looked := l.found[source]
	l.mu.Unlock()
	if looked && own.stored == xxh3.Hash(stored) {
		stored = own.layout
	}
	return catalog.ParseLayout(stored)
}

// doubt never blocks. If there is no room, an audit comes to the source.
func (l *looks) doubt(source uint64) {
	if !l.lane.Has(source) {
		l.lane.Add(schedule.Entry{Key: source, Start: schedule.Once(func(ctx context.Context) bool { return l.take(ctx, source) == nil })})
	}
}

func (l *looks) take(ctx context.Context, source uint64) error {
	k := l.keeper
	stored, err := k.Catalog.Layout(source)
	if err != nil {
		return err
	}
	stripes, err := k.StripesOf(ctx, source)
	if err != nil {
		return err
	}
	fresh := catalog.LayoutOf(stripes)
	known, _ := catalog.ParseLayout(stored) // One that is damaged knows of no loss.
	now := k.nodes.absence()
	if now == nil {
		now = newAbsence(nil, 0)
	}
	// Invariant: no offer hides a loss. Whoever judges the cluster hears of it first.
	if hidesLoss(fresh, known, now) {
		if err := k.controls.TellLoss(ctx, source); err != nil {
			return err
		}
	}
	own := look{fresh.Marshal(), xxh3.Hash(stored)}
	l.mu.Lock()
	defer l.mu.Unlock()
	if bytes.Equal(own.layout, stored) || !lacksData(fresh, now) && !lacksData(known, now) {
		delete(l.found, source)
	} else {
		l.found[source] = own
	}
	return nil
}

// hidesLoss reports whether the NameNode lists no replica of a block that the catalog and the nodes
// give no cause to miss.
func hidesLoss(fresh, known catalog.Layout, now *absence) bool {
	missed := map[uint64]bool{}
	for _, s := range known {
		for _, m := range s.Members {
			missed[m.ID] = now.of(m) == away
		}
	}
	return anyData(fresh, func(m catalog.Member) bool { return len(m.Nodes) == 0 && !missed[m.ID] })
}

func lacksData(layout catalog.Layout, now *absence) bool {
	return anyData(layout, func(m catalog.Member) bool { return now.of(m) != present })
}

func anyData(layout catalog.Layout, is func(catalog.Member) bool) bool {
	return slices.ContainsFunc(layout, func(s catalog.Stripe) bool {
		return slices.ContainsFunc(s.Members, func(m catalog.Member) bool { return m.Length > 0 && is(m) })
	})
}

// watchLosses hears of rot from the NameNode, and from any stand-in whose offer has taken it off that list.
func (l *looks) watchLosses(ctx context.Context) {
	k := l.keeper
	var toldBefore map[uint64]bool
	var listedBefore map[string]bool
	for rest := lossesInterval; wait.For(ctx, rest) == nil; {
		began := time.Now()
		sources, toldErr := k.controls.Losses(ctx)
		paths, listErr := k.Survey.Cluster.CorruptFiles(ctx, corruptAtOnce)
		if toldErr != nil || listErr != nil {
			continue
		}
		rest = max(lossesInterval, lossesRest*time.Since(began))
		told, listed := map[uint64]bool{}, map[string]bool{}
		for _, source := range sources {
			told[source] = true
			if !toldBefore[source] {
				l.doubt(source)
			}
		}
		for _, path := range paths {
			listed[path] = listedBefore[path] || l.doubtFile(ctx, path)
		}
		toldBefore, listedBefore = told, listed
	}
}

// doubtFile reports whether it is done with the path. What only a snapshot has is left to the leader.
func (l *looks) doubtFile(ctx context.Context, path string) bool {
	s := l.keeper.Survey
	if name, isParity := s.Root.NameOf(path); isParity {
		l.doubt(name.Inode)
		return true
	}
	f, err := s.Cluster.Stat(ctx, path)
	if err != nil {
		return survey.Vanished(err)
	}
	p, err := s.Marked(ctx, f)
	if err != nil || p.Marker == nil {
		return err == nil
	}
	l.doubt(f.Inode)
	if p.Marker.Bundle != 0 {
		l.doubt(p.Marker.Bundle)
	}
	return true
}

// audit slowly makes sure of all that is on offer.
func (l *looks) audit(ctx context.Context) {
	for rest := auditInterval; wait.For(ctx, rest) == nil; {
		rest = auditInterval
		for _, source := range l.keeper.watched() {
			l.doubt(source)
			rest = max(rest-auditStep, 0)
			if wait.For(ctx, auditStep) != nil {
				return
			}
		}
	}
}

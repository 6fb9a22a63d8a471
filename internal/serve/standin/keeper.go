// Package standin decides which blocks a stand-in offers, and decodes them for its readers. Package
// datanode speaks to Hadoop for it.
//
// It needs no leader. It goes by its own watch on the nodes and by its copy of the catalog, which
// says where each stripe's members are, and it looks at the cluster itself where it doubts that copy.
package standin

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// A review of the offers is followed by a rest of reviewRest times its cost, and at least reviewInterval.
	reviewRest     = 10
	reviewInterval = time.Second

	laneWorkers = 8
	laneEntries = 10_000
	firstRetry  = time.Second
	lastRetry   = 30 * time.Second
)

// Options are all required, but for Failures.
type Options struct {
	Survey  *survey.Surveyor
	Catalog catalog.View
	Offers  store.Offers
	// StripesOf finds afresh the stripes of a source's parity.
	StripesOf func(ctx context.Context, source uint64) ([]*survey.Stripe, error)
	// Hurry is told of each file that a reader needs decoded. It must not block.
	Hurry func(store.File)
	// Capacity is how many blocks it may have on offer.
	Capacity int
	// Failures is told which nodes are away, for the stand-in's reads and for any others that share it.
	Failures *reader.Failures
}

// A Keeper keeps a stand-in's offers true. Its Supplier serves them.
type Keeper struct {
	Options
	controls  controls.Controls
	scheduler *schedule.Scheduler
	wake      wait.Signal
	nodes     *nodeWatch
	looks     *looks
	ledger    *ledger
	returns   *schedule.Lane // By block: offers whose real replica should be back.
}

// New makes no call to the cluster.
func New(o Options) *Keeper {
	o.Failures = cmp.Or(o.Failures, new(reader.Failures))
	k := &Keeper{
		Options: o, controls: controls.Controls{Cluster: o.Survey.Cluster, Root: o.Survey.Root},
		scheduler: schedule.New(), wake: wait.NewSignal(),
	}
	k.nodes, k.looks, k.ledger, k.returns = newNodeWatch(k), newLooks(k), newLedger(o.Offers, o.Capacity), k.newLane(laneWorkers)
	return k
}

func (k *Keeper) newLane(workers int) *schedule.Lane {
	limits := func() schedule.Limits { return schedule.Limits{Workers: workers, Entries: laneEntries} }
	return k.scheduler.NewLane(schedule.Options{Limits: limits, FirstRetry: firstRetry, LastRetry: lastRetry})
}

// Run works until the context ends.
func (k *Keeper) Run(ctx context.Context) {
	defer k.scheduler.Start(ctx)()
	var parts sync.WaitGroup
	defer parts.Wait()
	parts.Go(func() { k.nodes.run(throttle.Urgent(ctx)) })
	parts.Go(func() { k.looks.watchLosses(throttle.Urgent(ctx)) })
	parts.Go(func() { k.looks.audit(ctx) })
	var failing bool
	for rest := reviewInterval; k.wake.Wait(ctx, rest) == nil; {
		began := time.Now()
		err := k.review()
		if err != nil && !failing {
			k.Survey.Log.Error("the stand-in cannot read the catalog, so its offers stay as they are", "error", err)
		}
		failing, rest = err != nil, max(reviewInterval, reviewRest*time.Since(began))
	}
}

// review brings the offers in line with the nodes and the layouts. It makes no call to the cluster.
func (k *Keeper) review() error {
	now := k.nodes.absence()
	if now == nil {
		return nil
	}
	// The nodes come first, so that their blocks get what room there is.
	var lists []catalog.Inodes
	for _, node := range slices.Sorted(maps.Keys(now.nodes)) {
		lists = append(lists, k.Catalog.On(node))
	}
	lists = append(lists, catalog.Listed(k.watched()), k.Catalog.Ailing())
	judge := newJudge(k.Survey, now)
	k.ledger.begin()
	for source, err := range catalog.Union(lists) {
		var layout catalog.Layout
		if err == nil {
			layout, err = k.looks.layoutOf(source)
		}
		if err != nil {
			k.ledger.abandon()
			return err
		}
		for _, stripe := range layout {
			k.ledger.enter(source, stripe, judge)
		}
	}
	for _, id := range k.ledger.end() {
		if !k.returns.Has(id) && !k.returns.Add(schedule.Entry{Key: id, Start: schedule.Once(func(ctx context.Context) bool { return k.confirm(ctx, id) })}) {
			break // A later review adds the rest.
		}
	}
	return nil
}

// watched lists, in order, the sources that have blocks on offer or have been looked at.
func (k *Keeper) watched() []uint64 {
	return slices.Compact(slices.Sorted(slices.Values(append(k.ledger.sources(), k.looks.sources()...))))
}

// Status is what a Keeper has on offer.
type Status struct {
	Blocks int `json:"offered_blocks"`
	// TurnedAway counts the blocks for which memory has no room.
	TurnedAway int `json:"turned_away_blocks"`
	// PlannedStops counts the nodes whose stop an operator has announced.
	PlannedStops int `json:"planned_stops"`
}

// Status makes no call to the cluster.
func (k *Keeper) Status() (s Status) {
	s.Blocks, s.TurnedAway = k.ledger.counts()
	if now := k.nodes.absence(); now != nil {
		s.PlannedStops = now.stops
	}
	return s
}

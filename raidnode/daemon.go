package raidnode

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/control/round"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/tails"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/roll"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/watch"
)

// A Daemon keeps a cluster raided and whole, unattended. All that must outlive it is in HDFS, so
// it can be killed at any moment.
//
// Its watchers and rounds find out what there is to do, and put that on its agenda or in the repair
// queue. One scheduler runs all of it.
type Daemon struct {
	node      atomic.Pointer[Node] // Replaced on reload. Work under way keeps the old one.
	scheduler *schedule.Scheduler
	watchers  *watch.Watchers
	outlook   *watch.Outlook
	rounds    *rounds
	scrubber  *scrubber
	agenda    *agenda
	repairs   *blockfixer.Queue
	tails     *tails.Keeper
	packs     *upkeep.Keeper
	standsIn  bool // In a group, the member does.
	standIn   atomic.Pointer[StandIn]

	mu                    sync.Mutex
	started, configLoaded time.Time
	results               map[Result]int
}

// NewDaemon returns a Daemon that takes over the Node. It keeps its catalog in memory, and
// kills its jobs on YARN when it stops.
func NewDaemon(n *Node) *Daemon {
	d := NewLeader(n, site.Alone{Table: new(table.Memory)})
	d.standsIn = true
	return d
}

// NewLeader returns a Daemon for one term. It keeps a catalog and a ledger in the term's table,
// and carries on from what is there. It is for raidnode, which has a group.
func NewLeader(n *Node, term site.Term) *Daemon {
	d := &Daemon{scheduler: schedule.New(), outlook: watch.NewOutlook(), started: time.Now(), configLoaded: time.Now(), results: map[Result]int{}}
	n = n.with(n.site.Config)
	n.seals, n.suspects = catalog.New(term), d.suspects
	n.site.Term, n.site.Catalog = term, n.seals
	n.site.Fixer = n.site.Fixer.With(n.Meter, n.site.Catalog).Keeping(d.outlook.Findings)
	n.site.Interrupted = func(job catalog.Job) { d.agenda.resume(job) }
	n.site.Changed = func(p *survey.Protection) { d.tails.Notice(p, tails.Change{}) }
	ledger := n.site.Catalog
	if _, alone := term.(site.Alone); alone {
		ledger = nil // No successor could read it, and take over the jobs.
	}
	if err := n.useYARN(ledger); err != nil {
		n.site.Log.Error("working without YARN", "error", err)
	}
	d.node.Store(n)

	d.scrubber = newScrubber(d)
	d.rounds = newRounds(d)
	d.agenda = newAgenda(d)
	d.repairs = n.site.Fixer.NewQueue(d.scheduler, blockfixer.QueueHooks{
		Paused: d.repairPaused, Attend: d.agenda.Attend, Refill: d.rounds.Sweep.Ask, Capacity: memory.Limit(n.site.Config.Memory).Backlog(),
	})
	d.repairs.ChangeGrace(func(g *blockfixer.Grace) { g.Period = n.site.Config.Repair.Grace })
	d.agenda.rescuer = d.repairs.NewRescuer()
	d.outlook.Findings.Whole, d.outlook.Findings.BundleGone = d.repairs.Withdraw, d.rounds.Walk.Ask
	d.tails = tails.NewKeeper(n.site.Survey, tails.Hooks{Paused: d.repairPaused, Stranded: d.rounds.Sweep.Ask})
	d.packs = newPackKeeper(d)
	d.watchers = watch.New(watch.Daemon{
		Site: d.site, Agenda: d.agenda, Rounds: d.rounds.Rounds, Outlook: d.outlook, Repairs: d.repairs, Tails: d.tails, NodesChanged: d.packs.Recheck,
	})
	return d
}

// Run works until the context ends, and returns once every file is in a safe state. It fails only
// at once: for a Node with Options.DryRun, or a stand-in that cannot start.
func (d *Daemon) Run(ctx context.Context) error {
	n := d.node.Load()
	if n.site.DryRun {
		return errors.New("a daemon has no dry run, since each of its steps waits for the effect of the last; use Node.Pass")
	}
	var wg sync.WaitGroup
	if d.standsIn {
		hurry := func(f store.File) { d.Hurry(f.Inode, f.Path) }
		s, err := NewStandIn(ctx, n, n.site.Catalog.View, NewReaders(n.site.Config), hurry)
		if err != nil {
			return err
		} else if s != nil {
			d.standIn.Store(s)
			wg.Go(func() { s.Run(ctx) })
		}
	}
	if n.yarn != nil {
		n.yarn.Start(ctx)
		defer n.yarn.Close()
	}
	d.site().Recorded(ctx, takeOver(ctx, d))
	stop := d.scheduler.Start(ctx)
	defer stop()
	wg.Go(func() { keepLedger(ctx, d) })
	wg.Go(func() { d.tails.Run(throttle.Urgent(ctx)) })
	wg.Go(func() { roll.Watch(throttle.Urgent(ctx), d.site, &d.rounds.forTrash, d.rounds.guardLost) })
	d.watchers.Run(ctx)
	wg.Wait()
	return nil
}

// Inform has the daemon tell the readers which nodes are away, for as long as it runs. Call it before Run.
func (d *Daemon) Inform(r Readers) { d.watchers.Away = r.Failures.SetAway }

// ByHand returns a Node for an operator's request. It shares the daemon's limits and its term, but
// has options and a meter of its own, and looks at every file itself.
func (d *Daemon) ByHand() *Node {
	n := *d.node.Load()
	n.Meter, n.purgeDelay, n.seals = &progress.Meter{Repaired: n.Meter.Repaired}, 0, catalog.None()
	n.site.Meter, n.site.Fixer = n.Meter, n.site.Fixer.With(n.Meter, n.site.Catalog)
	return &n
}

// Reload applies a new config. It refuses one that changes what only a restart can.
func (d *Daemon) Reload(cfg *config.Config) error {
	old := d.node.Load()
	if key := old.site.Config.NeedsRestart(cfg); key != "" {
		return fmt.Errorf("%s has changed, which takes a restart", key)
	}
	old.site.Fixer.Configure(cfg.Repair)
	d.node.Store(old.with(cfg))
	d.repairs.ChangeGrace(func(g *blockfixer.Grace) { g.Period = cfg.Repair.Grace })
	for _, r := range []*round.Round{d.rounds.Scan, d.rounds.Scrub} {
		r.Restart() // So that no more files are taken by the old config.
	}
	d.rounds.Walk.Ask()
	d.rounds.Sweep.Ask()
	d.packs.Recheck()
	d.mu.Lock()
	defer d.mu.Unlock()
	d.configLoaded = time.Now()
	return nil
}

// Hurry moves a file that someone is reading to the front of the repair queue, as
// blockfixer.Queue.Hurry says.
func (d *Daemon) Hurry(inode uint64, path string) bool { return d.repairs.Hurry(inode, path) }

func (d *Daemon) site() *site.Site { return &d.node.Load().site }

// repairPaused asks afresh, so that nothing starts after raidshell pause has returned.
func (d *Daemon) repairPaused(ctx context.Context) bool {
	why, err := d.site().Controls.WhyPaused(ctx, controls.Repair)
	return why != "" || err != nil
}

// tell logs an outcome and counts it.
func (d *Daemon) tell(o Outcome) {
	logOutcome(d.site(), o)
	d.mu.Lock()
	defer d.mu.Unlock()
	d.results[o.Result]++
}

// CheckDamage is a check of all files that examines only those which may have changed. That takes
// a daemon that is abreast of the cluster. Without one it examines every file.
func (n *Node) CheckDamage(ctx context.Context) (*blockfixer.Report, error) {
	if n.suspects != nil {
		if inodes, copies, abreast := n.suspects(ctx); abreast {
			return n.Fixer().CheckDamage(ctx, inodes, copies...)
		}
	}
	return n.Fixer().Check(ctx)
}

// suspects returns the files that the daemon has heard of and has yet to look at: those that may
// have parity, and those that may be copies. They are all that its catalog and findings lack, if it
// is abreast.
func (d *Daemon) suspects(ctx context.Context) (inodes, copies []uint64, abreast bool) {
	nodes, err := d.site().Survey.Nodes(ctx, 0)
	if err != nil || !d.watchers.CatchUp(ctx) {
		return nil, nil, false
	}
	// Work passes from the earlier of these to the later, so none is missed on its way.
	a := d.agenda
	copies, allCopies := copiesIn(a.looks)
	inodes, all := filesIn(a.looks, a.raises, a.restores, a.reviews)
	for inode, err := range d.site().Catalog.UnderWay() {
		inodes, all = append(inodes, inode), all && err == nil
	}
	awaited := a.nodeReviews.Len() > 0 || d.rounds.Sweep.State().Awaited() || d.rounds.Walk.State().Awaited()
	return inodes, copies, all && allCopies && !awaited && d.outlook.HasWalked(nodes.All)
}

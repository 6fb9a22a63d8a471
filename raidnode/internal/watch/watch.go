// Package watch follows the cluster for a daemon: its edit stream, its nodes and its list of corrupt
// files. Watchers put files on the daemon's agenda, ask for rounds, and keep the Outlook. The only
// change that they make themselves is to raise a changed file's replication, which cannot wait.
package watch

import (
	"context"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/round"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/tails"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

const (
	healthInterval = time.Second
	// catchUpLimit is how long a quick check waits for the watchers.
	catchUpLimit = 5 * time.Second
)

// An Agenda takes what the watchers find. None of its methods blocks, or calls the cluster.
type Agenda interface {
	// Attend takes a file that is unprotected or misplaced. FoundAgain takes any finding from a look
	// that nothing new gave cause for, and Stumbled one that the catalog has not been told of.
	Attend(blockfixer.FileHealth)
	FoundAgain(blockfixer.FileHealth)
	Stumbled(blockfixer.FileHealth)
	// Reindex is for a file whose entry in the catalog may be out of date.
	Reindex(inode uint64)
	// Suspect is for a source of which a stand-in has told a loss.
	Suspect(source uint64)
	// Follow is for parity that has just been published, perhaps by another process.
	Follow(parity.Name)
	// Rescue is for a raided file that has just been truncated.
	Rescue(*survey.Protection)
	// Review is for the files on some nodes, and those that are known to be ailing.
	Review([]store.NodeID)
	// LookAtRaided and LookAtCopy are for files whose replication a user may have chosen.
	LookAtRaided(store.File)
	LookAtCopy(store.File)
	// IndexLater is for parity that could not be entered in the index of copies.
	IndexLater(parity.Name)
	// Converting reports whether a policy's work on the file at the path is unfinished.
	Converting(path string) bool
}

// Rounds find whatever the watchers miss.
type Rounds struct{ Scan, Walk, Sweep, Purge, Scrub, Copies *round.Round }

// All lists them.
func (r Rounds) All() []*round.Round {
	return []*round.Round{r.Scan, r.Walk, r.Sweep, r.Purge, r.Scrub, r.Copies}
}

func ask(rounds ...*round.Round) {
	for _, r := range rounds {
		r.Ask()
	}
}

// Daemon is the parts of a daemon that its watchers use.
type Daemon struct {
	Site    func() *site.Site // It changes with the config.
	Agenda  Agenda
	Rounds  Rounds
	Outlook *Outlook
	Repairs *blockfixer.Queue
	Tails   *tails.Keeper
	// NodesChanged is told when a node, safe mode or a brake has changed, or may have.
	NodesChanged func()
}

// Watchers are those of one daemon.
type Watchers struct {
	// Away is told of each node that is down at each look, and once when that is no longer known. Set it before Run.
	Away func(node store.NodeID, away bool)

	d           Daemon
	replication *replicationWatcher
	editsWanted wait.Signal // Asks for the edit stream to be read now.
}

// New has repairs wait until the watchers have heard from the NameNode.
func New(d Daemon) *Watchers {
	distrustNameNode(d.Repairs)
	return &Watchers{Away: func(store.NodeID, bool) {}, d: d, replication: newReplicationWatcher(d), editsWanted: wait.NewSignal()}
}

// Run watches until the context ends.
func (w *Watchers) Run(ctx context.Context) {
	urgent := throttle.Urgent(ctx)
	var wg sync.WaitGroup
	wg.Go(func() { newEditWatcher(w).run(urgent) })
	wg.Go(func() { (&nodeWatcher{Daemon: w.d, away: w.Away}).run(urgent) })
	wg.Go(func() { watchCorruption(urgent, w.d) })
	wg.Go(func() { watchHealth(ctx, w.d) })
	wg.Go(func() { watchPins(ctx, w.d) })
	wg.Go(func() { w.replication.run(ctx) })
	wg.Go(func() {
		for wait.For(ctx, healthInterval) == nil {
			w.d.Site().Fixer.Refresh(ctx, w.d.Agenda.FoundAgain)
		}
	})
	wg.Wait()
}

// MayKnowOfCopies reports whether there are events that may tell of a copy, and are not on the agenda yet.
func (w *Watchers) MayKnowOfCopies() bool { return w.replication.busy() }

// CatchUp waits a little, and reports whether every change that has been made so far is then on
// the agenda, in the ledger or in the catalog.
func (w *Watchers) CatchUp(ctx context.Context) bool {
	last, err := w.d.Site().Cluster.LastEdit(ctx)
	for began := time.Now(); err == nil && time.Since(began) < catchUpLimit; err = wait.Poll(ctx, began) {
		if s := w.d.Outlook.State(); s.checkedEdit >= last {
			return s.unseenChange == nil && w.replication.awaitLeads(ctx)
		}
		w.editsWanted.Raise() // A read out of turn costs the NameNode less than a check of every file.
	}
	return false
}

// watchHealth starts the rounds that keep the verdict current.
func watchHealth(ctx context.Context, d Daemon) {
	o, walkWanted := d.Outlook, false
	for wait.For(ctx, healthInterval) == nil {
		walkWanted = o.Findings.Drained(health.Unrecoverable) || o.Findings.Drained(health.Thin) || walkWanted
		state := o.State()
		// One silent node can hide only a thin file. Several can hide any, so that walk does not wait.
		unwalked := o.unwalked(state.Down)
		if (walkWanted || unwalked > 0) && d.Rounds.Walk.State().Rested(unwalked > 1) {
			walkWanted = false
			d.Rounds.Walk.Ask()
		}
		// An edit names no inode, so it takes a sweep to learn whether a deleted file had parity.
		if state.Deletions && d.Rounds.Sweep.State().Rested(false) {
			d.Rounds.Sweep.Refresh()
		}
	}
}

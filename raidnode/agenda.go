package raidnode

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

const (
	firstRetry = time.Second
	lastRetry  = 5 * time.Minute
	// rescuesAtOnce bounds the connections that keep cut blocks readable: up to 18 for each file with rs.
	rescuesAtOnce = 128
)

// An agenda is a daemon's work on single files, but for repairs and the rounds' own. It implements
// watch.Agenda. What fails is tried again, and what is turned away the next sweep finds again.
type agenda struct {
	d       *Daemon
	rescuer *blockfixer.Rescuer
	// Raising replication never queues behind encoding again, nor that behind the jobs that a leader
	// left, or mere moves.
	raises, restores, resumes, moves *schedule.Lane
	// Rescues are from the blocks that a truncate cut off. Reviews keep the catalog up to date, and
	// looks are at the replication that users give files.
	rescues, reviews, looks *schedule.Lane
	// This has one entry at most. It starts the repairs after a node dies, so it waits for nothing.
	nodeReviews *schedule.Lane

	mu      sync.Mutex
	doubted map[store.NodeID]bool // The nodes whose files await a review.
}

// The key of most work is its file's inode. These keep other work on it apart, in the same lane.
type (
	unraidKey uint64
	copyKey   uint64
	raiseKey  uint64
	lossKey   uint64
	nodesKey  struct{}
	notesKey  struct{}
)

func newAgenda(d *Daemon) *agenda {
	lane := func(wrap func(context.Context) context.Context, limits func() schedule.Limits) *schedule.Lane {
		return d.scheduler.NewLane(schedule.Options{Context: wrap, Limits: limits, FirstRetry: firstRetry, LastRetry: lastRetry})
	}
	files := func() schedule.Limits { return fileLimits(d.site()) }
	workers := func(count int) func() schedule.Limits {
		return func() schedule.Limits { return schedule.Limits{Workers: count, Entries: files().Entries} }
	}
	urgent := throttle.Urgent
	a := &agenda{
		d: d, doubted: map[store.NodeID]bool{},
		raises: lane(urgent, workers(fewestWorkers)), restores: lane(urgent, files), resumes: lane(urgent, files), moves: lane(nil, files),
		rescues: lane(urgent, workers(rescuesAtOnce)), reviews: lane(urgent, workers(fewestWorkers)), looks: lane(nil, workers(checksAtOnce)),
		nodeReviews: lane(urgent, nil),
	}
	// This takes over the copies whose replicas another process was waiting for.
	a.looks.Add(a.entry(notesKey{}, func(ctx context.Context, s script) bool {
		lacking, err := reviewNotes(ctx, &s.n.site)
		if lacking {
			d.rounds.Walk.Ask()
		}
		return err == nil
	}))
	return a
}

// A try is work on the agenda, under the config that is in force when it begins. It has failed if
// it says so, or tells of a failure.
type try struct {
	schedule.Unit
	failed bool
}

func (t *try) Failed() bool { return t.failed }

func (a *agenda) entry(key any, work func(context.Context, script) (ok bool)) schedule.Entry {
	return schedule.Entry{Key: key, Bytes: memory.OfFile(0), Start: func() schedule.Unit {
		t := new(try)
		tell := func(o Outcome) {
			t.failed = t.failed || o.Result == Failed
			a.d.tell(o)
		}
		t.Unit = newScript(a.d.node.Load(), tell, func(ctx context.Context, s script) {
			if !work(ctx, s) {
				t.failed = true
			}
		})
		return t
	}}
}

// filesIn returns the inodes that some lanes have work on, unless a lane has too many. It leaves
// out the files that may be copies.
func filesIn(lanes ...*schedule.Lane) (inodes []uint64, all bool) {
	all = true
	for _, lane := range lanes {
		keys, listed := lane.Keys(maxLedgered)
		all = all && listed
		for _, key := range keys {
			switch key := key.(type) {
			case uint64:
				inodes = append(inodes, key)
			case parity.Name:
				inodes = append(inodes, key.Inode)
			}
		}
	}
	return inodes, all
}

// copiesIn is filesIn for the files that may be copies.
func copiesIn(lane *schedule.Lane) (inodes []uint64, all bool) {
	keys, all := lane.Keys(maxLedgered)
	for _, key := range keys {
		if inode, ok := key.(copyKey); ok {
			inodes = append(inodes, uint64(inode))
		}
	}
	return inodes, all
}

// found takes a finding from any round.
func (a *agenda) found(h blockfixer.FileHealth) {
	if h.Lost() {
		a.d.repairs.Add(h)
	}
	a.Attend(h)
}

// FoundAgain lets work that is failing keep its backoff, since a try may read the whole file.
func (a *agenda) FoundAgain(h blockfixer.FileHealth) {
	if h.Lost() {
		a.d.repairs.Add(h)
	}
	for _, task := range a.tasks(h) {
		lane := a.moves
		if task.Unprotected != "" {
			lane = a.restores
		}
		if !lane.Has(task.Inode) {
			a.attend(task)
		}
	}
}

// tasks passes on to the rounds what only a roll can mend, and returns the rest.
func (a *agenda) tasks(h blockfixer.FileHealth) []blockfixer.FileHealth {
	if h.NeedsRoll {
		a.d.rounds.rollSoon()
	}
	return h.Tasks()
}

func (a *agenda) Stumbled(h blockfixer.FileHealth) {
	a.found(h)
	a.Reindex(h.Inode)
	for _, name := range h.Parity() {
		a.Reindex(name.Inode)
	}
}

func (a *agenda) Attend(h blockfixer.FileHealth) {
	for _, task := range a.tasks(h) {
		a.attend(task)
	}
}

func (a *agenda) attend(h blockfixer.FileHealth) {
	attend := a.entry(h.Inode, func(ctx context.Context, s script) bool {
		s.attend(ctx, h)
		// Moves that are backing off stay on the agenda, so that they are tried as soon as they may be.
		return h.Unprotected != "" || !s.n.limits.FutileMoves.Waits(h.Inode)
	})
	switch {
	case h.Unprotected != "":
		a.raises.Add(a.entry(h.Inode, func(ctx context.Context, s script) bool {
			a.d.tails.Consider(ctx, h.Inode)
			if stuck := s.raiseIfStale(ctx, h.Inode); !stuck {
				a.restores.Add(attend)
			}
			return true
		}))
	case (h.MisplacedStripes > 0 || h.Unpinned) && !a.d.site().Catalog.IsUnderWay(h.Inode): // The job's end has the file looked at.
		a.moves.Add(attend)
	}
}

// resume finishes a job that was cut short.
func (a *agenda) resume(job catalog.Job) {
	a.resumes.Add(a.entry(job.Inode, func(ctx context.Context, s script) bool { return s.resume(ctx, job) == nil }))
}

func (a *agenda) Converting(path string) bool { return a.d.rounds.conversions.HasBegun(path) }

func (a *agenda) Reindex(inode uint64) {
	a.review(a.entry(inode, func(ctx context.Context, s script) bool {
		err := s.n.site.Fixer.Reindex(ctx, inode) // If the failure lasts, the next sweep tells of it.
		return err == nil || survey.Vanished(err)
	}))
}

// Suspect forgets the word before it looks, so that word of a later loss is not deleted unread.
func (a *agenda) Suspect(source uint64) {
	a.review(a.entry(lossKey(source), func(ctx context.Context, s script) bool {
		_ = s.n.site.Controls.ForgetLoss(ctx, source) // If it stays, it only brings another look.
		report, err := s.n.site.Fixer.Review(ctx, catalog.Listed([]uint64{source}), a.found)
		return err == nil && len(report.Failures) == 0
	}))
}

// review leaves to a sweep what there is no room to remember.
func (a *agenda) review(e schedule.Entry) {
	if !a.reviews.Add(e) {
		a.d.rounds.Sweep.Ask()
	}
}

// Follow keeps the catalog up to date until the file is placed. A sweep catches any that takes
// longer. Our own jobs need no following: each enters its file when it ends.
func (a *agenda) Follow(name parity.Name) {
	at := a.d.site()
	underWay := at.Catalog.IsUnderWay(name.Inode)
	e, _ := at.Catalog.Entry(name.Inode)
	if underWay || e != nil && e.Seal != nil && e.Generations[0] >= name.Generation {
		return
	}
	until := time.Now().Add(at.Config.Placement.Interval)
	a.review(a.entry(parity.Name{Inode: name.Inode}, func(ctx context.Context, _ script) bool {
		p, err := at.Survey.ProtectionOf(ctx, name.Inode)
		e, _ := at.Catalog.Entry(name.Inode)
		if e == nil || err != nil || p.Marker == nil || e.State != string(p.Marker.State) || !slices.Contains(e.Generations, p.Marker.Generation) {
			a.Reindex(name.Inode)
		}
		placing := err == nil && (p.Current == nil || p.Marker.State == parity.Raiding && !p.Marker.Pending())
		return !placing || time.Now().After(until)
	}))
}

// Review starts repairs long before a sweep would come to them. The catalog does not know the
// nodes of the files that are being worked on, so it checks all of those.
func (a *agenda) Review(nodes []store.NodeID) {
	a.doubt(nodes)
	a.nodeReviews.Add(a.entry(nodesKey{}, func(ctx context.Context, s script) bool {
		a.mu.Lock()
		taken := slices.Sorted(maps.Keys(a.doubted))
		clear(a.doubted)
		a.mu.Unlock()
		if len(taken) > 0 {
			// The shared view may be from just before the nodes changed, and would show no loss.
			_, _ = s.n.site.Survey.Nodes(ctx, 0) // The review meets any failure again.
		}
		c := s.n.site.Catalog
		lists := []catalog.Inodes{c.Ailing(), c.UnderWay()}
		for _, node := range taken {
			lists = append(lists, c.On(node))
		}
		report, err := s.n.site.Fixer.Review(ctx, catalog.Union(lists), a.found)
		if err != nil {
			a.doubt(taken)
		} else if len(report.Failures) > 0 {
			a.d.rounds.Sweep.Ask() // It tells of them, and tries again.
		}
		return err == nil
	}))
}

func (a *agenda) doubt(nodes []store.NodeID) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, node := range nodes {
		a.doubted[node] = true
	}
}

// Rescue must come before the file is indexed again, which forgets the nodes of its cut blocks.
func (a *agenda) Rescue(p *survey.Protection) {
	var likely []store.NodeID
	if e, err := a.d.site().Catalog.Entry(p.File.Inode); err == nil && e != nil {
		for node := range e.Nodes {
			likely = append(likely, store.NodeID(node))
		}
	}
	// Each look is a key of its own, since a second truncate cannot wait for the first one's rescue.
	a.rescues.Add(a.entry(p, func(ctx context.Context, s script) bool {
		err := a.rescuer.Rescue(ctx, p, likely)
		if err != nil && ctx.Err() == nil && !survey.Vanished(err) {
			s.n.site.Log.Warn("a truncated file could not be repaired from its cut blocks; raidshell fsck tells whether it has lost any",
				"path", p.File.Path, "error", err)
		}
		return true // The cut blocks are gone by now.
	}))
}

func (a *agenda) IndexLater(name parity.Name) {
	a.look(a.entry(name, func(ctx context.Context, s script) bool {
		return len(copyIndex(&s.n.site).Update(ctx, []parity.Name{name})) == 0
	}))
}

// look leaves to the rounds what there is no room to remember.
func (a *agenda) look(e schedule.Entry) {
	if !a.looks.Add(e) {
		a.d.rounds.Copies.Ask()
		a.d.rounds.Sweep.Ask()
	}
}

func (a *agenda) LookAtRaided(f store.File) {
	a.look(a.entry(f.Inode, func(ctx context.Context, s script) bool {
		p, err := s.n.site.Survey.MarkerOf(ctx, f.Inode)
		if err == nil && p.Marker.LeftThin() && p.File.Replication < p.Marker.Terms.Replication {
			a.Reindex(f.Inode) // Its verdict brings the work that it needs.
		}
		if err == nil && p.Marker.LeftThin() && p.Raised() && !p.UnraidAsked() {
			a.followRaise(f.Inode)
		}
		if err == nil && p.UnraidAsked() {
			a.restores.Add(a.entry(unraidKey(f.Inode), func(_ context.Context, s script) bool {
				outcome.TellChange(s.tell, s.work(f, plan.Goal{}).Outcome)
				return true
			}))
		}
		return err == nil || survey.Vanished(err)
	}))
}

// followRaise has a file judged again when the replicas that a user asked for have come. The
// NameNode may put them beside other members of their stripes, and no edit tells of that.
func (a *agenda) followRaise(inode uint64) {
	until := time.Now().Add(a.d.site().Config.Placement.Interval) // Then a sweep has come by.
	a.review(a.entry(raiseKey(inode), func(ctx context.Context, s script) bool {
		f, err := s.n.site.Cluster.StatInode(ctx, inode)
		short := func(b store.Block) bool { return len(b.Replicas) < f.Replication }
		if err == nil && slices.ContainsFunc(f.Blocks, short) && time.Now().Before(until) {
			return false
		}
		a.Reindex(inode)
		return true
	}))
}

func (a *agenda) LookAtCopy(f store.File) { a.look(a.copyLook(f)) }

func (a *agenda) copyLook(f store.File) schedule.Entry {
	return a.entry(copyKey(f.Inode), func(ctx context.Context, s script) bool {
		raised, state := s.mendCopy(ctx, copyIndex(&s.n.site), f)
		if state != copyRaised {
			outcome.TellChange(s.tell, raised)
			return state != copyUndecided
		}
		a.restores.Add(a.entry(f.Inode, func(ctx context.Context, s script) bool {
			arrived, done := s.awaitCopy(ctx, f, raised)
			outcome.TellChange(s.tell, arrived)
			return done
		}))
		// This puts it in the verdict meanwhile. The next walk makes up for a failure.
		_, _ = s.n.site.Fixer.Look(ctx, []string{f.Path}, func(blockfixer.FileHealth) {})
		return true
	})
}

// raiseIfStale leaves any failure to the work that follows, which meets it again and tells of it.
// But no work can help an open file under a full quota. Its verdict brings it back, as does its closing.
func (s script) raiseIfStale(ctx context.Context, inode uint64) (stuck bool) {
	at := &s.n.site
	nodes, _ := at.Survey.Nodes(ctx, nodesAge) // Without them, the NameNode's word will do.
	p, err := at.Survey.ProtectionOf(ctx, inode)
	if err != nil || p.Stale(nodes) == "" {
		return false
	}
	err = at.Raise(ctx, p, p.Marker.Original)
	return p.File.Open && errors.Is(err, store.ErrQuota)
}

package upkeep

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
)

const (
	// retry is the wait for the next check while a pack is damaged, or could not be checked.
	retry = time.Minute
	// lostRetry is how long a pack that failed to decode is left unread, unless its shards change.
	lostRetry = time.Hour
)

// Hooks are what a Keeper asks of its daemon.
type Hooks struct {
	// Volumes gives those of the config in force.
	Volumes func() Volumes
	// NotBefore gives the earliest times to check and to repair. A NameNode that is starting lists
	// nothing for the nodes that have yet to report, so every pack seems damaged.
	NotBefore func() (check, repair time.Time)
	// Paused reports whether an operator has paused repair.
	Paused func(context.Context) bool
}

// A Keeper keeps the packs whole, with units of a daemon's scheduler: a check that comes round, a
// repair for each pack that it finds unwell, and a scrub that reads one pack in each step. It is
// safe for concurrent use.
type Keeper struct {
	hooks   Hooks
	rounds  *schedule.Lane
	repairs *schedule.Lane // One worker, since a repair holds a whole pack in memory several times.

	mu       sync.Mutex
	findings map[packstore.ID]finding
	// hidden is what the scrub found and could not mend. The NameNode does not know of it, so no check does.
	hidden   map[packstore.ID]pack
	unlisted []Failure // The volumes that the last check could not list.
	// asked counts the calls of Recheck, and answered those that came before the last whole check.
	asked, answered int
	scrubbed        Scrubbed
}

// A finding is a pack that is unwell, or that could not be checked.
type finding struct {
	pack
	since time.Time // When it was first seen so, which starts its grace.
	// triedWith is how its shards were listed after the last repair, and retryAt when the next is
	// worth trying if that has not changed.
	triedWith listing
	retryAt   time.Time
}

// A listing is enough of a pack's health to tell that its shards have changed.
type listing struct{ shards, lost int }

func (p *pack) listing() listing { return listing{p.health.Shards, p.health.LostShards} }

// The keys of the rounds.
const (
	checkKey = "check"
	scrubKey = "scrub"
)

// NewKeeper adds the Keeper's work to a scheduler.
func NewKeeper(s *schedule.Scheduler, roster *Roster, hooks Hooks) *Keeper {
	k := &Keeper{
		hooks: hooks, findings: map[packstore.ID]finding{}, hidden: map[packstore.ID]pack{}, asked: 1,
		rounds:  s.NewLane(schedule.Options{}),
		repairs: s.NewLane(schedule.Options{Limits: func() schedule.Limits { return schedule.Limits{Workers: 1} }}),
	}
	k.rounds.Add(schedule.Entry{Key: checkKey, Start: func() schedule.Unit { return steps(k.check) }})
	k.rounds.Add(schedule.Entry{Key: scrubKey, Start: func() schedule.Unit { return steps((&scrub{keeper: k}).step) }})
	roster.news.Store(new(k.Recheck))
	return k
}

// Recheck is for when the nodes, the brakes, the volumes or the config have changed.
func (k *Keeper) Recheck() {
	k.locked(func() { k.asked++ })
	k.rounds.Wake(checkKey)
	k.rounds.Wake(scrubKey)
}

// steps is a unit that holds nothing between its steps.
type steps func(context.Context) (wake time.Time, done bool)

func (s steps) Step(ctx context.Context) (time.Time, bool) { return s(ctx) }

func (steps) Stop(context.Context) {}

func (k *Keeper) locked(f func()) {
	k.mu.Lock()
	defer k.mu.Unlock()
	f()
}

// check lists every pack's shards, and schedules the repairs.
func (k *Keeper) check(ctx context.Context) (wake time.Time, done bool) {
	if notBefore, _ := k.hooks.NotBefore(); time.Now().Before(notBefore) {
		return notBefore, false
	}
	var asked int
	k.locked(func() { asked = k.asked })
	volumes := k.hooks.Volumes()
	packs, unlisted := volumes.list(ctx, nil, false)
	each(ctx, packs, checksAtOnce, func(p *pack) { p.examine(ctx, false) })
	if ctx.Err() != nil {
		return time.Time{}, true
	}
	trouble := &Report{Failures: slices.Clone(unlisted)}
	var repairs []schedule.Entry
	k.locked(func() {
		earlier := k.findings
		k.findings, k.unlisted, k.answered = map[packstore.ID]finding{}, unlisted, asked
		for _, p := range packs {
			if !p.unwell() && p.err == nil {
				continue
			}
			f := earlier[p.ID].updated(*p)
			k.findings[p.ID] = f
			trouble.add(&f.pack)
			if p.mendable() {
				repairs = append(repairs, k.repairEntry(f, volumes.Config.Repair.Grace))
			}
		}
	})
	for _, e := range repairs {
		k.repairs.Add(e)
	}
	volumes.logTrouble(trouble)
	pause := volumes.Config.Placement.Interval
	if len(trouble.Failures) > 0 || slices.ContainsFunc(packs, (*pack).damaged) {
		pause = min(pause, retry)
	}
	return time.Now().Add(pause), false
}

// updated takes in a look at the listing. While that stays the same, what a repair learned by
// reading stands: whether the pack is lost, and why it could not be mended.
func (f finding) updated(p pack) finding {
	if f.since.IsZero() {
		f.since = time.Now()
	}
	if p.damaged() && p.mendable() && f.triedWith == p.listing() && f.examined {
		p.health.Lost, p.health.Degraded, p.err = f.health.Lost, f.health.Degraded, f.err
	} else {
		f.triedWith, f.retryAt = listing{}, time.Time{}
	}
	f.pack = p
	return f
}

func (k *Keeper) repairEntry(f finding, grace time.Duration) schedule.Entry {
	id := f.ID
	step := func(ctx context.Context) (time.Time, bool) { return k.repair(ctx, id) }
	return schedule.Entry{Key: id, Priority: f.priority(), Wake: f.since.Add(grace), Start: func() schedule.Unit { return steps(step) }}
}

// repair mends a pack whose grace is over. If it cannot, the next check asks for another try.
func (k *Keeper) repair(ctx context.Context, id packstore.ID) (wake time.Time, done bool) {
	var f finding
	k.locked(func() { f = k.findings[id] })
	if !f.unwell() || time.Now().Before(f.retryAt) {
		return time.Time{}, true
	}
	if _, notBefore := k.hooks.NotBefore(); time.Now().Before(notBefore) {
		return notBefore, false
	}
	if k.hooks.Paused(ctx) {
		return time.Time{}, true
	}
	f.examine(ctx, false) // Its nodes may have come back.
	if f.mendable() {
		k.hooks.Volumes().mend(ctx, &f.pack)
		f.triedWith = f.listing()
		if f.health.Lost && f.err == nil { // After a failure, the try has proved nothing.
			f.retryAt = time.Now().Add(lostRetry)
		}
	}
	if ctx.Err() != nil {
		return time.Time{}, true
	}
	k.locked(func() {
		if _, known := k.findings[id]; known && (f.unwell() || f.err != nil) {
			k.findings[id] = f
		} else {
			delete(k.findings, id)
		}
	})
	return time.Time{}, true
}

// mend is pack.mend, with a line in the log.
func (v Volumes) mend(ctx context.Context, p *pack) {
	p.repair = Repair{}
	p.mend(ctx)
	if p.repair.ShardsWritten > 0 {
		v.Log.Info("repaired an LT pack", "path", p.path, "shards", p.repair.ShardsWritten)
	}
}

func (v Volumes) logTrouble(r *Report) {
	lost := slices.DeleteFunc(slices.Clone(r.Unwell), func(h health.File) bool { return h.Verdict != health.Unrecoverable })
	if len(lost) > 0 {
		v.Log.Error("LT packs are lost; bring DataNodes back, and see raidvolume check", "count", len(lost), "example", lost[0].Path)
	}
	if failed := r.Failures; len(failed) > 0 {
		v.Log.Warn("LT packs could not be checked or repaired", "count", len(failed), "example", failed[0].Path, "error", failed[0].Error)
	}
}

// A Status is what a Keeper knows.
type Status struct {
	// Unwell and Failures are sorted by path. Unwell may name a pack twice, as the check and as the
	// scrub found it.
	Unwell   []health.File
	Failures []Failure
	// Unchecked is set if there are volumes, and no check has finished since the start or since Recheck.
	Unchecked bool
	Scrubbed  Scrubbed
}

// Status makes no call to the cluster.
func (k *Keeper) Status() Status {
	hasVolumes := len(k.hooks.Volumes().Roster.paths()) > 0
	k.mu.Lock()
	defer k.mu.Unlock()
	r := Report{Failures: slices.Clone(k.unlisted)}
	for _, f := range k.findings {
		r.add(&f.pack)
	}
	for _, p := range k.hidden {
		r.add(&p)
	}
	slices.SortStableFunc(r.Unwell, func(a, b health.File) int { return cmp.Compare(a.Path, b.Path) })
	slices.SortFunc(r.Failures, func(a, b Failure) int { return cmp.Or(cmp.Compare(a.Path, b.Path), cmp.Compare(a.Error, b.Error)) })
	failures := slices.CompactFunc(r.Failures, func(a, b Failure) bool { return a.Path == b.Path })
	return Status{Unwell: r.Unwell, Failures: failures, Unchecked: hasVolumes && k.answered < k.asked, Scrubbed: k.scrubbed}
}

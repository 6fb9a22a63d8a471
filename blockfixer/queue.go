package blockfixer

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	maxEntries   = 100_000
	firstBackoff = 10 * time.Second
	maxBackoff   = time.Hour
	maxListed    = 1000
	brakePoll    = time.Second
)

type entryState int

const (
	waiting entryState = iota // Its nodes may be only restarting. It is not counted as work yet.
	queued
	running
	failed
)

// An entry is one damaged file.
type entry struct {
	key      string
	health   FileHealth
	state    entryState
	due      time.Time // When its grace or its backoff ends. Zero if never.
	counted  bool
	repaired bool // Some try has rebuilt a block.
	failures int
	futile   bool // Its last try failed, and nothing has changed since.
	started  time.Time
	cause    string
	news     *FileHealth // Found while it was running.
	cancel   func()      // Ends its running repair.
}

// QueueHooks tie a Queue to whoever runs it.
type QueueHooks struct {
	Paused func(context.Context) bool
	// Attend is given each file that repair leaves unprotected or misplaced.
	Attend func(FileHealth)
	// Refill is called when there is room again after damage had to be turned away.
	Refill func()
	// Capacity is how many files it holds, and as many again that have no margin. Zero is 100,000.
	Capacity int
}

// A Queue keeps account of the damaged files, and has a scheduler repair them as they fall due, the
// lowest margin first.
type Queue struct {
	fixer          *Fixer
	hooks          QueueHooks
	repairs, looks *schedule.Lane
	repeats        *repeats
	paused         atomic.Bool

	mu         sync.Mutex
	grace      Grace
	entries    map[string]*entry
	wanted     map[string]time.Time // By key: when a reader last had to decode the file.
	totals     QueueStatus
	overflowed bool
	pace       pace
}

// NewQueue returns an empty queue, with lanes of its own.
func (f *Fixer) NewQueue(s *schedule.Scheduler, hooks QueueHooks) *Queue {
	hooks.Capacity = cmp.Or(hooks.Capacity, maxEntries)
	q := &Queue{fixer: f, hooks: hooks, repeats: newRepeats(), entries: map[string]*entry{}, wanted: map[string]time.Time{}}
	q.looks = s.NewLane(schedule.Options{Context: throttle.Urgent, Limits: func() schedule.Limits {
		return schedule.Limits{Workers: filesAtOnce, Entries: maxWanted}
	}})
	q.repairs = s.NewLane(schedule.Options{Context: throttle.Urgent, Limits: func() schedule.Limits {
		if q.paused.Load() {
			return schedule.Limits{Workers: 1} // One is enough to learn when the brake comes off.
		}
		return schedule.Limits{Workers: f.filesAtOnce(), Spare: f.filesAtOnce()}
	}})
	return q
}

// Add takes a finding. It does not cut short a file's backoff, unless more has been lost, or
// something can be rebuilt at last.
func (q *Queue) Add(h FileHealth) {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch e := q.entries[h.subject.key()]; {
	case e == nil && len(q.entries) >= q.hooks.Capacity && (h.Margin > 0 || len(q.entries) >= 2*q.hooks.Capacity):
		q.overflowed = true
	case e == nil:
		q.enter(h.subject.key(), h)
	case e.state == running:
		e.news = &h
	case h.seen.Before(e.health.seen):
	default:
		if h.LostData+h.LostParity != e.health.LostData+e.health.LostParity || h.rebuildable && !e.health.rebuildable {
			e.endBackoff()
		}
		e.health = h
		q.schedule(e)
	}
}

// Withdraw takes word that a file has lost no block, or is gone. So a brake does not leave the
// queue holding files whose nodes are back.
func (q *Queue) Withdraw(h FileHealth) {
	q.mu.Lock()
	defer q.mu.Unlock()
	e := q.entries[h.subject.key()]
	if e != nil && e.state != running && !h.seen.Before(e.health.seen) {
		q.promote(e)
		q.remove(e)
	}
}

// Reconsider is for when nodes have come back. It forgets the files that were only waiting, which
// the caller must look for again, and tries the failed ones now. It ends the repairs that are rebuilding
// the given nodes' blocks, and those files start again with whatever they still lack.
func (q *Queue) Reconsider(returned ...store.NodeID) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, e := range q.inOrder(func(e *entry) bool { return e.state == running }) {
		if slices.ContainsFunc(returned, e.health.absence.On) {
			e.cancel()
		}
	}
	for _, e := range q.inOrder(func(e *entry) bool { return e.state == waiting || e.state == failed }) {
		if e.counted {
			e.endBackoff()
			q.schedule(e)
		} else {
			q.remove(e)
		}
	}
}

// RetryUnder tries the failed files now that lie at or under the paths marked true: a user has
// deleted or renamed those.
func (q *Queue) RetryUnder(paths map[string]bool) {
	if len(paths) == 0 {
		return
	}
	under := func(e *entry) bool { return e.state == failed && hdfspath.WithinAny(e.health.Path, paths) }
	q.mu.Lock()
	defer q.mu.Unlock()
	for _, e := range q.inOrder(under) {
		e.endBackoff()
		q.schedule(e)
	}
}

// Grace returns the one in force.
func (q *Queue) Grace() Grace {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.grace
}

// ChangeGrace applies to the files that are waiting too.
func (q *Queue) ChangeGrace(change func(*Grace)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	change(&q.grace)
	for _, e := range q.inOrder(func(e *entry) bool { return e.state == waiting }) {
		q.schedule(e)
	}
}

func (e *entry) endBackoff() {
	e.futile = false
	if e.state == failed {
		e.state = queued
	}
}

func (e *entry) fallenDue() bool { return !e.due.IsZero() && !time.Now().Before(e.due) }

// hopeful reports whether an entry is due, and its repair can be expected to rebuild something.
func (e *entry) hopeful() bool {
	due := e.state == queued || e.state == running || e.fallenDue()
	return due && e.health.rebuildable && !e.futile
}

// repair is the unit of each file.
func (q *Queue) repair(ctx context.Context, key string) {
	paused := q.hooks.Paused(ctx)
	q.paused.Store(paused)
	if paused {
		q.repairs.Pause(time.Now().Add(brakePoll))
	}
	repairing, cancel := context.WithCancel(ctx)
	defer cancel()
	e, s, wanted := q.begin(key, paused, cancel)
	if e == nil {
		return
	}
	done, err := q.fixer.repairSubject(repairing, s, repairOptions{grace: q.Grace, wanted: wanted, repeats: q.repeats})
	cancelled := repairing.Err() != nil && ctx.Err() == nil
	if cancelled {
		err = q.fixer.Reindex(ctx, s.sources()...)
	}
	after, checkErr := q.fixer.reexamine(ctx, s)
	if survey.Vanished(checkErr) {
		err, checkErr = nil, nil
	}
	if checkErr == nil && (after.Unprotected != "" || after.MisplacedStripes > 0) {
		q.hooks.Attend(after)
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	q.totals.add(done, e.repaired)
	e.repaired = e.repaired || done.BlocksRepaired > 0
	q.pace.end(max(e.health.lostBytes-after.lostBytes, 0) * int64(min(done.BlocksRepaired, 1)))
	fresh := e.news != nil && e.news.seen.After(after.seen)
	if fresh {
		after = *e.news
	}
	e.news = nil
	if checkErr == nil && after.Lost() {
		e.health = after
	}
	switch {
	case checkErr == nil && !after.Lost():
		delete(q.wanted, key)
		q.remove(e)
	case checkErr == nil && err == nil && len(after.LostRanges) == 0 && (fresh || cancelled || !q.grace.Over(after.absence, time.Now())):
		next := q.enter(key, after)
		if next.fallenDue() { // It goes on at once, as the same job.
			next.state, next.counted, next.repaired = queued, true, e.repaired
			q.noteEnd(false)
		} else {
			q.totals.Done++
			q.noteEnd(e.hopeful())
		}
	default:
		q.backOff(ctx, e, errors.Join(err, checkErr))
	}
}

// begin returns no entry if the file must wait after all, or has been withdrawn.
func (q *Queue) begin(key string, paused bool, cancel func()) (_ *entry, _ subject, wanted bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	e := q.entries[key]
	if e == nil {
		return nil, subject{}, false
	}
	q.promote(e)
	if paused || e.state != queued {
		q.schedule(e)
		return nil, subject{}, false
	}
	e.state, e.started, e.cancel = running, time.Now(), cancel
	q.pace.begin()
	return e, e.health.subject, q.isWanted(key)
}

// The methods below need the lock.

func (q *Queue) enter(key string, h FileHealth) *entry {
	e := &entry{key: key, health: h}
	q.entries[key] = e
	q.schedule(e)
	return e
}

func (q *Queue) remove(e *entry) {
	delete(q.entries, e.key)
	q.repairs.Remove(e.key)
	if e.counted {
		q.totals.Done++
		q.noteEnd(e.hopeful())
	}
	if q.overflowed && len(q.entries) <= q.hooks.Capacity/2 {
		q.overflowed = false
		q.hooks.Refill()
	}
}

// promote counts an entry as queued once it has fallen due. Nothing runs at that moment, so
// whoever depends on an entry's state calls this first.
func (q *Queue) promote(e *entry) {
	if e.state == running || !e.fallenDue() {
		return
	}
	e.state = queued
	if !e.counted {
		e.counted = true
		q.totals.Total++
	}
}

// inOrder picks some entries, the most urgent first. In that order they can be scheduled one by
// one, since the first to come get the free workers.
func (q *Queue) inOrder(wanted func(*entry) bool) []*entry {
	var picked []*entry
	for _, e := range q.entries {
		q.promote(e)
		if wanted(e) {
			picked = append(picked, e)
		}
	}
	slices.SortFunc(picked, func(a, b *entry) int {
		return cmp.Or(cmp.Compare(a.health.rank(), b.health.rank()), cmp.Compare(a.key, b.key))
	})
	return picked
}

// schedule tells the scheduler when an entry is due, and how urgent it is.
func (q *Queue) schedule(e *entry) {
	key, wanted := e.key, q.isWanted(e.key)
	q.promote(e)
	switch end, ever := q.grace.Hurried(wanted).Ends(e.health.absence); {
	case e.state == running:
		return
	case e.state == failed:
	case e.state == waiting && !ever:
		e.due = time.Time{}
		q.repairs.Remove(key)
		return
	case e.state == waiting && end.After(time.Now()):
		// Reports differ a little on when a node was last heard. Its files must fall due together,
		// or the first to do so would take the workers, whatever their margins.
		e.due = end.Add(time.Second - 1).Truncate(time.Second)
	default:
		e.due = time.Now()
	}
	q.repairs.Add(schedule.Entry{Key: key, Priority: precedence(e.health.rank(), wanted), Wake: e.due, Start: schedule.Once(func(ctx context.Context) bool {
		q.repair(ctx, key)
		return true // The entry has a backoff of its own, which the status shows.
	})})
}

func (q *Queue) backOff(ctx context.Context, e *entry, err error) {
	e.state, e.cause = failed, cmp.Or(e.health.Unprotected, "blocks are still lost")
	if err != nil {
		e.cause = err.Error()
	}
	pause := min(firstBackoff<<min(e.failures, 16), maxBackoff)
	if err == nil && e.health.rebuildable {
		pause = firstBackoff // Its other stripes are only waiting out the grace.
	}
	e.failures++
	e.futile = err != nil || !e.health.rebuildable
	q.noteEnd(false)
	e.due = time.Now().Add(pause)
	q.schedule(e)
	switch log := q.fixer.survey.Log; {
	case ctx.Err() != nil:
	case len(e.health.LostRanges) > 0 && e.health.open && pause < time.Minute:
		// An open block's pieces are ready only once the edit stream has told of it, and that may lag.
		log.Warn("an open file cannot be repaired yet", "path", e.health.Path, "next_try", pause)
	case len(e.health.LostRanges) > 0:
		log.Error("unrecoverable", "path", e.health.Path, "lost_blocks", e.health.LostData, "next_try", pause)
	default:
		log.Error("repair failed", "path", e.health.Path, "error", e.cause, "next_try", pause)
	}
}

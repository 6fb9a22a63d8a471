package convert

import (
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

const (
	// The more files look for the NameNode's progress, the more rarely each does, so that all their
	// looks together are no more than one in pollPerFile. None waits longer than longestPoll, which is
	// about what the NameNode takes to have a replica deleted.
	pollPerFile = 100 * time.Millisecond
	longestPoll = 12 * time.Second
	// lookoutPoll is half a heartbeat. Nodes report their deletions with each.
	lookoutPoll = 1500 * time.Millisecond
	// longestQueued bounds how long a file's look is put off for want of movers. It may need an urgent move.
	longestQueued = 10 * time.Second
	// A file that waits for others checks on them without a call. That too is paced by how many do it.
	checkPerFile, shortestCheck = 500 * time.Microsecond, 100 * time.Millisecond
)

// A crowd is what the files of one process know of each other's waits.
type crowd struct {
	lookouts  lookouts
	gathering gathering
	polling   atomic.Int64 // How many files sleep until their next look.
	deferring atomic.Int64 // How many sleep until others have got further.
	moving    atomic.Int64 // How many have a place among those that may queue for the movers.
}

// A pace decides when one file's waits end.
type pace struct {
	crowd *crowd
	vigil vigil

	notBefore time.Time     // The next wait for a look lasts at least until then.
	sleepsIn  *atomic.Int64 // The count that includes the file until it wakes.
	spared    bool          // Lookouts stand in for it.
	due       time.Time     // When they stopped.
	mayMove   bool          // It is counted in moving.
	coming    bool          // The gathering expects it.
	batch     *batch
}

func (p *pace) woken() {
	if p.sleepsIn != nil {
		p.sleepsIn.Add(-1)
		p.sleepsIn = nil
	}
}

func (p *pace) sleepIn(count *atomic.Int64, each time.Duration) time.Duration {
	p.sleepsIn = count
	return time.Duration(count.Add(1)) * each
}

func (p *pace) checkAgain(now time.Time) time.Time {
	return now.Add(max(p.sleepIn(&p.crowd.deferring, checkPerFile), shortestCheck))
}

// wait returns when to wake, or zero to go on now, and whether to take the step again on waking.
func (p *pace) wait(s plan.Wait, movers int, now time.Time) (wake time.Time, again bool) {
	switch {
	case s.Until.After(now):
		return s.Until, true // The scheduler may wake us early.
	case !s.Until.IsZero():
		return time.Time{}, false
	case p.spared:
		return p.relyOnLookouts(movers, now)
	case s.Deletions && !now.Before(p.notBefore) && p.crowd.lookouts.spare(&p.vigil, now):
		p.spared = true
		return p.checkAgain(now), true
	}
	rest := now.Sub(s.Since) / 4
	if s.Deletions && p.crowd.deferring.Load() > 0 { // Others may be relying on this file's looks.
		rest = max(rest/4, lookoutPoll)
	}
	rest = min(max(rest, p.sleepIn(&p.crowd.polling, pollPerFile)), longestPoll)
	return now.Add(max(rest, p.notBefore.Sub(now))), false
}

// relyOnLookouts ends when the file's deletions are likely to be done. Hundreds of files may get that
// news together, so each also waits for a place at the movers, or it would have to look twice.
func (p *pace) relyOnLookouts(movers int, now time.Time) (wake time.Time, again bool) {
	if p.crowd.lookouts.spare(&p.vigil, now) {
		return p.checkAgain(now), true
	}
	if p.due.IsZero() {
		p.due = now
	}
	if p.crowd.moving.Load() < int64(movers) {
		p.joinMovers()
	} else if now.Sub(p.due) < longestQueued {
		return p.checkAgain(now), true
	}
	p.spared, p.due = false, time.Time{}
	return time.Time{}, false
}

// joinMovers takes a place, which lasts until the file next waits.
func (p *pace) joinMovers() {
	if !p.mayMove {
		p.mayMove = true
		p.crowd.moving.Add(1)
	}
}

func (p *pace) leaveMovers() {
	if p.mayMove {
		p.mayMove = false
		p.crowd.moving.Add(-1)
	}
}

// announce tells the gathering that the file is on its way to being thinned.
func (p *pace) announce() {
	if !p.coming {
		p.coming = true
		p.crowd.gathering.expect()
	}
}

// gather returns when to ask again, or zero once the file's batch is complete.
func (p *pace) gather(now time.Time) time.Time {
	if p.coming {
		p.arrive()
		p.batch = p.crowd.gathering.join(now)
	}
	if p.crowd.gathering.gathers(p.batch, now) {
		return p.checkAgain(now)
	}
	return time.Time{}
}

func (p *pace) arrive() {
	if p.coming {
		p.coming = false
		p.crowd.gathering.arrived()
	}
}

// end sees to it that no other file waits for this one.
func (p *pace) end() {
	p.arrive()
	p.crowd.lookouts.update(&p.vigil, nil)
}

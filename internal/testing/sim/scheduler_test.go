package sim

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
)

const (
	longestStep  = 400 * time.Microsecond
	longestStall = 2 * time.Second
	// editsTime is how long a busy NameNode takes to read its log. The daemon asks a quicker one
	// more often, which would fill a run with idle calls.
	editsTime = 180 * time.Millisecond
)

var (
	errKilled   = errors.New("the process was killed")
	errInjected = errors.New("the connection was reset")
)

// A process is a daemon or a command, with its own connection to the cluster.
type process struct {
	id     int
	began  time.Time
	cancel context.CancelFunc
	dead   atomic.Bool
	done   atomic.Bool
}

// A call is a step of I/O that waits for its turn.
type call struct {
	faulty.Call
	process *process
	name    string // The path, without the random part of a claim's name.
	claim   string // That random part.
	ctx     context.Context
	arrived time.Time
	due     time.Time
	turn    chan error
}

// A gate holds every call, so that one runs at a time and the seed says which.
type gate struct {
	staggered context.Context // Every process runs in it, so that no two of their timers fire together.

	mu       sync.Mutex
	arrivals []*call
	arrived  chan struct{}
	waiting  []*call
	// first numbers claims and contexts in order of their first calls, to tell like calls apart.
	first     map[any]int
	loseReply bool // Of the call that is running.
	succeeded bool
}

func newGate() *gate {
	return &gate{staggered: wait.Staggered(context.Background()), arrived: make(chan struct{}, 1), first: map[any]int{}}
}

func (s *sim) start(run func(context.Context, store.Cluster)) *process {
	ctx, cancel := context.WithCancel(s.gate.staggered)
	p := &process{id: len(s.processes), began: time.Now(), cancel: cancel}
	s.processes = append(s.processes, p)
	cluster := faulty.Wrap(s.Cluster, faulty.Hooks{
		Before: func(ctx context.Context, c faulty.Call) error { return s.gate.enter(ctx, p, c) },
		After:  func(_ context.Context, c faulty.Call) error { return s.gate.leave(c) },
	})
	go func() {
		defer p.done.Store(true)
		run(ctx, cluster)
	}()
	return p
}

func (p *process) running() bool { return p != nil && !p.dead.Load() && !p.done.Load() }

// kill lets the process's goroutines end, but nothing that they do reaches the cluster.
func (s *sim) kill(p *process) {
	synctest.Wait()
	s.admit()
	p.dead.Store(true)
	p.cancel()
	s.gate.waiting = slices.DeleteFunc(s.gate.waiting, func(c *call) bool {
		if c.process == p {
			c.turn <- errKilled
		}
		return c.process == p
	})
	synctest.Wait()
}

func (g *gate) enter(ctx context.Context, p *process, c faulty.Call) error {
	if p.dead.Load() {
		return errKilled
	}
	waiter := &call{Call: c, process: p, ctx: ctx, arrived: time.Now(), turn: make(chan error, 1)}
	waiter.name, waiter.claim = cutToken(c.Path)
	g.mu.Lock()
	g.arrivals = append(g.arrivals, waiter)
	g.mu.Unlock()
	select {
	case g.arrived <- struct{}{}:
	default:
	}
	return <-waiter.turn
}

func (g *gate) leave(c faulty.Call) error {
	if c.Op == "List" {
		return nil // A listing ends in some later step.
	}
	g.succeeded = true
	if g.loseReply {
		return errInjected
	}
	return nil
}

func cutToken(path string) (rest, token string) {
	rest, ok := strings.CutPrefix(path, workDir+"/")
	if !ok {
		return path, ""
	}
	inode, rest, _ := strings.Cut(rest, ".")
	token, rest, _ = strings.Cut(rest, "/")
	return workDir + "/" + inode + "/" + rest, token
}

// admit orders the new calls by what they are, not by which goroutine happened to run first.
func (s *sim) admit() {
	g := s.gate
	g.mu.Lock()
	defer g.mu.Unlock()
	slices.SortStableFunc(g.arrivals, func(a, b *call) int {
		return cmp.Or(a.arrived.Compare(b.arrived), a.process.id-b.process.id, cmp.Compare(a.Op, b.Op), cmp.Compare(a.name, b.name),
			cmp.Compare(a.Inode, b.Inode), cmp.Compare(a.Block.ID, b.Block.ID), cmp.Compare(a.Node, b.Node),
			g.first[a.claim]-g.first[b.claim], g.first[a.ctx]-g.first[b.ctx])
	})
	for _, c := range g.arrivals {
		for _, key := range []any{c.claim, c.ctx} {
			if g.first[key] == 0 {
				g.first[key] = len(g.first) + 1
			}
		}
		if c.Op == "Edits" {
			c.due = time.Now().Add(editsTime)
		}
		if s.stormy && (s.oneIn(400) || c.Mutates && s.oneIn(40)) {
			c.due = time.Now().Add(s.upTo(longestStall))
		}
		if c.Op == "SetReplication" && (c.Inode == s.space.ambush || s.stormy && s.oneIn(12)) {
			s.surprise(c)
		}
	}
	g.waiting, g.arrivals = append(g.waiting, g.arrivals...), g.arrivals[:0]
}

// next takes a call that may run now, or waits until there may be one.
func (s *sim) next(limit time.Time) *call {
	// Each step has an instant of its own, because timers that are due together fire in any order.
	time.Sleep(1 + s.upTo(longestStep))
	synctest.Wait()
	s.admit()
	g, now := s.gate, time.Now()
	for i, first := 0, s.Rand.IntN(max(len(g.waiting), 1)); i < len(g.waiting); i++ {
		at := (first + i) % len(g.waiting)
		c := g.waiting[at]
		if !c.due.After(now) {
			g.waiting = slices.Delete(g.waiting, at, at+1)
			return c
		}
		if c.due.Before(limit) {
			limit = c.due
		}
	}
	select {
	case <-g.arrived:
	default:
	}
	timer := time.NewTimer(limit.Sub(now))
	defer timer.Stop()
	select {
	case <-g.arrived:
	case <-timer.C:
	}
	return nil
}

// runFor runs calls until the time is up, or until that many have changed something.
func (s *sim) runFor(d time.Duration, changes int) {
	for limit := time.Now().Add(d); changes != 0 && time.Now().Before(limit); {
		if c := s.next(limit); c != nil {
			s.step(c)
			if c.Mutates {
				changes--
			}
		}
	}
	synctest.Wait()
}

// step runs one call, with whatever goes wrong with it, and judges the result.
func (s *sim) step(c *call) {
	g := s.gate
	defer func() {
		if s.T.Failed() && len(c.turn) == 0 {
			c.turn <- errKilled // Or the run could not end, and the seeds after it would not be tried.
		}
	}()
	// The calls that cannot be taken back are few, so they get more than their share of trouble.
	odds := 3000
	rolls := strings.HasSuffix(c.Op, "Snapshot")
	if rolls || c.Op == "SetReplication" || c.Op == "Rename" || c.Op == "Shorten" || c.Op == "Delete" && !strings.HasPrefix(c.Path, workDir) {
		odds = 16
		if s.bundling && !rolls {
			odds = 48 // A roll makes dozens of them, and must sometimes get to its end.
		}
		if s.stormy && s.oneIn(odds/4) {
			s.act()
		}
	} else if c.Mutates {
		odds = 200
	}
	s.ambushBundle(c)
	trouble := func() bool { return s.stormy && s.oneIn(odds) }
	var verdict error
	if c.process.dead.Load() {
		verdict = errKilled
	} else if trouble() {
		verdict = errInjected
	}
	g.loseReply, g.succeeded = verdict == nil && trouble(), false
	s.trace.call(c, verdict != nil, g.loseReply)
	runtime.Gosched() // A fresh time slice, so that the step is not preempted.
	c.turn <- verdict
	synctest.Wait()
	if g.loseReply && g.succeeded {
		s.seen["lost reply"]++
	}
	if c.Mutates && verdict == nil {
		s.judgeStep(c, g.succeeded)
	}
	if trouble() && c.process.running() {
		s.note("kill", "process %d", c.process.id)
		s.kill(c.process)
	}
}

// Package executor runs tasks on YARN, in batches, and decides which are better run at home.
package executor

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/yarn"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

const (
	// A batch is sent when no task has joined it for linger, or when it is gatherLimit old.
	linger      = 2 * time.Second
	gatherLimit = 15 * time.Second
	maxJobTasks = 20_000
	// sampleShare is the bytes encoded by maps for each that is read to check them.
	sampleShare = 500
	// restAfterOutage is how long nothing is offered to a YARN that has just let us down.
	restAfterOutage = time.Minute
)

// These mean that the task has not been done, and that another try may do it.
var (
	errNotRun = errors.New("YARN did not run the task")
	errSmall  = fmt.Errorf("%w: its batch is too small for a job", errNotRun)
)

// A Scheduler runs map-only jobs, as a *yarn.Client does.
type Scheduler interface {
	Prepare(context.Context) (yarn.Job, error)
	Scratch(yarn.Job) string
	Submit(context.Context, yarn.Job, yarn.Spec) error
	Poll(context.Context, yarn.Job) (yarn.Status, error)
	Inputs(context.Context, yarn.Job) ([][]byte, error)
	Outputs(ctx context.Context, j yarn.Job, have func(int) bool) (map[int][]byte, error)
	Take(ctx context.Context, j yarn.Job, from, to string) error
	Finish(context.Context, yarn.Job) error
	Sweep(ctx context.Context, keep []yarn.Job) error
	io.Closer
}

// A Cluster names its nodes' hosts, and gives out tokens for single blocks.
type Cluster interface {
	Nodes(context.Context) ([]store.Node, error)
	Permit(ctx context.Context, b store.Block, write bool, life time.Duration) ([]byte, error)
}

// Options are all required, but for the last two.
type Options struct {
	Scheduler Scheduler
	Cluster   Cluster
	Config    config.YARN
	MapArgs   []string // What makes the program call RunMap.
	Log       *slog.Logger
	// MinBytes turns away a batch that reads less.
	MinBytes int64
	// Ledger is a leader's. With one, jobs outlive the executor and the next adopts them.
	Ledger *catalog.Catalog
}

// YARN is the task.Executor that runs tasks as maps.
type YARN struct {
	Options
	started sync.Once
	ctx     context.Context
	stop    context.CancelFunc
	busy    sync.WaitGroup
	wake    wait.Signal
	// adopted is closed once the ledger's jobs are known.
	adopted chan struct{}

	mu      sync.Mutex
	slots   map[string]*slot
	pending map[task.Kind][]*slot
	jobs    []*job
	resting time.Time
	totals  Status
	// sampleCredit is how many bytes may be read to check the maps' arithmetic.
	sampleCredit int64
}

// A slot is the place of one task's result. The fields below done are guarded by the executor's lock.
type slot struct {
	keyed
	queued time.Time
	done   chan struct{}

	job    *job
	result *task.Result
	waited bool // A caller has it. In an adopted job, none has at first.
	left   bool // That caller needs nothing more of the job.
}

// NewYARN returns an executor that has yet to start.
func NewYARN(o Options) *YARN {
	return &YARN{Options: o, wake: wait.NewSignal(), adopted: make(chan struct{}), slots: map[string]*slot{}, pending: map[task.Kind][]*slot{}}
}

// Start has a daemon's executor work, and sweep up after dead processes, until the context ends or
// it is closed. A leader gives it the context of its own work, so that a job whose callers leave
// with the term is not taken for an unwanted one.
func (y *YARN) Start(ctx context.Context) { y.started.Do(func() { y.run(ctx, true) }) }

func (y *YARN) run(ctx context.Context, sweeps bool) {
	y.ctx, y.stop = context.WithCancel(ctx)
	y.busy.Go(func() {
		y.adopt()
		close(y.adopted)
		if sweeps {
			y.busy.Go(y.sweep)
		}
		for y.wake.Wait(y.ctx, linger/4) == nil {
			y.dispatch()
		}
	})
}

// Close kills the jobs, unless they are in a ledger.
func (y *YARN) Close() {
	y.started.Do(func() {
		y.ctx, y.stop = context.WithCancel(context.Background())
		close(y.adopted)
	})
	y.stop()
	y.busy.Wait()
	y.Scheduler.Close()
}

// Width implements task.Executor.
func (y *YARN) Width() int { return y.Config.Files }

func (y *YARN) locked(f func()) {
	y.mu.Lock()
	defer y.mu.Unlock()
	f()
}

// inherited reports whether an adopted job is doing the task.
func (y *YARN) inherited(ctx context.Context, t task.Task) (is bool) {
	if y.Ledger == nil {
		y.started.Do(func() { y.run(context.Background(), false) })
	}
	select {
	case <-y.adopted:
		key := t.Key()
		y.locked(func() { is = y.slots[key] != nil && !y.slots[key].waited })
	case <-ctx.Done():
	}
	return is
}

// Run implements task.Executor.
func (y *YARN) Run(ctx context.Context, t task.Task) task.Result {
	y.inherited(ctx, t)
	if ctx.Err() != nil {
		return task.Result{Failure: task.Fail(context.Cause(ctx))}
	}
	s, err := y.enter(t)
	if err != nil {
		return task.Result{Failure: task.Fail(err)}
	}
	defer y.leave(s)
	select {
	case <-s.done:
	case <-ctx.Done():
		return task.Result{Failure: task.Fail(context.Cause(ctx))}
	case <-y.ctx.Done():
		return task.Result{Failure: task.Fail(context.Canceled)}
	}
	r := *s.result
	if !r.Remote {
		return r
	}
	t.Here.Advance(t.Size())
	r = t.Audit(ctx, r)
	if t.Encode != nil && r.Failure == nil {
		// The error is flattened, or the caller would take a missing file for its own.
		if err := y.takeParity(ctx, s.job, t, r.Written); err != nil {
			r.Failure = task.Fail(fmt.Errorf("%w: in %s: %s", errGone, s.job.ID, err.Error()))
		}
	}
	return r
}

var errGone = fmt.Errorf("%w to any use", errNotRun)

// takeParity moves it to the caller's directory, where nothing that the job does can touch it.
func (y *YARN) takeParity(ctx context.Context, j *job, t task.Task, written []task.Written) error {
	for i := range written {
		if err := y.Scheduler.Take(ctx, j.Job, written[i].Path, t.Encode.Paths[i]); err != nil {
			return err
		}
		written[i].Path = t.Encode.Paths[i]
	}
	var sampled bool
	y.locked(func() {
		y.sampleCredit += t.Size() / sampleShare
		sampled = y.sampleCredit >= t.Encode.SampleCost()
		if sampled {
			y.sampleCredit -= t.Encode.SampleCost()
		}
	})
	if !sampled {
		return nil
	}
	return t.Encode.Sample(ctx, t.Here)
}

func (y *YARN) enter(t task.Task) (*slot, error) {
	key := t.Key()
	y.mu.Lock()
	defer y.mu.Unlock()
	if s := y.slots[key]; s != nil && !s.waited {
		s.waited = true
		return s, nil
	} else if s != nil {
		key += "-" + rand.Text()
	}
	if time.Now().Before(y.resting) {
		return nil, fmt.Errorf("%w: %s", errNotRun, y.totals.Error)
	}
	s := &slot{keyed: keyed{key, t}, queued: time.Now(), done: make(chan struct{}), waited: true}
	y.slots[key], y.pending[t.Kind()] = s, append(y.pending[t.Kind()], s)
	return s, nil
}

func (y *YARN) leave(s *slot) {
	y.locked(func() {
		s.left = true
		delete(y.slots, s.Key)
	})
}

// finish needs the lock. The first result stands.
func (s *slot) finish(r task.Result) {
	if s.result == nil {
		s.result = &r
		close(s.done)
	}
}

func (s *slot) fail(err error) { s.finish(task.Result{Failure: task.Fail(err)}) }

// dispatch starts a job for each batch that is ready, repairs first.
func (y *YARN) dispatch() {
	y.mu.Lock()
	defer y.mu.Unlock()
	for _, kind := range []task.Kind{task.Repairing, task.Encoding, task.Scrubbing} {
		slots := slices.DeleteFunc(y.pending[kind], func(s *slot) bool { return s.left })
		y.pending[kind] = slots
		if len(slots) == 0 {
			continue
		}
		waited := time.Since(slots[0].queued)
		if time.Since(slots[len(slots)-1].queued) < linger && waited < gatherLimit && len(slots) < maxJobTasks {
			continue
		}
		slots = slots[:min(len(slots), maxJobTasks)]
		var refusal error
		switch {
		case reading(slots) < y.MinBytes:
			refusal = errSmall
		case time.Now().Before(y.resting):
			refusal = fmt.Errorf("%w: %s", errNotRun, y.totals.Error)
		case y.hasRoom(kind):
			y.start(kind, slices.Clone(slots))
		case kind == task.Repairing && waited > y.Config.StartTimeout:
			refusal = fmt.Errorf("%w: yarn.jobs are running already", errNotRun)
		default:
			continue
		}
		for i := 0; refusal != nil && i < len(slots); i++ {
			slots[i].fail(refusal)
		}
		y.pending[kind] = slices.Clone(y.pending[kind][len(slots):])
	}
}

// hasRoom keeps the last place for repairs, if there are several.
func (y *YARN) hasRoom(kind task.Kind) bool {
	all, others := 0, 0
	for _, j := range y.jobs {
		if !j.over {
			all++
			if j.status.Kind != task.Repairing {
				others++
			}
		}
	}
	return all < y.Config.Jobs && (kind == task.Repairing || others < max(y.Config.Jobs-1, 1))
}

func reading(slots []*slot) (bytes int64) {
	for _, s := range slots {
		bytes += s.Reading()
	}
	return bytes
}

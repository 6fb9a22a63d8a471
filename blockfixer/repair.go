package blockfixer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer/internal/repair"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Grace says how long a lost block may yet come back by itself.
type Grace = repair.Grace

// Repairs is what a repair did.
type Repairs struct {
	BlocksRepaired int   `json:"blocks_repaired"`
	BytesRead      int64 `json:"bytes_read"`
	// BytesCrossRack is those read from other racks than the one that decoded them.
	BytesCrossRack int64               `json:"bytes_cross_rack"`
	Blocks         []Rebuilt           `json:"blocks"`
	BadReplicas    []survey.BadReplica `json:"bad_replicas"`
	Failures       []Failure           `json:"failures"`
}

// Rebuilt is one block put back.
type Rebuilt struct {
	Path   string `json:"path"`
	Block  string `json:"block"`
	Parity bool   `json:"parity"`
	Node   string `json:"node"`
}

func newRepairs() *Repairs {
	return &Repairs{Blocks: []Rebuilt{}, BadReplicas: []survey.BadReplica{}, Failures: []Failure{}}
}

// add lists each bad replica once, though several rounds may meet it.
func (r *Repairs) add(more Repairs) {
	r.BlocksRepaired += more.BlocksRepaired
	r.BytesRead += more.BytesRead
	r.BytesCrossRack += more.BytesCrossRack
	r.Blocks, r.Failures = append(r.Blocks, more.Blocks...), append(r.Failures, more.Failures...)
	for _, b := range more.BadReplicas {
		if !slices.ContainsFunc(r.BadReplicas, func(o survey.BadReplica) bool { return o.Block == b.Block && o.Node == b.Node }) {
			r.BadReplicas = append(r.BadReplicas, b)
		}
	}
}

// Repair rebuilds what can be rebuilt of a report's damaged files. One that fails does not stop
// the others. A dry run lists the blocks and where they would go.
func (f *Fixer) Repair(ctx context.Context, report *Report, dryRun bool) (*Repairs, error) {
	all := newRepairs()
	pretended := new(workload) // A dry run must not count against the nodes in real repairs.
	var mu sync.Mutex
	scheduler := schedule.New()
	stop := scheduler.Start(ctx)
	files := scheduler.NewLane(schedule.Options{Limits: func() schedule.Limits { return schedule.Limits{Workers: f.filesAtOnce()} }}).NewBatch()
	for _, s := range subjects(slices.Concat(report.Damaged(), report.unlisted)) {
		files.Put(ctx, schedule.Entry{Key: s.key(), Start: schedule.Once(func(ctx context.Context) bool {
			var done *Repairs
			var err error
			if dryRun {
				done, err = newFileRepair(f, s, repairOptions{}).preview(ctx, pretended)
			} else {
				done, err = f.repairSubject(ctx, s, repairOptions{})
			}
			if err != nil && !survey.Vanished(err) {
				done.Failures = append(done.Failures, Failure{s.file.Path, err.Error()})
			}
			mu.Lock()
			defer mu.Unlock()
			all.add(*done)
			return true
		})})
	}
	err := files.Wait(ctx)
	stop()
	return all, err
}

// RepairFile rebuilds what can be rebuilt of one file.
func (f *Fixer) RepairFile(ctx context.Context, file store.File) (*Repairs, error) {
	return f.repairSubject(ctx, subject{file: file}, repairOptions{})
}

// repairOptions are the queue's. An operator's repair has none.
type repairOptions struct {
	grace   func() Grace
	repeats *repeats
	wanted  bool // A reader is decoding the file.
}

// repairSubject returns what it did, even if it fails.
func (f *Fixer) repairSubject(ctx context.Context, s subject, o repairOptions) (*Repairs, error) {
	r := newFileRepair(f, s, o)
	err := f.turns.take(ctx, s.key(), func() error { return r.run(ctx) })
	done := r.flush()
	_ = f.Reindex(ctx, s.sources()...) // The next sweep meets the same failure, and tells of it.
	return done, err
}

func (f *Fixer) filesAtOnce() int { return max(filesAtOnce, 2*f.gate.width(), f.executor.Width()) }

// A fileRepair carries out the plans for one file.
type fileRepair struct {
	repairOptions
	fixer   *Fixer
	subject subject
	tried   int // How often its stripes have been through the executor to no avail.
	took    time.Duration

	mu   sync.Mutex // A plan's jobs run at once, and each adds to these.
	memo repair.Memo
	done *Repairs
}

func newFileRepair(f *Fixer, s subject, o repairOptions) *fileRepair {
	return &fileRepair{repairOptions: o, fixer: f, subject: s, done: newRepairs(), memo: repair.Memo{Refused: map[uint64][]store.NodeID{}}}
}

// run looks, plans and acts, until the plan is to stop.
func (r *fileRepair) run(ctx context.Context) error {
	var last error
	for {
		memo, looked := r.memo, r.fixer.rebuilds.now()
		facts, err := r.look(ctx)
		if err != nil {
			return err
		}
		plan := r.plan(repair.Next, facts, r.fixer.workload)
		release, ours := r.fixer.rebuilds.reserve(ctx, plan.Blocks(), looked)
		if !ours {
			r.memo = memo
			continue
		}
		switch plan.Step {
		case repair.Finish:
			return r.regrow(ctx, facts, plan)
		case repair.GiveUp:
			return errors.Join(fmt.Errorf("blocks are still lost after %d tries", repair.MaxRounds), last, r.regrow(ctx, facts, plan))
		case repair.Wait:
			if err := wait.For(ctx, plan.Delay); err != nil {
				return err
			}
		case repair.Gamble:
			_ = r.rebuild(ctx, plan, facts.Nodes) // The file is listed as unrecoverable if they fail.
			release()
		case repair.Rebuild:
			last = r.rebuild(ctx, plan, facts.Nodes)
			release()
			if ctx.Err() != nil {
				return last
			}
			r.tried++
		}
	}
}

// look also finds where the bundled files are that have lost blocks, so as to name them.
func (r *fileRepair) look(ctx context.Context) (health.Facts, error) {
	facts, err := examineAfresh(ctx, r.fixer.survey, r.subject)
	if err == nil && facts.IsBundle() {
		for _, f := range facts.Sharers() {
			if len(facts.Nodes.LostBlocks(*f)) > 0 {
				_ = r.fixer.survey.Bundles.FindPath(ctx, f) // Its old path will do.
			}
		}
	}
	return facts, err
}

// preview lists what the plan would rebuild once any wait was over.
func (r *fileRepair) preview(ctx context.Context, work *workload) (*Repairs, error) {
	facts, err := r.look(ctx)
	if err != nil {
		return r.done, err
	}
	r.memo.Waited = true
	plan := r.plan(repair.Next, facts, work)
	if plan.Step == repair.Rebuild { // A gamble promises nothing.
		err = plan.Err()
		for _, job := range plan.Jobs {
			for i := range job.Members.All() {
				r.done.Blocks = append(r.done.Blocks, describe(job.Stripe, i, job.Targets[i].Node, facts.Nodes))
			}
		}
	}
	for _, b := range plan.Regrow {
		to, targetErr := r.regrowth(facts, b).Target(ctx, nil, 0)
		if targetErr != nil {
			err = errors.Join(err, fmt.Errorf("putting back %v: %w", b, targetErr))
			continue
		}
		r.done.Blocks = append(r.done.Blocks, describeRegrown(facts, b, to.Node))
	}
	return r.done, err
}

// plan asks a planner what to do next, and remembers that it was told to.
func (r *fileRepair) plan(next func(repair.Facts, repair.Memo, repair.Workload) repair.Plan, seen health.Facts, work *workload) repair.Plan {
	facts := repair.Facts{Facts: seen, Now: time.Now()}
	facts.HeldBack = func(s *survey.Stripe, member int) error { return r.repeats.heldBack(s, member, seen.Nodes) }
	if r.grace != nil {
		facts.Grace = new(r.grace().Hurried(r.wanted))
	}
	if r.fixer.executor.Width() == 0 { // With YARN, maps do all large repairs, and each asks for its target's rack.
		work.decodeIn(r.fixer.home.rack(seen.Nodes))
	}
	plan := next(facts, r.memo, work)
	r.memo = plan.Memo
	for _, s := range plan.Skips {
		r.fixer.survey.Log.Debug("members are left lost for now", "path", seen.File.Path, "stripe", s.Stripe.Index, "members", s.Members, "reason", s.Reason)
	}
	return plan
}

// flush counts on the meter what has been done since the last call, and returns that.
func (r *fileRepair) flush() *Repairs {
	done, took := r.done, r.took
	r.done, r.took = newRepairs(), 0
	if tell := r.fixer.meter.Repaired; tell != nil && done.BlocksRepaired > 0 {
		tell(progress.Repair{Took: took, Blocks: done.BlocksRepaired, BytesRead: done.BytesRead, BytesCrossRack: done.BytesCrossRack})
	}
	return done
}

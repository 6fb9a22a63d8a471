package blockfixer

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/blockfixer/internal/repair"
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
	"github.com/hdfsraid/hdfsraid/placement"
)

// A workload chooses targets and helpers knowing what earlier repairs were given. Stripes that were
// each planned alone would pile up on some nodes by chance. It is safe for concurrent use.
type workload struct {
	mu     sync.Mutex
	counts placement.Workload
}

// decodeIn has the next repairs planned for a rack, or if that is empty, for their targets' racks.
func (w *workload) decodeIn(rack string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.counts.Rack = rack
}

func (w *workload) Assign(c *placement.Cluster, s placement.Stripe, rebuild codes.Set, avoid map[int][]store.NodeID) (map[int]store.Replica, []store.NodeID, error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.counts.Assign(c, s, rebuild, avoid)
}

// rebuild does a plan's jobs. One that fails does not stop the others.
func (r *fileRepair) rebuild(ctx context.Context, plan repair.Plan, nodes *survey.Nodes) error {
	began := time.Now()
	defer func() { r.took += time.Since(began) }()
	errs := make([]error, len(plan.Jobs))
	written := make([][]placed, len(plan.Jobs))
	var jobs errgroup.Group
	// A job asks the nodes some questions before and after its turn at the gate, which must not idle meanwhile.
	jobs.SetLimit(max(2*r.fixer.gate.width(), r.fixer.executor.Width()))
	for i, job := range plan.Jobs {
		jobs.Go(func() error {
			written[i], errs[i] = r.do(ctx, job, nodes)
			errs[i] = job.Wrap(errs[i])
			return nil
		})
	}
	_ = jobs.Wait() // None fails.
	return errors.Join(plan.Err(), errors.Join(errs...), awaitListing(ctx, r.fixer.survey, slices.Concat(written...)))
}

// do runs one job. It reports the replicas that prove bad, which the next plan rebuilds.
func (r *fileRepair) do(ctx context.Context, job repair.Job, nodes *survey.Nodes) ([]placed, error) {
	f := r.fixer
	work := &task.Rebuild{Stripe: task.StripeOf(job.Stripe, nodes), Near: job.Helpers, Kin: job.Kin}
	for i := range job.Members.All() {
		work.Targets = append(work.Targets, task.Target{Member: i, To: job.Targets[i]})
	}
	t := task.Task{Rebuild: work, Urgent: job.Margin <= 0 || r.wanted, Tried: r.tried}
	advance, finish := f.meter.Task(t.Size())
	defer finish()
	t.Here = task.Env{Survey: f.survey, Reads: f.reads, Advance: advance, Admit: func(ctx context.Context, busy []store.NodeID, work func() error) error {
		return f.gate.do(ctx, precedence(job.Margin, r.wanted), busy, work)
	}}
	result := f.executor.Run(ctx, t)
	written, writeErr := r.record(job.Stripe, result.Written, nodes)

	bad, reportErr := f.survey.Replicas.Report(ctx, job.Stripe, result.Faults(), nodes)
	cost := traffic(work, result, nodes, f.home.rack(nodes))
	cost.BadReplicas = bad
	r.add(cost)
	return written, errors.Join(result.Err(), writeErr, reportErr)
}

// traffic counts what a rebuild read. A map, or a host in an unknown rack, is taken to be beside the first target.
func traffic(work *task.Rebuild, result task.Result, nodes *survey.Nodes, rack string) (cost Repairs) {
	if result.Remote || rack == "" {
		rack = nodes.Node(work.Targets[0].To.Node).Rack
	}
	for _, read := range result.Reads {
		cost.BytesRead += read.Bytes
		if nodes.Node(read.Node).Rack != rack {
			cost.BytesCrossRack += read.Bytes
		}
	}
	return cost
}

// record counts the blocks that were stored, and remembers the nodes that refused the others.
func (r *fileRepair) record(s *survey.Stripe, written []task.Written, nodes *survey.Nodes) (stored []placed, err error) {
	for _, w := range written {
		m, node := s.Members[w.Member], w.Targets[0].Node
		what := describe(s, w.Member, node, nodes)
		if w.Failure != nil {
			r.mu.Lock()
			r.memo.Refused[m.ID] = append(r.memo.Refused[m.ID], node)
			r.mu.Unlock()
			err = errors.Join(err, fmt.Errorf("rebuilding %s on %s: %w", what.Block, what.Node, w.Failure))
			continue
		}
		stored = append(stored, placed{m.Holder, m.ID, node})
		r.rebuilt(what)
		pause := r.repeats.rebuilt(s, w.Member, nodes)
		if pause > 0 {
			r.fixer.survey.Log.Warn("a rebuilt block keeps being lost", "path", what.Path, "block", what.Block, "next_try", pause)
		}
	}
	return stored, err
}

func (r *fileRepair) rebuilt(what Rebuilt) {
	r.fixer.survey.Log.Info("rebuilt", "path", what.Path, "block", what.Block, "parity", what.Parity, "node", what.Node)
	r.add(Repairs{BlocksRepaired: 1, Blocks: []Rebuilt{what}})
}

func (r *fileRepair) add(more Repairs) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.done.add(more)
}

func describe(s *survey.Stripe, member int, node store.NodeID, nodes *survey.Nodes) Rebuilt {
	m := s.Members[member]
	return Rebuilt{m.Holder.Path, m.Block.String(), member >= len(s.Data()), nodes.Node(node).Name}
}

// placed is a replica that its node has confirmed.
type placed struct {
	holder *store.File
	block  uint64
	node   store.NodeID
}

// awaitListing keeps the next round from rebuilding what the NameNode has yet to hear of.
func awaitListing(ctx context.Context, s *survey.Surveyor, pending []placed) error {
	for start := time.Now(); len(pending) > 0 && time.Since(start) < survey.ListingLag; {
		holder := pending[0].holder
		now, err := s.Refresh(ctx, *holder)
		if err != nil {
			return err
		}
		pending = slices.DeleteFunc(pending, func(p placed) bool {
			i := slices.IndexFunc(now.Blocks, func(b store.Block) bool { return b.ID == p.block })
			return p.holder == holder && (i < 0 || now.Blocks[i].On(p.node))
		})
		if len(pending) > 0 && pending[0].holder == holder {
			if err := wait.Poll(ctx, start); err != nil {
				return err
			}
		}
	}
	return nil
}

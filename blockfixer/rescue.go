package blockfixer

import (
	"context"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer/internal/repair"
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/remnant"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

const (
	// rescueLimit is well under the 8 minutes after which a DataNode gives up on a reader.
	rescueLimit = 5 * time.Minute
	rescuePoll  = 2 * time.Second
)

// A Rescuer repairs stripes that a truncate has cut through. The blocks that were cut off were
// helpers for those that were kept, so a kept block that is away then, or is lost before the
// NameNode has copied it, may be beyond the parity alone. A Rescuer holds on to the cut blocks
// until that danger is over, and rebuilds from them if need be.
type Rescuer struct {
	queue *Queue
	fixer *Fixer // It reads through cut.
	cut   *remnant.Keeper
}

// NewRescuer returns a Rescuer whose repairs count as the queue's. They wait for no grace and no
// brake, since they could not be made later.
func (q *Queue) NewRescuer() *Rescuer {
	fixer := *q.fixer
	cut := remnant.New(fixer.reads)
	fixer.reads = throttle.NewReads(cut, 0) // The cap is beneath cut.
	fixer.executor = task.Local{}           // Only this process has the reads.
	return &Rescuer{queue: q, fixer: &fixer, cut: cut}
}

// Rescue is for a file that was truncated a moment ago. It returns once each block that was kept
// has a replica to spare, or after five minutes. The cut blocks are likeliest on the given nodes.
func (r *Rescuer) Rescue(ctx context.Context, p *survey.Protection, likely []store.NodeID) error {
	began := time.Now()
	stripe, err := r.fixer.survey.CutStripe(ctx, p)
	if stripe == nil {
		return err
	}
	thin := func(m survey.Member) bool {
		return m.Match == survey.Intact && len(m.Block.Replicas) < p.Marker.Original
	}
	if cutMembers(stripe) == 0 || !slices.ContainsFunc(stripe.Data(), thin) {
		return nil
	}
	// Finding out which nodes are down may take seconds, so it comes after the reads are begun.
	nodes, err := r.fixer.survey.Cluster.Nodes(ctx)
	if err != nil {
		return err
	}
	release := r.cut.KeepOpen(ctx, cutOff(stripe), likeliestFirst(nodes, likely))
	defer release()

	file := newFileRepair(r.fixer, subject{file: *p.File}, repairOptions{})
	for {
		var safe bool
		err := r.fixer.turns.take(ctx, file.subject.key(), func() (err error) {
			safe, err = r.step(ctx, file)
			return err
		})
		if safe || survey.Vanished(err) || file.tried >= repair.MaxRounds || time.Since(began) >= rescueLimit {
			return err
		}
		if err := wait.For(ctx, rescuePoll); err != nil {
			return err
		}
	}
}

// step rebuilds what is lost, and reports whether the cut blocks are of no more use.
func (r *Rescuer) step(ctx context.Context, file *fileRepair) (safe bool, _ error) {
	facts, err := r.look(ctx, file.subject.file)
	if err != nil {
		return false, err
	}
	plan := file.plan(repair.Rescue, facts, r.fixer.workload)
	if plan.Step != repair.Rebuild {
		return plan.Step == repair.Finish, nil
	}
	err = file.rebuild(ctx, plan, facts.Nodes)
	if err != nil {
		file.tried++
	}
	r.count(file.subject, file.flush())
	return false, err
}

// count passes on what a round did, and has the queue look again at a file that it had given up on.
func (r *Rescuer) count(s subject, done *Repairs) {
	q := r.queue
	q.mu.Lock()
	defer q.mu.Unlock()
	q.totals.add(done, false)
	if e := q.entries[s.key()]; e != nil {
		e.endBackoff()
		q.schedule(e)
	}
}

// look examines only the cut stripe, with the blocks that were cut off as members.
func (r *Rescuer) look(ctx context.Context, file store.File) (facts health.Facts, err error) {
	s := r.fixer.survey
	nodes, err := s.Nodes(ctx, 0)
	if err != nil {
		return facts, err
	}
	file, err = s.Refresh(ctx, file)
	if err != nil {
		return facts, err
	}
	p, err := s.Protection(ctx, file)
	if err != nil {
		return facts, err
	}
	facts = health.Facts{Protection: p, Nodes: nodes}
	stripe, err := s.CutStripe(ctx, p)
	if stripe == nil {
		return facts, err
	}
	for i := range cutMembers(stripe).All() {
		m := &stripe.Members[i]
		if node := r.cut.Holder(m.ID); node != "" {
			m.Holder, m.Block = p.File, asEncoded(stripe, i)
			m.Block.Replicas = []store.Replica{{Node: node}}
		}
	}
	facts.Stripes = []*survey.Stripe{stripe}
	facts.Policy, err = s.Cluster.StoragePolicy(ctx, file.StoragePolicy)
	return facts, err
}

// cutMembers includes a block that was cut in two, which stays whole until its node's next heartbeat.
func cutMembers(s *survey.Stripe) codes.Set {
	return (s.Matching(survey.Stray) | s.Matching(survey.Gone)) & s.Code().Shape().DataSet()
}

func cutOff(s *survey.Stripe) (blocks []store.Block) {
	for i := range cutMembers(s).All() {
		blocks = append(blocks, asEncoded(s, i))
	}
	return blocks
}

func asEncoded(s *survey.Stripe, member int) store.Block {
	m := s.Members[member]
	return store.Block{Pool: s.Cover.Parity.Blocks[0].Pool, ID: m.ID, Stamp: m.Stamp, Length: m.Length}
}

// likeliestFirst leaves out the nodes that the NameNode knows to be dead.
func likeliestFirst(nodes []store.Node, likely []store.NodeID) []store.NodeID {
	var first, rest []store.NodeID
	for _, n := range nodes {
		switch {
		case n.Down:
		case slices.Contains(likely, n.ID):
			first = append(first, n.ID)
		default:
			rest = append(rest, n.ID)
		}
	}
	return append(first, rest...)
}

package blockfixer

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

const (
	replicasAtOnce = 8
	scrubTries     = 3 // A replica may be moved while it is read.
)

var errKeepsMoving = errors.New("its replicas kept changing while they were read; scrub it again")

// ScrubOptions are all optional.
type ScrubOptions struct {
	// Quick compares the checksums that the DataNodes keep with the manifest, and moves no data.
	// It finds a replica that is wrong in itself, but not one that has rotted.
	Quick     bool
	DryRun    bool  // The NameNode is not told of bad replicas.
	Bandwidth int64 // Bytes a second.
	// RepairPacks mends the LT packs that prove damaged. The NameNode does not learn of a shard that
	// cannot be read, so a repair that follows the scrub would miss it.
	RepairPacks bool
}

// Scrubbed is what a scrub read, and the files' health afterwards.
type Scrubbed struct {
	Replicas    int                 `json:"replicas_checked"`
	BytesRead   int64               `json:"bytes_read"`
	BadReplicas []survey.BadReplica `json:"bad_replicas"`
	PackRepairs []upkeep.Repair     `json:"lt_repairs,omitempty"`
	*Report
}

type scrubber struct {
	fixer *Fixer
	ScrubOptions
	reads  *throttle.Reads
	slots  wait.Slots
	mu     sync.Mutex
	result Scrubbed
	begun  sync.Map // Of sharedStripe, since several files may lead to one.
}

type sharedStripe struct {
	parity.Name
	index int
}

func newScrubber(f *Fixer, opts ScrubOptions) *scrubber {
	return &scrubber{
		fixer: f, ScrubOptions: opts, slots: make(wait.Slots, replicasAtOnce), result: Scrubbed{BadReplicas: []survey.BadReplica{}},
		reads: throttle.NewReads(f.survey.Cluster, opts.Bandwidth),
	}
}

// Scrub checks every replica of every stripe under the paths against its manifest. The NameNode
// is told of the bad ones, so that they count as lost and get rebuilt.
func (f *Fixer) Scrub(ctx context.Context, opts ScrubOptions, paths ...string) (*Scrubbed, error) {
	s := newScrubber(f, opts)
	c := newRun(&f.checker, nil, nil)
	c.inspect = s.file
	c.running.SetLimit(max(filesAtOnce, f.executor.Width()))
	var err error
	s.result.Report, err = c.finish(ctx, finder{c}.visit(ctx, paths))
	if err != nil {
		return nil, err
	}
	return &s.result, scrubPacks(ctx, f.volumes, &s.result, opts, paths)
}

// ErrNodeDown puts off a Patrol's scrub of a file until all its replicas can be read.
var ErrNodeDown = errors.New("a node that holds some of it is down")

// A Patrol scrubs files under one cap on bandwidth. It is safe for concurrent use.
type Patrol struct{ scrubber *scrubber }

// NewPatrol returns a Patrol.
func (f *Fixer) NewPatrol(bandwidth int64) Patrol {
	return Patrol{newScrubber(f, ScrubOptions{Bandwidth: bandwidth})}
}

// Scrub reads all that one source's parity covers. It fails if any replica went unread.
func (p Patrol) Scrub(ctx context.Context, names []parity.Name, found func(FileHealth)) (Scrubbed, error) {
	s := &scrubber{fixer: p.scrubber.fixer, reads: p.scrubber.reads, slots: p.scrubber.slots}
	c := newRun(&s.fixer.checker, nil, found)
	c.inspect = func(ctx context.Context, e health.Facts) (bool, error) {
		if awaitsNode(e) {
			return false, ErrNodeDown
		}
		return s.file(ctx, e)
	}
	_, err := tracer{c}.check(ctx, names)
	if err == nil && len(c.report.Failures) > 0 {
		err = errors.New(c.report.Failures[0].Error)
	}
	return s.result, err
}

// awaitsNode reports whether a block's listed replica is on a node that is down.
func awaitsNode(e health.Facts) bool {
	return slices.ContainsFunc(e.Stripes, func(s *survey.Stripe) bool {
		return slices.ContainsFunc(s.Members, func(m survey.Member) bool { return len(e.Nodes.Reachable(m.Block)) < len(m.Block.Replicas) })
	})
}

type replica struct {
	block uint64
	node  store.NodeID
}

func (s *scrubber) file(ctx context.Context, e health.Facts) (foundBad bool, err error) {
	if len(e.Stripes) == 0 {
		return false, nil
	}
	target := subject{file: *e.File, parity: namesOf(e.Covers())}
	checked := map[replica]bool{}
	this := new(int) // It tells this call from others.
	anothers := func(stripe *survey.Stripe) bool {
		if !stripe.Cover.Shared {
			return false
		}
		first, _ := s.begun.LoadOrStore(sharedStripe{stripe.Cover.Name, stripe.Index}, this)
		return first != this
	}
	for try := 1; ; try++ {
		// A listing has no permits to read, and may be old by now.
		now, err := examineAfresh(ctx, s.fixer.survey, target)
		if err != nil {
			return foundBad, err
		}
		now.Stripes = slices.DeleteFunc(now.Stripes, anothers)
		errs, found := make([]error, len(now.Stripes)), make([][]engine.Fault, len(now.Stripes))
		var stripes errgroup.Group
		stripes.SetLimit(max(s.fixer.executor.Width(), 1))
		for i, stripe := range now.Stripes {
			stripes.Go(func() error {
				found[i], errs[i] = s.stripe(ctx, stripe, now.Nodes, checked)
				return nil
			})
		}
		_ = stripes.Wait() // None fails.
		for i, stripe := range now.Stripes {
			faults := found[i]
			for _, f := range faults {
				if holder := stripe.Members[f.Member].Holder; stripe.Cover.Shared && f.Member < len(stripe.Data()) && holder != nil {
					_ = s.fixer.survey.Bundles.FindPath(ctx, holder) // Its old path will do.
				}
			}
			if len(faults) > 0 && e.File.Path == "" && !e.IsBundle() {
				e.File.Path, _ = s.fixer.survey.PathOf(ctx, now.Protection, now.Nodes) // It only names the file in reports.
				now.File.Path, target.file.Path = e.File.Path, e.File.Path
			}
			bad, err := s.report(ctx, stripe, faults, now.Nodes)
			if err == nil && bad < len(faults) {
				err = errKeepsMoving // The next try reads the replicas that have taken their place.
			}
			foundBad, errs = foundBad || bad > 0, append(errs, err)
		}
		if err := errors.Join(errs...); err == nil || try == scrubTries || wait.For(ctx, nodesAge) != nil {
			return foundBad, err
		}
	}
}

func (s *scrubber) stripe(ctx context.Context, stripe *survey.Stripe, nodes *survey.Nodes, checked map[replica]bool) ([]engine.Fault, error) {
	if stripe.ParityLost(nodes) {
		return nil, nil // There is nothing to check against, and its health says so.
	}
	t := task.Task{Verify: &task.Verify{Stripe: task.StripeOf(stripe, nodes), Quick: s.Quick}}
	s.mu.Lock()
	for i := range stripe.Matching(survey.Intact).All() {
		for _, r := range nodes.Live(stripe.Members[i].Block) {
			if !checked[replica{stripe.Members[i].ID, r.Node}] {
				t.Verify.Replicas = append(t.Verify.Replicas, engine.Read{Member: i, Node: r.Node, Bytes: stripe.Members[i].Length})
			}
		}
	}
	s.mu.Unlock()
	if len(t.Verify.Replicas) == 0 {
		return nil, nil
	}
	advance, finish := s.fixer.meter.Task(t.Size())
	defer finish()
	t.Here = task.Env{Survey: s.fixer.survey, Reads: s.reads, Advance: advance, Admit: func(ctx context.Context, _ []store.NodeID, work func() error) error {
		return s.slots.Do(ctx, work)
	}}
	result := s.fixer.executor.Run(ctx, t)
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, r := range result.Reads {
		checked[replica{stripe.Members[r.Member].ID, r.Node}] = true
		s.result.Replicas++
		if !s.Quick {
			s.result.BytesRead += r.Bytes
		}
	}
	for _, f := range result.Bad { // Those met on the way to the manifest are not among the reads.
		checked[replica{stripe.Members[f.Member].ID, f.Node}] = true
	}
	return result.Faults(), result.Err()
}

// report returns how many of the faults are damage.
func (s *scrubber) report(ctx context.Context, stripe *survey.Stripe, faults []engine.Fault, nodes *survey.Nodes) (int, error) {
	sift := s.fixer.survey.Replicas.Report
	if s.DryRun {
		sift = s.fixer.survey.Replicas.Damage
	}
	bad, err := sift(ctx, stripe, faults, nodes)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.result.BadReplicas = append(s.result.BadReplicas, bad...)
	return len(bad), err
}

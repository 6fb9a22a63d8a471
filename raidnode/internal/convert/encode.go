package convert

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
	"github.com/hdfsraid/hdfsraid/placement"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

const (
	encodeTries  = 4
	concatAtOnce = 1000
	// headStart is for each point of plan.Effort. It is enough to order the files that begin together.
	headStart = 100 * time.Millisecond
)

// written is parity that awaits publishing.
type written struct {
	plan.Encode
	path     string
	searched bool // Its generation was seen to be free.
}

// An encoding is one try at a file's parity.
type encoding struct {
	*Work
	plan.Encode
	dir   string
	first int        // The number of each stripe's first try, so that no two encodings share a path.
	mu    sync.Mutex // Guards the log of replicas.
}

// encode takes a file's first generation to be free, since it nearly always is.
func encode(ctx context.Context, w *Work, s plan.Encode) error {
	return encodeAs(ctx, w, s, s.Marker.Generation > 1)
}

func encodeAs(ctx context.Context, w *Work, s plan.Encode, search bool) error {
	// A run that died after publishing has left a generation that no marker names.
	for m := &s.Marker; ; m.Generation++ {
		m.Parity = w.Survey.Root.Path(m.Name())
		if !search {
			break
		}
		if _, err := w.Cluster.Stat(ctx, m.Parity); errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return err
		}
	}
	joined, err := writeIn(ctx, w, s, w.claim.Scratch)
	if errors.Is(err, errUnjoined) && w.Survey.Snapshots.Have(ctx, w.claim.Scratch) {
		// HDFS refuses to join files that a snapshot has, so they are written anew.
		fresh := path.Join(w.claim.Scratch, fmt.Sprint("again", w.encodings))
		if err := w.Cluster.Mkdir(ctx, fresh); err != nil {
			return err
		}
		joined, err = writeIn(ctx, w, s, fresh)
	}
	w.written = &written{s, joined, search}
	return err
}

var errUnjoined = errors.New("joining the parity blocks")

func writeIn(ctx context.Context, w *Work, s plan.Encode, dir string) (joined string, _ error) {
	e := &encoding{Work: w, Encode: s, dir: dir, first: w.encodings * encodeTries}
	w.encodings++
	parts, err := e.stripes(ctx)
	if err != nil {
		if looked := w.Look(ctx, plan.Whole); plan.Gone(looked) || looked == nil && differs(w.Facts.File, s.Marker) {
			return "", errors.Join(looked, plan.ErrChanged) // That is why a read failed.
		}
		return "", err
	}
	for more := range slices.Chunk(parts[1:], concatAtOnce) {
		if err := w.Cluster.Concat(ctx, parts[0], more); err != nil {
			return "", fmt.Errorf("%w: %w", errUnjoined, err)
		}
	}
	return parts[0], nil
}

// differs reports whether a file's blocks are not those that the marker describes.
func differs(f *store.File, m parity.Marker) bool {
	return (&survey.Protection{File: f, Marker: &m}).Changed()
}

// stripes returns the temporary files, a block each, in order.
func (e *encoding) stripes(ctx context.Context) ([]string, error) {
	advance, finish := e.Meter.Task(e.Source.Length)
	defer finish()
	draft := survey.Draft(e.Marker.Name(), e.Code, &e.Source).WithLast(e.Marker.Terms.Last)
	job := task.Encode{Template: manifestFor(e.Source, e.Marker, len(draft.Stripes)), StoragePolicy: e.Source.StoragePolicy}
	slots := e.encoders
	if e.Urgent {
		slots = e.urgentEncoders
	}
	if e.Facts.IsBundle() {
		job.Template.Sources = sourcesOf(e.Facts.Bundle)
	}
	here := task.Env{Survey: e.Survey, Reads: e.Cluster, Advance: advance, Admit: func(ctx context.Context, _ []store.NodeID, work func() error) error {
		return slots.do(ctx, time.Now().Add(-time.Duration(e.goal.Effort)*headStart), work)
	}}
	for _, s := range draft.Stripes {
		job.LongestPayload = max(job.LongestPayload, s.Parity()[0].Length)
	}
	parts := make([][]string, len(draft.Stripes))
	stripes, ctx := errgroup.WithContext(ctx)
	stripes.SetLimit(max(slots.size, e.Executor.Width()))
	for _, s := range draft.Stripes {
		stripes.Go(func() (err error) {
			parts[s.Index], err = e.stripe(ctx, task.Task{Encode: &job, Urgent: e.Urgent, Here: here}, s)
			if err != nil {
				return fmt.Errorf("encoding stripe %d: %w", s.Index, err)
			}
			return nil
		})
	}
	err := stripes.Wait()
	return slices.Concat(parts...), err
}

func (e *encoding) stripe(ctx context.Context, t task.Task, s *survey.Stripe) ([]string, error) {
	for try := 0; ; try++ {
		nodes, err := e.Survey.Reports.Recent(ctx, nodesAge)
		if err != nil {
			return nil, err
		}
		e.mu.Lock()
		nodes = e.log.WithoutShunned(nodes)
		e.mu.Unlock()
		job := *t.Encode // An executor may still be using the last try's.
		if own := s.Code().Spec(); !own.Equal(job.Template.Code) {
			job.Template.Code, job.Template.FullCode = own, job.Template.Code
		}
		job.Encoding, err = e.describe(s, nodes, try)
		if err != nil {
			e.mu.Lock()
			defer e.mu.Unlock()
			return nil, e.log.Explain(err)
		}
		t.Encode = &job
		result := e.Executor.Run(ctx, t)
		if _, err := e.Survey.Replicas.Report(ctx, s, result.Faults(), nodes); err != nil {
			return nil, err
		}
		paths, err := e.learn(s, result), result.Err()
		if err == nil {
			return paths, nil
		}
		if len(result.Refused) == 0 || try+1 == encodeTries || ctx.Err() != nil || errors.Is(err, store.ErrQuota) || errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	}
}

// describe has each block read from its likely survivor, which then needs no second read.
func (e *encoding) describe(s *survey.Stripe, nodes *survey.Nodes, try int) (_ engine.Encoding, err error) {
	job, stripe := engine.Encoding{Stripe: s.Index}, s.Plannable(e.Layout, nodes)
	switch {
	case e.Targets != nil:
		job.Targets, err = e.temporaryTargets(s.Index, nodes, try)
	case e.Facts.IsBundle():
		job.Targets, err = bundleTargets(nodes.Planner, stripe)
	default:
		job.Targets, err = parityTargets(nodes.Planner, stripe)
	}
	for i := range s.Parity() {
		job.Paths = append(job.Paths, fmt.Sprintf("%s/%d.%d.%d.%d", e.dir, e.Marker.Generation, s.Index, i, e.first+try))
	}
	candidates := nodes.Planner.Candidates(stripe)
	for i := range s.Matching(survey.Intact).All() {
		b := s.Members[i].Block
		b.Replicas = nodes.Live(b)
		rank := func(r store.Replica) uint {
			return uint(slices.IndexFunc(candidates[i], func(c store.Replica) bool { return c.Node == r.Node })) // The others come last.
		}
		slices.SortStableFunc(b.Replicas, func(x, y store.Replica) int { return cmp.Compare(rank(x), rank(y)) })
		job.Data = append(job.Data, b)
	}
	return job, err
}

// parityTargets accepts the least harmful nodes when the cluster has become too small,
// which only parity that replaces lost parity gets this far with.
func parityTargets(planner *placement.Cluster, s placement.Stripe) ([][]store.Replica, error) {
	shape := s.Code.Shape()
	targets, err := planner.ParityTargets(s)
	if _, tooSmall := errors.AsType[*placement.TooSmallError](err); tooSmall {
		var each map[int]store.Replica
		each, err = planner.RepairTargets(s, shape.ParitySet(), nil)
		targets = make([][]store.Replica, len(s.Members))
		for i, target := range each {
			targets[i] = []store.Replica{target}
		}
	}
	if err != nil {
		return nil, err
	}
	return targets[shape.Data:], nil
}

// temporaryTargets keeps to the plan's, unless a node has refused.
func (e *encoding) temporaryTargets(stripe int, nodes *survey.Nodes, try int) (targets [][]store.Replica, err error) {
	each := e.Targets[stripe]
	if try > 0 {
		each, err = nodes.Planner.TemporaryTargets(e.Doubled[stripe].Plannable(e.Layout, nodes), len(each))
	}
	return slices.Collect(slices.Chunk(each, 1)), err
}

// learn notes the replicas whose every byte has just been checked, and returns the parity's paths.
func (e *encoding) learn(s *survey.Stripe, result task.Result) (paths []string) {
	e.mu.Lock()
	defer e.mu.Unlock()
	for _, target := range result.Refused {
		e.log.Refused(target.Node, result.Err())
	}
	if result.Err() != nil {
		return nil
	}
	for _, read := range result.Reads {
		if m := s.Members[read.Member]; read.Bytes == m.Length {
			e.log.Read[plan.Replica{Block: m.ID, Node: read.Node}] = true
		}
	}
	for _, w := range result.Written {
		paths = append(paths, w.Path)
		for _, target := range w.Targets {
			e.log.Read[plan.Replica{Block: w.Block, Node: target.Node}] = true
		}
	}
	return paths
}

func manifestFor(f store.File, marker parity.Marker, stripes int) parity.Manifest {
	return parity.Manifest{
		CodeID: marker.Terms.CodeID, Code: marker.Terms.Code, Generation: marker.Generation, Stripes: stripes, Pool: f.Blocks[0].Pool,
		Source: sourceOf(f, marker.Original),
	}
}

func sourceOf(f store.File, original int) parity.Source {
	source := parity.Source{
		Path: f.Path, Inode: f.Inode, Owner: f.Owner, Group: f.Group, Mode: uint32(f.Mode.Perm()),
		ModifiedMS: f.Modified.UnixMilli(), AccessedMS: f.Accessed.UnixMilli(),
		Length: f.Length, BlockSize: f.BlockSize, Replication: original,
	}
	if f.Encryption != nil {
		encryption := parity.Encryption(*f.Encryption)
		source.Encryption = &encryption
	}
	return source
}

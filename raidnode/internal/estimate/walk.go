package estimate

import (
	"context"
	"fmt"
	"math/bits"
	"path"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/placement"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/roll"
)

// maxFailures bounds the list of a walk that fails everywhere.
const maxFailures = 1000

// assumed are the facts that an estimate takes to be no obstacle. No listing shows attributes, and
// the others only put a file off.
const assumed = plan.Forbidden | plan.Brakes | plan.SpentToday

// An estimator asks the planner about each listed file, and remembers the costly answers.
type estimator struct {
	convert.Converter
	*Estimate
	nodes     *survey.Nodes
	rows      []*row
	raided    *raidedFiles
	snapshots *snapshots
	sites     roll.Sites
	misfits   map[fitQuestion]error
}

// A fitQuestion is all that decides whether the cluster is large enough for a stripe.
type fitQuestion struct {
	code, media            string
	absent, blockSizeOrder int
	tolerateNode, weaker   bool
}

// Run walks the paths. It works from listings: only a file that may be raided costs calls of its
// own. The named codes get a forecast whether or not they are worth picking.
func Run(ctx context.Context, c convert.Converter, paths, named []string) (*Estimate, error) {
	tops, err := topsOf(ctx, c, paths)
	if err != nil {
		return nil, err
	}
	e, err := newEstimator(ctx, c, named)
	if err != nil {
		return nil, err
	}
	for i, p := range paths {
		for file, err := range c.Survey.Walk(ctx, p, nil) {
			if err == nil {
				err = e.add(ctx, file, tops[i])
			}
			if ctx.Err() != nil {
				return nil, context.Cause(ctx)
			}
			if err != nil && len(e.Failures) < maxFailures {
				e.Failures = append(e.Failures, blockfixer.Failure{Path: file.Path, Error: err.Error()})
			}
		}
	}
	if err := e.finish(ctx); err != nil {
		return nil, err
	}
	e.Suggestion = suggest(e.Estimate, c.Config, paths, e.snapshots.toAllow)
	return e.Estimate, context.Cause(ctx)
}

// topsOf returns for each path the directory that it is or is in.
func topsOf(ctx context.Context, c convert.Converter, paths []string) (tops []string, _ error) {
	for _, p := range paths {
		f, err := c.Cluster.Stat(ctx, p)
		if err != nil {
			return nil, err
		}
		if !f.Mode.IsDir() {
			p = path.Dir(p)
		}
		tops = append(tops, p)
	}
	return tops, nil
}

func newEstimator(ctx context.Context, c convert.Converter, named []string) (*estimator, error) {
	now, err := c.Survey.Nodes(ctx, 0)
	if err != nil {
		return nil, err
	}
	e := &estimator{
		Converter: c, Estimate: &Estimate{LeftOut: []string{}, Failures: []blockfixer.Failure{}, Native: newNative(now.All)},
		nodes: survey.NewNodes(now.All), // With none silent, which would only put files off.
		sites: roll.Sites{At: c.Site}, misfits: map[fitQuestion]error{},
	}
	e.raided, err = newRaidedFiles(ctx, c.Site)
	if err != nil {
		return nil, err
	}
	e.snapshots, err = readSnapshots(ctx, c.Site)
	if err != nil {
		return nil, err
	}
	return e, e.chooseRows(ctx, named)
}

func (e *estimator) add(ctx context.Context, file store.File, top string) error {
	e.Meter.Files.Add(1)
	own, covered := e.Config.PolicyFor(file.Path)
	before, stored, err := e.raided.look(ctx, file, own.Replication)
	if survey.Vanished(err) {
		return nil
	} else if err != nil {
		return err
	}
	e.Files++
	e.Bytes += file.Length
	e.StoredBytes += stored
	if before > 0 {
		e.Raided.add(file.Length, before, stored)
		return nil
	}
	e.Native.add(file)
	o, err := e.observe(ctx, &survey.Protection{File: &file}, e.snapshots.holding(file))
	if err != nil {
		return err
	}
	for _, r := range e.rows {
		switch policy := r.policies[own.Name]; {
		case r.Forecast == e.Policies && !covered:
			r.skip(file, plan.Because(plan.NoPolicy), e.forgone(o, e.rows[1].policies[uncovered], file))
		case policy.Trial:
			r.skip(file, plan.Because(plan.OnlyTrial), e.forgone(o, policy, file))
		default:
			if err := e.judge(ctx, r, o, policy, top); err != nil {
				return err
			}
		}
	}
	return nil
}

// observe takes what listings have shown in place of a look.
func (e *estimator) observe(ctx context.Context, p *survey.Protection, snapshot string) (*convert.Observer, error) {
	o := e.Observe(*p.File)
	err := o.Assume(ctx, p, e.nodes)
	o.Facts.Known |= assumed | plan.SnapshotCopies
	o.Facts.Now, o.Facts.Fits = time.Now(), e.fits
	if snapshot != "" {
		o.Facts.SnapshotCopies = []store.File{{Path: snapshot, Replication: p.File.Replication}}
	}
	return o, err
}

// judge sorts a file by the course that the planner would take, unless it is for a bundle.
func (e *estimator) judge(ctx context.Context, r *row, o *convert.Observer, policy *config.Policy, top string) error {
	file, goal := *o.Facts.File, plan.Goal{Policy: policy, AnyAge: true}
	young := plan.Unsuited(file, policy, o.Facts.Now).Kind != ""
	if plan.AwaitsBundle(&o.Facts, policy) {
		why, err := e.admit(ctx, r, o, goal, young, top)
		if why.Kind != "" {
			r.skip(file, why, e.forgone(o, policy, file))
		}
		return err
	}
	c, err := o.Decide(ctx, goal)
	if err != nil {
		return err
	}
	e.count(r, o, policy, c, young, []store.File{file})
	if c.Skip.Kind != "" || c.Trial || !plan.SharesRemainder(&o.Facts, policy) {
		return nil
	}
	return e.admitRemainder(ctx, r, o, goal, c, young, top)
}

// count records the course of a file, or of the bundle that some files make. Each has a share of
// the result by its length.
func (e *estimator) count(r *row, o *convert.Observer, policy *config.Policy, c plan.Course, young bool, files []store.File) {
	if c.Skip.Kind != "" && c.Skip.Kind != plan.TooSmall {
		for _, f := range files {
			r.skip(f, c.Skip, e.forgone(o, policy, f))
		}
		return
	}
	whole, group := o.Facts.File, &r.Now
	after := c.BytesAfter(whole)
	if young {
		group = &r.Later
	}
	if c.Skip.Kind == plan.TooSmall {
		r.misfit(c.Skip)
		group = &r.TooSmall
	} else {
		r.Work.add(unit{whole, c.Terms, after, len(files), c.Pin.Holds()}, e.nodes.InService())
	}
	left := whole.Length
	for _, f := range files {
		share := int64(float64(after) * (float64(f.Length) / float64(left)))
		after, left = after-share, left-f.Length
		group.add(f.Length, plan.Stored(f), share)
		if c.Skip.Kind == "" && e.snapshots.holding(f) != "" {
			r.Pending.add(f.Length, plan.Stored(f), share)
		}
	}
}

// forgone is what a file would save if its blocks lay in full stripes.
func (e *estimator) forgone(o *convert.Observer, policy *config.Policy, f store.File) int64 {
	shape := plan.CodeFor(*policy, e.nodes, o.Facts.Media, codes.MaxMembers).Shape()
	after := f.Length*int64(policy.Replication) + f.Length*int64(shape.Parity*policy.ParityReplication)/int64(shape.Data)
	return max(0, plan.Stored(f)-after)
}

func (e *estimator) fits(s placement.Stripe) error {
	first, last := s.Members[0], s.Members[len(s.Members)-1]
	q := fitQuestion{
		fmt.Sprintf("%#v", s.Code.Spec()), fmt.Sprint(first.Media, last.Media), s.Zero.Len(), bits.Len64(uint64(first.Size)), s.TolerateNode, s.AcceptWeaker,
	}
	if _, known := e.misfits[q]; !known {
		e.misfits[q] = e.nodes.Planner.Fits(s)
	}
	return e.misfits[q]
}

func (e *estimator) finish(ctx context.Context) error {
	for _, r := range e.rows {
		if err := r.bundler.flush(); err != nil {
			return err
		}
		if err := e.judgeUntried(ctx, r); err != nil {
			return err
		}
		r.sum(e.StoredBytes)
		r.Work.time(e.Config, e.nodes.InService())
	}
	if e.Native != nil {
		e.Native.Total = newTotal(e.StoredBytes, e.Native.Copied.BytesSaved)
	}
	return nil
}

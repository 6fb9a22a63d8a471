package usage

import (
	"context"
	"errors"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// The kinds of reason that the planner has no need of, since it has work to do on such a file.
const (
	due   = "due"
	stale = "stale"
)

// clusterWide are the facts that are the same for every file.
const clusterWide = plan.Brakes | plan.SpentToday

var errVanished = errors.New("the file was deleted after it was listed")

// An assessor makes an entry of a listed file. It is safe for concurrent use.
type assessor struct {
	convert.Converter
	charger    *Charger
	prospects  *Prospects
	nodes      *survey.Nodes
	facts      plan.Facts // Only those that are clusterWide.
	anyBundles bool
}

func newAssessor(ctx context.Context, c convert.Converter, user store.Namespace) (*assessor, error) {
	nodes, err := c.Survey.Nodes(ctx, nodesAge)
	if err != nil {
		return nil, err
	}
	o := c.Observe(store.File{})
	if err := errors.Join(o.Learn(ctx, plan.Brakes), o.Learn(ctx, plan.SpentToday)); err != nil {
		return nil, err
	}
	anyBundles, err := c.Survey.Parity.AnyBundles(ctx)
	if err != nil {
		return nil, err
	}
	return &assessor{
		Converter: c, charger: NewCharger(c.Site, user), prospects: NewProspects(c.Site), nodes: nodes, facts: o.Facts, anyBundles: anyBundles,
	}, nil
}

func (a *assessor) assess(ctx context.Context, f store.File) (e entry, err error) {
	e = entry{path: f.Path, owner: f.Owner}
	var goal plan.Goal
	if policy, ok := a.Config.PolicyFor(f.Path); ok {
		goal.Policy, e.policy = &policy, policy.Name
	}
	p := &survey.Protection{File: &f}
	p.Marker, err = a.markerIfItMatters(ctx, f, goal.Policy)
	if err != nil {
		return e, orVanished(err)
	}
	charge, err := a.charger.Charge(ctx, f, p.Marker)
	if err != nil {
		return e, err
	}
	e.Figures, e.nominal = figuresOf(p, charge), charge.Nominal
	if e.RaidedFiles == 0 {
		e.kind, e.reason, err = a.whyNotRaided(ctx, p, goal)
	}
	return e, orVanished(err)
}

func orVanished(err error) error {
	if survey.Vanished(err) || errors.Is(err, plan.ErrGone) {
		return errVanished
	}
	return err
}

// markerIfItMatters spares the call for a file that can have no parity, and whose listing shows why.
func (a *assessor) markerIfItMatters(ctx context.Context, f store.File, policy *config.Policy) (*parity.Marker, error) {
	if f.Length == 0 || f.Striped {
		return nil, nil
	}
	own, err := a.charger.MayHaveOwn(ctx, f.Inode)
	if err != nil {
		return nil, err
	}
	suits := policy != nil && plan.Unsuited(f, policy, time.Now()).Kind == ""
	mayBeBundled := a.anyBundles && (f.Replication < config.UsualReplication || policy != nil && f.Replication <= policy.Replication)
	if !own && !suits && !mayBeBundled {
		return nil, nil
	}
	return a.Survey.Parity.Marker(ctx, f)
}

func figuresOf(p *survey.Protection, charge Charge) Figures {
	f, m := *p.File, p.Marker
	g := Figures{
		Files: 1, Bytes: f.Length, StoredBytes: charge.Stored(f), ParityBytes: charge.Parity, PendingBytes: charge.Pending,
		ReplicatedBytes: listed(f.Blocks),
	}
	if m.Active() && f.Replication < m.Original {
		g.ReplicatedBytes = f.Length * int64(m.Original)
		if charge.Parity > 0 && !p.Changed() {
			g.RaidedFiles, g.RaidedBytes = 1, f.Length
		}
	}
	g.SavedBytes = g.ReplicatedBytes - g.StoredBytes
	return g
}

// whyNotRaided asks the planner, as stat does.
func (a *assessor) whyNotRaided(ctx context.Context, p *survey.Protection, goal plan.Goal) (kind, reason string, err error) {
	if survey.InSnapshot(p.File.Path) {
		return a.words(plan.Because(plan.InSnapshot))
	}
	if p.Marker.Active() {
		p, err = a.Survey.Protection(ctx, *p.File)
		if err != nil {
			return "", "", err
		}
	}
	o := a.Observe(*p.File)
	if err := o.Assume(ctx, p, a.nodes); err != nil {
		return "", "", err
	}
	f := &o.Facts
	f.Known, f.NoThinning, f.NoMoves, f.SpentToday = f.Known|clusterWide, a.facts.NoThinning, a.facts.NoMoves, a.facts.SpentToday
	next, awaitsRoll, err := a.prospects.Of(ctx, o, goal)
	switch {
	case err != nil:
		return "", "", err
	case f.Foreign.Kind != "":
		return a.words(f.Foreign)
	case next.Restore != "":
		return stale, Stale, nil
	case next.Skip.Kind != "":
		return a.words(next.Skip)
	case awaitsRoll:
		return string(plan.AwaitsRoll), NextRoll, nil
	case next.Trial:
		return a.words(plan.Because(plan.OnlyTrial))
	case goal.Policy == nil && !p.Marker.Active():
		return a.words(plan.Because(plan.NoPolicy))
	}
	return due, "the next pass raids it", nil
}

func (a *assessor) words(r plan.Reason) (kind, reason string, _ error) {
	if a.charger.user != nil {
		return string(r.Kind), Discreet(r), nil
	}
	return string(r.Kind), r.Error(), nil
}

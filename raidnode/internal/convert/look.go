package convert

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

const (
	nodesAge = 2 * time.Second
	// sharedAge is how old the list of brakes or of snapshots may be, but for a last look.
	sharedAge = time.Second
	// justNow is about what the call takes by which a back end would check the file's name again.
	justNow = 50 * time.Millisecond
	// parityAge is how long polls may go without a look at the parity.
	parityAge = 30 * time.Second
)

// An Observer gathers the facts about one file. It changes nothing, but for a marker of ours that
// a race has made untrue.
type Observer struct {
	Converter
	Facts plan.Facts

	file   store.File
	aim    plan.Aim
	parity parity.Name // For plan.Respread.
	leaves bool        // The parity of bundles does not count.
	log    *plan.ReplicaLog
	// mayEncode is set for work with a policy. Its looks begin with a report that only the superuser gets.
	mayEncode bool

	asked      time.Time // When a last look was called for, until it is taken.
	lastAsked  time.Time // The same, for the latest that was taken.
	fileSeen   time.Time
	paritySeen time.Time
	thinned    time.Time
	unpinned   time.Time       // When a thin bundle was last found to have no pin.
	temporary  []parity.Marker // What a marker would say of each temporary parity file that we know.
	markedThin bool            // We have written a marker that says that we left the file thin.
	onlyParity bool            // We wrote the file's first parity, and no other since.
}

// Observe makes no call. Of the file, only its inode and any path are used.
func (c Converter) Observe(file store.File) *Observer {
	return &Observer{
		Converter: c, file: store.File{Inode: file.Inode, Path: file.Path}, log: plan.NewMemo().Log,
		Facts: plan.Facts{Config: c.Config, Code: c.Survey.Code, Remote: c.Executor.Width() > 0},
	}
}

// Decide returns the course that work towards the goal would take, after the latest look.
func (o *Observer) Decide(ctx context.Context, goal plan.Goal) (plan.Course, error) {
	for {
		o.Facts.Now = time.Now()
		c, missing := plan.Decide(&o.Facts, goal)
		if missing == 0 {
			return c, c.Err
		}
		if err := o.Learn(ctx, missing); err != nil {
			return c, err
		}
	}
}

// lookDue returns a time if the look should be put off until then. So files that are ready to be
// thinned gather, and share one report of the nodes.
func (o *Observer) lookDue(depth plan.Depth) time.Time {
	if depth != plan.Last || !o.asked.IsZero() {
		return time.Time{}
	}
	o.asked = time.Now()
	if due := o.Survey.Reports.Due(); due.After(o.asked) {
		return due
	}
	return time.Time{}
}

// Look leaves the facts as they were if it fails.
func (o *Observer) Look(ctx context.Context, depth plan.Depth) error {
	nodes, err := o.report(ctx, depth)
	if err != nil {
		return err
	}
	var p *survey.Protection
	switch o.aim {
	case plan.Shelter:
		p, err = lookAtCopy(ctx, o, nodes)
	case plan.Respread:
		p, err = lookAtStripes(ctx, o, nodes)
	default:
		p, err = o.lookAtFile(ctx, depth, nodes)
	}
	if err != nil {
		return sourceError(err)
	}
	blocks := p.File.Blocks
	if p.Current != nil {
		blocks = slices.Concat(blocks, p.Current.Parity.Blocks)
	}
	if depth == plan.Whole || depth == plan.Last {
		nodes, err = o.Survey.Reports.Reach(ctx, nodes, holders(blocks)...)
		if err != nil {
			return err
		}
	}
	o.log.Listed(blocks)
	if err := o.Assume(ctx, p, nodes); err != nil {
		return err
	}
	o.Facts.Last = depth == plan.Last
	return nil
}

// LookEverywhere is a whole look that connects to every node, as a verdict does.
func (o *Observer) LookEverywhere(ctx context.Context) error {
	nodes, err := o.Survey.Nodes(ctx, nodesAge)
	if err != nil {
		return err
	}
	p, err := o.lookAtFile(ctx, plan.Whole, nodes)
	if err != nil {
		return sourceError(err)
	}
	return o.Assume(ctx, p, nodes)
}

// Assume takes what a listing shows in place of a look.
func (o *Observer) Assume(ctx context.Context, p *survey.Protection, nodes *survey.Nodes) error {
	media, err := o.storagePolicy(ctx, p.File.StoragePolicy)
	if err != nil {
		return err
	}
	o.nodes.Store(nodes)
	f := &o.Facts
	f.Protection, f.Nodes, f.Media, f.Foreign = p, o.log.WithoutShunned(nodes), media, o.Foreign(ctx, p.File.Path)
	f.Known &= plan.Path | plan.Forbidden
	if o.aim == plan.Shelter {
		f.Known |= plan.OtherParity
	}
	return nil
}

func (o *Observer) report(ctx context.Context, depth plan.Depth) (*survey.Nodes, error) {
	if depth != plan.Last {
		return o.Survey.Reports.Recent(ctx, nodesAge)
	}
	// If no worker was free at the appointed time, the report that was made then is too old.
	o.lastAsked, o.asked = o.asked, time.Time{}
	if recent := time.Now().Add(-sharedAge); o.lastAsked.Before(recent) {
		o.lastAsked = recent
	}
	return o.Survey.Reports.Since(ctx, o.lastAsked)
}

func holders(blocks []store.Block) (nodes []store.NodeID) {
	for _, b := range blocks {
		for _, r := range b.Replicas {
			nodes = append(nodes, r.Node)
		}
	}
	return nodes
}

func (o *Observer) lookAtFile(ctx context.Context, depth plan.Depth, nodes *survey.Nodes) (*survey.Protection, error) {
	was := o.Facts.Protection
	if was != nil && was.IsBundle() {
		return o.Survey.Protection(ctx, *was.File)
	}
	file, err := o.Survey.Restat(ctx, o.file)
	if err != nil {
		return nil, err
	}
	o.fileSeen = time.Now()
	p := &survey.Protection{File: &file}
	if was != nil {
		p.Marker = was.Marker
	}
	if depth == plan.Whole || was.Current == nil || was.Bundle != nil || p.Changed() || file.Replication != was.File.Replication {
		o.paritySeen = time.Now()
		p, err = o.protection(ctx, file)
		if err == nil {
			o.unmarkIfRaised(ctx, p, nodes)
		}
		return p, err
	}
	p.Current = survey.NewCover(p.Marker, was.Current.Code, p.File, was.Current.Parity)
	awaitsDrop := func(m survey.Member) bool { return m.Holder != nil && plan.HasSurplus(m.Block, m.Holder, nodes) }
	mayGoOn := func(s *survey.Stripe) bool { return !slices.ContainsFunc(s.Data(), awaitsDrop) }
	if depth == plan.Last && time.Since(o.paritySeen) < nodesAge {
		return p, nil // The look after thinning makes sure that it is still there.
	}
	// A file with all its replicas does not rely on its parity, and the last look will be at both.
	short := func(b store.Block) bool { return min(nodes.Serving(b), file.Replication) < p.Marker.Original }
	replicated := !slices.ContainsFunc(file.Blocks, short) && !o.log.HasMoved(p.Current.Parity.Blocks)
	if depth == plan.Poll && time.Since(o.paritySeen) < parityAge && (replicated || !slices.ContainsFunc(p.Current.Stripes, mayGoOn)) {
		return p, nil
	}
	o.paritySeen, p.Current = time.Now(), nil
	parityFile, err := o.Cluster.Stat(ctx, p.Marker.Parity)
	if errors.Is(err, fs.ErrNotExist) {
		return p, nil
	} else if err != nil {
		return nil, err
	}
	p.Current = survey.NewCover(p.Marker, was.Current.Code, p.File, parityFile)
	return p, nil
}

// protection learns with the marker whether the file may be read, if it is to be encoded.
func (o *Observer) protection(ctx context.Context, file store.File) (*survey.Protection, error) {
	if !o.mayEncode || o.Facts.Known&plan.Forbidden != 0 {
		return o.Survey.Protection(ctx, file)
	}
	q := store.AttrQuestion{Inode: file.Inode, Name: plan.UnreadableAttr}
	p, err := o.Survey.Protection(store.AlsoAsking(ctx, &q), file)
	if err == nil && q.Answered {
		o.Facts.Forbidden = q.Present
		o.Facts.Known |= plan.Forbidden
	}
	return p, err
}

// afterLook spares a call by inode its own look at the file, if ours was just now.
func (o *Observer) afterLook(ctx context.Context) context.Context {
	if time.Since(o.fileSeen) < justNow {
		return store.JustSeen(ctx)
	}
	return ctx
}

// unmarkIfRaised is for a race with our own watchers, which raise a stale file without its claim. If
// we marked it thin just after that, the marker would pass their replicas off as its owner's wish.
func (o *Observer) unmarkIfRaised(ctx context.Context, p *survey.Protection, nodes *survey.Nodes) {
	if o.markedThin && p.Raised() && p.Stale(nodes) != "" {
		o.UnmarkThin(ctx, p)
		m := *p.Marker
		m.State, m.Thinned = parity.Raiding, false
		p.Marker = &m
	}
	o.markedThin = false
}

// lookAtCopy gives a snapshot's copy the marker that the snapshot has, if that says that it is thin.
func lookAtCopy(ctx context.Context, o *Observer, nodes *survey.Nodes) (*survey.Protection, error) {
	m, err := o.Survey.Snapshots.ThinnedIn(ctx, o.file)
	if m == nil {
		return &survey.Protection{File: &o.file}, err
	}
	file, err := o.Survey.Refresh(ctx, o.file)
	if err != nil {
		return nil, err
	}
	p := &survey.Protection{File: &file}
	if err := o.Survey.Widen(ctx, p, nodes); err != nil {
		return nil, err
	}
	if o.leaves {
		p.Others = slices.DeleteFunc(p.Others, func(c *survey.Cover) bool { return c.Name.Inode != file.Inode })
	}
	p.Marker = m
	return p, o.Survey.Locate(ctx, p.Others...)
}

// lookAtStripes searches for the holders of a parity file's data only the first time.
func lookAtStripes(ctx context.Context, o *Observer, nodes *survey.Nodes) (*survey.Protection, error) {
	c, err := o.Survey.ReadCover(ctx, o.parity, nodes)
	if err != nil {
		return nil, err
	}
	known := []*store.File{{Inode: o.parity.Inode}}
	if o.Facts.Protection != nil {
		known = o.Facts.Current.Holders()
	}
	for _, holder := range known {
		if now, err := o.Survey.Refresh(ctx, *holder); err == nil {
			c.Bind(&now)
		} else if o.Facts.Protection != nil || !survey.Vanished(err) {
			return nil, err
		}
	}
	if o.Facts.Protection == nil {
		err = o.Survey.Locate(ctx, c)
	}
	p := &survey.Protection{File: new(store.File), Current: c}
	holders := c.Holders()
	if i := slices.IndexFunc(holders, func(f *store.File) bool { return survey.InSnapshot(f.Path) }); i >= 0 {
		p.File, o.file.Path = holders[i], holders[i].Path
	}
	return p, err
}

// sourceError is for an error that concerns the user's file.
func sourceError(err error) error {
	if survey.Vanished(err) {
		return plan.ErrGone
	}
	return err
}

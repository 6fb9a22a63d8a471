package roll

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/pack"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// A gathering packs the new guard's files into bundles, and starts the work on each.
type gathering struct {
	*roll
	batch  *schedule.Batch
	groups []*group
	// admitted is by inode, from when a file goes to a packer until its bundle is made.
	admitted map[uint64]plan.Admission
	fresh    int // The blocks with all their replicas in the bundles that were made, or are being tried.
}

// A group is the files that are wanted on the same terms.
type group struct {
	goal  plan.Goal
	width int
	pack.Packer
}

func gather(ctx context.Context, r *roll) error {
	if r.dir.Unfit.Kind != "" || !r.splitting && len(r.census.broken()) == 0 {
		return nil
	}
	g := &gathering{roll: r, batch: r.Lane.NewBatch(), admitted: map[uint64]plan.Admission{}}
	err := inChunks(ctx, g.candidates(ctx), g.admit, func(f store.File, a plan.Admission) {
		if a.Skip.Kind != "" && r.opening {
			r.Tell(a.Skip.Skipped(f.Path))
		} else if a.Goal.Policy != nil && (a.Thin || g.open()) {
			g.add(ctx, f, a)
		}
	})
	for _, each := range g.groups {
		if err == nil {
			each.Flush()
		}
	}
	return errors.Join(err, g.batch.Wait(ctx), context.Cause(ctx))
}

// open reports whether the roll takes more files that have their replicas.
func (g *gathering) open() bool { return g.opening && !g.capped }

// full reports whether the roll has lowered as many blocks as it may. Bundles that were refused do not
// count, or the same ones would keep every roll from the files after them.
func (g *gathering) full(ctx context.Context) bool {
	limit := g.Config.Bundles.RollBlocks
	if g.fresh >= limit && !g.capped && !g.DryRun {
		_ = g.batch.Wait(ctx) // The wait at the end meets the same failure.
		g.mu.Lock()
		defer g.mu.Unlock()
		g.fresh, g.capped = g.lowered, g.lowered >= limit
	}
	return g.capped
}

// candidates yields the files that are worth a call or two, by what the listing shows.
func (g *gathering) candidates(ctx context.Context) func(func(store.File, error) bool) {
	return func(yield func(store.File, error) bool) {
		for f, err := range g.walk(ctx) {
			whole, broken := g.census.inBundle(f.Inode)
			if err == nil && !broken {
				wanted := false
				if !whole {
					wanted, err = g.wants(ctx, f)
				}
				if err == nil && !wanted {
					continue
				}
			}
			if !yield(f, err) {
				return
			}
		}
	}
}

// wants is for a file that is in no bundle.
func (g *gathering) wants(ctx context.Context, f store.File) (wanted bool, err error) {
	if !g.open() && !g.splitting {
		return false, nil
	}
	goal := g.Goal(f.Path)
	if g.open() {
		wanted, err = g.AwaitsBundle(ctx, f, goal.Policy)
	}
	if err == nil && !wanted && g.splitting {
		wanted, err = g.MayShareRemainder(ctx, f, goal.Policy)
	}
	return wanted && goal.Unsuited(f, g.Foreign(ctx, f.Path), time.Now()).Kind == "", err
}

// admit reads the live file's attributes.
func (g *gathering) admit(ctx context.Context, f store.File) (plan.Admission, error) {
	o := g.Observe(f)
	p := &survey.Protection{File: &f}
	q := store.AttrQuestion{Inode: f.Inode, Name: plan.UnreadableAttr}
	value, err := g.Cluster.Attr(store.AlsoAsking(ctx, &q), f.Inode, parity.MarkerAttr)
	o.Facts.Forbidden = q.Present
	if err == nil && !q.Answered {
		o.Facts.Forbidden, err = g.Forbidden(store.JustSeen(ctx), f)
	}
	if survey.Vanished(err) || plan.Gone(err) {
		return plan.Admission{}, nil
	} else if err != nil {
		return plan.Admission{}, err
	}
	p.Marker, err = parity.ParseMarker(value, f.Inode)
	if err != nil {
		g.Tell(outcome.Failure(f.Path, err))
		return plan.Admission{}, nil
	}
	if err := assume(ctx, o, p); err != nil {
		return plan.Admission{}, err
	}
	if m := p.Marker; m != nil && m.State == parity.Raided && !m.Shares() && len(f.Blocks) > m.Terms.Code.Data {
		err = o.Learn(ctx, plan.Generations)
	} else if m != nil && m.Generation > 0 && !m.Shares() {
		err = o.Learn(ctx, plan.Entangled)
	}
	return plan.Admit(&o.Facts, g.Goal(f.Path)), err
}

func assume(ctx context.Context, o *convert.Observer, p *survey.Protection) error {
	nodes, err := o.Survey.Reports.Recent(ctx, nodesAge)
	if err != nil {
		return err
	}
	o.Facts.Now = time.Now()
	return o.Assume(ctx, p, nodes)
}

// suits reports whether a bundled file is as its policy now asks.
func (r *roll) suits(ctx context.Context, f store.File, t parity.Terms, width int) (bool, error) {
	goal := r.Goal(f.Path)
	if goal.Policy == nil {
		return true, nil
	}
	o := r.Observe(f)
	err := assume(ctx, o, &survey.Protection{File: &f})
	return err == nil && plan.BundleSuits(&o.Facts, goal, t, width), err
}

func (g *gathering) add(ctx context.Context, f store.File, a plan.Admission) {
	at := slices.IndexFunc(g.groups, func(each *group) bool { return each.width == a.Width && alike(each.goal, a.Goal) })
	if at < 0 {
		at = len(g.groups)
		emit := func(files []store.File) { g.emit(ctx, files, a.Goal, a.Width) }
		packer := pack.Packer{Width: a.Width, Emit: emit}
		if a.Goal.Policy.Replication == 1 {
			packer.Survivor = guessSurvivors(ctx, g.Survey.Reports)
		}
		g.groups = append(g.groups, &group{a.Goal, a.Width, packer})
	}
	g.admitted[f.Inode] = a
	g.groups[at].Add(parity.From(f, a.Remainder))
}

// guessSurvivors leaves a failure to the work on the bundles, and guesses no more after it. A packer
// asks about thousands of blocks, and each would otherwise sit through the same failure.
func guessSurvivors(ctx context.Context, reports *survey.Reports) func(store.Block) store.NodeID {
	failed := false
	return func(b store.Block) store.NodeID {
		if failed {
			return ""
		}
		nodes, err := reports.Recent(ctx, time.Minute)
		if err != nil {
			failed = true
			return ""
		}
		return nodes.Planner.Likeliest(b)
	}
}

func alike(a, b plan.Goal) bool {
	terms := func(p *config.Policy) parity.Terms { return plan.TermsOf(*p, store.File{}) }
	return a.ByHand == b.ByHand && a.Chosen == b.Chosen && a.Policy.Name == b.Policy.Name && terms(a.Policy).Equal(terms(b.Policy))
}

func (g *gathering) emit(ctx context.Context, files []store.File, goal plan.Goal, width int) {
	b := &survey.Bundle{Bundle: parity.Bundle{Dir: g.dir.Path, Width: width}}
	fresh, thin := 0, false
	var alone []uint64 // Those that have parity of their own.
	// A bundle of remainders must take less than they do, unless one has no parity to fall back on.
	worth, needed := int64(0), false
	for _, f := range files {
		a := g.admitted[f.Inode]
		delete(g.admitted, f.Inode)
		b.Files = append(b.Files, parity.NewBundledFile(f, g.relative(f.Path), a.Original))
		for _, earlier := range append(g.census.bundlesOf(f.Inode), a.Follows) {
			if earlier != 0 && !slices.Contains(b.Follows, earlier) {
				b.Follows = append(b.Follows, earlier)
			}
		}
		for _, was := range g.census.of(f.Inode) {
			goal.Pinned = max(goal.Pinned, g.census.bundles[was.bundle].pinned)
		}
		if a.Marked {
			goal.Marked = append(goal.Marked, f.Inode)
		}
		thin = thin || a.Thin
		worth, needed = worth+a.Alone, needed || a.Alone == 0
		if !a.Thin {
			fresh += len(f.Blocks)
		} else if a.Follows == 0 || a.Remainder > 0 {
			alone = append(alone, f.Inode)
		}
	}
	if !thin && g.full(ctx) {
		return
	}
	g.fresh += fresh
	if needed {
		worth = math.MaxInt64
	}
	goal.Guard = g.guard
	joined := survey.Join(files)
	g.start(ctx, g.batch, files[0].Path, func(ctx context.Context, j job) {
		form(ctx, j, b, joined, goal, fresh, worth)
		for _, inode := range alone {
			g.Replaced(ctx, inode)
		}
	})
}

// form makes one bundle, if that takes fewer bytes than it is worth. It decides from the listing first, so that none that would be refused gets a record.
func form(ctx context.Context, j job, b *survey.Bundle, joined store.File, goal plan.Goal, fresh int, worth int64) {
	o := j.Observe(joined)
	o.Facts.Known |= plan.Forbidden
	var course plan.Course
	err := assume(ctx, o, &survey.Protection{File: &joined, Bundle: b})
	if err == nil {
		course, err = o.Decide(ctx, goal)
	}
	switch {
	case err == nil && course.Skip.Kind != "":
		err = course.Skip
	case err == nil && course.BytesAfter(&joined) >= worth:
		return
	case err == nil && j.DryRun:
		tellFiles(j.Tell, b, outcome.Outcome{Result: outcome.Raided, Code: course.Terms.CodeID, BytesAfter: course.BytesAfter(&joined)})
		return
	case err == nil:
		j.bundle, err = create(ctx, j, b.Bundle)
	}
	var w *convert.Work
	thinned := false
	if err == nil {
		w = j.work(j.record(), goal)
		err, thinned = w.Err, w.Facts.Protection != nil && w.Facts.Marker.LeftThin()
	}
	if !thinned {
		tellFiles(j.Tell, b, convert.Conclude(joined, outcome.Outcome{Result: outcome.Unchanged}, err))
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	if thinned {
		j.formed[j.bundle], j.untold[j.bundle] = true, "its replicas go at the next roll of its guard"
		j.pinned[j.bundle], j.read[j.bundle] = fresh > 0 && w.Outcome.Result == outcome.Pending, w.ReplicasRead()
		j.lowered += fresh
	} else if reason, _ := errors.AsType[plan.Reason](err); reason.Kind != plan.NoSaving {
		for _, f := range b.Files {
			j.waiting[f.Inode] = true
		}
	}
}

// create makes a record under the roll's claim, and then gives it its name. So no record is ever empty.
func create(ctx context.Context, j job, b parity.Bundle) (uint64, error) {
	draft := path.Join(j.scratch, fmt.Sprint(path.Base(j.guard), ".", b.Files[0].Inode))
	if err := j.Cluster.Mkdir(ctx, draft); err != nil {
		return 0, err
	}
	made, err := j.Cluster.Stat(ctx, draft)
	if err != nil {
		return 0, err
	}
	j.bundle = made.Inode
	if err := j.save(ctx, b); err != nil {
		return 0, err
	}
	if err := j.Cluster.Mkdir(ctx, path.Dir(j.record().Path)); err != nil {
		return 0, err
	}
	return j.bundle, j.Cluster.Rename(ctx, draft, j.record().Path)
}

package estimate

import (
	"cmp"
	"context"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/pack"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// maxPackers bounds memory, however many policies and directories there are. Each packer bounds its own.
const maxPackers = 8

// A bundler holds the small files that wait for partners in one forecast.
type bundler struct {
	packers map[lot]*pack.Packer
	alone   map[uint64]int64 // By inode, what each remainder that waits takes with its own parity.
	err     error            // The first that a bundle met.
}

// A lot is the files that one roll would give to one packer.
type lot struct {
	guarded, policy, code string
	width                 int
	young                 bool
}

// admit gives a small file to its packer, or says why a roll would not. The file is counted when its
// bundle is made.
func (e *estimator) admit(ctx context.Context, r *row, o *convert.Observer, goal plan.Goal, young bool, top string) (why plan.Reason, err error) {
	file := *o.Facts.File
	why = goal.Unsuited(file, o.Facts.Foreign, o.Facts.Now)
	if why.Kind != "" {
		return why, nil
	}
	a := plan.Admit(&o.Facts, goal)
	if a.Goal.Policy == nil {
		if a.Skip.Kind == "" { // It has no replica to spare.
			a.Skip = plan.Because(plan.NoSaving, float64(goal.Policy.Replication), goal.Policy.CodeID, file.Replication)
		}
		return a.Skip, nil
	}
	return e.wait(ctx, r, file, a.Goal, lot{width: a.Width, young: young}, top)
}

// admitRemainder is for a large file that has been counted. Its bundle will add what that saves.
func (e *estimator) admitRemainder(ctx context.Context, r *row, o *convert.Observer, goal plan.Goal, c plan.Course, young bool, top string) error {
	offset := plan.Remainder(*o.Facts.File, c.Terms.Code.Data)
	if offset == 0 {
		return nil
	}
	blocks, policy := parity.From(*o.Facts.File, offset), goal.Policy.At(o.Facts.Now.Sub(o.Facts.File.Modified))
	policy.Later, goal.Policy = nil, &policy
	if r.bundler.alone == nil {
		r.bundler.alone = map[uint64]int64{}
	}
	r.bundler.alone[blocks.Inode] = c.BytesAfter(&blocks)
	why, err := e.wait(ctx, r, blocks, goal, lot{width: plan.Width(&o.Facts, &policy), young: young}, top)
	if why.Kind != "" {
		delete(r.bundler.alone, blocks.Inode)
	}
	return err
}

// wait gives a file to the packer of its lot, unless it would have no guard.
func (e *estimator) wait(ctx context.Context, r *row, file store.File, goal plan.Goal, l lot, top string) (why plan.Reason, err error) {
	l.policy, l.code = goal.Policy.Name, goal.Policy.CodeID
	if r.Forecast == e.Policies {
		l.guarded, why, err = e.sites.Above(ctx, file.Path, goal.Policy)
	} else {
		l.guarded, why = e.snapshots.guarded(file.Path, top)
	}
	if err != nil || why.Kind != "" {
		return why, err
	}
	b := &r.bundler
	if b.packers[l] == nil {
		if b.packers == nil || len(b.packers) == maxPackers {
			err = b.flush()
		}
		b.packers[l] = &pack.Packer{Width: l.width, Emit: func(files []store.File) {
			b.err = cmp.Or(b.err, e.judgeBundle(ctx, r, l, goal, files))
		}}
	}
	b.packers[l].Add(file)
	return why, err
}

func (b *bundler) flush() error {
	for _, p := range b.packers {
		p.Flush()
	}
	b.packers = map[lot]*pack.Packer{}
	return b.err
}

func (e *estimator) judgeBundle(ctx context.Context, r *row, l lot, goal plan.Goal, files []store.File) error {
	b := &survey.Bundle{Bundle: parity.Bundle{Dir: l.guarded, Width: l.width}}
	for _, f := range files {
		b.Files = append(b.Files, parity.NewBundledFile(f, strings.TrimPrefix(f.Path, l.guarded), f.Replication))
	}
	joined := survey.Join(files)
	o, err := e.observe(ctx, &survey.Protection{File: &joined, Bundle: b}, l.guarded) // Its guard pins it.
	if err != nil {
		return err
	}
	c, err := o.Decide(ctx, goal)
	if err == nil && b.OfRemainders() {
		r.countRemainders(c, &joined, l.young, files)
	} else if err == nil {
		e.count(r, o, goal.Policy, c, l.young, files)
	}
	return err
}

// countRemainders adds what a bundle saves over its remainders' own parity. A roll makes none that saves nothing.
func (r *row) countRemainders(c plan.Course, joined *store.File, young bool, files []store.File) {
	var alone int64
	for _, f := range files {
		alone += r.bundler.alone[f.Inode]
		delete(r.bundler.alone, f.Inode)
	}
	group := &r.Now
	if young {
		group = &r.Later
	}
	if c.Skip.Kind == "" {
		group.save(max(alone-c.BytesAfter(joined), 0))
	}
}

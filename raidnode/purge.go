package raidnode

import (
	"context"
	"errors"
	"iter"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/purge"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/roll"
)

// Purge deletes the parity that no block depends on, and what dead processes left behind. First it
// rolls the guards, which frees the space of deleted files, but it bundles no further ones.
func (n *Node) Purge(ctx context.Context, sink Sink) error {
	return n.command(ctx, sink, func(ctx context.Context, v visit) error {
		if err := writable(ctx, &n.site); err != nil {
			return err
		}
		rolled, err := v.roll(ctx, func(d roll.Dir) bool { return d.Bundled || len(d.Guards) > 0 }, func(string) plan.Goal { return plan.Goal{} })
		if rolled.Deleted {
			err = errors.Join(err, v.end(ctx, tendAll(ctx, v)))
		}
		return errors.Join(err, purgeAll(ctx, v))
	})
}

// PurgeInode is Purge, but looks at the parity of only one file, which need not exist any more.
func (n *Node) PurgeInode(ctx context.Context, inode uint64, sink Sink) error {
	return n.command(ctx, sink, func(ctx context.Context, v visit) error {
		return v.purge(ctx, func(yield func([]parity.Name, error) bool) { yield(n.site.Survey.Parity.Generations(ctx, inode)) })
	})
}

// Sweep deletes only what dead processes left behind.
func (n *Node) Sweep(ctx context.Context) error {
	if n.site.DryRun {
		return nil
	}
	return n.site.Claims().Sweep(ctx)
}

func purgeAll(ctx context.Context, v visit) error {
	return v.purge(ctx, func(yield func([]parity.Name, error) bool) {
		for names, err := range v.n.site.Survey.Parity.Sources(ctx) {
			if (err != nil || !v.atRest(names)) && !yield(names, err) {
				return
			}
		}
	})
}

// purge takes the generations of one file's parity at a time.
func (v visit) purge(ctx context.Context, sources iter.Seq2[[]parity.Name, error]) error {
	at, p := &v.n.site, purge.Purger{Site: &v.n.site, Delay: v.n.purgeDelay, Tell: v.tell}
	if err := errors.Join(writable(ctx, at), fullPicture(at)); err != nil {
		return err
	}
	var doubtful []parity.Name
	flush := func() {
		for _, name := range p.Find(ctx, doubtful) {
			v.files.Put(ctx, schedule.Entry{Key: name, Bytes: memory.OfFile(0), Start: func() schedule.Unit { return p.Unit(name) }})
		}
		doubtful = nil
	}
	var unlisted error
	for names, err := range sources {
		if err != nil {
			unlisted = err
			break
		}
		doubtful = append(doubtful, p.Doubtful(ctx, names)...)
		if len(doubtful) >= purge.Batch {
			flush()
		}
	}
	flush()
	if err := v.end(ctx, unlisted); err != nil || at.DryRun {
		return err
	}
	return at.Claims().Sweep(ctx)
}

// purge deletes those of one file's generations that nothing depends on.
func (s script) purge(ctx context.Context, names []parity.Name, delay time.Duration) {
	p := purge.Purger{Site: &s.n.site, Delay: delay, Tell: s.tell}
	for _, name := range p.Find(ctx, p.Doubtful(ctx, names)) {
		s.run(p.Unit(name))
	}
}

// purgeOlder is for the generations that a file's newest parity has replaced.
func (s script) purgeOlder(ctx context.Context, file store.File) {
	if names, err := s.n.site.Survey.Parity.Generations(ctx, file.Inode); err != nil {
		s.tell(outcome.Failure(file.Path, err))
	} else if len(names) > 1 {
		s.purge(ctx, names, s.n.purgeDelay)
	}
}

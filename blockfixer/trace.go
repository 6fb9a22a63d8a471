package blockfixer

import (
	"context"
	"errors"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A tracer starts from one source's parity, and checks what that covers: the source, a snapshot's
// copy of it, or the target of a concat.
type tracer struct{ run *checkRun }

func (t tracer) start(ctx context.Context, names []parity.Name) {
	t.run.start(t.run.survey.Root.Path(names[0]), func() error {
		_, err := t.check(ctx, names)
		return err
	})
}

func (t tracer) check(ctx context.Context, names []parity.Name) (*diagnosis, error) {
	file, err := t.run.survey.Cluster.StatInode(ctx, names[0].Inode)
	if err == nil {
		return t.live(ctx, subject{file: file, parity: names})
	} else if !survey.Vanished(err) {
		return nil, err
	}
	inSnapshot := errors.Is(err, store.ErrOnlySnapshot)
	nodes, err := t.run.view(ctx)
	if err != nil {
		return nil, err
	}
	p := &survey.Protection{File: &store.File{}}
	if err := t.run.survey.AddCovers(ctx, p, names, nodes); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(p.Others, func(c *survey.Cover) bool { return c.Shared }) {
		return t.run.check(ctx, bundleSubject(names[0].Inode, names))
	}
	if err := errors.Join(t.run.survey.Locate(ctx, p.Others...), t.run.survey.Snapshots.PreferUsers(ctx, p.Others...)); err != nil {
		return nil, err
	}
	var holders []*store.File
	for _, cover := range p.Others {
		holders = append(holders, cover.Holders()...)
	}
	if len(holders) > 0 {
		users := slices.IndexFunc(holders, func(f *store.File) bool { return !survey.IsGuard(f.Path) })
		return t.run.check(ctx, subject{file: *holders[max(users, 0)], parity: names})
	}
	for _, cover := range p.Others {
		if !inSnapshot && cover.Nameless() { // HDFS refuses to concat a snapshot's file.
			if d, err := t.heirs(ctx, cover, names); d != nil || err != nil {
				return d, err
			}
		}
	}
	if inSnapshot {
		// No manifest may be left to lead to the copy.
		copies, err := t.run.survey.Snapshots.UsersCopies(ctx, names[0].Inode)
		if err == nil && len(copies) == 0 && slices.ContainsFunc(p.Others, (*survey.Cover).Nameless) {
			copies, err = t.run.survey.Snapshots.Starved(ctx, names[0].Inode)
		}
		if err != nil {
			return nil, err
		} else if len(copies) > 0 {
			return t.run.check(ctx, subject{file: copies[0], parity: names})
		} else if slices.ContainsFunc(p.Others, (*survey.Cover).HasStrays) {
			return nil, errors.New("only a snapshot has its file, and no search finds that; see whether the snapshot is under parity_root")
		}
	}
	return t.unneeded(p, nodes, names), nil
}

// live is for parity whose source is there. A file that has gone to a bundle is judged with that.
func (t tracer) live(ctx context.Context, s subject) (_ *diagnosis, err error) {
	if !s.isBundle() {
		s.marked, err = t.run.survey.Marked(ctx, s.file)
		if err != nil {
			return nil, err
		} else if inBundle(s.marked) {
			return t.replaced(ctx, s.parity)
		}
	}
	return t.run.check(ctx, s)
}

// heirs checks each file that lacks replicas and may have a cover's blocks, and returns the last, if any.
// One search serves the whole check, so a concat that is made meanwhile is left to the next.
func (t tracer) heirs(ctx context.Context, cover *survey.Cover, names []parity.Name) (last *diagnosis, _ error) {
	heirs, err := t.run.survey.Concats.Heirs(ctx, cover, t.run.began)
	if err != nil {
		return nil, err
	}
	for _, heir := range heirs {
		file, err := t.run.survey.Refresh(ctx, store.File{Path: heir.Path, Inode: heir.Inode})
		var d *diagnosis
		if err == nil {
			d, err = t.run.check(ctx, subject{file: file, parity: names})
		}
		if err == nil {
			last = d
		}
		t.run.fail(heir.Path, err)
	}
	return last, nil
}

// replaced counts a bundled file's own parity, which awaits a purge.
func (t tracer) replaced(ctx context.Context, names []parity.Name) (*diagnosis, error) {
	nodes, err := t.run.view(ctx)
	if err != nil {
		return nil, err
	}
	p := &survey.Protection{File: &store.File{}}
	if err := t.run.survey.AddCovers(ctx, p, names, nodes); err != nil {
		return nil, err
	}
	return t.unneeded(p, nodes, names), nil
}

// unneeded counts parity that covers no file: it takes space until it is purged.
func (t tracer) unneeded(p *survey.Protection, nodes *survey.Nodes, names []parity.Name) *diagnosis {
	d := &diagnosis{Facts: health.Facts{Protection: p, Nodes: nodes}, subject: subject{parity: names}}
	d.health = health.Diagnose(d.Facts)
	t.run.record(d)
	return d
}

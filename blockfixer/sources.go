package blockfixer

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Review is Sweep for the sources with the given inodes.
func (f *checker) Review(ctx context.Context, inodes catalog.Inodes, found func(FileHealth)) (*Report, error) {
	c := newIndexingRun(f, found)
	return c.finish(ctx, c.review(ctx, inodes))
}

// Reindex brings some sources' entries in the catalog up to date, and reports nothing else.
func (f *checker) Reindex(ctx context.Context, inodes ...uint64) error {
	if f.catalog == nil {
		return nil
	}
	c := newIndexingRun(f, func(FileHealth) {})
	var errs []error
	for _, inode := range inodes {
		errs = append(errs, c.checkSource(ctx, inode))
	}
	return errors.Join(errs...)
}

// Enter is Reindex for a file that has just been raided, and has no other parity. It takes the
// caller's look at the file, from the given time, and so costs no call.
func (f *checker) Enter(ctx context.Context, p *survey.Protection, nodes *survey.Nodes, media store.StoragePolicy, seen time.Time) error {
	if f.catalog == nil {
		return nil
	}
	if p.IsBundle() { // The caller's look took its files as one.
		return f.Reindex(ctx, p.File.Inode)
	}
	facts := health.Facts{Protection: p, Nodes: nodes, Stripes: p.Current.Stripes, Policy: media}
	if p.Marker.Pending() {
		facts.Kept = p.Marker.PinnedReplication
	}
	s := subject{file: store.File{Path: p.File.Path, Inode: p.File.Inode}, parity: []parity.Name{p.Current.Name}}
	d := &diagnosis{Facts: facts, health: health.Diagnose(facts), subject: s, seen: seen}
	f.findings.note(d)
	return (&indexer{survey: f.survey, catalog: f.catalog}).note(ctx, s.parity, d, seen)
}

// newIndexingRun returns a run that notes what it sees in the catalog, if there is one.
func newIndexingRun(f *checker, found func(FileHealth)) *checkRun {
	c := newRun(f, nil, found)
	if f.catalog != nil {
		c.index = &indexer{survey: f.survey, catalog: f.catalog}
	}
	return c
}

func (c *checkRun) review(ctx context.Context, inodes catalog.Inodes) error {
	for inode, err := range inodes {
		if err := errors.Join(err, context.Cause(ctx)); err != nil {
			return err
		}
		c.start(hdfspath.OfInode(inode), func() error { return c.checkSource(ctx, inode) })
	}
	return nil
}

func (c *checkRun) checkSource(ctx context.Context, inode uint64) error {
	began := time.Now()
	names, err := c.survey.Generations(ctx, inode)
	switch {
	case err == nil && len(names) > 0:
		return c.checkParity(ctx, names)
	case err == nil && c.checker.catalog != nil:
		return c.checkWithoutParity(ctx, inode, began)
	case err != nil && c.index != nil:
		return errors.Join(err, c.index.unseal(ctx, inode, began))
	}
	return err
}

// checkWithoutParity keeps a file whose parity is gone in the catalog for as long as it suffers for that.
func (c *checkRun) checkWithoutParity(ctx context.Context, inode uint64, began time.Time) error {
	var entry *catalog.Entry
	p, err := c.survey.ProtectionOf(ctx, inode)
	if err == nil && p.Marker != nil && (p.Marker.Bundle == 0 || p.Current == nil) {
		var d *diagnosis
		d, err = c.check(ctx, subject{file: *p.File})
		if err == nil && p.Marker.Bundle == 0 {
			entry = d.entry(inode, nil)
		}
	}
	if err == nil && p.Marker != nil && p.Marker.Bundle != 0 { // Its bundle's entry stands for it.
		err = c.checkSource(ctx, p.Marker.Bundle)
	}
	if err != nil && !survey.Vanished(err) {
		return err
	} else if c.index == nil {
		return nil
	}
	if entry != nil && entry.Ailing() {
		entry.State = string(p.Marker.State)
	} else {
		entry = nil
	}
	return c.index.catalog.Note(ctx, inode, entry, began)
}

func (c *checkRun) startParity(ctx context.Context, names []parity.Name) {
	c.start(c.survey.Root.Path(names[0]), func() error { return c.checkParity(ctx, names) })
}

// checkParity starts from parity and finds what it covers: its source, a snapshot's copy of that,
// or the target of a concat.
func (c *checkRun) checkParity(ctx context.Context, names []parity.Name) error {
	began := time.Now()
	d, err := c.checkCovered(ctx, names)
	if c.index == nil {
		return err
	} else if err != nil {
		return errors.Join(err, c.index.unseal(ctx, names[0].Inode, began))
	}
	errs := []error{c.index.note(ctx, names, d, began)}
	for _, file := range d.Files {
		// No listing shows that a bundle has taken over from a file's own parity.
		if e, err := c.index.catalog.Entry(file.File.Inode); d.Relies(file) && err == nil && e != nil && e.State != health.Unneeded {
			errs = append(errs, c.checkOwnParity(ctx, e.Inode))
		}
	}
	return errors.Join(errs...)
}

// checkOwnParity is checkSource for a bundled file, and does not lead back to its bundle.
func (c *checkRun) checkOwnParity(ctx context.Context, inode uint64) error {
	began := time.Now()
	names, err := c.survey.Generations(ctx, inode)
	if err != nil {
		return err
	} else if len(names) == 0 {
		return c.index.catalog.Note(ctx, inode, nil, began)
	}
	return c.checkParity(ctx, names)
}

func (c *checkRun) checkCovered(ctx context.Context, names []parity.Name) (*diagnosis, error) {
	file, err := c.survey.Cluster.StatInode(ctx, names[0].Inode)
	if err == nil {
		return c.checkLive(ctx, subject{file: file, parity: names})
	} else if !survey.Vanished(err) {
		return nil, err
	}
	inSnapshot := errors.Is(err, store.ErrOnlySnapshot)
	nodes, err := c.view(ctx)
	if err != nil {
		return nil, err
	}
	p := &survey.Protection{File: &store.File{}}
	if err := c.survey.AddCovers(ctx, p, names, nodes); err != nil {
		return nil, err
	}
	if slices.ContainsFunc(p.Others, func(c *survey.Cover) bool { return c.Shared }) {
		return c.check(ctx, bundleSubject(names[0].Inode, names))
	}
	if err := errors.Join(c.survey.Locate(ctx, p.Others...), c.survey.Snapshots.PreferUsers(ctx, p.Others...)); err != nil {
		return nil, err
	}
	var holders []*store.File
	for _, cover := range p.Others {
		holders = append(holders, cover.Holders()...)
	}
	if len(holders) > 0 {
		users := slices.IndexFunc(holders, func(f *store.File) bool { return !survey.IsGuard(f.Path) })
		return c.check(ctx, subject{file: *holders[max(users, 0)], parity: names})
	}
	for _, cover := range p.Others {
		if !inSnapshot && cover.Nameless() { // HDFS refuses to concat a snapshot's file.
			if d, err := c.checkHeirs(ctx, cover, names); d != nil || err != nil {
				return d, err
			}
		}
	}
	if inSnapshot {
		// No manifest may be left to lead to the copy.
		copies, err := c.survey.Snapshots.UsersCopies(ctx, names[0].Inode)
		if err == nil && len(copies) == 0 && slices.ContainsFunc(p.Others, (*survey.Cover).Nameless) {
			copies, err = c.survey.Snapshots.Starved(ctx, names[0].Inode)
		}
		if err != nil {
			return nil, err
		} else if len(copies) > 0 {
			return c.check(ctx, subject{file: copies[0], parity: names})
		} else if slices.ContainsFunc(p.Others, (*survey.Cover).HasStrays) {
			return nil, errors.New("only a snapshot has its file, and no search finds that; see whether the snapshot is under parity_root")
		}
	}
	return c.checkUnneeded(p, nodes, names), nil
}

// checkLive is for parity whose source is there. A file that has gone to a bundle is judged with that.
func (c *checkRun) checkLive(ctx context.Context, s subject) (_ *diagnosis, err error) {
	if !s.isBundle() {
		s.marked, err = c.survey.Marked(ctx, s.file)
		if err != nil {
			return nil, err
		} else if inBundle(s.marked) {
			return c.checkReplaced(ctx, s.parity)
		}
	}
	return c.check(ctx, s)
}

// checkHeirs checks each file that lacks replicas and may have a cover's blocks, and returns the last, if any.
// One search serves the whole check, so a concat that is made meanwhile is left to the next.
func (c *checkRun) checkHeirs(ctx context.Context, cover *survey.Cover, names []parity.Name) (last *diagnosis, _ error) {
	heirs, err := c.survey.Concats.Heirs(ctx, cover, c.began)
	if err != nil {
		return nil, err
	}
	for _, heir := range heirs {
		file, err := c.survey.Refresh(ctx, store.File{Path: heir.Path, Inode: heir.Inode})
		var d *diagnosis
		if err == nil {
			d, err = c.check(ctx, subject{file: file, parity: names})
		}
		if err == nil {
			last = d
		}
		c.fail(heir.Path, err)
	}
	return last, nil
}

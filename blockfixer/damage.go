package blockfixer

import (
	"context"
	"errors"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// CheckDamage is Check for only the files that may be unwell: the given sources of parity, any other
// given files, the findings, and those that the NameNode or the catalog knows to be damaged or that
// the catalog has on nodes that are down. Its totals count only those. The caller must know that
// nothing else has changed. It checks everything unless the catalog is complete and the NameNode's
// list is whole.
func (f *checker) CheckDamage(ctx context.Context, sources []uint64, others ...uint64) (*Report, error) {
	if f.findings == nil || f.findings.overflowed() {
		return f.Check(ctx)
	}
	totals, err := f.catalog.Totals()
	corrupt, corruptErr := f.survey.Cluster.CorruptFiles(ctx, maxEntries)
	safeMode, modeErr := f.survey.Cluster.SafeMode(ctx) // Then the NameNode lists none.
	if errors.Join(err, corruptErr, modeErr) != nil || !totals.Complete || len(totals.Unreached) > 0 || safeMode || len(corrupt) == maxEntries {
		return f.Check(ctx)
	}
	nodes, err := f.survey.Nodes(ctx, 0)
	if err != nil {
		return nil, err
	}
	c := newRun(f, nodes, nil)
	found := map[uint64]bool{}
	for _, was := range f.findings.pick(func(*finding) bool { return true }) {
		s := was.worst.subject
		if !survey.InSnapshot(s.file.Path) {
			found[s.file.Inode] = true
		}
		if was.worst.Code != "" || len(s.parity) > 0 {
			sources = append(sources, s.sources()...)
		} else {
			c.startAgain(ctx, s, c.follow)
			c.countFile()
		}
	}
	for _, inode := range others {
		if e, err := f.catalog.Entry(inode); err != nil || e != nil {
			sources = append(sources, inode)
		} else if !found[inode] {
			c.start(hdfspath.OfInode(inode), func() error { return c.checkInode(ctx, inode) })
			c.countFile()
		}
	}
	lists := []catalog.Inodes{catalog.Listed(sources), f.catalog.Ailing()}
	for _, n := range nodes.All {
		if n.Down {
			lists = append(lists, f.catalog.On(n.ID))
		}
	}
	err = indexer{run: c, catalog: catalog.None()}.review(ctx, catalog.Union(lists)) // A check only reads the catalog.
	unexplained := c.unexplained(ctx, corrupt)
	c.report.Files += c.report.RaidedFiles
	for _, path := range unexplained {
		c.fail(path, finder{c}.visit(ctx, []string{path}))
	}
	if len(c.unexplained(ctx, unexplained)) > 0 { // The NameNode gives a live path for what only a snapshot has.
		return f.Check(ctx)
	}
	c.report.Partial = true
	report, err := c.finish(ctx, err)
	if err != nil {
		return nil, err
	}
	if len(report.Damaged()) == 0 && f.hasOffers(ctx) {
		return f.Check(ctx)
	}
	return report, checkPacks(ctx, f.volumes, report, nodes, nil)
}

// hasOffers reports whether the NameNode's list may lack a lost block because a stand-in offers it.
func (f *checker) hasOffers(ctx context.Context) bool {
	standIns, err := f.survey.Cluster.StandIns(ctx)
	return err != nil || slices.ContainsFunc(standIns, func(s store.StandIn) bool { return s.Blocks > 0 })
}

// checkInode checks a file that no parity leads to.
func (c *checkRun) checkInode(ctx context.Context, inode uint64) error {
	file, err := c.survey.Refresh(ctx, store.File{Inode: inode})
	if err == nil {
		_, err = c.check(ctx, subject{file: file})
	}
	return err
}

// unexplained waits for the checks under way, and returns the paths in which they found no loss.
func (c *checkRun) unexplained(ctx context.Context, paths []string) []string {
	_ = c.running.Wait() // None fails.
	told, sources := map[string]bool{}, map[uint64]bool{}
	for _, h := range slices.Concat(c.report.Damaged(), c.report.unlisted) {
		told[h.Path], sources[h.Inode] = true, true
	}
	return slices.DeleteFunc(paths, func(path string) bool {
		name, isParity := c.survey.Root.NameOf(path)
		return told[path] || isParity && sources[name.Inode] || c.survey.ProtectedElsewhere(ctx, path)
	})
}

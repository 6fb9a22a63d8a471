package blockfixer

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// allSnapshots names, in a report, the snapshots that could not be listed.
const allSnapshots = "/.snapshot"

// A checker gives verdicts on files. It reads manifests, but no data, and changes no file.
type checker struct {
	volumes  *upkeep.Volumes // Nil unless it covers LT packs.
	survey   *survey.Surveyor
	meter    *progress.Meter
	catalog  *catalog.Catalog
	findings *Findings // Nil but for a daemon.
	noteSeal func([]parity.Name, *catalog.Seal)
}

// A checkRun checks the files that it is given, many at once. A finder gives it those under a path,
// and a tracer those that some parity covers.
type checkRun struct {
	*tally
	checker *checker
	survey  *survey.Surveyor
	// nodes is fixed for a report, so that it tells of one moment. Without it, it is kept fresh.
	nodes *survey.Nodes
	// found takes the findings in place of the report's lists, which then stay empty.
	found func(FileHealth)
	// inspect may do more with each file. It returns whether it has changed what is known.
	inspect func(context.Context, health.Facts) (bool, error)

	siblings siblings
	began    time.Time
	running  errgroup.Group
}

// Check reports on the files at or under the paths, or on all if there are none. A parity file
// stands for its source. It reads no data, so it does not find rot that no reader has met.
func (f *checker) Check(ctx context.Context, paths ...string) (*Report, error) {
	nodes, err := f.survey.Nodes(ctx, 0)
	if err != nil {
		return nil, err
	}
	return f.CheckWith(ctx, nodes, paths...)
}

// CheckWith is Check on a given view of the nodes, which need not be true.
func (f *checker) CheckWith(ctx context.Context, nodes *survey.Nodes, paths ...string) (*Report, error) {
	c := newRun(f, nodes, nil)
	report, err := c.finish(ctx, finder{c}.visit(ctx, paths))
	if err != nil {
		return nil, err
	}
	return report, checkPacks(ctx, f.volumes, report, nodes, paths)
}

// Recheck looks again at the files that a report found damaged. Its totals count only those.
func (f *checker) Recheck(ctx context.Context, earlier *Report) (*Report, error) {
	nodes, err := f.survey.Nodes(ctx, 0)
	if err != nil {
		return nil, err
	}
	return f.RecheckWith(ctx, nodes, earlier)
}

// RecheckWith is Recheck on a given view of the nodes.
func (f *checker) RecheckWith(ctx context.Context, nodes *survey.Nodes, earlier *Report) (*Report, error) {
	c := newRun(f, nodes, nil)
	c.only = map[uint64]bool{}
	for _, h := range earlier.Damaged() {
		c.only[h.Inode] = true
	}
	for _, s := range subjects(earlier.Damaged()) {
		s.byPath = s.byPath && !s.isBundle() // No walk will ask for its files.
		c.startAgain(ctx, s, func(ctx context.Context, file store.File) (store.File, error) { return refresh(ctx, f.survey, file) })
	}
	report, err := c.finish(ctx, nil)
	if err == nil {
		report.Failures = append(report.Failures, earlier.Failures...)
	}
	return report, err
}

// Sweep checks every file that has parity. Like Walk and Look, it hands over each finding as it
// comes, from any goroutine. Its totals leave out the files that the catalog has as they are.
func (f *checker) Sweep(ctx context.Context, found func(FileHealth)) (*Report, error) {
	rebuilding, err := f.catalog.Rebuilding()
	if err != nil {
		return nil, err
	}
	c := newRun(f, nil, found)
	report, err := c.finish(ctx, sweep(ctx, indexer{run: c, catalog: f.catalog, rebuilding: rebuilding}))
	if err != nil {
		return nil, err
	}
	var unreached []catalog.Unreached
	for _, f := range report.Failures {
		unreached = append(unreached, catalog.Unreached(f))
	}
	return report, f.catalog.Swept(ctx, unreached)
}

// Walk checks the files that a Sweep cannot find: those with no parity, or whose parity is gone.
func (f *checker) Walk(ctx context.Context, found func(FileHealth)) (*Report, error) {
	if err := f.catalog.Flush(ctx); err != nil { // It must not trust a seal that has just been broken.
		return nil, err
	}
	c := newRun(f, nil, found)
	find := finder{c}
	suspect := find.suspect(ctx)
	live := find.walkAll(ctx, func(file store.File) ([]parity.Name, bool) {
		_, suspected := suspect(file)
		if !suspected || c.sealed(ctx, file.Inode, false, file) != nil { // A sweep looks at its parity.
			return nil, false
		}
		bundle, _ := c.sealedBundle(ctx, file)
		return nil, bundle == 0
	})
	c.fail(allSnapshots, find.snapshots(ctx, live))
	return c.finish(ctx, nil)
}

// Look checks some files, and returns the paths that are not there.
func (f *checker) Look(ctx context.Context, paths []string, found func(FileHealth)) (missing []string, err error) {
	c := newRun(f, nil, found)
	for _, path := range paths {
		err := finder{c}.visit(ctx, []string{path})
		if survey.Vanished(err) {
			missing = append(missing, path)
		} else {
			c.fail(path, err)
		}
	}
	_, err = c.finish(ctx, nil)
	return missing, err
}

// reexamine sums up a file, with its copies in snapshots.
func (f *checker) reexamine(ctx context.Context, s subject) (worst FileHealth, err error) {
	began := time.Now()
	var d *diagnosis
	s.file, err = refresh(ctx, f.survey, s.file)
	if err == nil {
		d, err = newRun(f, nil, func(FileHealth) {}).check(ctx, s)
	}
	if err == nil && d.merged().needsWork() {
		worst = d.merged()
	}
	worst.seen = began
	return worst, err
}

func newRun(f *checker, nodes *survey.Nodes, found func(FileHealth)) *checkRun {
	c := &checkRun{tally: newTally(found == nil), checker: f, survey: f.survey, began: time.Now(), nodes: nodes, found: found}
	c.running.SetLimit(filesAtOnce)
	return c
}

func (c *checkRun) view(ctx context.Context) (*survey.Nodes, error) {
	if c.nodes != nil {
		return c.nodes, nil
	}
	return c.survey.Nodes(ctx, 2*nodesAge)
}

func (c *checkRun) finish(ctx context.Context, err error) (*Report, error) {
	if err := errors.Join(err, c.running.Wait(), context.Cause(ctx)); err != nil {
		return nil, err
	}
	nodes, err := c.view(ctx)
	if err != nil {
		return nil, err
	}
	for _, n := range nodes.All {
		if n.Down {
			c.report.DownNodes = append(c.report.DownNodes, n.Name)
		}
	}
	slices.Sort(c.report.DownNodes)
	c.report.sort()
	return c.report, nil
}

func (c *checkRun) check(ctx context.Context, s subject) (*diagnosis, error) {
	d, err := c.diagnose(ctx, s)
	s.marked = nil
	if err == nil && s.file.Path == "" && !s.isBundle() && d.merged().Verdict != health.Healthy {
		// A path is costly to find, so it waits until there is something to tell.
		s.file.Path, err = c.survey.PathOf(ctx, d.Protection, d.Nodes)
		if err == nil {
			d, err = c.diagnose(ctx, s)
		}
	}
	if err == nil && c.survey.ProtectedElsewhere(ctx, s.file.Path) { // It was reached by its inode.
		return d, nil
	}
	if err == nil && c.inspect != nil {
		var changed bool
		changed, err = c.inspect(ctx, d.Facts)
		if changed {
			c.fail(s.file.Path, err)
			s.file, err = refresh(ctx, c.survey, *d.File)
			if err == nil {
				d, err = c.diagnose(ctx, s)
			}
		}
	}
	if err != nil {
		return nil, err
	}
	c.record(d)
	if names := d.subject.parity; c.checker.noteSeal != nil && len(names) > 0 {
		c.checker.noteSeal(names, d.seal(d.entry(names[0].Inode, names)))
	}
	ownWork := slices.DeleteFunc(d.parts(), func(part *diagnosis) bool { return part.subject.isBundle() })
	for _, each := range append(ownWork, d) {
		c.checker.findings.note(each)
		if h := each.merged(); c.found != nil && h.needsWork() {
			c.found(h)
		}
	}
	return d, nil
}

func (c *checkRun) diagnose(ctx context.Context, s subject) (*diagnosis, error) {
	nodes, err := c.view(ctx)
	if err != nil {
		return nil, err
	}
	d := &diagnosis{subject: s, seen: time.Now()}
	d.subject.file.Blocks, d.subject.marked = nil, nil
	d.Facts, d.health, err = judge(ctx, c.survey, s, nodes)
	if err == nil && s.isBundle() {
		d.subject.file.Path, d.subject.parity = d.health.Path, namesOf(d.Covers())
	}
	return d, err
}

func (c *checkRun) start(path string, check func() error) {
	c.running.Go(func() error {
		c.fail(path, check())
		return nil
	})
}

// startAgain checks a file that was seen earlier, as look finds it now.
func (c *checkRun) startAgain(ctx context.Context, s subject, look func(context.Context, store.File) (store.File, error)) {
	c.start(s.file.Path, func() (err error) {
		s.file, err = look(ctx, s.file)
		if err == nil {
			_, err = c.check(ctx, s)
		}
		return err
	})
}

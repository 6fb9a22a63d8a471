package blockfixer

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/parity"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/survey"
)

// thinBelow is the replication under which a file may be one whose parity was deleted.
const thinBelow = 3

// A checker gathers one Report.
type checker struct {
	*Fixer
	nodes  *survey.Nodes
	exams  errgroup.Group
	mu     sync.Mutex
	report *Report
}

// Check reports on the files at or under the paths, or on all if there are none. A parity file
// stands for its source. It reads no data, so it does not find rot that no reader has met.
func (f *Fixer) Check(ctx context.Context, paths ...string) (*Report, error) {
	c, err := f.newChecker(ctx)
	if err != nil {
		return nil, err
	}
	if len(paths) == 0 || slices.Contains(paths, "/") {
		return c.finish(ctx, c.everything(ctx))
	}
	for _, path := range paths {
		if _, err := f.survey.Cluster.Stat(ctx, path); err != nil {
			return c.finish(ctx, err)
		}
		if f.survey.Root.Holds(path) {
			if err := c.parityUnder(ctx, path); err != nil {
				return c.finish(ctx, err)
			}
		}
		c.walk(ctx, path, func(store.File) ([]parity.Name, bool) { return nil, true })
	}
	return c.finish(ctx, nil)
}

// Recheck looks again at the files that a report found damaged. Its totals count only those.
func (f *Fixer) Recheck(ctx context.Context, earlier *Report) (*Report, error) {
	c, err := f.newChecker(ctx)
	if err != nil {
		return nil, err
	}
	for _, s := range subjects(earlier.Damaged()) {
		c.start(s.file.Path, func() (err error) {
			if s.file, err = f.survey.Refresh(ctx, s.file); err != nil {
				return err
			}
			return c.check(ctx, s)
		})
	}
	report, err := c.finish(ctx, nil)
	if err == nil {
		report.Failures = append(report.Failures, earlier.Failures...)
	}
	return report, err
}

func (f *Fixer) newChecker(ctx context.Context) (*checker, error) {
	nodes, err := f.survey.Nodes(ctx, 0)
	if err != nil {
		return nil, err
	}
	c := &checker{Fixer: f, nodes: nodes, report: newReport()}
	c.exams.SetLimit(filesAtOnce)
	for _, n := range nodes.All {
		if n.Down {
			c.report.DownNodes = append(c.report.DownNodes, n.Name)
		}
	}
	slices.Sort(c.report.DownNodes)
	return c, nil
}

func (c *checker) finish(ctx context.Context, err error) (*Report, error) {
	if err := errors.Join(err, c.exams.Wait(), context.Cause(ctx)); err != nil {
		return nil, err
	}
	c.report.sort()
	return c.report, nil
}

// everything lists the parity first, so that a healthy file with none costs no call of its own.
func (c *checker) everything(ctx context.Context) error {
	var names []parity.Name
	for name, err := range c.survey.Published(ctx) {
		if err != nil {
			return err
		}
		names = append(names, name)
	}
	slices.SortFunc(names, func(a, b parity.Name) int { return cmp.Compare(a.Inode, b.Inode) })
	generations := func(inode uint64) (first, end int) {
		first, _ = slices.BinarySearchFunc(names, inode, func(n parity.Name, inode uint64) int { return cmp.Compare(n.Inode, inode) })
		for end = first; end < len(names) && names[end].Inode == inode; {
			end++
		}
		return first, end
	}
	seen := make([]bool, len(names))
	c.walk(ctx, "/", func(f store.File) ([]parity.Name, bool) {
		first, end := generations(f.Inode)
		if first < end {
			seen[first] = true
		}
		return names[first:end], first < end || f.Replication < thinBelow || len(c.nodes.LostBlocks(f)) > 0
	})
	for at := 0; at < len(names); {
		first, end := generations(names[at].Inode)
		if !seen[first] {
			c.start(c.survey.Root.Path(names[first]), func() error { return c.checkParity(ctx, names[first:end]) })
		}
		at = end
	}
	return nil
}

func (c *checker) walk(ctx context.Context, root string, pick func(store.File) ([]parity.Name, bool)) {
	for file, err := range c.survey.Walk(ctx, root, nil) {
		if err != nil {
			c.fail(file.Path, err)
			continue
		}
		c.meter.Files.Add(1)
		c.mu.Lock()
		c.report.Files++
		c.mu.Unlock()
		if names, ok := pick(file); ok {
			c.start(file.Path, func() error { return c.check(ctx, subject{file, names}) })
		}
	}
}

func (c *checker) parityUnder(ctx context.Context, path string) error {
	if name, ok := c.survey.Root.NameOf(path); ok {
		c.start(path, func() error { return c.checkParity(ctx, []parity.Name{name}) })
		return nil
	}
	for names, err := range c.survey.Sources(ctx) {
		if err != nil {
			return err
		}
		if at := c.survey.Root.Path(names[0]); parity.Root(path).Holds(at) {
			c.start(at, func() error { return c.checkParity(ctx, names) })
		}
	}
	return nil
}

// checkParity starts from parity and finds what it covers: a file that moved during the walk,
// a snapshot's copy, or the target of a concat.
func (c *checker) checkParity(ctx context.Context, names []parity.Name) error {
	file, err := c.survey.Cluster.StatInode(ctx, names[0].Inode)
	if err == nil {
		if file.Path, err = c.survey.Cluster.PathOf(ctx, file.Inode); err != nil {
			return err
		}
		return c.check(ctx, subject{file, names})
	}
	if !survey.Vanished(err) {
		return err
	}
	p := &survey.Protection{File: &store.File{}}
	if err := errors.Join(c.survey.AddCovers(ctx, p, names, c.nodes), c.survey.Locate(ctx, p.Others...)); err != nil {
		return err
	}
	for _, cover := range p.Others {
		if holders := cover.Holders(); len(holders) > 0 {
			return c.check(ctx, subject{*holders[0], names})
		}
	}
	return nil
}

func (c *checker) check(ctx context.Context, s subject) error {
	e, err := c.examine(ctx, s, c.nodes)
	if err != nil {
		return err
	}
	health := e.health()
	if health[0].MisplacedStripes, err = c.misplaced(ctx, e); err != nil {
		return err
	}
	s.file.Blocks = nil
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, h := range health {
		h.subject = s
		c.report.add(h)
	}
	if len(e.stripes) > 0 {
		c.report.RaidedFiles++
	}
	for _, stripe := range e.stripes {
		c.report.Stripes++
		c.report.StripesByMargin[stripe.Margin(c.nodes)]++
	}
	return nil
}

func (c *checker) start(path string, check func() error) {
	c.exams.Go(func() error {
		c.fail(path, check())
		return nil
	})
}

func (c *checker) fail(path string, err error) {
	if err == nil || errors.Is(err, fs.ErrNotExist) || errors.Is(err, store.ErrOnlySnapshot) {
		return // A user may delete a file at any time.
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.report.Failures = append(c.report.Failures, Failure{path, err.Error()})
}

// subjects merges the entries that are about one file, and keeps their order.
func subjects(files []FileHealth) []subject {
	var list []subject
	at := map[string]int{}
	for _, h := range files {
		if i, ok := at[h.subject.file.Path]; ok {
			list[i].parity = slices.Concat(list[i].parity, h.subject.parity)
			continue
		}
		at[h.subject.file.Path] = len(list)
		list = append(list, h.subject)
	}
	return list
}

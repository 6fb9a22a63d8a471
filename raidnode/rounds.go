package raidnode

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/round"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/roll"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/watch"
)

// copiesInterval is long because the edit stream tells of every copy. The round is for what came
// before the stream was read, or fell in a gap.
const copiesInterval = 24 * time.Hour

// earlyRollRest is the least time between two rolls that are brought forward.
const earlyRollRest = time.Hour

// rounds are a daemon's visits to all files.
type rounds struct {
	watch.Rounds
	d                   *Daemon
	conversions, purges *schedule.Lane
	// cursor is how far the scan has got. Before the first, it is how far the last leader's had.
	cursor  atomic.Pointer[catalog.Cursor]
	scanned bool
	// rolledFor is the config under which every guard was last rolled.
	rolledFor   *config.Config
	forTrash    roll.TrashGuards
	rollWanted  atomic.Bool
	rolling     atomic.Bool
	rolledEarly atomic.Int64 // When a roll was last brought forward, in Unix seconds.
}

func newRounds(d *Daemon) *rounds {
	files := schedule.Options{Limits: func() schedule.Limits { return fileLimits(d.site()) }}
	r := &rounds{d: d, conversions: d.scheduler.NewLane(files), purges: d.scheduler.NewLane(files)}
	r.cursor.Store(new(catalog.Cursor))
	lane := d.scheduler.NewLane(schedule.Options{})
	add := func(name string, interval func(*config.Config) time.Duration, run func(context.Context, *Node) error) *round.Round {
		return round.New(lane, name, d.site().Log,
			func() time.Duration { return interval(d.site().Config) },
			func(ctx context.Context) error { return run(ctx, d.node.Load()) })
	}
	scans := func(c *config.Config) time.Duration { return c.Scan.Interval }
	r.Rounds = watch.Rounds{
		Scan: add("scan", scans, r.scan), Walk: add("walk", scans, r.walk), Purge: add("purge", scans, r.purge),
		Sweep:  add("sweep", func(c *config.Config) time.Duration { return c.Placement.Interval }, r.sweep),
		Scrub:  add("scrub", func(c *config.Config) time.Duration { return c.Scrub.Interval() }, d.scrubber.run),
		Copies: add("copies", func(*config.Config) time.Duration { return copiesInterval }, r.copies),
	}
	return r
}

func (r *rounds) scan(ctx context.Context, n *Node) error {
	if err := writable(ctx, &n.site); err != nil {
		return err
	}
	defer r.Purge.Ask()
	var encoded atomic.Bool
	files := newVisit(n, r.conversions, func(o Outcome) {
		if o.Result == Raided || o.Result == Pending || o.Result == Trial {
			encoded.Store(true)
		}
		r.d.tell(o)
	})
	if r.scanned || r.Scan.State().Asked { // Whatever asked for it may concern any file.
		r.cursor.Store(new(catalog.Cursor))
	}
	r.scanned = true
	from := *r.cursor.Load()
	var tendErr error
	if from == (catalog.Cursor{}) {
		tendErr = errors.Join(r.refreshSeals(ctx, n), files.end(ctx, tendAll(ctx, files)))
	}
	err := errors.Join(tendErr, files.end(ctx, files.applyPolicies(ctx, from, func(c catalog.Cursor) { r.cursor.Store(&c) })))
	if ctx.Err() == nil {
		r.cursor.Store(new(catalog.Cursor))
	}
	err = errors.Join(err, r.roll(ctx, files))
	if err == nil && encoded.Load() {
		r.Scrub.Ask()
	}
	return err
}

// roll comes after a scan's other work, so that a directory's first guard pins none of its large files.
func (r *rounds) roll(ctx context.Context, v visit) error {
	r.rolling.Store(true)
	defer r.rolling.Store(false)
	cfg := v.n.site.Config
	all := r.rollWanted.Swap(false) || r.rolledFor != cfg
	v.forTrash = &r.forTrash
	rolled, err := v.roll(ctx, func(d roll.Dir) bool { return all || r.forTrash.Due(d, cfg.Bundles.RollInterval) }, v.n.policyGoal)
	if ctx.Err() == nil {
		r.rolledFor = cfg
	}
	if rolled.Unfinished || err != nil {
		r.rollWanted.Store(true)
	}
	if rolled.Deleted {
		r.Sweep.Ask() // It finishes the files that the guard had pinned.
	}
	return err
}

// guardLost has the stripes that lost members found and protected, and their files bundled anew.
func (r *rounds) guardLost() {
	r.rollWanted.Store(true)
	r.Sweep.Ask()
	r.Scan.Ask()
}

// rollSoon brings the next roll forward. One that is under way breaks bundles itself, and is not
// followed by another for that: whatever it leaves is found again.
func (r *rounds) rollSoon() {
	last := r.rolledEarly.Load()
	if !r.rolling.Load() && time.Since(time.Unix(last, 0)) >= earlyRollRest && r.rolledEarly.CompareAndSwap(last, time.Now().Unix()) {
		r.rollWanted.Store(true)
		r.Scan.Ask()
	}
}

// refreshSeals lets a scan, and the purge after it, see all that has changed since the last sweep.
func (r *rounds) refreshSeals(ctx context.Context, n *Node) error {
	if fullPicture(&n.site) != nil {
		return nil
	}
	_, err := n.site.Fixer.Sweep(ctx, r.d.agenda.found)
	n.site.Recorded(ctx, n.site.Catalog.Flush(ctx))
	return err
}

func (r *rounds) purge(ctx context.Context, n *Node) error {
	if errors.Is(fullPicture(&n.site), errRebuilding) {
		return nil // The sweep that completes it starts another.
	}
	return purgeAll(ctx, newVisit(n, r.purges, r.d.tell))
}

func (r *rounds) walk(ctx context.Context, n *Node) error {
	nodes, err := n.site.Survey.Nodes(ctx, 0)
	if err != nil {
		return err
	}
	report, err := n.site.Fixer.Walk(ctx, r.d.agenda.Stumbled)
	if err != nil {
		return err
	}
	r.d.outlook.NoteWalk(report, nodes.All)
	r.d.outlook.NoteRound(r.Walk, report)
	if report.ThinFiles > 0 {
		n.site.Log.Warn("files are thin and have no parity; raidshell fsck lists them, and raidshell restore mends them",
			"count", report.ThinFiles, "example", report.Thin[0])
	}
	return firstFailure(report)
}

func (r *rounds) sweep(ctx context.Context, n *Node) error {
	rebuilding := fullPicture(&n.site) != nil
	if rebuilding && r.d.outlook.State().Troubled {
		ctx = throttle.Urgent(ctx) // Repairs wait for what it finds.
	}
	r.d.outlook.Update(func(s *watch.State) { s.Deletions = false })
	found := r.d.agenda.found
	if r.Sweep.State().Routine {
		found = r.d.agenda.FoundAgain
	}
	report, err := n.site.Fixer.Sweep(ctx, found)
	if err != nil {
		return err
	}
	r.d.outlook.NoteRound(r.Sweep, report)
	if rebuilding {
		n.site.Log.Info("rebuilt the catalog", "raided_files", report.RaidedFiles)
		r.Purge.Ask()
	}
	return firstFailure(report)
}

// copies brings the index of copies up to date, and then looks at every thin file that has no parity.
func (r *rounds) copies(ctx context.Context, n *Node) error {
	if _, err := reviewNotes(ctx, &n.site); err != nil {
		return err
	}
	index := copyIndex(&n.site)
	if err := index.Refresh(ctx, nil, r.d.agenda.IndexLater); err != nil {
		return err
	}
	looks := r.d.agenda.looks.NewBatch()
	err := eachSuspect(ctx, n.site.Survey, func(f store.File) {
		if !index.HasParity(f.Inode) { // The sweep looks after the others.
			looks.Put(ctx, r.d.agenda.copyLook(f))
		}
	})
	return errors.Join(err, looks.Wait(ctx))
}

func firstFailure(r *blockfixer.Report) error {
	if len(r.Failures) == 0 {
		return nil
	}
	return fmt.Errorf("%d files could not be checked, among them %s: %s", len(r.Failures), r.Failures[0].Path, r.Failures[0].Error)
}

package raidnode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/roll"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

const (
	// fewestWorkers is for work that mostly awaits the NameNode's answers.
	fewestWorkers = 16
	// listedAhead is how many files a command lists before their turn, so as to begin with the slowest.
	listedAhead = 1000
)

// A visit is one caller's work on many files: a command's, or that of a daemon's round. It lists
// the files, and a scheduler works on them.
type visit struct {
	n     *Node
	lane  *schedule.Lane
	files *schedule.Batch
	tell  Sink // It is safe for concurrent use, and logs.
	sites *roll.Sites
	// ahead is how many files to raid may be listed and not begun. It is zero in a daemon, whose
	// cursor must not pass such a file, and for which it matters little when the last one ends.
	ahead int
	// forTrash is a daemon's memory of its rolls.
	forTrash *roll.TrashGuards
}

func newVisit(n *Node, lane *schedule.Lane, tell Sink) visit {
	return visit{n: n, lane: lane, files: lane.NewBatch(), tell: tell, sites: &roll.Sites{At: &n.site}}
}

// command makes a visit with a scheduler of its own. It returns when all the work has ended.
func (n *Node) command(ctx context.Context, sink Sink, list func(context.Context, visit) error) error {
	scheduler := schedule.New()
	stop := scheduler.Start(ctx)
	defer stop()
	lane := scheduler.NewLane(schedule.Options{Limits: func() schedule.Limits { return fileLimits(&n.site) }})
	var telling sync.Mutex
	v := newVisit(n, lane, func(o Outcome) {
		logOutcome(&n.site, o)
		telling.Lock()
		defer telling.Unlock()
		sink(o)
	})
	if !n.site.DryRun {
		v.ahead = listedAhead
	}
	return v.end(ctx, list(ctx, v))
}

// fileLimits are those of a lane whose units may encode and move. A unit's first step does most of
// that, and there are enough of those at once to keep the encoders, the movers and the executor
// busy. As many workers again are kept for the units that come back from a wait.
func fileLimits(at *site.Site) schedule.Limits {
	cfg, width := at.Config, at.Executor.Width()
	first := max(fewestWorkers, 2*cfg.Raid.Workers+cfg.Placement.Moves, width)
	return schedule.Limits{
		First: first, Workers: 2 * first, Begun: max(cfg.Raid.Files, width),
		Bytes: memory.Limit(cfg.Memory).Unfinished(), Entries: memory.Limit(cfg.Memory).Backlog(),
	}
}

// start returns once the work on a file has begun. The file's blocks need not be known.
func (v visit) start(ctx context.Context, key any, blocks int, work func(context.Context, script)) {
	v.files.Put(ctx, v.entry(key, blocks, work))
}

func (v visit) entry(key any, blocks int, work func(context.Context, script)) schedule.Entry {
	return schedule.Entry{Key: key, Bytes: memory.OfFile(blocks), Start: func() schedule.Unit { return newScript(v.n, v.tell, work) }}
}

// startOn is start for a file from a listing. The work gets it without its blocks, which go out of date.
func (v visit) startOn(ctx context.Context, file store.File, work func(context.Context, script, store.File)) {
	v.files.Put(ctx, v.entryOn(file, work))
}

// startRaiding is startOn for work towards a goal with a policy. It may return before that has begun.
func (v visit) startRaiding(ctx context.Context, file store.File, goal plan.Goal, work func(context.Context, script, store.File, plan.Goal)) {
	e := v.entryOn(file, func(ctx context.Context, s script, file store.File) { work(ctx, s, file, goal) })
	if v.ahead > 0 {
		goal.Effort = v.n.converter().Effort(ctx, file, goal)
		e.Priority = plan.MostEffort - goal.Effort
	}
	v.files.PutAhead(ctx, e, v.ahead)
}

func (v visit) entryOn(file store.File, work func(context.Context, script, store.File)) schedule.Entry {
	blocks := len(file.Blocks)
	file.Blocks = nil
	return v.entry(file.Path, blocks, func(ctx context.Context, s script) { work(ctx, s, file) })
}

// end waits for the work that has begun, and passes on how the listing ended.
func (v visit) end(ctx context.Context, listed error) error { return cmp.Or(v.files.Wait(ctx), listed) }

// writable fails in safe mode.
func writable(ctx context.Context, at *site.Site) error {
	safe, err := at.Cluster.SafeMode(ctx)
	if safe && !at.DryRun {
		return fmt.Errorf("%w, where only repair works; run this again once it has left", store.ErrSafeMode)
	}
	return err
}

var errRebuilding = errors.New("nothing is purged until the catalog is rebuilt; wait for the first sweep")

// fullPicture fails while the catalog is being rebuilt.
func fullPicture(at *site.Site) error {
	rebuilding, err := at.Catalog.Rebuilding()
	if rebuilding {
		return errRebuilding
	}
	return err
}

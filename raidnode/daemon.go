package raidnode

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/throttle"
	"github.com/hdfsraid/hdfsraid/internal/wait"
)

// retryRound is the wait after a round that failed. It doubles, up to the round's interval.
const retryRound = 15 * time.Second

// A Daemon keeps a cluster raided and whole, unattended. It stores nothing of its own: all that
// must outlive it is in HDFS, so it can be killed at any moment.
type Daemon struct {
	node  atomic.Pointer[Node] // Replaced on reload. Work under way keeps the old one.
	queue *blockfixer.Queue
	// Raising replication never queues behind encoding again, nor that behind mere moves.
	raises, restores, chores        *backlog
	scan, walk, sweep, purge, scrub *round
	troubled                        atomic.Bool // A node is silent, or the NameNode is in safe mode.

	mu       sync.Mutex
	status   DaemonStatus
	patience blockfixer.Patience
}

// A round is a visit to all files that comes again after an interval, or sooner on a signal.
type round struct {
	name     string
	interval func(*config.Config) time.Duration
	run      func(context.Context, *Node) error
	wait.Signal
}

// NewDaemon returns a Daemon that takes over the Node.
func NewDaemon(n *Node) *Daemon {
	d := &Daemon{raises: newBacklog(), restores: newBacklog(), chores: newBacklog()}
	d.node.Store(n.with(n.cfg))
	d.status = DaemonStatus{Started: time.Now(), ConfigLoaded: time.Now(), Results: map[Result]int{}, Rounds: map[string]RoundStatus{}}
	d.distrustNameNode()
	d.queue = n.fixer.NewQueue(blockfixer.QueueHooks{
		Patience: d.currentPatience, Paused: d.repairPaused, Attend: d.attend, Refill: func() { d.sweep.Raise() },
	})
	scans := func(c *config.Config) time.Duration { return c.Scan.Interval }
	d.scan = &round{"scan", scans, d.runScan, wait.NewSignal()}
	d.walk = &round{"walk", scans, d.runWalk, wait.NewSignal()}
	d.purge = &round{"purge", scans, d.runPurge, wait.NewSignal()}
	d.sweep = &round{"sweep", func(c *config.Config) time.Duration { return c.Placement.Interval }, d.runSweep, wait.NewSignal()}
	d.scrub = &round{"scrub", scrubInterval, d.runScrub, wait.NewSignal()}
	return d
}

// Run works until the context ends, and returns once every file is in a safe state.
func (d *Daemon) Run(ctx context.Context) {
	urgent := throttle.Urgent(ctx)
	files := func() int { return d.node.Load().cfg.Raid.Files }
	var wg sync.WaitGroup
	wg.Go(func() { d.watchEdits(urgent) })
	wg.Go(func() { d.watchNodes(urgent) })
	wg.Go(func() { d.watchCorruption(urgent) })
	wg.Go(func() { d.queue.Run(urgent) })
	wg.Go(func() { d.raises.run(urgent, func() int { return editsAtOnce }) })
	wg.Go(func() { d.restores.run(urgent, files) })
	wg.Go(func() { d.chores.run(ctx, files) })
	for _, r := range []*round{d.scan, d.walk, d.sweep, d.purge, d.scrub} {
		wg.Go(func() { d.repeat(ctx, r) })
	}
	wg.Wait()
}

// repeat waits first: the watchers start the first rounds, once nothing can slip past them.
func (d *Daemon) repeat(ctx context.Context, r *round) {
	for pause, retry := retryRound, retryRound; r.Wait(ctx, pause) == nil; {
		n := d.node.Load()
		d.noteRound(r.name, func(s *RoundStatus) { s.Running, s.Started = true, time.Now() })
		err := r.run(ctx, n)
		d.noteRound(r.name, func(s *RoundStatus) { s.end(err) })
		if pause = r.interval(n.cfg); err != nil && ctx.Err() == nil && !errors.Is(err, errSuperseded) {
			n.Log.Warn("a round failed, and will be tried again", "round", r.name, "error", err)
			pause = min(pause, retry)
			retry = 2 * pause
		} else {
			retry = retryRound
		}
	}
}

// Reload applies a new config. It refuses one that changes what only a restart can.
func (d *Daemon) Reload(cfg *config.Config) error {
	old := d.node.Load()
	if key := old.cfg.NeedsRestart(cfg); key != "" {
		return fmt.Errorf("%s has changed, which takes a restart", key)
	}
	old.fixer.Configure(cfg.Repair)
	d.node.Store(old.with(cfg))
	old.superseded.Store(true)
	d.note(func(s *DaemonStatus) { s.ConfigLoaded, s.ConfigError = time.Now(), "" })
	d.raise(d.scan, d.walk, d.sweep, d.scrub)
	return nil
}

// RejectConfig records, for status, why the config file is not the one in force.
func (d *Daemon) RejectConfig(cause error) {
	d.note(func(s *DaemonStatus) { s.ConfigError = cause.Error() })
}

func (d *Daemon) raise(rounds ...*round) {
	for _, r := range rounds {
		r.Raise()
	}
}

func (d *Daemon) runScan(ctx context.Context, n *Node) error {
	if err := n.writable(ctx); err != nil {
		return err
	}
	defer d.raise(d.purge)
	encoded := false
	sink := func(o Outcome) {
		encoded = encoded || o.Result == Raided || o.Result == Trial
		d.count(o)
	}
	if err := errors.Join(n.Tend(ctx, sink), n.ApplyPolicies(ctx, sink)); err != nil {
		return err
	}
	if encoded {
		d.raise(d.sweep, d.scrub)
	}
	return nil
}

func (d *Daemon) runPurge(ctx context.Context, n *Node) error { return n.Purge(ctx, d.count) }

func (d *Daemon) runWalk(ctx context.Context, n *Node) error {
	report, err := n.fixer.Walk(ctx, d.found)
	if err != nil {
		return err
	}
	if report.ThinFiles > 0 {
		n.Log.Warn("files are thin and have no parity; raidshell fsck lists them, and raidshell restore mends them",
			"count", report.ThinFiles, "example", report.Thin[0])
	}
	d.note(func(s *DaemonStatus) { s.ThinFiles = report.ThinFiles })
	return firstFailure(report)
}

func (d *Daemon) runSweep(ctx context.Context, n *Node) error {
	if d.troubled.Load() {
		ctx = throttle.Urgent(ctx) // Repairs wait for what it finds.
	}
	report, err := n.fixer.Sweep(ctx, d.found)
	if err != nil {
		return err
	}
	d.note(func(s *DaemonStatus) {
		s.RaidedFiles, s.SavedBytes = report.RaidedFiles, report.ReplicatedBytes-report.StoredBytes
	})
	return firstFailure(report)
}

func firstFailure(r *blockfixer.Report) error {
	if len(r.Failures) == 0 {
		return nil
	}
	return fmt.Errorf("%d files could not be checked, among them %s: %s", len(r.Failures), r.Failures[0].Path, r.Failures[0].Error)
}

// found takes a finding from any round.
func (d *Daemon) found(h blockfixer.FileHealth) {
	if h.Lost() {
		d.queue.Add(h)
	}
	d.attend(h)
}

func (d *Daemon) attend(h blockfixer.FileHealth) {
	key := strconv.FormatUint(h.Inode, 10)
	attend := func(ctx context.Context) (done bool) {
		done = true
		d.node.Load().attend(ctx, h, func(o Outcome) {
			done = done && o.Result != Failed
			d.count(o)
		})
		return done
	}
	if h.Unprotected != "" {
		d.raises.add(key, func(ctx context.Context) bool {
			d.node.Load().raiseIfStale(ctx, h.Inode)
			d.restores.add(key, attend)
			return true
		})
	} else if h.MisplacedStripes > 0 {
		d.chores.add(key, attend)
	}
}

// raiseIfStale leaves any failure to the job that follows, which meets it again and tells of it.
func (n *Node) raiseIfStale(ctx context.Context, inode uint64) {
	nodes, _ := n.survey.Nodes(ctx, nodesAge) // Without them, the NameNode's word will do.
	if p, err := n.survey.ProtectionOf(ctx, inode); err == nil && p.Stale(nodes) != "" {
		_ = n.raise(ctx, p, p.Marker.Original)
	}
}

// Package raidnode decides what to raid, and walks each file through the steps: plan, encode,
// publish, move, thin, move. It also gives replicas back, and purges parity that nothing needs.
// Every step can be repeated, so a run that is killed leaves work for the next, never damage.
//
// A program gets a Node from Open.
package raidnode

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/executor"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

const (
	checksAtOnce = 8
	nodesAge     = 2 * time.Second
)

// Options are all optional.
type Options struct {
	Log   *slog.Logger // Gets a line for each change to a file.
	Meter *progress.Meter
	// DryRun changes nothing, and reports what would be done.
	DryRun bool
	// Families are the program's own codes, which Open adds to those that the config may name.
	Families []codes.Family
	// AcceptWeaker has Raid act as if every policy said accept_weaker.
	AcceptWeaker bool
	// Post, of letters and digits, names a role that one process has at a time, and Tenure rises from each
	// such process to the next. The Node does not wait for the files that earlier ones were working on.
	Post   string
	Tenure uint64
}

// A Node works on one cluster. It is safe for concurrent use, and beside other processes.
type Node struct {
	Meter        *progress.Meter
	AcceptWeaker bool // As in Options.

	site site.Site
	// latest is the config in force, even for work that a reload has overtaken.
	latest *atomic.Pointer[config.Config]
	yarn   *executor.Choice // Nil if all work is local.

	limits *convert.Limits

	// seals has the files that need no look. It is a daemon's catalog, or that of a Pass, or else empty.
	seals      *catalog.Catalog
	suspects   func(context.Context) (inodes, copies []uint64, abreast bool) // Nil but for a daemon.
	purgeDelay time.Duration
}

// New returns a Node that does all that the config asks for. It makes no call to the cluster. If the
// config asks for YARN and has a mistake about it, which executor.Check tells, the Node works without.
func New(cluster store.Cluster, cfg *config.Config, opts Options) *Node {
	s := site.New(cluster, cfg, opts.Log, opts.Meter)
	latest := new(atomic.Pointer[config.Config])
	latest.Store(cfg)
	s.DryRun = opts.DryRun
	s.Post.Name, s.Post.Tenure = opts.Post, opts.Tenure
	s.Volumes = upkeep.NewRoster(s.Cluster, latest.Load)
	s.Survey.Elsewhere = s.Volumes.IsShard
	n := &Node{Meter: s.Meter, AcceptWeaker: opts.AcceptWeaker, site: s, latest: latest, limits: convert.NewLimits(cfg), seals: s.Catalog}
	_ = n.useYARN(nil)
	return n
}

// with returns the Node that a daemon uses for a config. It shares the limits that are unchanged.
func (n *Node) with(cfg *config.Config) *Node {
	n.latest.Store(cfg)
	next := *n
	next.site.Config, next.purgeDelay = cfg, cfg.Purge.Delay
	next.limits = n.limits.With(cfg)
	return &next
}

func (n *Node) converter() convert.Converter {
	return convert.Converter{Site: &n.site, Limits: n.limits, KeepsReplicas: n.site.Volumes.KeepsReplicas}
}

// UseExecutor has the Node's encoding, repair and scrubbing run by e. Call it before any work.
func (n *Node) UseExecutor(e task.Executor) {
	n.site.Executor = e
	n.site.Fixer.UseExecutor(e)
}

// DryRun reports whether the Node only tells what it would do.
func (n *Node) DryRun() bool { return n.site.DryRun }

// Fixer returns the Node's BlockFixer, whose checks and scrubs cover the volumes' LT packs too.
func (n *Node) Fixer() *blockfixer.Fixer {
	return blockfixer.WithPacks(n.site.Fixer, volumesOf(&n.site))
}

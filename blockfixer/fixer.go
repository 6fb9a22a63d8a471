// Package blockfixer finds damage and rebuilds lost blocks in place, under their own ids. It
// needs no write to the namespace, so it works while the NameNode is in safe mode.
//
// Programs use it through raidnode and raidshell: its constructor takes internal types.
package blockfixer

import (
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

const (
	filesAtOnce = 16 // Surveying a file is mostly waiting for the NameNode.
	nodesAge    = time.Second
)

// A Fixer repairs and scrubs one cluster, and has the methods of a checker to find out what needs
// that. It is safe for concurrent use.
type Fixer struct {
	checker
	gate     *gate
	turns    *turns
	rebuilds *rebuilds
	workload *workload
	home     *home
	executor task.Executor
	reads    *throttle.Reads // What repairs read helpers through.
	grace    *atomic.Int64   // repair.grace, as a time.Duration.
}

// New returns a Fixer that counts its work on meter.
func New(s *survey.Surveyor, cfg config.Repair, meter *progress.Meter) *Fixer {
	f := &Fixer{
		checker: checker{survey: s, meter: meter, catalog: catalog.None()}, gate: new(gate), turns: new(turns), rebuilds: new(rebuilds), workload: new(workload),
		home: new(home), executor: task.Local{}, reads: throttle.NewReads(s.Cluster, 0), grace: new(atomic.Int64),
	}
	f.Configure(cfg)
	return f
}

// With returns a Fixer that shares this one's limits, but counts on another meter and keeps a
// catalog up to date.
func (f *Fixer) With(meter *progress.Meter, c *catalog.Catalog) *Fixer {
	next := *f
	next.meter, next.catalog = meter, c
	return &next
}

// UseExecutor has rebuilding and scrubbing run by e. Call it before any work.
func (f *Fixer) UseExecutor(e task.Executor) { f.executor = e }

// Configure changes the limits, for the work under way too.
func (f *Fixer) Configure(cfg config.Repair) {
	f.gate.setLimits(cfg.Workers, cfg.PerNode)
	f.reads.Set(cfg.Bandwidth)
	f.grace.Store(int64(cfg.Grace))
}

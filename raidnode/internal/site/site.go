// Package site holds what every step of a RaidNode acts on, and the few changes to a file that
// several kinds of step make: claiming it, marking it and raising its replication.
package site

import (
	"context"
	"errors"
	"log/slog"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/claim"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/packstore/upkeep"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

// A Site is one cluster under one config. It is safe for concurrent use, since nothing changes it
// once work has begun: a new config or an operator's request gets a copy.
type Site struct {
	Config   *config.Config
	Cluster  store.Cluster
	Survey   *survey.Surveyor
	Volumes  *upkeep.Roster
	Fixer    *blockfixer.Fixer
	Controls controls.Controls
	Executor task.Executor
	Log      *slog.Logger
	Meter    *progress.Meter
	Post     claim.Post
	DryRun   bool // The steps heed it. The Site's own methods do not.

	// A daemon sets these. Those of a single command keep nothing and do nothing.
	Term        Term
	Catalog     *catalog.Catalog
	Interrupted func(catalog.Job)        // It is told of each job that is left in the ledger.
	Changed     func(*survey.Protection) // It sees a changed file before its marker is rewritten.

	heart *claim.Heart
}

// A Term is one spell of leading a group of RaidNodes.
type Term interface {
	table.Table
	// Number rises from one leader to the next. It is zero for a RaidNode that is alone.
	Number() uint64
	// Verify fails unless a quorum confirms, now, that the term is not over.
	Verify(context.Context) error
}

// Alone is the Term of a process that is in no group. It never ends.
type Alone struct{ table.Table }

// Number implements Term.
func (Alone) Number() uint64 { return 0 }

// Verify implements Term.
func (Alone) Verify(context.Context) error { return nil }

// New returns a Site that does its work in this process. It makes no call to the cluster. The log
// and the meter may be nil.
func New(cluster store.Cluster, cfg *config.Config, log *slog.Logger, meter *progress.Meter) Site {
	if meter == nil {
		meter = new(progress.Meter)
	}
	s := survey.New(cluster, cfg.ParityRoot, log)
	s.Catalog, s.Staging, s.Buffers = cfg.Catalog, parity.Root(cfg.StagingDir()), memory.Limit(cfg.Memory).NewPool()
	return Site{
		Config: cfg, Cluster: cluster, Survey: s, Fixer: blockfixer.New(s, cfg.Repair, meter),
		Controls: controls.Controls{Cluster: cluster, Root: s.Root}, Executor: task.Local{}, Log: s.Log, Meter: meter,
		Term: Alone{table.Discard{}}, Catalog: catalog.None(), Interrupted: func(catalog.Job) {}, Changed: func(*survey.Protection) {},
		heart: new(claim.Heart),
	}
}

// MayAct comes just before each change that a deposed leader should not make. HDFS cannot fence
// a call, so this only narrows the window: what slips through is undone by the checks after it.
func (s *Site) MayAct(ctx context.Context) error { return s.Term.Verify(ctx) }

// Recorded only warns of a failure to write the catalog: a full disk here must not stop a restore.
func (s *Site) Recorded(ctx context.Context, err error) {
	if err != nil && ctx.Err() == nil && !errors.Is(err, context.Canceled) {
		s.Log.Warn("the catalog could not be written", "error", err)
	}
}

// Package convert takes the steps that package plan decides on: it looks at a file, encodes,
// publishes, moves, thins and restores. It decides nothing itself.
package convert

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/futile"
	"github.com/hdfsraid/hdfsraid/internal/pacing/share"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// A Converter begins the work on files, for one caller.
type Converter struct {
	*site.Site
	*Limits
	// KeepsReplicas picks out files that are never raided.
	KeepsReplicas func(ctx context.Context, path string) bool
}

// Foreign says why a file is another program's business, if it is.
func (c Converter) Foreign(ctx context.Context, path string) plan.Reason {
	switch {
	case c.Survey.ProtectedElsewhere(ctx, path):
		return plan.Because(plan.ProtectedElsewhere)
	case c.KeepsReplicas(ctx, path):
		return plan.Because(plan.KeepsReplicas)
	}
	return plan.Reason{}
}

// TooSmallFor says why the nodes cannot hold a file on the default media as a policy asks, if they cannot.
func (c Converter) TooSmallFor(ctx context.Context, p *config.Policy, nodes *survey.Nodes) (plan.Reason, error) {
	const size = 1 << 20
	file := store.File{Length: size, Blocks: []store.Block{{Length: size}}}
	o := c.Observe(file)
	if err := o.Assume(ctx, &survey.Protection{File: &file}, nodes); err != nil {
		return plan.Reason{}, err
	}
	o.Facts.Now = time.Now()
	return plan.TooSmallFor(&o.Facts, p)
}

// Effort is plan.Effort for a file from a listing. It is only for ordering work, so any failure gives zero.
func (c Converter) Effort(ctx context.Context, file store.File, goal plan.Goal) int {
	if file.Replication <= goal.Policy.Replication {
		return 0
	}
	o := c.Observe(file)
	nodes, err := c.Survey.Reports.Recent(ctx, time.Minute)
	if err != nil || o.Assume(ctx, &survey.Protection{File: &file}, nodes) != nil {
		return 0
	}
	o.Facts.Now = time.Now()
	return plan.Effort(&o.Facts, goal)
}

// Limits are what all the work of one process shares.
type Limits struct {
	*process
	// Work that mends a broken promise never queues behind the rest.
	encoders, urgentEncoders *turns
	movers, urgentMovers     wait.Slots
}

// A process is the part of Limits that outlasts a change of config.
type process struct {
	// FutileMoves is by the file's inode.
	FutileMoves *futile.Log
	// Foreseen counts the blocks whose survivors were among their candidates, and Surprises the others.
	Foreseen, Surprises atomic.Int64
	// Temporaries counts the generations of temporary parity that were published.
	Temporaries atomic.Int64

	exposure  exposure
	spending  wait.Slots
	crowd     crowd
	reporter  reporter
	nodes     atomic.Pointer[survey.Nodes]
	brakes    share.Answer[brakes]
	snapshots share.Answer[[]string]
	policies  sync.Map // From an id to its storage policy, which HDFS never changes.
	buckets   sync.Map // The directories of parity that are known to exist.
}

// NewLimits returns those of a process that has done nothing yet.
func NewLimits(cfg *config.Config) *Limits {
	p := &process{FutileMoves: &futile.Log{First: time.Minute, Longest: 6 * time.Hour}, spending: make(wait.Slots, 1)}
	p.reporter.asked = map[store.NodeID]time.Time{}
	return (&Limits{process: p}).With(cfg)
}

// With returns the Limits for a new config. They share those that are unchanged.
func (l *Limits) With(cfg *config.Config) *Limits {
	sized := func(slots wait.Slots, size int) wait.Slots {
		if cap(slots) == size {
			return slots
		}
		return make(wait.Slots, size)
	}
	next, workers := *l, cfg.Raid.Workers
	next.movers, next.urgentMovers = sized(l.movers, cfg.Placement.Moves), sized(l.urgentMovers, cfg.Placement.Moves)
	if l.encoders == nil || l.encoders.size != workers {
		next.encoders, next.urgentEncoders = &turns{size: workers}, &turns{size: workers}
	}
	return &next
}

// ExposedBytes is the bytes of the files whose survivors are predicted and not yet seen.
func (l *Limits) ExposedBytes() int64 { return l.exposure.bytes() }

package api

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// MaxReplication is the default of dfs.replication.max.
const MaxReplication = 512

// A Kind names a task after the raidshell command that asks for it.
type Kind string

// The kinds of task.
const (
	Raid    Kind = "raid"
	Unraid  Kind = "unraid"
	Repair  Kind = "repair"
	Restore Kind = "restore"
	Purge   Kind = "purge"
	Scrub   Kind = "scrub"
	Fsck    Kind = "fsck" // The quick one.
)

// A Task is work that an operator asks for. Running it twice does no harm.
type Task struct {
	Kind    Kind     `json:"kind"`
	Cluster Identity `json:"cluster"`
	Paths   []string `json:"paths,omitempty"`

	Code         string `json:"code,omitempty"`          // For raid.
	AcceptWeaker bool   `json:"accept_weaker,omitempty"` // For raid.
	Replication  int    `json:"replication,omitempty"`   // For restore.
	Quick        bool   `json:"quick,omitempty"`         // For scrub.
	Bandwidth    int64  `json:"bandwidth,omitempty"`     // For scrub.
	RepairPacks  bool   `json:"repair_lt,omitempty"`     // For scrub.
}

// An Identity says which cluster a task is meant for. DataNodes tell that better than a config
// does: two configs may spell one cluster differently, or leave it to $HADOOP_CONF_DIR.
type Identity struct {
	ParityRoot string   `json:"parity_root"`
	DataNodes  []string `json:"datanodes"` // Some UUIDs, of which the RaidNode must know one.
	// Volumes are paths that the RaidNode must know as volumes, or it would take their LT shards for files.
	Volumes []string `json:"volumes,omitempty"`
}

// A Result is what a repair or a scrub has to tell beside its outcomes.
type Result struct {
	Repair *raidnode.Mended     `json:"repair,omitempty"`
	Scrub  *blockfixer.Scrubbed `json:"scrub,omitempty"`
	Fsck   *blockfixer.Report   `json:"fsck,omitempty"`
}

// Check refuses a task that makes no sense. It leaves the identity to the server.
func (t Task) Check() error {
	switch t.Kind {
	case Raid, Unraid, Restore:
		if len(t.Paths) == 0 {
			return fmt.Errorf("%s needs paths", t.Kind)
		}
	case Purge, Fsck:
		if len(t.Paths) > 0 {
			return fmt.Errorf("%s takes no paths; leave them out", t.Kind)
		}
	case Repair, Scrub:
	default:
		return fmt.Errorf("kind is %q; use raid, unraid, repair, restore, purge, scrub or fsck", t.Kind)
	}
	for _, p := range t.Paths {
		if !path.IsAbs(p) || path.Clean(p) != p {
			return fmt.Errorf("%q is not a clean, absolute path; write it as in /data/a", p)
		}
	}
	switch {
	case t.Kind != Raid && (t.Code != "" || t.AcceptWeaker),
		t.Kind != Restore && t.Replication != 0,
		t.Kind != Scrub && (t.Quick || t.Bandwidth != 0 || t.RepairPacks):
		return errors.New("code and accept_weaker are only for raid, replication for restore, and quick, bandwidth and repair_lt for scrub")
	case t.Replication != 0 && (t.Replication < 2 || t.Replication > MaxReplication):
		return fmt.Errorf("replication is %d; use 2 to %d", t.Replication, MaxReplication)
	case t.Bandwidth < 0:
		return errors.New("bandwidth is negative; give bytes a second, or 0 for no cap")
	}
	return nil
}

// Run does the work, in raidshell and in a RaidNode alike. The Node must be the task's own.
func (t Task) Run(ctx context.Context, n *raidnode.Node, sink raidnode.Sink) (r Result, err error) {
	switch t.Kind {
	case Raid:
		n.AcceptWeaker = t.AcceptWeaker
		err = n.Raid(ctx, t.Paths, t.Code, sink)
	case Unraid:
		err = n.Unraid(ctx, t.Paths, sink)
	case Repair:
		r.Repair, err = n.Repair(ctx, t.Paths, sink)
	case Restore:
		err = n.RestoreThin(ctx, t.Paths, t.Replication, func(o raidnode.Outcome) {
			if o.Result != raidnode.Unchanged { // Most of a tree is.
				sink(o)
			}
		})
	case Purge:
		err = n.Purge(ctx, sink)
	case Scrub:
		r.Scrub, err = n.Fixer().Scrub(ctx, blockfixer.ScrubOptions{Quick: t.Quick, Bandwidth: t.Bandwidth, DryRun: n.DryRun(), RepairPacks: t.RepairPacks}, t.Paths...)
	case Fsck:
		r.Fsck, err = n.CheckDamage(ctx)
	default:
		err = t.Check()
	}
	if err != nil {
		return Result{}, err
	}
	return r, nil
}

// Package api is what a running RaidNode shows and does, apart from HTTP. The server, the page,
// the metrics and raidshell share its types.
package api

import (
	"context"
	"errors"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// ErrNotReady means that the NameNode has not answered yet.
var ErrNotReady = errors.New("the NameNode has not answered; see the RaidNode's log")

// A Backend is a running RaidNode. It is safe for concurrent use.
type Backend interface {
	// Overview makes no call to the cluster.
	Overview() (Overview, error)
	// Nodes lists the DataNodes as they were a few seconds ago at most.
	Nodes(ctx context.Context) ([]Node, error)
	// GoesBy reports whether the host and port of an hdfs:// URL name the cluster.
	GoesBy(authority string) bool
	// Describe gives fs.ErrNotExist for a path that is not there.
	Describe(ctx context.Context, path string) (*raidnode.Description, error)
	// Usage walks the tree, however long that takes.
	Usage(ctx context.Context, path string, depth int) (*raidnode.Usage, error)
	// Entries is a page of the catalog: up to limit entries with inodes above after.
	Entries(after uint64, limit int) ([]catalog.Entry, error)
	// Volumes are those of the config in force.
	Volumes() []config.Volume

	// The rest give group.ErrNotLeader unless this RaidNode leads or is alone.

	// Act runs work with a Node of its own that shares the daemon's limits. If the leadership
	// ends, so does work's context, and Act gives group.ErrNotLeader.
	Act(ctx context.Context, work func(context.Context, *raidnode.Node) error) error
	AddMember(ctx context.Context, m group.Member) error
	RemoveMember(ctx context.Context, id string) error
}

// An Overview is all that a RaidNode knows without asking the cluster.
type Overview struct {
	Version string       `json:"version"`
	Time    time.Time    `json:"time"`
	Group   group.Status `json:"group"`
	// Totals and Jobs are from this member's copy of the catalog, so a follower has them too.
	Totals catalog.Totals `json:"totals"`
	Jobs   []catalog.Job  `json:"jobs"` // Up to 100.
	// Status is of this member's own work. A follower does none.
	Status raidnode.DaemonStatus `json:"status"`
}

// A Node is a DataNode.
type Node struct {
	UUID string `json:"uuid"`
	Name string `json:"name"`
	Rack string `json:"rack"`
	// State is up, down, decommissioning, decommissioned or maintenance.
	State     string `json:"state"`
	FreeBytes int64  `json:"free_bytes"` // On its emptiest volume.
	Blocks    int    `json:"blocks"`     // Replicas of raided files and of parity, by the catalog.
}

package member

import (
	"context"
	"errors"
	"time"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	jobsShown = 100
	nodesAge  = 2 * time.Second
)

// Overview implements api.Backend.
func (m *Member) Overview() (api.Overview, error) {
	totals, err := m.catalog.Totals()
	jobs, jobsErr := m.catalog.Jobs(0, jobsShown)
	return api.Overview{
		Version: cli.Version(), Time: time.Now(), Group: m.group.Status(), Totals: totals, Jobs: jobs, Status: m.statusOf(m.leading()),
	}, errors.Join(err, jobsErr)
}

// ready returns a Node to look with, once the NameNode has answered.
func (m *Member) ready() (n *raidnode.Node, _ error) {
	m.locked(func() { n = m.node })
	if n == nil {
		return nil, api.ErrNotReady
	}
	return n, nil
}

// NameNodeCalls counts those that the process has made.
func (m *Member) NameNodeCalls() int64 {
	if _, err := m.ready(); err != nil {
		return 0
	}
	return m.session.Calls.Made()
}

// Nodes implements api.Backend.
func (m *Member) Nodes(ctx context.Context) ([]api.Node, error) {
	if _, err := m.ready(); err != nil {
		return nil, err
	}
	return m.nodes.Within(ctx, nodesAge, m.listNodes)
}

func (m *Member) listNodes(ctx context.Context) ([]api.Node, error) {
	seen, err := survey.New(m.session.Cluster, m.session.Config.ParityRoot, m.session.Log).Reports.Glance(ctx)
	if err != nil {
		return nil, err
	}
	nodes := make([]api.Node, len(seen.All))
	for i, n := range seen.All {
		nodes[i] = api.Node{UUID: string(n.ID), Name: n.Name, Rack: n.Rack, State: nodeState(n)}
		for _, free := range n.Free {
			nodes[i].FreeBytes = max(nodes[i].FreeBytes, free)
		}
		nodes[i].Blocks, err = m.catalog.BlocksOn(n.ID)
		if err != nil {
			return nil, err
		}
	}
	return nodes, nil
}

func nodeState(n store.Node) string {
	switch {
	case n.Admin == store.Decommissioned:
		return "decommissioned"
	case n.Down:
		return "down"
	case n.Admin == store.Decommissioning:
		return "decommissioning"
	case n.Admin != store.InService:
		return "maintenance"
	}
	return "up"
}

// GoesBy implements api.Backend. Until there is a connection any name will do, as no path is looked up.
func (m *Member) GoesBy(authority string) bool {
	if _, err := m.ready(); err != nil {
		return true
	}
	cluster, ok := m.session.Cluster.(*hdfs.Cluster)
	return !ok || cluster.GoesBy(authority)
}

// Describe implements api.Backend.
func (m *Member) Describe(ctx context.Context, path string) (*raidnode.Description, error) {
	n, err := m.ready()
	if err != nil {
		return nil, err
	}
	return n.Describe(ctx, path)
}

// Usage implements api.Backend.
func (m *Member) Usage(ctx context.Context, path string, depth int) (*raidnode.Usage, error) {
	n, err := m.ready()
	if err != nil {
		return nil, err
	}
	return raidnode.View{Node: n}.Usage(ctx, path, depth)
}

// Entries implements api.Backend.
func (m *Member) Entries(after uint64, limit int) ([]catalog.Entry, error) {
	return m.catalog.Entries(after, limit)
}

// Volumes implements api.Backend.
func (m *Member) Volumes() (volumes []config.Volume) {
	m.locked(func() { volumes = m.cfg.Volumes })
	return volumes
}

// Act implements api.Backend.
func (m *Member) Act(ctx context.Context, work func(context.Context, *raidnode.Node) error) error {
	var l *leader
	m.locked(func() {
		l = m.leader
		if l != nil {
			l.tasks.Add(1)
		}
	})
	if l == nil {
		if role := m.group.Status().Role; role == group.Alone || role == group.Leader {
			if _, err := m.ready(); err != nil {
				return err
			}
		}
		return group.ErrNotLeader
	}
	defer l.tasks.Done()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(l.ctx, cancel)()
	if err := work(ctx, l.daemon.ByHand()); l.ctx.Err() == nil {
		return err
	}
	return group.ErrNotLeader
}

// AddMember implements api.Backend.
func (m *Member) AddMember(ctx context.Context, added group.Member) error {
	return m.group.Add(ctx, added)
}

// RemoveMember implements api.Backend.
func (m *Member) RemoveMember(ctx context.Context, id string) error { return m.group.Remove(ctx, id) }

// LastStatus is for after Run: the status in which the last term ended.
func (m *Member) LastStatus() raidnode.DaemonStatus { return m.statusOf(m.last) }

// statusOf takes from the process what outlasts a term.
func (m *Member) statusOf(l *leader) (s raidnode.DaemonStatus) {
	m.locked(func() { s = m.idle })
	s.StandIn = m.standIn.Load().Status()
	if l != nil {
		process := s
		s = l.daemon.Status()
		s.Started, s.ConfigLoaded, s.ConfigError, s.StandIn = process.Started, process.ConfigLoaded, process.ConfigError, process.StandIn
		return s
	}
	// A follower tells the damage that the catalog knows of, and never that all is well.
	s.Health = health.NewSummary()
	if totals, err := m.catalog.Totals(); err == nil {
		s.Health.Cover(totals.Tally)
	}
	s.Health.Doubt("this RaidNode is not watching the cluster")
	if _, err := m.ready(); err == nil {
		if cluster, ok := m.session.Cluster.(*hdfs.Cluster); ok {
			s.BytesRead, s.BytesWritten = cluster.Moved()
		}
	}
	return s
}

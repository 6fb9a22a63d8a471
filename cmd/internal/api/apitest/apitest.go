// Package apitest is a Backend for tests: it does real work on a cluster, and says of the group
// and the catalog whatever the test has set.
package apitest

import (
	"context"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// A Work is what Act is given.
type Work = func(context.Context, *raidnode.Node) error

// State is what a Backend tells.
type State struct {
	api.Overview
	Entries []catalog.Entry `json:"entries"`
	// Around, if set, is called in place of each task's work.
	Around func(context.Context, *raidnode.Node, Work) error `json:"-"`
	Acts   int                                               `json:"-"` // The tasks begun.
}

// A Backend is safe for concurrent use.
type Backend struct {
	Cluster store.Cluster
	Config  *config.Config

	mu    sync.Mutex
	state State
}

// Edit changes the state, which must share no slice with an earlier one, and returns it.
func (b *Backend) Edit(change func(*State)) State {
	b.mu.Lock()
	defer b.mu.Unlock()
	change(&b.state)
	return b.state
}

// State returns the state.
func (b *Backend) State() State { return b.Edit(func(*State) {}) }

// Overview implements api.Backend.
func (b *Backend) Overview() (api.Overview, error) { return b.State().Overview, nil }

// Nodes implements api.Backend.
func (b *Backend) Nodes(ctx context.Context) (list []api.Node, _ error) {
	nodes, err := b.Cluster.Nodes(ctx)
	for _, n := range nodes {
		list = append(list, api.Node{UUID: string(n.ID), Name: n.Name, Rack: n.Rack, State: "up"})
	}
	return list, err
}

func (b *Backend) node() *raidnode.Node { return raidnode.New(b.Cluster, b.Config, raidnode.Options{}) }

// GoesBy implements api.Backend.
func (b *Backend) GoesBy(authority string) bool {
	return slices.Contains(b.Config.Cluster.NameNodes, authority)
}

// Describe implements api.Backend.
func (b *Backend) Describe(ctx context.Context, path string) (*raidnode.Description, error) {
	return b.node().Describe(ctx, path)
}

// Usage implements api.Backend.
func (b *Backend) Usage(ctx context.Context, path string, depth int) (*raidnode.Usage, error) {
	return raidnode.View{Node: b.node()}.Usage(ctx, path, depth)
}

// Entries implements api.Backend.
func (b *Backend) Entries(after uint64, limit int) ([]catalog.Entry, error) {
	rest := slices.DeleteFunc(slices.Clone(b.State().Entries), func(e catalog.Entry) bool { return e.Inode <= after })
	return rest[:min(limit, len(rest))], nil
}

// Volumes implements api.Backend.
func (b *Backend) Volumes() []config.Volume { return b.Config.Volumes }

// Act implements api.Backend.
func (b *Backend) Act(ctx context.Context, work Work) error {
	if !api.Leads(b.State().Group) {
		return group.ErrNotLeader
	}
	if s := b.Edit(func(s *State) { s.Acts++ }); s.Around != nil {
		return s.Around(ctx, b.node(), work)
	}
	return work(ctx, b.node())
}

// AddMember implements api.Backend.
func (b *Backend) AddMember(_ context.Context, m group.Member) error {
	b.Edit(func(s *State) { s.Group.Members = append(without(s.Group.Members, m.ID), m) })
	return nil
}

// RemoveMember implements api.Backend.
func (b *Backend) RemoveMember(_ context.Context, id string) error {
	b.Edit(func(s *State) { s.Group.Members = without(s.Group.Members, id) })
	return nil
}

func without(members []group.Member, id string) []group.Member {
	return slices.DeleteFunc(slices.Clone(members), func(m group.Member) bool { return m.ID == id })
}

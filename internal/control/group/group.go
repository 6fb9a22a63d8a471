// Package group keeps one table on several RaidNodes with Raft, and says which of them may act.
package group

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/table"
)

// A Group is this RaidNode's membership. It is safe for concurrent use.
type Group struct {
	cfg   config.Raft
	self  config.RaftMember
	dir   stateDir
	peers *peers
	log   *slog.Logger
	fsm   *fsm

	// These are nil for a RaidNode that is alone.
	raft      *raft.Raft
	logs      *raftboltdb.BoltStore
	network   *network
	transport *raft.NetworkTransport

	life     context.Context // Ends on Close, or on a failure.
	end      context.CancelFunc
	failed   chan error
	close    func() error
	watchers sync.WaitGroup
	leading  chan struct{} // Full while Lead's function runs.
	changing chan struct{} // Full while the members change.

	mu       sync.Mutex
	term     *Term
	nextTerm chan struct{}
}

// Open starts this RaidNode's part in the group. With no members in cfg it is alone, and leads at once.
func Open(cfg config.Raft, dir string, log *slog.Logger) (*Group, error) {
	return open(cfg, dir, log, tuning())
}

// tuning has a follower notice a dead leader in one to three timeouts. A leader sends ten
// heartbeats in each, so only a stall of most of one causes an election.
func tuning() *raft.Config {
	const timeout = 750 * time.Millisecond
	c := raft.DefaultConfig()
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = timeout, timeout, timeout
	c.MaxAppendEntries, c.BatchApplyCh = 32, true
	c.TrailingLogs = 4096
	c.ShutdownOnRemove = false // It may be added again.
	return c
}

func open(cfg config.Raft, dir string, log *slog.Logger, tuned *raft.Config) (*Group, error) {
	g := &Group{
		cfg: cfg, dir: stateDir(dir), log: log,
		failed: make(chan error, 1), leading: make(chan struct{}, 1), changing: make(chan struct{}, 1),
		nextTerm: make(chan struct{}),
	}
	g.life, g.end = context.WithCancel(context.Background())
	g.peers = &peers{log: log, life: g.life, unreachable: map[raft.ServerID]bool{}}
	g.close = sync.OnceValue(g.shutDown)
	var err error
	if len(cfg.Members) == 0 {
		err = g.openAlone()
	} else {
		err = g.openMember(tuned)
	}
	if err != nil {
		g.Close()
		return nil, err
	}
	return g, nil
}

// openTable comes before any other use of the directory, since its lock stands for all of it.
func (g *Group) openTable() error {
	if err := os.MkdirAll(string(g.dir), 0o700); err != nil {
		return g.dir.explain(err)
	}
	file, err := table.Open(g.dir.table())
	if err != nil {
		return g.dir.explain(err)
	}
	g.fsm = &fsm{file: file, fail: g.fail}
	return g.dir.explain(g.fsm.loadApplied())
}

func (g *Group) openAlone() error {
	if err := g.openTable(); err != nil {
		return err
	}
	// What a group left must go, or writes made alone would pass for the group's on a return to it.
	if g.fsm.applied.Load() > 0 {
		g.log.Warn("state_dir was a group member's; starting alone, with an empty catalog")
		if err := g.fsm.clear(); err != nil {
			return g.dir.explain(err)
		}
	}
	g.term = &Term{Reader: g.Table(), g: g, life: g.life}
	return g.dir.explain(os.RemoveAll(g.dir.raft()))
}

// fail takes this member out of the group, so that a sound one leads.
func (g *Group) fail(err error) {
	err = g.dir.explain(err)
	g.log.Error("this RaidNode cannot keep its catalog, and has stopped taking part in the group", "error", err)
	g.failed <- err
	g.end()
}

// Failed delivers an error if this member could not apply a write, as on a full disk. It has then
// stopped for good, and the process should exit.
func (g *Group) Failed() <-chan error { return g.failed }

// Table returns this member's copy, which on a follower may be behind.
func (g *Group) Table() table.Reader { return userRows{g.fsm.file} }

// Close ends any term, hands leadership to another member, and releases the state directory.
func (g *Group) Close() error { return g.close() }

func (g *Group) shutDown() error {
	g.end()
	g.watchers.Wait()
	var errs []error
	if g.transport != nil {
		errs = append(errs, g.transport.Close())
	} else if g.network != nil {
		errs = append(errs, g.network.Close())
	}
	if g.logs != nil {
		errs = append(errs, g.logs.Close())
	}
	if g.fsm != nil {
		errs = append(errs, g.fsm.file.Close())
	}
	return errors.Join(errs...)
}

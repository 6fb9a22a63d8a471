// Package member is one RaidNode of a group. It runs a daemon while it leads, and is the API's back
// end whether it does or not.
package member

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/pacing/share"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	redialInterval = 2 * time.Second
	remindInterval = time.Minute
	probeInterval  = 3 * time.Second
	// cutOffLimit is how long a leader may fail to reach the NameNode before another gets to try.
	cutOffLimit = 45 * time.Second
)

// A Member is safe for concurrent use.
type Member struct {
	*state
	session   *cli.Session // Its connection may be used once there is a node.
	catalog   catalog.View
	nodes     share.Answer[[]api.Node] // So that any number of open pages cost the NameNode no more than one.
	scheduler *schedule.Scheduler
	hints     *hints
	standIn   atomic.Pointer[raidnode.StandIn]
	Readers   raidnode.Readers

	mu     sync.Mutex
	cfg    *config.Config
	node   *raidnode.Node // Only for looking. Nil until the NameNode has answered.
	leader *leader        // Nil unless it leads.
	last   *leader
	idle   raidnode.DaemonStatus // What outlasts a term.
}

// A leader is one term's daemon, and the operators' tasks that run beside it.
type leader struct {
	ctx    context.Context
	daemon *raidnode.Daemon
	tasks  sync.WaitGroup
}

// Open takes the state directory, and joins the group. It makes no call to the cluster.
func Open(s *cli.Session) (*Member, error) {
	state, err := openState(s.Config, s.Log)
	if err != nil {
		return nil, err
	}
	now := time.Now()
	m := &Member{state: state, session: s, catalog: catalog.View{Rows: state.group.Table()}, scheduler: schedule.New(), cfg: s.Config}
	m.hints, m.Readers = newHints(m.scheduler, m.deliver), raidnode.NewReaders(s.Config)
	m.idle = raidnode.DaemonStatus{
		Started: now, ConfigLoaded: now, Paused: []string{}, Results: map[raidnode.Result]int{}, Rounds: map[string]raidnode.RoundStatus{},
		Repair: blockfixer.QueueStatus{Unrecoverable: []string{}, Failures: []blockfixer.Failure{}, Active: []blockfixer.ActiveRepair{}},
	}
	return m, nil
}

// Run works until the context ends. It calls connected once the Session's cluster may be used, and
// from then on reloads the config when its file changes, or on a hangup.
func (m *Member) Run(ctx context.Context, configPath string, hangups <-chan os.Signal, connected func()) error {
	parts, ctx := errgroup.WithContext(ctx)
	defer m.scheduler.Start(ctx)()
	parts.Go(func() error {
		select {
		case err := <-m.group.Failed():
			return err
		case <-ctx.Done():
			return nil
		}
	})
	parts.Go(func() error {
		m.watchNameNode(ctx)
		return nil
	})
	parts.Go(func() error {
		if err := m.connect(ctx); err != nil || ctx.Err() != nil {
			return err
		}
		connected()
		m.locked(func() { m.node = m.session.Node })
		m.heard(false, nil)
		// A mistake is better told now than at an election.
		if err := m.session.CheckExecutor(); err != nil {
			return err
		}
		standIn, err := raidnode.NewStandIn(ctx, m.session.Node, m.catalog, m.Readers, m.Damaged)
		if err != nil {
			return err
		} else if standIn != nil {
			m.standIn.Store(standIn)
			parts.Go(func() error {
				standIn.Run(ctx)
				return nil
			})
		}
		r := &reloader{path: configPath, log: m.session.Log, apply: m.apply, reject: m.reject}
		parts.Go(func() error {
			r.run(ctx, m.session.ConfigText, hangups)
			return nil
		})
		return m.lead(ctx)
	})
	return parts.Wait()
}

func (m *Member) locked(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

// connect tries until the context ends: after a power cut, the NameNode may be the last to start.
func (m *Member) connect(ctx context.Context) error {
	s := m.session
	var told time.Time
	for {
		err := s.Connect(ctx)
		switch {
		case ctx.Err() != nil:
			return nil
		case err == nil:
			s.Log.Info("connected to the NameNode")
			return nil
		case errors.Is(err, hdfs.ErrNoCluster), errors.Is(err, hdfs.ErrRouter), s.Config.Cluster.EmbeddedDir != "":
			return err
		case time.Since(told) > remindInterval:
			told = time.Now()
			s.Log.Error("the NameNode cannot be reached; still trying", "error", err)
		}
		m.heard(false, err)
		if wait.For(ctx, redialInterval) != nil {
			return nil
		}
	}
}

func (m *Member) heard(safeMode bool, err error) {
	m.locked(func() {
		m.idle.Ready, m.idle.SafeMode, m.idle.NameNodeError = err == nil, safeMode, ""
		if err != nil {
			m.idle.NameNodeError = err.Error()
		}
	})
}

// watchNameNode keeps a follower's status true, and has a leader that is cut off make way.
func (m *Member) watchNameNode(ctx context.Context) {
	for useful := time.Now(); wait.For(ctx, probeInterval) == nil; {
		role := m.group.Status().Role
		if _, err := m.ready(); err == nil && role != group.Alone {
			m.heard(m.session.Cluster.SafeMode(ctx))
		}
		if role != group.Leader || m.statusOf(m.leading()).Ready {
			useful = time.Now()
		} else if time.Since(useful) > cutOffLimit {
			m.session.Log.Warn("the leader cannot reach the cluster, so it hands over to another member")
			m.group.HandOver()
			useful = time.Now()
		}
	}
}

// lead runs a daemon in each term that this member wins, until the context ends.
func (m *Member) lead(ctx context.Context) (failure error) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	m.group.Lead(ctx, func(ctx context.Context, term *group.Term) {
		// An earlier leader may have been of a later release.
		failure = m.catalog.Check()
		if failure != nil {
			stop()
			return
		}
		l := &leader{ctx: ctx}
		m.locked(func() {
			l.daemon = raidnode.NewLeader(m.session.NewNode(m.cfg), term)
			l.daemon.Inform(m.Readers)
			m.leader, m.last = l, l
		})
		if term.Number() > 0 {
			m.session.Log.Info("leading", "term", term.Number())
			defer m.session.Log.Info("no longer leading", "term", term.Number())
		}
		_ = l.daemon.Run(ctx) // It refuses only a dry run, which the command has refused already.
		m.locked(func() { m.leader = nil })
		l.tasks.Wait()
	})
	return failure
}

// leading is nil unless this member's term goes on.
func (m *Member) leading() *leader {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.leader == nil || m.leader.ctx.Err() != nil {
		return nil
	}
	return m.leader
}

func (m *Member) apply(cfg *config.Config) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if key := m.cfg.NeedsRestart(cfg); key != "" {
		return fmt.Errorf("%s has changed, which takes a restart", key)
	}
	if m.leader != nil {
		if err := m.leader.daemon.Reload(cfg); err != nil {
			return err
		}
	}
	m.cfg, m.idle.ConfigLoaded, m.idle.ConfigError = cfg, time.Now(), ""
	m.node = m.session.NewNode(cfg)
	m.session.Calls.Set(cfg.Cluster.MaxCallsPerSecond)
	return nil
}

func (m *Member) reject(cause error) { m.locked(func() { m.idle.ConfigError = cause.Error() }) }

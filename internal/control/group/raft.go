package group

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	raftboltdb "github.com/hashicorp/raft-boltdb/v2"
	"go.etcd.io/bbolt"
)

const (
	rpcTimeout      = 10 * time.Second
	handoverTimeout = 2 * time.Second
)

func (g *Group) openMember(c *raft.Config) error {
	self, listen, err := g.cfg.Self()
	if err != nil {
		return err
	}
	g.self = self
	secure, err := loadTLS(g.cfg)
	if err != nil {
		return err
	}
	if err := g.openTable(); err != nil {
		return err
	}
	c.LocalID, c.Logger = raft.ServerID(self.ID), raftLogger(g.log)
	var snapshots raft.SnapshotStore
	var fresh bool
	if err := g.dir.load(func() (err error) { snapshots, fresh, err = g.openStores(c); return err }); err != nil {
		return err
	}
	g.network, err = listenOn(listen, self.Address, secure, g.hello, c.Logger)
	if err != nil {
		return err
	}
	g.transport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: g.network, Logger: c.Logger, MaxPool: 3, Timeout: rpcTimeout, MsgpackUseNewTimeFormat: true,
	})
	if fresh && !g.cfg.Join {
		if err := g.found(c, snapshots); err != nil {
			return g.dir.explain(err)
		}
	}
	// With no buffer, Raft cannot lose and regain leadership between two looks.
	elected := make(chan bool)
	c.NotifyCh = elected
	err = g.dir.load(func() (err error) {
		g.raft, err = raft.NewRaft(c, g.fsm, g.logs, g.logs, snapshots, g.transport)
		return err
	})
	if err != nil {
		return err
	}
	g.fsm.started.Store(true)
	g.raft.RegisterObserver(raft.NewObserver(nil, false, g.peers.observe))
	g.watchers.Go(func() { g.watch(elected) })
	return nil
}

func (g *Group) openStores(c *raft.Config) (snapshots raft.SnapshotStore, fresh bool, err error) {
	dir := filepath.Join(g.dir.raft(), "snapshots")
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, false, err
	}
	unfinished, _ := fs.Glob(os.DirFS(dir), "*.tmp")
	for _, name := range unfinished {
		_ = os.RemoveAll(filepath.Join(dir, name)) // Raft ignores them, but they take room.
	}
	files, err := raft.NewFileSnapshotStoreWithLogger(g.dir.raft(), 1, c.Logger)
	if err != nil {
		return nil, false, err
	}
	g.logs, err = raftboltdb.New(raftboltdb.Options{
		Path: filepath.Join(g.dir.raft(), "log.db"), MsgpackUseNewTimeFormat: true,
		BoltOptions: &bbolt.Options{Timeout: time.Second, FreelistType: bbolt.FreelistMapType},
	})
	if err != nil {
		return nil, false, err
	}
	exists, err := raft.HasExistingState(g.logs, g.logs, files)
	if err == nil && (!exists || g.fsm.applied.Load() == 0) {
		err = g.fsm.clear() // Any rows came from no log that we have.
	}
	return privateSnapshots{files, dir}, !exists, err
}

// privateSnapshots tightens the modes that Raft gives its files.
type privateSnapshots struct {
	raft.SnapshotStore
	dir string
}

func (p privateSnapshots) Create(v raft.SnapshotVersion, index, term uint64, c raft.Configuration, cIndex uint64, t raft.Transport) (raft.SnapshotSink, error) {
	sink, err := p.SnapshotStore.Create(v, index, term, c, cIndex, t)
	if err != nil {
		return nil, err
	}
	err = filepath.WalkDir(filepath.Join(p.dir, sink.ID()+".tmp"), func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir():
			return os.Chmod(path, 0o700)
		}
		return os.Chmod(path, 0o600)
	})
	if err != nil {
		return nil, errors.Join(err, sink.Cancel())
	}
	return sink, nil
}

// found starts a new group, unless a member says that there is one. Then this member has only lost
// its state, and the leader will send it again.
func (g *Group) found(c *raft.Config, snapshots raft.SnapshotStore) error {
	var servers []raft.Server
	for _, m := range g.cfg.Members {
		servers = append(servers, raft.Server{ID: raft.ServerID(m.ID), Address: raft.ServerAddress(m.Address)})
	}
	if slices.ContainsFunc(g.network.probeAll(g.life, servers), func(h hello) bool { return h.History != "" }) {
		g.log.Info("the group exists; waiting for its leader to send the catalog")
		return nil
	}
	return raft.BootstrapCluster(c, g.logs, g.logs, snapshots, g.transport, raft.Configuration{Servers: servers})
}

func (g *Group) hello() (hello, error) {
	history, err := g.fsm.file.Get([]byte(historyKey))
	return hello{Version: formatVersion, ID: g.self.ID, History: string(history), Applied: g.fsm.applied.Load()}, err
}

// watch turns elections into terms until the group's life ends, and then stops Raft.
func (g *Group) watch(elected <-chan bool) {
	stopped := make(chan struct{})
	g.watchers.Go(func() {
		defer close(stopped)
		<-g.life.Done()
		g.HandOver()
		down := g.raft.Shutdown()
		g.transport.Close() // Or Raft would wait for calls to silent members.
		_ = down.Error()
	})
	for {
		select {
		case <-stopped:
			return
		case <-elected: // Wins and losses alternate, so this is a win.
		}
		g.peers.forget()
		life, depose := context.WithCancel(g.life)
		g.watchers.Go(func() { g.begin(life) })
		select {
		case <-stopped:
		case <-elected:
		}
		depose()
	}
}

// HandOver asks another member to lead, if this one does. It is best effort.
func (g *Group) HandOver() {
	if g.raft.State() != raft.Leader {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), handoverTimeout)
	defer cancel()
	// Raft's own choice can be a member that is down.
	voters := g.voters(g.self.ID)
	heir, most := -1, uint64(0)
	for i, h := range g.network.probeAll(ctx, voters) {
		if h.ID != "" && h.Applied >= most {
			heir, most = i, h.Applied
		}
	}
	if heir < 0 {
		return
	}
	go func() {
		defer cancel()
		_ = g.raft.LeadershipTransferToServer(voters[heir].ID, voters[heir].Address).Error()
	}()
	<-ctx.Done()
}

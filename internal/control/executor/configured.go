package executor

import (
	"fmt"
	"log/slog"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/yarn"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
)

// For returns the executor that a config asks for, or nil if all work is local. It makes no call.
// Without a ledger it starts at its first task. With one, tasks wait for Start.
func For(c store.Cluster, cfg *config.Config, log *slog.Logger, ledger *catalog.Catalog) (*Choice, error) {
	cluster, onHDFS := c.(*hdfs.Cluster)
	if cfg.Executor == config.ExecutorLocal || !onHDFS {
		return nil, nil
	}
	y := cfg.YARN
	client, err := yarn.New(cluster, yarn.Options{
		ResourceManagers: y.ResourceManagers, User: y.User, Queue: y.Queue, StagingDir: cfg.StagingDir(),
		Program: y.Program, Memory: y.Memory, Settings: y.Settings,
	})
	if err != nil {
		return nil, fmt.Errorf("executor is %s: %w", cfg.Executor, err)
	}
	o := Options{Scheduler: client, Cluster: cluster, Config: y, MapArgs: []string{mapCommand}, Log: log, Ledger: ledger}
	if cfg.Executor == config.ExecutorAuto {
		o.MinBytes = y.MinBytes
	}
	return NewChoice(NewYARN(o)), nil
}

// Check says why the executor that a config asks for cannot be used, if it cannot. It makes no call.
func Check(c store.Cluster, cfg *config.Config) error {
	e, err := For(c, cfg, nil, nil)
	if e != nil {
		e.Close()
	}
	return err
}

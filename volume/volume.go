// Package volume is a writable, deduplicating file system whose cold bytes lie in coded packs.
//
// Changes go to a local journal. A flush takes one instant of the whole tree, stores its new chunks
// in packs, and publishes a commit that describes it. A local index mirrors the commits, and can
// always be rebuilt from them.
//
// Programs use it through raidvolume: its constructor takes internal types.
package volume

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/tree"
)

// The errors that callers act on.
var (
	ErrInUse = errors.New("another process is using the cache_dir")
	// ErrLost means that the cluster cannot give the metadata.
	ErrLost = errors.New("a part of the volume's metadata cannot be read")
)

// A Setup is where volumes live.
type Setup struct {
	Cluster store.Cluster
	Config  *config.Config
	Log     *slog.Logger // May be nil.
}

// Find returns a volume's settings, by its name in any letter case.
func Find(cfg *config.Config, name string) (config.Volume, error) {
	i := slices.IndexFunc(cfg.Volumes, func(v config.Volume) bool { return strings.EqualFold(v.Name, name) })
	if i >= 0 {
		return cfg.Volumes[i], nil
	}
	var names []string
	for _, v := range cfg.Volumes {
		names = append(names, v.Name)
	}
	return config.Volume{}, fmt.Errorf("the config has no such volume as %q; it has %s, so add it under volumes", name, cmp.Or(strings.Join(names, ", "), "none"))
}

// A Volume is safe for concurrent use.
type Volume struct {
	Setup
	settings config.Volume
	vault    *vault.Vault
	packs    *packStores
	index    *index.Index
	scratch  string // A directory for files that need not outlive the process.
	// packChunks bounds the chunks in a pack, and so the memory of the commit that merges or drops it.
	packChunks int64

	// These are nil for a volume that is only inspected.
	cacheDir *cacheDir
	chunks   *chunks.Cache
	tree     *tree.Tree
	mirror   *mirror

	records  *recorder
	suspects *suspects
	room     *room
	house    *housekeeper
	failures flushFailures

	// keeping is held while packs are coded, moved or deleted, which may take minutes. It is taken
	// before the recorder's writing.
	keeping  wait.Slots
	readOnly atomic.Bool // As in the cacheDir's state, which keeping guards.
	setAside string
	losses   losses

	snapshotsBehind atomic.Bool

	flushed    wait.Signal
	stop       context.CancelFunc
	background sync.WaitGroup
	closers    []func() error
}

func newVolume(s Setup, name string) (*Volume, error) {
	settings, err := Find(s.Config, name)
	if err != nil {
		return nil, err
	}
	s.Log = cmp.Or(s.Log, slog.New(slog.DiscardHandler)).With("volume", settings.Name)
	v := &Volume{
		Setup: s, settings: settings, packChunks: 1 << 17, keeping: make(wait.Slots, 1),
		suspects: &suspects{dir: filepath.Join(settings.CacheDir, suspectName), log: s.Log}, flushed: wait.NewSignal(), stop: func() {},
	}
	v.room, v.house = &room{v: v}, &housekeeper{v: v, coded: map[packstore.ID]bool{}}
	return v, nil
}

// Close flushes and releases the volume. If it cannot flush, the changes stay in the cache and the
// volume stays held, for the next Open here.
func (v *Volume) Close(ctx context.Context) error {
	if v.tree == nil {
		return v.abandon()
	}
	err := v.flushAll(ctx) // First, or the work of one that is under way would be thrown away.
	v.stopBackground()
	switch {
	case errors.Is(err, vault.ErrFenced):
		err = fmt.Errorf("%w; the last changes are not in the volume, and are only in the journal in %s", err, v.settings.CacheDir)
	case err != nil:
		err = fmt.Errorf("%w; %w", err, v.describeUnflushed())
	default:
		err = v.vault.Release(ctx)
		if err == nil {
			err = v.lossesOfThisRun()
		}
	}
	return errors.Join(err, v.abandon())
}

func (v *Volume) stopBackground() {
	v.stop()
	v.background.Wait()
}

// abandon closes what was opened, and tells the cluster nothing.
func (v *Volume) abandon() (err error) {
	v.stopBackground()
	for _, closer := range slices.Backward(v.closers) {
		err = errors.Join(err, closer())
	}
	v.closers = nil
	return err
}

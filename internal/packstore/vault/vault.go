// Package vault is a volume's directory in the cluster: who holds it, its numbered records, and
// the writing of files into it.
//
// The directory's name says who holds it, and taking it is a rename. A file is published, or
// deleted, only by a path through that name, so a former holder can do neither. Mkdir would make
// the old name again, and so is never called on it.
package vault

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// chases bounds how often one call goes after a directory that others keep renaming.
	chases   = 8
	nodesAge = 2 * time.Second
)

// Errors of a Vault that does not hold the volume.
var (
	ErrFenced  = errors.New("another server has taken the volume, or it was deleted")
	ErrNotHeld = errors.New("this process does not hold the volume")
)

// A Holder is who holds a volume, or last did.
type Holder struct {
	Cache, Host string
	Held        bool
	Term        uint64 // How many times the volume was taken.
}

// A Vault is one volume's directory. It is safe for concurrent use.
type Vault struct {
	home
	survey   *survey.Surveyor
	failures reader.Failures
	log      *slog.Logger
	found    Holder

	holding   atomic.Bool // From Take until Release is first called.
	releasing sync.Mutex
	own       *lease // From Take until Release succeeds.
	lost      chan struct{}
	loseOnce  sync.Once
	stopBeats func()
	writing   sync.Map // The prefixes of the temporary files in use.
	unlimited sync.Map // From a directory with no quota to the time until which that is believed.

	inZone atomic.Bool // A write has shown it to be in an encryption zone.
	marked atomic.Bool // The excerptsMark is known to be there.
}

// Look opens a volume to read it, whoever holds it. It gives fs.ErrNotExist if there is none.
func Look(ctx context.Context, c store.Cluster, volumePath string) (*Vault, error) {
	if !path.IsAbs(volumePath) {
		return nil, fmt.Errorf("the volume's path %q must start with /", volumePath)
	}
	v := &Vault{
		home: home{cluster: c, path: path.Clean(volumePath)}, log: slog.New(slog.DiscardHandler),
		lost: make(chan struct{}), stopBeats: func() {},
	}
	// Records have no parity, so the search for it is given a root with nothing in it.
	v.survey = survey.New(c, path.Join(v.path, topName, "none"), nil)
	if err := v.open(ctx); err != nil {
		return nil, err
	}
	v.found = v.lease.Load().Holder
	return v, nil
}

// ID is random, and made with the volume.
func (v *Vault) ID() [16]byte { return v.id }

// Holder is who held the volume when it was found, before any Take.
func (v *Vault) Holder() Holder { return v.found }

// In runs do with the present path of a subdirectory, and returns what do did only if the path was
// good throughout. Otherwise a holder gets ErrFenced, and for anyone else do is run again. So do
// can take "not found" at its word, as long as it starts afresh each time.
func (v *Vault) In(ctx context.Context, name string, do func(dir string) error) error {
	if !slices.Contains(subdirectories, name) {
		return fmt.Errorf("a volume has no directory %q", name)
	}
	return v.within(ctx, func(dir string) error { return do(path.Join(dir, name)) })
}

// Change is In for work that only the holder may do. Anyone else gets ErrNotHeld.
func (v *Vault) Change(ctx context.Context, name string, do func(dir string) error) error {
	return v.In(ctx, name, func(dir string) error {
		// Renames are followed only once holding has ended, so if it has not, dir is our own.
		if !v.holding.Load() {
			return fmt.Errorf("%s: %w", v.path, ErrNotHeld)
		}
		return do(dir)
	})
}

func (v *Vault) within(ctx context.Context, do func(dir string) error) error {
	for range chases {
		select {
		case <-v.lost:
			return v.fenced()
		default:
		}
		dir := v.dir(*v.lease.Load())
		result := do(dir)
		switch still, err := v.exists(ctx, dir); {
		case err != nil:
			return err // Without the result, which may be a false verdict.
		case still:
			return result
		case v.holding.Load():
			return v.fenced()
		}
		if err := v.find(ctx); err != nil {
			return err
		}
	}
	return v.restless()
}

// Nodes lists the cluster's nodes, with those that do not answer marked Down.
func (v *Vault) Nodes(ctx context.Context) ([]store.Node, error) {
	nodes, err := v.survey.Nodes(ctx, nodesAge)
	if err != nil {
		return nil, err
	}
	return slices.Clone(nodes.All), nil
}

// StoragePolicy is the one that the volume's files inherit.
func (v *Vault) StoragePolicy(ctx context.Context) (store.StoragePolicy, error) {
	dir, err := v.cluster.Stat(ctx, v.parent())
	if err != nil {
		return store.StoragePolicy{}, err
	}
	return v.cluster.StoragePolicy(ctx, dir.StoragePolicy)
}

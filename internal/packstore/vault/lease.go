package vault

import (
	"context"
	"crypto/rand"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	beatEvery  = 3 * time.Second
	deadAfter  = 10 * time.Second
	watchEvery = 500 * time.Millisecond
	// cleanUpWait bounds what is done after a failure, even if the caller's context has ended.
	cleanUpWait = 5 * time.Second
)

// TakeOptions say who takes a volume, and how.
type TakeOptions struct {
	Cache  string // The id of the cache_dir, in 32 hex digits.
	Copied bool   // The cache may be a copy, so a holder with its id is first seen to be silent.
	Host   string
	Create bool // Make the volume if there is none.
	Seize  bool // Take it from a holder whose heartbeat has stopped.
	Log    *slog.Logger
}

// A HeldError means that a server with another cache holds the volume.
type HeldError struct {
	Path   string
	Holder Holder
	Alive  bool // Its heartbeat was watched, and goes on.
}

func (e *HeldError) Error() string {
	if e.Alive {
		return fmt.Sprintf("the volume at %s is held by a server that is running on %s; stop that first", e.Path, e.Holder.Host)
	}
	return fmt.Sprintf("the volume at %s is held by %s, with another cache; stop the server there, "+
		"or run raidvolume recover if that cache is gone for good", e.Path, e.Holder.Host)
}

// Take makes this process the holder. It succeeds at once if the volume is free or was last held
// with the same cache, which the caller must have locked. Otherwise it gives a *HeldError, unless
// Seize is set and the holder's heartbeat then stands still for 10 s. After any other error the
// volume may be held for this cache.
func Take(ctx context.Context, c store.Cluster, volumePath string, o TakeOptions) (*Vault, error) {
	if !idPattern.MatchString(o.Cache) {
		return nil, fmt.Errorf("the cache's id %q is not 32 hex digits", o.Cache)
	}
	me := Holder{Cache: o.Cache, Host: hostInName(o.Host)}
	v, err := Look(ctx, c, volumePath)
	if errors.Is(err, fs.ErrNotExist) && o.Create {
		failure := create(ctx, c, volumePath, me)
		// Whether the reply was lost or another creator won, all that matters is that it is there.
		v, err = Look(ctx, c, volumePath)
		if err != nil && failure != nil {
			err = fmt.Errorf("creating the volume at %s: %w", volumePath, failure)
		}
	}
	if err != nil {
		return nil, err
	}
	if o.Log != nil {
		v.log, v.survey.Log = o.Log, o.Log
	}
	for range chases {
		err := v.take(ctx, me, o)
		if err == nil {
			v.own = v.lease.Load()
			v.holding.Store(true)
			v.startBeats()
			return v, nil
		}
		if errors.Is(err, fs.ErrNotExist) { // Another rename came first.
			err = v.find(ctx)
		}
		if err != nil {
			return nil, err
		}
	}
	return nil, v.restless()
}

func randomHex(bytes int) string {
	b := make([]byte, bytes)
	_, _ = rand.Read(b) // It cannot fail.
	return hex.EncodeToString(b)
}

// create builds a free volume aside, so that it appears whole or not at all.
func create(ctx context.Context, c store.Cluster, volumePath string, me Holder) (err error) {
	draft := path.Join(volumePath, draftPrefix+randomHex(8))
	defer func() {
		if err != nil {
			ctx, cancel := afterFailure(ctx)
			defer cancel()
			_ = c.Delete(ctx, draft) // Tidy gets what is left.
		}
	}()
	dir := path.Join(draft, randomHex(16), lease{me, randomHex(8)}.String())
	for _, name := range subdirectories {
		if err := c.Mkdir(ctx, path.Join(dir, name)); err != nil {
			return err
		}
	}
	return c.Rename(ctx, draft, path.Join(volumePath, topName))
}

func afterFailure(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), cleanUpWait)
}

func (v *Vault) take(ctx context.Context, me Holder, o TakeOptions) error {
	from := *v.lease.Load()
	if other := from.Cache != me.Cache; from.Held && (other || o.Copied) {
		if other && !o.Seize {
			return &HeldError{Path: v.path, Holder: from.Holder}
		}
		if err := v.outwait(ctx, from); err != nil {
			return err
		}
	}
	me.Held, me.Term = true, from.Term+1
	v.found = from.Holder
	return v.rename(ctx, from, lease{me, randomHex(8)})
}

// outwait returns once the holder's heartbeat has stood still. It compares no clocks, and counts
// only the time between answers: while the NameNode is away, the holder cannot reach it either.
func (v *Vault) outwait(ctx context.Context, l lease) error {
	v.log.Info("watching for the holder's heartbeat", "path", v.path, "host", l.Host, "for", deadAfter)
	var first time.Time
	for waited := time.Duration(0); ; waited += watchEvery {
		if safe, err := v.cluster.SafeMode(ctx); err != nil {
			return err
		} else if safe {
			return fmt.Errorf("cannot tell whether the holder of %s is running: %w", v.path, store.ErrSafeMode)
		}
		dir, err := v.cluster.Stat(ctx, v.dir(l))
		switch {
		case err != nil:
			return err
		case waited == 0:
			first = dir.Modified
		case !dir.Modified.Equal(first):
			return &HeldError{Path: v.path, Holder: l.Holder, Alive: true}
		case waited >= deadAfter:
			return nil
		}
		if err := wait.For(ctx, watchEvery); err != nil {
			return err
		}
	}
}

func (v *Vault) startBeats() {
	ctx, cancel := context.WithCancel(context.Background())
	done, dir := make(chan struct{}), v.dir(*v.lease.Load())
	v.stopBeats = func() { cancel(); <-done }
	go func() {
		defer close(done)
		for failing := false; wait.For(ctx, beatEvery) == nil; {
			err := v.beat(ctx, dir)
			if errors.Is(err, ErrFenced) {
				return
			}
			if err != nil && !failing && ctx.Err() == nil {
				v.log.Warn("the volume's heartbeat fails", "path", v.path, "error", err)
			}
			failing = err != nil
		}
	}()
}

// beat asks again after a failure, since safe mode refuses a touch before it looks at the path.
func (v *Vault) beat(ctx context.Context, dir string) error {
	ctx, cancel := context.WithTimeout(ctx, deadAfter/2)
	defer cancel()
	err := v.cluster.Touch(ctx, dir)
	if err != nil {
		if still, unknown := v.exists(ctx, dir); !still && unknown == nil {
			return v.fenced()
		}
	}
	return err
}

func (v *Vault) fenced() error {
	v.loseOnce.Do(func() { close(v.lost) })
	return fmt.Errorf("%s: %w", v.path, ErrFenced)
}

// Lost is closed once the holder is known to be fenced.
func (v *Vault) Lost() <-chan struct{} { return v.lost }

// Release frees the volume, and leaves the Vault as Look gives it. If it fails, it can be called again.
func (v *Vault) Release(ctx context.Context) error {
	v.releasing.Lock()
	defer v.releasing.Unlock()
	v.holding.Store(false)
	v.stopBeats()
	if v.own == nil {
		return nil
	}
	free := *v.own
	free.Held = false
	err := v.rename(ctx, *v.own, free)
	if errors.Is(err, fs.ErrNotExist) {
		return v.fenced()
	} else if err == nil {
		v.own = nil
	}
	return err
}

// Close stops the heartbeat. The volume stays held.
func (v *Vault) Close() { v.stopBeats() }

// Package controls keeps the little state that must outlive a process. It lives in HDFS, beside
// the parity, so that every process on every host sees the same.
package controls

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// Controls are those of one parity root.
type Controls struct {
	Cluster store.Cluster
	Root    parity.Root
}

// A Brake stops one kind of work. Nothing stops a file getting its replicas back.
type Brake string

// The brakes.
const (
	Thinning Brake = "thinning"
	Moves    Brake = "moves"
	Purging  Brake = "purging"
	Repair   Brake = "repair"
)

// AllBrakes lists them.
func AllBrakes() []Brake { return []Brake{Thinning, Moves, Purging, Repair} }

// A brake is on while a directory of its name exists, so two operators cannot undo each other.
func (c Controls) pausedDir() string { return path.Join(string(c.Root), "paused") }

// Pause puts brakes on.
func (c Controls) Pause(ctx context.Context, brakes ...Brake) error {
	return c.each(brakes, func(dir string) error { return c.Cluster.Mkdir(ctx, dir) })
}

// Resume takes brakes off.
func (c Controls) Resume(ctx context.Context, brakes ...Brake) error {
	return c.each(brakes, func(dir string) error { return c.Cluster.Delete(ctx, dir) })
}

func (c Controls) each(brakes []Brake, change func(dir string) error) error {
	for _, b := range brakes {
		if !slices.Contains(AllBrakes(), b) {
			return fmt.Errorf("%q is none of %v", b, AllBrakes())
		}
		if err := change(path.Join(c.pausedDir(), string(b))); err != nil {
			return err
		}
	}
	return nil
}

// names lists a directory of ours, which may never have been made.
func (c Controls) names(ctx context.Context, dir string) (names []string, _ error) {
	for f, err := range c.Cluster.List(ctx, dir, "") {
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return nil, err
		}
		names = append(names, path.Base(f.Path))
	}
	return names, nil
}

// Paused lists the brakes that are on.
func (c Controls) Paused(ctx context.Context) ([]Brake, error) {
	on, _, err := c.InForce(ctx)
	return on, err
}

// InForce lists the brakes that are on, and the planned stops that have not run out, in one call.
func (c Controls) InForce(ctx context.Context) ([]Brake, Stops, error) {
	names, err := c.names(ctx, c.pausedDir())
	if err != nil {
		return nil, nil, err
	}
	on, stops := []Brake{}, Stops{}
	for _, name := range names {
		node, until, isStop := parseStop(name)
		if !isStop {
			on = append(on, Brake(name))
		} else if until.After(time.Now()) && until.After(stops[node]) {
			stops[node] = until
		}
	}
	return on, stops, nil
}

// WhyPaused says why work that needs these brakes off must wait, if it must.
func (c Controls) WhyPaused(ctx context.Context, brakes ...Brake) (string, error) {
	on, stops, err := c.InForce(ctx)
	if err != nil {
		return "", err
	}
	for _, b := range brakes {
		if slices.Contains(on, b) {
			return fmt.Sprintf("an operator has paused %s; raidshell resume ends that", b), nil
		}
	}
	// Either could leave a block only on a node that the operator has been told is safe to stop.
	if len(stops) > 0 && (slices.Contains(brakes, Thinning) || slices.Contains(brakes, Moves)) {
		return "an operator has planned a stop of some DataNodes; raidshell stand-in --release ends that", nil
	}
	if !slices.Contains(brakes, Thinning) {
		return "", nil
	}
	upgrading, err := c.Cluster.RollingUpgrade(ctx)
	if upgrading {
		return "thinning waits until the rolling upgrade is finalized", nil
	}
	return "", err
}

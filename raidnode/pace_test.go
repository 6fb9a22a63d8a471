package raidnode_test

import (
	"bytes"
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

// A timeline is when the calls of one pass were made, by kind. A move of a block that still has all
// its replicas is an EarlyMove.
type timeline map[string][]time.Duration

// convertMany makes a pass over files that were written from anywhere, on a cluster whose deletions take
// the given time. Parity takes a moment to write.
func (r *rig) convertMany(files int, lag time.Duration) timeline {
	cluster, err := local.New(local.Options{Racks: []int{4, 4, 4, 4, 4}, Seed: 1, Lag: lag})
	r.Must(err)
	r.Cluster = cluster
	for i := range files {
		r.WriteWith(fmt.Sprint("/data/", i), 10*world.BlockSize, local.PutOptions{})
	}
	var mu sync.Mutex
	calls, began := timeline{}, time.Now()
	r.intercept(func(_ context.Context, c faulty.Call) error {
		if c.Op == "Create" {
			time.Sleep(100 * time.Millisecond)
		} else if c.Op == "MoveReplica" && len(c.Block.Replicas) > 1 {
			c.Op = "EarlyMove"
		}
		mu.Lock()
		defer mu.Unlock()
		calls[c.Op] = append(calls[c.Op], time.Since(began))
		return nil
	})
	r.pass()
	r.checkParityFiles(files)
	return calls
}

// by returns the time by which a share of some calls had been made, in percent.
func (t timeline) by(percent int, op string) time.Duration { return t[op][(len(t[op])-1)*percent/100] }

func TestManyFilesWaitTogether(t *testing.T) {
	const files, lag = 300, 14 * time.Second
	scenario(t, "", func(r *rig) {
		calls := r.convertMany(files, lag)
		if moved, encoded := calls.by(90, "EarlyMove"), calls.by(100, "Create"); moved > encoded*2/3 {
			r.t.Errorf("the files that need moves first did not begin first: they moved until %v, and all were encoded at %v", moved, encoded)
		}
		// A few begin before there are others to wait for, and a few need a second wave of moves.
		if span := calls.by(90, "SetReplication") - calls.by(10, "SetReplication"); span > 3*time.Second {
			r.t.Errorf("thinning was spread over %v, and not done in a batch", span)
		}
		// What is left is to await the drop, and then the deletion of the replicas that were moved.
		if rest := calls.by(90, "Delete") - calls.by(90, "SetReplication"); rest > 2*lag+5*time.Second {
			r.t.Errorf("most files were finished only %v after they were thinned", rest)
		}
		// Four looks go with encoding and thinning, and one ends each wait.
		if looks := float64(len(calls["StatInode"])) / files; looks > 8 {
			r.t.Errorf("each file was looked at %.1f times", looks)
		}
	})
}

func TestABundleIsNotLookedAtTwiceInARow(t *testing.T) {
	scenario(t, "", func(r *rig) {
		const files = 40
		for i := range files {
			r.Write(fmt.Sprint("/data/", i), 1)
		}
		r.Must(r.AllowSnapshot("/data"))
		r.policy("code: auto, bundle: true")
		var stats, pins atomic.Int64
		r.intercept(func(_ context.Context, c faulty.Call) error {
			switch c.Op {
			case "StatInode":
				stats.Add(1)
			case "KeptReplication":
				pins.Add(1)
			}
			return nil
		})
		r.pass()
		r.CheckBundled("/data/0")
		if stats.Load() > 32*files || pins.Load() > 3*files { // When it is thinned, when its pin has gone, and when it is restated.
			r.t.Errorf("%d files were looked at %d times, and %d times for a pin", files, stats.Load(), pins.Load())
		}
	})
}

func TestAFileThatWasReplacedAsItWasThinnedIsToldOf(t *testing.T) {
	scenario(t, "", func(r *rig) {
		var logged bytes.Buffer
		r.log = slog.New(slog.NewTextHandler(&logged, &slog.HandlerOptions{Level: slog.LevelError}))
		r.Write("/data/a", 10)
		r.via = faulty.Wrap(r.Cluster, faulty.Hooks{After: func(_ context.Context, c faulty.Call) error {
			if c.Op == "SetReplication" { // This is what is left if the call went to the new file.
				r.Remove("/data/a")
				r.WriteWith("/data/a", 100, local.PutOptions{Replication: 1})
			}
			return nil
		}})
		r.Must(r.node().ApplyPolicies(r.t.Context(), new(outcomes).add))
		if text := logged.String(); !strings.Contains(text, "may have lost its replicas") || !strings.Contains(text, "/data/a") {
			r.t.Errorf("the log has %q", text)
		}
	})
}

package reader

import (
	"context"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	// probeTimeout lets one packet be lost.
	probeTimeout = 3 * time.Second
	// probePatience is enough for any node that answers or refuses at once.
	probePatience = 50 * time.Millisecond
	// probeAge is how long an answer serves all files that share their Failures.
	probeAge = time.Minute
)

// A probe is a connection to a node, which is closed at once. The NameNode lists a silent node for
// ten minutes, so a new process has no other way to learn of one before it needs its block.
type probe struct {
	began time.Time
	done  chan struct{}
}

// probe has the Failures learn about the nodes that have the only replica of one of the blocks. It
// waits to the end for those of the first few, which are needed now, and only briefly for the rest.
func (f *File) probe(blocks []store.Block, needed int) {
	probes := make([]*probe, len(blocks))
	for i, b := range blocks {
		if len(b.Replicas) == 1 && f.failures.standing(b.Replicas[0].Node) == sound {
			probes[i] = f.probeOf(b.Replicas[0].Node)
		}
	}
	for i, p := range probes {
		if p == nil {
			continue
		}
		limit := probePatience
		if i < needed {
			limit = probeTimeout + probePatience
		}
		if left := time.Until(p.began.Add(limit)); left > 0 {
			wait.Receive(f.ctx, p.done, left)
		}
	}
}

// probeOf starts one, unless there is a recent one.
func (f *File) probeOf(node store.NodeID) *probe {
	probes := &f.failures.probes
	if last, known := probes.Load(node); known && time.Since(last.(*probe).began) < probeAge {
		return last.(*probe)
	}
	p := &probe{time.Now(), make(chan struct{})}
	probes.Store(node, p)
	go func() {
		defer close(p.done)
		ctx, cancel := context.WithTimeout(f.ctx, probeTimeout)
		defer cancel()
		err := f.survey.Cluster.Ping(ctx, node)
		f.failures.record(f.ctx, node, p.began, err)
		if err != nil && f.ctx.Err() != nil {
			probes.CompareAndDelete(node, p) // It has shown nothing.
		}
	}()
	return p
}

package reader

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	// stallAfter tells a failure that is cheap to repeat from one that is worth decoding to avoid.
	stallAfter = 200 * time.Millisecond
	// forgiveAfter is about when the NameNode stops listing a silent node.
	forgiveAfter = 10 * time.Minute
)

type standing int

const (
	sound standing = iota
	failed
	stalled
)

type failure struct {
	standing standing
	at       time.Time
}

// Failures remembers which nodes have failed, so that they are tried last. The zero value is
// ready, and it is safe for concurrent use.
type Failures struct {
	byNode sync.Map // From store.NodeID to failure.
	probes sync.Map // From store.NodeID to its latest *probe.
}

func (f *Failures) standing(node store.NodeID) standing {
	if v, ok := f.byNode.Load(node); ok && time.Since(v.(failure).at) < forgiveAfter {
		return v.(failure).standing
	}
	return sound
}

func (f *Failures) stalled(node store.NodeID) bool { return f.standing(node) == stalled }

// SetAway is for a caller that watches the nodes. Reads decode around one that is away without waiting for it.
func (f *Failures) SetAway(node store.NodeID, away bool) {
	if away {
		f.byNode.Store(node, failure{stalled, time.Now()})
	} else {
		f.byNode.Delete(node)
	}
}

// order keeps the NameNode's order among equals.
func (f *Failures) order(replicas []store.Replica) []store.Replica {
	return slices.SortedStableFunc(slices.Values(replicas), func(a, b store.Replica) int {
		return int(f.standing(a.Node) - f.standing(b.Node))
	})
}

// nodes takes the stalled nodes to be down.
func (f *Failures) nodes() *survey.Nodes {
	var down []store.Node
	for key := range f.byNode.Range {
		if node := key.(store.NodeID); f.stalled(node) {
			down = append(down, store.Node{ID: node, Name: string(node), Down: true})
		}
	}
	if down == nil {
		return nil
	}
	return survey.NewNodes(down)
}

// record takes the outcome of a call. Neither a bad replica nor an expired token are the node's fault.
func (f *Failures) record(ctx context.Context, node store.NodeID, began time.Time, err error) {
	if err == nil || errors.Is(err, io.EOF) || engine.Accuses(err) || errors.Is(err, fs.ErrPermission) || ctx.Err() != nil {
		return
	}
	outcome := failure{failed, time.Now()}
	if outcome.at.Sub(began) >= stallAfter {
		outcome.standing = stalled
	}
	f.byNode.Store(node, outcome)
}

// A watcher is a cluster whose failed reads are recorded.
type watcher struct {
	store.Cluster
	failures *Failures
}

func (w watcher) ReadReplica(ctx context.Context, b store.Block, node store.NodeID, offset, length int64) (io.ReadCloser, error) {
	began := time.Now()
	stream, err := w.Cluster.ReadReplica(ctx, b, node, offset, length)
	if err != nil {
		w.failures.record(ctx, node, began, err)
		return nil, err
	}
	return &watchedStream{stream, ctx, w.failures, node, length}, nil
}

type watchedStream struct {
	io.ReadCloser
	ctx      context.Context
	failures *Failures
	node     store.NodeID
	left     int64
}

func (s *watchedStream) Read(p []byte) (int, error) {
	began := time.Now()
	n, err := s.ReadCloser.Read(p)
	s.failures.record(s.ctx, s.node, began, err)
	s.left -= int64(n)
	if n > 0 && s.left == 0 {
		s.failures.byNode.Delete(s.node)
	}
	return n, err
}

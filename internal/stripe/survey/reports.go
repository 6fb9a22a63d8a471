package survey

import (
	"context"
	"fmt"
	"maps"
	"math"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/pacing/share"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	staleAfter  = 30 * time.Second // When HDFS itself starts to avoid a node.
	missedBeat  = 5 * time.Second
	pingTimeout = 5 * time.Second
	pingsAtOnce = 64

	// agePerNode is how long a report serves at least. One on thousands of nodes is megabytes long.
	agePerNode = 2 * time.Millisecond
	// Connecting to every node is followed by a rest of restPerNode for each beyond the first fewNodes.
	fewNodes    = 100
	restPerNode = 100 * time.Millisecond
)

// FreshFor is how long after Nodes.Asked a thinning may rely on a report. The drift of its volumes
// allows for no more.
const FreshFor = heartbeat

// Reports gives the views of the nodes that converting needs: with every volume's free space and its
// drift. It connects only to nodes whose heartbeats are late or that refused the last time, and
// leaves the rest to Reach.
type Reports struct {
	survey *Surveyor
	latest share.Answer[*Nodes]

	all      share.Answer[*Nodes] // For Surveyor.Nodes.
	thorough time.Time            // When that may next connect to every node. Only its fetch touches this.

	mu      sync.Mutex
	drift   drift
	free    map[store.NodeID]map[store.StorageType]int64 // From the last report with volumes.
	refused map[store.NodeID]refusal
	cost    time.Duration // What the NameNode took over the last report without volumes.
}

// A refusal is how the last connection to a node failed.
type refusal struct {
	at  time.Time
	err error
}

// Recent returns a report no older than maxAge, or than a large cluster's report is worth.
func (r *Reports) Recent(ctx context.Context, maxAge time.Duration) (*Nodes, error) {
	r.mu.Lock()
	maxAge = max(maxAge, time.Duration(len(r.free))*agePerNode)
	r.mu.Unlock()
	return r.latest.Within(ctx, maxAge, r.fetch)
}

// Since returns a report that began after the caller asked for it. It waits until Due, so that all
// who ask meanwhile share it, and thinning goes in batches.
func (r *Reports) Since(ctx context.Context, asked time.Time) (*Nodes, error) {
	return r.latest.Since(ctx, asked, r.fetch)
}

// Due is the time from which Since answers without a rest.
func (r *Reports) Due() time.Time { return r.latest.Due() }

// Deleting tells it that the NameNode was asked to drop replicas of these blocks, which are listed
// as they were before. Their volumes will gain space before any report shows it.
func (r *Reports) Deleting(blocks ...store.Block) {
	r.mu.Lock()
	defer r.mu.Unlock()
	now := time.Now()
	for _, b := range blocks {
		for _, replica := range b.Replicas {
			r.drift.expectDeletion(replica.Volume, b.Length, now)
		}
	}
}

// Mispredicted tells it that the NameNode kept a replica that was no candidate. Later reports allow
// for more drift.
func (r *Reports) Mispredicted() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.drift.widen(time.Now())
}

// Reach connects to the nodes that a file is about to rely on, and returns a view in which those
// that refuse are down and silent. Each node is asked once for all users of a report.
func (r *Reports) Reach(ctx context.Context, nodes *Nodes, ids ...store.NodeID) (*Nodes, error) {
	ids = slices.DeleteFunc(slices.Compact(slices.Sorted(slices.Values(ids))), func(id store.NodeID) bool { return nodes.Node(id).Down })
	refusals, err := r.ping(ctx, nodes.pings, ids)
	if err != nil {
		return nil, err
	}
	if len(refusals) == 0 {
		return nodes, nil
	}
	for _, node := range nodes.Silent {
		refusals[node.ID] = nil
	}
	return newView(slices.Clone(nodes.All), nodes.Asked, nodes.pings, refusals)
}

func (r *Reports) fetch(ctx context.Context) (*Nodes, error) {
	asked := time.Now()
	all, err := r.withVolumes(ctx)
	if err != nil {
		return nil, err
	}
	return r.view(ctx, all, asked, missedBeat)
}

// Glance gives a watcher's view. It spares the NameNode the volumes, unless a node is up whose room
// we have never seen, so its figures for free space may be old.
func (r *Reports) Glance(ctx context.Context) (*Nodes, error) {
	r.mu.Lock()
	free := r.free
	r.mu.Unlock()
	if free == nil {
		return r.fetch(ctx)
	}
	asked := time.Now()
	all, err := r.survey.Cluster.Nodes(store.WithoutVolumes(ctx))
	if err != nil {
		return nil, err
	}
	r.mu.Lock()
	r.cost = time.Since(asked)
	r.mu.Unlock()
	for i, node := range all {
		room, seen := free[node.ID]
		if !seen && !node.Down {
			return r.fetch(ctx)
		}
		all[i].Free = room
	}
	return r.view(ctx, all, asked, missedBeat)
}

// GlanceCost is how long the NameNode took to answer the last Glance. Connecting to nodes is not in it.
func (r *Reports) GlanceCost() time.Duration {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.cost
}

// fetchAll connects to every node, unless the cluster is large and that was done lately.
func (r *Reports) fetchAll(ctx context.Context) (*Nodes, error) {
	asked := time.Now()
	if asked.Before(r.thorough) {
		return r.Glance(ctx)
	}
	all, err := r.withVolumes(ctx)
	if err != nil {
		return nil, err
	}
	nodes, err := r.view(ctx, all, asked, 0)
	if err == nil {
		r.thorough = asked.Add(time.Duration(len(all)-fewNodes) * restPerNode)
	}
	return nodes, err
}

func (r *Reports) withVolumes(ctx context.Context) ([]store.Node, error) {
	all, err := r.survey.Cluster.Nodes(ctx)
	if err != nil {
		return nil, err
	}
	free := make(map[store.NodeID]map[store.StorageType]int64, len(all))
	for i, node := range all {
		all[i].Volumes = slices.Clone(node.Volumes)
		if !node.Down {
			free[node.ID] = node.Free
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.free = free
	r.drift.allow(all, time.Now())
	return all, nil
}

// view connects to the nodes that have been silent for minSilence, or refused when last asked. But
// one that has refused and is late stays down until the NameNode hears from it. If its host is cut
// off, each new view would otherwise wait for pingTimeout, and a repair takes several in a row.
func (r *Reports) view(ctx context.Context, all []store.Node, asked time.Time, minSilence time.Duration) (*Nodes, error) {
	var ids []store.NodeID
	known := map[store.NodeID]error{}
	r.mu.Lock()
	for _, node := range all {
		last, refused := r.refused[node.ID]
		switch {
		case node.Down || node.Silence > staleAfter:
		case refused && node.Silence >= missedBeat && !last.at.Before(asked.Add(-node.Silence)):
			known[node.ID] = last.err
		case refused || max(node.Silence, 0) >= minSilence:
			ids = append(ids, node.ID)
		}
	}
	r.mu.Unlock()
	pings := new(sync.Map)
	refusals, err := r.ping(ctx, pings, ids)
	if err != nil {
		return nil, err
	}
	maps.Copy(refusals, known)
	return newView(all, asked, pings, refusals)
}

// ping returns why each node that refuses does. It asks none for which pings has an answer.
func (r *Reports) ping(ctx context.Context, pings *sync.Map, ids []store.NodeID) (map[store.NodeID]error, error) {
	errs := make([]error, len(ids))
	var group errgroup.Group
	group.SetLimit(pingsAtOnce)
	for i, id := range ids {
		answer, _ := pings.LoadOrStore(id, new(share.Answer[error]))
		group.Go(func() (err error) {
			errs[i], err = answer.(*share.Answer[error]).Within(ctx, math.MaxInt64, func(ctx context.Context) (error, error) {
				return r.connect(ctx, id), context.Cause(ctx)
			})
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return nil, err
	}
	refusals := map[store.NodeID]error{}
	for i, err := range errs {
		if err != nil {
			refusals[ids[i]] = err
		}
	}
	return refusals, nil
}

func (r *Reports) connect(ctx context.Context, id store.NodeID) error {
	bounded, cancel := context.WithTimeout(ctx, pingTimeout)
	defer cancel()
	err := r.survey.Cluster.Ping(bounded, id)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err == nil {
		delete(r.refused, id)
	} else if ctx.Err() == nil {
		r.refused[id] = refusal{time.Now(), err}
	}
	return err
}

// newView marks as down the nodes that refused, and those that the NameNode has not heard from for long.
func newView(all []store.Node, asked time.Time, pings *sync.Map, refusals map[store.NodeID]error) (*Nodes, error) {
	var silent []store.Node
	for i := range all {
		node := &all[i]
		_, refused := refusals[node.ID]
		if refused || !node.Down && node.Silence > staleAfter {
			node.Down = true
			if node.Admin == store.InService || node.Admin == store.Decommissioning {
				silent = append(silent, *node)
			}
		}
	}
	// Calling every file lost would be the wrong answer to a firewall.
	if !slices.ContainsFunc(all, func(n store.Node) bool { return !n.Down }) {
		for _, id := range slices.Sorted(maps.Keys(refusals)) {
			if refusals[id] != nil {
				return nil, fmt.Errorf("no DataNode can be reached from here; check the network, or run on a host of the cluster: %w", refusals[id])
			}
		}
	}
	nodes := NewNodes(all)
	nodes.Silent, nodes.Asked, nodes.pings = silent, asked, pings
	return nodes, nil
}

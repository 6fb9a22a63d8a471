package convert

import (
	"context"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

const (
	// A node is asked no more often than this, since the deletions may be late for another reason.
	reportRest = 5 * time.Minute
	// The NameNode reads a report under its write lock, at very roughly a million replicas a second.
	// These pauses leave most of that lock to others. Hadoop 3.3 does not say how many a node has.
	pausePerReplica, shortestPause, blindPause = 10 * time.Microsecond, 200 * time.Millisecond, 3 * time.Second
	// reportTurn bounds how long one file's worker spends on asking.
	reportTurn = 3 * time.Second
)

// A reporter asks DataNodes for full block reports, one at a time. A NameNode that has just become
// active deletes no surplus replica of a block until each holder has sent one, which they
// otherwise do only every six hours.
type reporter struct {
	mu    sync.Mutex
	asked map[store.NodeID]time.Time
	next  time.Time // No node is asked before this.
}

// ask may leave nodes out. The files that wait for them come back.
func (r *reporter) ask(ctx context.Context, at *site.Site, nodes []store.Node) {
	if len(nodes) == 0 || !r.mu.TryLock() {
		return
	}
	defer r.mu.Unlock()
	end := time.Now().Add(reportTurn)
	for _, n := range nodes {
		if time.Since(r.asked[n.ID]) < reportRest {
			continue
		}
		if r.next.After(end) || wait.For(ctx, time.Until(r.next)) != nil {
			return
		}
		if err := at.Cluster.RequestReport(ctx, n.ID); err != nil {
			at.Log.Warn("surplus replicas stay until a DataNode's next block report; hdfs dfsadmin -triggerBlockReport may get one", "error", err)
		} else {
			at.Log.Info("asked for a block report, since the NameNode is keeping surplus replicas", "node", n.Name)
		}
		pause := blindPause
		if n.Replicas > 0 {
			pause = max(time.Duration(n.Replicas)*pausePerReplica, shortestPause)
		}
		r.asked[n.ID], r.next = time.Now(), time.Now().Add(pause)
	}
}

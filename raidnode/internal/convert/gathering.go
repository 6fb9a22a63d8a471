package convert

import (
	"sync"
	"time"
)

const (
	// gatherFrom is how many files must be on their way for those that are ready to wait for them.
	gatherFrom = 64
	// gatherFor bounds that wait.
	gatherFor = 30 * time.Second
)

// A gathering has files thinned in large batches. By default the NameNode sends deletions to a third
// of the nodes every 3 s, picked at random among those that have any. So it works off a batch of
// any size in three rounds, but under a steady trickle some node is passed over for half a minute or
// more, and nearly every file waits for that node. A file that waits here still has all its replicas.
type gathering struct {
	mu     sync.Mutex
	coming int    // How many files are being encoded or prepared.
	open   *batch // The latest.
}

// A batch ends at a time, or sooner if no more files are coming.
type batch struct{ ends time.Time }

// expect counts a file as coming, until it joins or gives up.
func (g *gathering) expect() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.coming++
}

// arrived is for a file that was coming, whether it is ready or has given up.
func (g *gathering) arrived() {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.coming--
	if g.coming == 0 {
		g.open = nil
	}
}

// join returns the batch for a file that is ready. It is nil if there is none to wait for.
func (g *gathering) join(now time.Time) *batch {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.open != nil && !now.Before(g.open.ends) {
		g.open = nil
	}
	if g.open == nil && g.coming >= gatherFrom {
		g.open = &batch{ends: now.Add(gatherFor)}
	}
	return g.open
}

// gathers reports whether a batch still waits for more files.
func (g *gathering) gathers(b *batch, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	return b != nil && b == g.open && now.Before(b.ends)
}

package convert

import (
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// stuckAfter is when a deletion may be one that never comes, and so tells nothing about others.
const stuckAfter = 45 * time.Second

// A deletion is a replica that a thinning or a move has given up, and that was still listed at the last look.
type deletion struct {
	plan.Replica
	stripe int
	asked  time.Time
}

// lookouts spares most files their looks while they wait for deletions. The NameNode sends a node
// all its deletions together, so while the oldest is still listed the others will be too. The file
// that awaits the oldest is that node's lookout, and the others look only once it has seen its own go.
//
// This only decides when to look. No step rests on anything but the file's own look.
type lookouts struct {
	mu     sync.Mutex
	byNode map[store.NodeID]lookout
}

type lookout struct {
	*vigil
	asked time.Time
}

// A vigil is one file's wait for deletions.
type vigil struct {
	awaited []deletion
	posts   []store.NodeID // Where it became the lookout. Another may have taken over since.
}

// expect adds to what a file awaits.
func (l *lookouts) expect(v *vigil, more []deletion) { l.update(v, append(v.awaited, more...)) }

// observe takes a look's facts, and forgets the replicas that are gone or that the NameNode kept after all.
func (l *lookouts) observe(v *vigil, f *plan.Facts) {
	if len(v.awaited) == 0 {
		return
	}
	surplus := map[plan.Replica]bool{}
	for _, c := range f.Covers() {
		for _, s := range c.Stripes {
			for _, m := range s.Members {
				for _, r := range m.Block.Replicas {
					surplus[plan.Replica{Block: m.ID, Node: r.Node}] = m.Holder != nil && plan.HasSurplus(m.Block, m.Holder, f.Nodes)
				}
			}
		}
	}
	l.update(v, slices.DeleteFunc(v.awaited, func(d deletion) bool { return !surplus[d.Replica] }))
}

// update replaces what a file awaits, and makes it the lookout wherever it has the oldest deletion.
func (l *lookouts) update(v *vigil, awaited []deletion) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byNode == nil {
		l.byNode = map[store.NodeID]lookout{}
	}
	for _, node := range v.posts {
		if l.byNode[node].vigil == v {
			delete(l.byNode, node)
		}
	}
	v.awaited, v.posts = awaited, nil
	for _, d := range awaited {
		other, taken := l.byNode[d.Node]
		if time.Since(d.asked) < stuckAfter && (!taken || d.asked.Before(other.asked)) {
			l.byNode[d.Node] = lookout{v, d.asked}
			v.posts = append(v.posts, d.Node)
		}
	}
}

// spare reports whether a file may put off its look: it is no lookout, and each of its waiting stripes
// awaits a node whose lookout has waited as long or longer.
func (l *lookouts) spare(v *vigil, now time.Time) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	behind := map[int]bool{}
	for _, d := range v.awaited {
		other, taken := l.byNode[d.Node]
		if other.vigil == v {
			return false
		}
		behind[d.stripe] = behind[d.stripe] || taken && !other.asked.After(d.asked) && now.Sub(other.asked) < stuckAfter
	}
	return len(v.awaited) > 0 && !slices.ContainsFunc(v.awaited, func(d deletion) bool { return !behind[d.stripe] })
}

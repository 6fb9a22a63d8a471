package survey

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/placement"
)

// ListingLag bounds the wait for the NameNode to list a replica that was rebuilt or moved. It may
// never do so: it is free to drop the new one.
const ListingLag = 15 * time.Second

// Overdue is a little over four heartbeats. Given a surplus, the NameNode drops the replica of a
// node that has been silent this long. Any sooner, it may drop the one just rebuilt.
const Overdue = 13 * time.Second

// Nodes is the cluster's DataNodes at one moment. A nil *Nodes takes every node to be up.
type Nodes struct {
	All []store.Node
	// Silent is those that are down although the NameNode still counts on their replicas.
	Silent  []store.Node
	Planner *placement.Cluster
	Shapes  *Shapes
	Asked   time.Time
	// Supposed is set if the view answers a question, and some of its nodes are only taken to be down.
	Supposed bool
	// StandIns are those that answer. Only whoever asks what readers would notice sets them.
	StandIns []store.StandIn
	byID     map[store.NodeID]store.Node
	pings    *sync.Map // From a node's id to whether it refused, for those that were asked.
}

// NewNodes indexes a list of nodes.
func NewNodes(all []store.Node) *Nodes {
	n := &Nodes{
		All: all, Planner: placement.NewCluster(all), Shapes: newShapes(all), Asked: time.Now(),
		byID: map[store.NodeID]store.Node{}, pings: new(sync.Map),
	}
	for _, node := range all {
		n.byID[node.ID] = node
	}
	return n
}

// Nodes returns a view no older than maxAge. The NameNode takes ten minutes to declare a node
// dead, so each node is asked too. On a large cluster that is seldom repeated, and Reports.Glance
// serves in between.
func (s *Surveyor) Nodes(ctx context.Context, maxAge time.Duration) (*Nodes, error) {
	return s.Reports.all.Within(ctx, maxAge, s.Reports.fetchAll)
}

// Supposing returns the view as it would be if some more nodes had just stopped.
func (n *Nodes) Supposing(stopped func(store.Node) bool) *Nodes {
	all := slices.Clone(n.All)
	for i, node := range all {
		if !node.Down && stopped(node) {
			all[i].Down, all[i].Silence = true, 0
		}
	}
	then := NewNodes(all)
	then.Supposed = true
	return then
}

// Node describes a node. One that joined since the view was taken is up, on an unknown rack.
func (n *Nodes) Node(id store.NodeID) store.Node {
	if n != nil {
		if node, ok := n.byID[id]; ok {
			return node
		}
	}
	return store.Node{ID: id, Name: string(id)}
}

// Reachable returns a block's replicas on nodes that are up, corrupt ones too.
func (n *Nodes) Reachable(b store.Block) []store.Replica {
	return slices.DeleteFunc(slices.Clone(b.Replicas), func(r store.Replica) bool { return n.Node(r.Node).Down })
}

// Live returns a block's replicas that a reader could use.
func (n *Nodes) Live(b store.Block) []store.Replica {
	if b.Corrupt {
		return nil
	}
	return n.Reachable(b)
}

// Serving counts the live replicas that count towards a block's replication.
func (n *Nodes) Serving(b store.Block) int {
	count := 0
	for _, r := range n.Live(b) {
		if n.Node(r.Node).Admin == store.InService {
			count++
		}
	}
	return count
}

// Lost reports whether a block has bytes and nowhere to read them.
func (n *Nodes) Lost(b store.Block) bool { return b.Length > 0 && n.Spare(b) < 0 }

// Served reports whether one of the view's stand-ins offers the block.
func (n *Nodes) Served(b store.Block) bool {
	return n != nil && slices.ContainsFunc(n.StandIns, func(s store.StandIn) bool { return slices.Contains(b.StandIns, s.ID) })
}

// Spare is how many more replicas a block is sure to survive losing without our parity, or -1.
// A block group needs as many distinct members as it has data members that are not empty.
func (n *Nodes) Spare(b store.Block) int {
	if b.Group == nil {
		return len(n.Live(b)) - 1
	}
	spare := 0
	for i, m := range b.Group.Members {
		if m.Length > 0 && len(n.Live(m)) > 0 {
			spare++
		}
		if m.Length > 0 && i < b.Group.Data {
			spare--
		}
	}
	return max(spare, -1)
}

// InService counts the nodes that can take replicas.
func (n *Nodes) InService() int {
	count := 0
	for _, node := range n.All {
		if !node.Down && node.Admin == store.InService {
			count++
		}
	}
	return count
}

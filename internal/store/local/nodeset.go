package local

import (
	"context"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A nodeSet is the DataNodes, what the NameNode hears from them, and its choices among them.
type nodeSet struct {
	clock     *clock
	rng       *rand.Rand
	all       []*node // In order of id.
	heartbeat time.Duration
	churn     int64
	blur      int64            // The NameNode's figure for free space may be off by up to this.
	domains   map[*node]string // The upgrade domains. Nil if there are none.
}

func (s *nodeSet) add(o Options, rack string) error {
	i := len(s.all)
	n := &node{
		id:       store.NodeID(fmt.Sprintf("node%03d", i)),
		rack:     rack,
		storage:  store.Disk,
		index:    i,
		disk:     memoryDisk{},
		replicas: map[uint64]replica{},
		moved:    map[uint64]time.Time{},
		incoming: map[uint64]*replicaWriter{},
	}
	if i >= maxNodes {
		n.id = store.NodeID(fmt.Sprintf("nodex%04d", i)) // It sorts after the others.
	}
	if i < len(o.Storage) {
		n.storage = o.Storage[i]
	}
	if o.Dir != "" {
		var err error
		n.disk, err = newDirDisk(filepath.Join(o.Dir, rack, string(n.id)))
		if err != nil {
			return err
		}
	}
	s.all = append(s.all, n)
	return nil
}

func (s *nodeSet) stop(n *node) {
	if !n.stopped {
		n.stopped, n.stoppedAt = true, s.clock.now
		n.stops.Add(1)
	}
}

// longestSilent is the next node to be declared dead, if any.
func (s *nodeSet) longestSilent() (longest *node) {
	for _, n := range s.all {
		if n.stopped && !n.dead && (longest == nil || n.stoppedAt.Before(longest.stoppedAt)) {
			longest = n
		}
	}
	return longest
}

func (s *nodeSet) find(id store.NodeID) (*node, error) {
	for _, n := range s.all {
		if n.id == id {
			return n, nil
		}
	}
	return nil, fmt.Errorf("the cluster has no node %q", id)
}

// dial finds a node that is running.
func (s *nodeSet) dial(id store.NodeID) (*node, error) {
	n, err := s.find(id)
	if err == nil && n.stopped {
		return nil, fmt.Errorf("%s: %w", id, errStopped)
	}
	return n, err
}

// dialTarget finds a running node with the wanted medium.
func (s *nodeSet) dialTarget(to store.Replica) (*node, error) {
	n, err := s.dial(to.Node)
	if err == nil && to.Storage != "" && to.Storage != n.storage {
		return nil, fmt.Errorf("%s has no %s storage", n.id, to.Storage)
	}
	return n, err
}

// dialHolder finds a running node with the block. As in HDFS, a newer replica will do.
func (s *nodeSet) dialHolder(b store.Block, id store.NodeID) (*node, replica, error) {
	if err := checkPool(b.Pool); err != nil {
		return nil, replica{}, err
	}
	n, err := s.dial(id)
	if err != nil {
		return nil, replica{}, err
	}
	r, ok := n.replicas[b.ID]
	if !ok || r.stamp < b.Stamp {
		return nil, replica{}, store.ErrNoReplica
	}
	return n, r, nil
}

// dialNonHolder finds a running node that will take the block.
func (s *nodeSet) dialNonHolder(b store.Block, to store.Replica) (*node, error) {
	if err := checkPool(b.Pool); err != nil {
		return nil, err
	}
	n, err := s.dialTarget(to)
	if err == nil && n.holds(b.ID) {
		return nil, fmt.Errorf("the node has the block: %w", fs.ErrExist)
	}
	return n, err
}

func (s *nodeSet) dialPipeline(ctx context.Context, targets []store.Replica) ([]conn, error) {
	var pipeline []conn
	for _, target := range targets {
		n, err := s.dialTarget(target)
		switch {
		case err != nil:
			return nil, err
		case n.admin != store.InService:
			return nil, fmt.Errorf("%s is not in service", n.id)
		case slices.ContainsFunc(pipeline, func(other conn) bool { return other.node == n }):
			return nil, fmt.Errorf("%w: %s is a target twice", fs.ErrInvalid, n.id)
		}
		pipeline = append(pipeline, connect(ctx, n))
	}
	return pipeline, nil
}

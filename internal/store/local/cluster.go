// Package local is a cluster in one process: a namespace in memory, and replicas in memory or in
// a directory per node. It copies the habits of HDFS that make erasure coding hard, and has
// methods to act as its users and to break it. Open makes one that is durable: the embedded store.
//
// It starts no goroutine and no timer. What a NameNode does late is done at the first call after
// it falls due, so the same seed, calls and clock always give the same cluster.
package local

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	pool     = "BP-local"
	maxNodes = 1000 // Of a cluster with directories. Their ids have three digits, so that they sort in order of creation.
	// maxInMemory is enough to stand for the largest clusters.
	maxInMemory = 10_000
)

// Options describe a cluster. Only Racks is required.
type Options struct {
	Dir       string        // Gets a directory per node under one per rack. Empty means memory.
	Racks     []int         // How many nodes each rack has. They are named /rack0, /rack1 and so on.
	Seed      uint64        // Decides every choice that the NameNode makes.
	Lag       time.Duration // How late the NameNode copies and deletes replicas.
	DeadAfter time.Duration // How long a node is silent until declared dead. The default is 630s.
	// Capacity is the size in bytes of the smallest volume. The default is 1 TiB. Each node has two,
	// and each volume is larger than the next smaller by a 128th of that: by default, 8 GiB.
	Capacity int64
	// EqualVolumes gives all volumes one size. Between those that are about equally empty, the NameNode's
	// choice is then arbitrary, as it is when they share a disk and report it at different moments.
	EqualVolumes bool
	// Heartbeat is how often the NameNode learns of free space. With zero, it always knows.
	Heartbeat time.Duration
	// Churn is the most that other users add to each volume, or delete from it, between two heartbeats.
	Churn int64
	// Storage gives the medium of each node, in order of id. Nodes past its end have disks.
	Storage []store.StorageType
}

// A Cluster is a store.Cluster, and the means to use and to damage it. Each kind of caller has a type
// of its own, over one core.
type Cluster struct {
	*core

	namespace
	editor
	transfers
	editLog

	users
	admin
	faults
}

// A core is the whole state, under one lock. Of its four layers, each knows only those before it.
type core struct {
	deadAfter time.Duration
	home      *home // Nil unless the cluster is durable.

	mu       sync.Mutex
	unsaved  bool // The namespace has changed since save last worked.
	safeMode bool
	startup  bool // Safe mode ends by itself once every block has a replica.

	clock  *clock
	nodes  *nodeSet
	blocks *blockMap
	tree   *fileTree
}

var _ store.Cluster = (*Cluster)(nil)

// New makes an empty cluster. It does not load what an earlier one left in Dir.
func New(o Options) (*Cluster, error) {
	total, most := 0, maxNodes
	if o.Dir == "" {
		most = maxInMemory
	}
	for _, size := range o.Racks {
		if size < 1 || size > most-total {
			return nil, fmt.Errorf("local cluster with racks %v: give each rack a node, and use at most %d in all", o.Racks, most)
		}
		total += size
	}
	if total == 0 {
		return nil, errors.New("local cluster: no racks; say how many nodes each rack has")
	}
	if o.Lag < 0 || o.DeadAfter < 0 || o.Capacity < 0 || o.Heartbeat < 0 || o.Churn < 0 {
		return nil, errors.New("local cluster: Lag, DeadAfter, Capacity, Heartbeat and Churn must not be negative")
	}
	if o.Churn > 0 && o.Heartbeat == 0 {
		return nil, errors.New("local cluster: Churn is for each heartbeat; set Heartbeat too")
	}
	c := &core{deadAfter: cmp.Or(o.DeadAfter, 630*time.Second), clock: &clock{now: time.Now(), lag: o.Lag}}
	c.nodes = &nodeSet{clock: c.clock, rng: rand.New(rand.NewPCG(o.Seed, 0)), heartbeat: o.Heartbeat, churn: o.Churn}
	// HDFS starts its three counters here too.
	c.blocks = &blockMap{clock: c.clock, nodes: c.nodes, byID: map[uint64]*block{}, lastID: 1 << 30, lastStamp: 1000}
	c.tree = &fileTree{clock: c.clock, blocks: c.blocks, inodes: map[uint64]*inode{}, frozen: map[uint64][]*inode{}, lastInode: 1 << 14}
	c.tree.root = c.tree.newInode(fs.ModeDir | 0o755)
	for rack, size := range o.Racks {
		for range size {
			if err := c.nodes.add(o, fmt.Sprintf("/rack%d", rack)); err != nil {
				return nil, fmt.Errorf("local cluster: %w", err)
			}
		}
	}
	size := cmp.Or(o.Capacity, 1<<40)
	step := size / 128
	if o.EqualVolumes {
		step, c.nodes.blur = 0, size>>14
	}
	c.nodes.addVolumes(volumesPerNode, size, step)
	return &Cluster{c, namespace{c}, editor{c}, transfers{c}, editLog{c}, users{c}, admin{c}, faults{c}}, nil
}

// Flush does the NameNode's pending work now, unless it is in safe mode. Silent nodes stay
// alive. The error is that of a disk under Dir that failed during such work, now or earlier.
func (c *Cluster) Flush() error {
	c.lock()
	defer c.mu.Unlock()
	if err := c.save(); err != nil {
		return err
	}
	for len(c.clock.tasks) > 0 && !c.safeMode {
		c.clock.runNextTask()
	}
	return c.blocks.diskErr
}

// lock takes the mutex, and catches up with all that fell due since the last call.
func (c *core) lock() {
	c.mu.Lock()
	now := time.Now()
	if c.startup && c.blocks.allReported() {
		c.safeMode, c.startup = false, false
	}
	for !c.safeMode && c.save() == nil {
		taskDue := len(c.clock.tasks) > 0 && !c.clock.tasks[0].due.After(now)
		n := c.nodes.longestSilent()
		if n != nil {
			death := n.stoppedAt.Add(c.deadAfter)
			if !death.After(now) && (!taskDue || death.Before(c.clock.tasks[0].due)) {
				c.advance(death)
				c.blocks.declareDead(n)
				continue
			}
		}
		if !taskDue {
			break
		}
		c.advance(c.clock.tasks[0].due)
		c.clock.runNextTask()
	}
	c.advance(now)
	for _, n := range c.nodes.all {
		c.blocks.finishLeaving(n)
	}
}

func (c *core) advance(to time.Time) {
	c.clock.now = to
	c.nodes.hearHeartbeats()
}

// call runs f under the lock, and names the operation in its error.
func (c *core) call(ctx context.Context, op string, subject any, f func() error) error {
	err := ctx.Err()
	if err == nil {
		c.lock()
		defer c.mu.Unlock()
		err = c.save()
		if err == nil {
			err = f()
		}
	}
	if err != nil {
		return fmt.Errorf("%s %v: %w", op, subject, err)
	}
	return nil
}

// edit is call for changes to the namespace.
func (c *core) edit(ctx context.Context, op string, subject any, f func() error) error {
	return c.call(ctx, op, subject, func() error {
		if c.safeMode {
			return store.ErrSafeMode
		}
		err := f() // It may have changed something before it failed.
		return cmp.Or(c.changed(), err)
	})
}

// query is call for operations with a result.
func query[T any](ctx context.Context, c *core, op string, subject any, f func() (T, error)) (result T, err error) {
	err = c.call(ctx, op, subject, func() (err error) {
		result, err = f()
		return err
	})
	return result, err
}

func (c *core) eachNode(op string, ids []store.NodeID, f func(*node) error) error {
	return c.call(context.Background(), op, ids, func() error {
		for _, id := range ids {
			n, err := c.nodes.find(id)
			if err == nil {
				err = f(n)
			}
			if err != nil {
				return err
			}
		}
		return nil
	})
}

// editPath is edit for a path that exists.
func (c *core) editPath(ctx context.Context, op, path string, f func(*inode) error) error {
	return c.edit(ctx, op, path, func() error {
		n, err := c.tree.lookupWritable(path)
		if err != nil {
			return err
		}
		return f(n)
	})
}

func (c *core) editInode(ctx context.Context, op string, id uint64, f func(*inode) error) error {
	return c.edit(ctx, op, inodeID(id), func() error {
		n, err := c.tree.byInode(id)
		if err != nil {
			return err
		}
		return f(n)
	})
}

func (c *core) onReplica(op string, b store.Block, id store.NodeID, f func(*node) error) error {
	return c.call(context.Background(), op, place{b, id}, func() error {
		n, err := c.nodes.find(id)
		if err != nil {
			return err
		}
		if _, ok := n.replicas[b.ID]; !ok {
			return store.ErrNoReplica
		}
		return f(n)
	})
}

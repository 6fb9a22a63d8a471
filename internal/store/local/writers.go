package local

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

var errFinished = errors.New("the writer was committed or aborted")

// A pending block is kept in memory until it is committed.
type pending struct {
	cluster  *core
	block    store.Block
	limit    int64
	data     []byte
	finished bool
}

func (p *pending) Block() store.Block { return p.block }

func (p *pending) write(data []byte, broken error) (int, error) {
	switch {
	case p.finished:
		broken = errFinished
	case int64(len(p.data)+len(data)) > p.limit:
		broken = fmt.Errorf("the block takes only %d bytes", p.limit)
	}
	if broken != nil {
		return 0, fmt.Errorf("write %v: %w", p.block, broken)
	}
	p.data = append(p.data, data...)
	return len(data), nil
}

// WriteReplica implements store.Replicas.
func (c transfers) WriteReplica(ctx context.Context, b store.Block, to store.Replica, sums store.Checksums) (store.BlockWriter, error) {
	return query(ctx, c.core, "write", place{b, to.Node}, func() (store.BlockWriter, error) {
		n, err := c.nodes.dialNonHolder(b, to)
		if err != nil {
			return nil, err
		}
		w := &replicaWriter{pending{cluster: c.core, block: b, limit: b.Length}, connect(ctx, n), sums}
		n.incoming[b.ID] = w
		return w, nil
	})
}

type replicaWriter struct {
	pending
	conn
	kind store.Checksums
}

func (w *replicaWriter) Write(p []byte) (int, error) { return w.write(p, w.broken()) }

func (w *replicaWriter) Commit() error {
	defer w.Abort()
	b, data := w.block, checksummedAs(w.data, w.kind)
	return w.cluster.call(w.ctx, "commit", place{b, w.node.id}, func() error {
		if w.finished {
			return errFinished
		}
		if err := w.broken(); err != nil {
			return err
		}
		if int64(len(w.data)) != b.Length {
			return fmt.Errorf("only %d of its %d bytes were written", len(w.data), b.Length)
		}
		if err := w.node.save(b.ID, b.Stamp, data); err != nil {
			return err
		}
		return w.cluster.blocks.received(w.node, b.ID, nil)
	})
}

func (w *replicaWriter) Abort() {
	w.cluster.lock()
	defer w.cluster.mu.Unlock()
	w.finished, w.data = true, nil
	if w.node.incoming[w.block.ID] == w {
		delete(w.node.incoming, w.block.ID)
	}
}

// Create implements store.Editor. Any block size will do.
func (c editor) Create(ctx context.Context, f store.NewFile) (store.BlockWriter, error) {
	w := &fileWriter{pending: pending{cluster: c.core, limit: f.BlockSize}}
	err := c.edit(ctx, "create", f.Path, func() error {
		dir, name, err := c.tree.vacancy(f.Path)
		if err != nil {
			return err
		}
		if err := checkLayout(f.BlockSize, len(f.Targets), f.StoragePolicy); err != nil {
			return err
		}
		w.pipeline, err = c.nodes.dialPipeline(ctx, f.Targets)
		if err != nil {
			return err
		}
		// HDFS charges for a whole block until it knows the length.
		if err := checkQuota(dir, nil, f.BlockSize*int64(len(f.Targets))); err != nil {
			return err
		}
		w.file = c.tree.newInode(0o600)
		meta := &w.file.meta
		meta.BlockSize, meta.Replication, meta.StoragePolicy, meta.Open = f.BlockSize, len(f.Targets), f.StoragePolicy, true
		c.tree.link(dir, name, w.file)
		b := c.tree.newBlock(w.file)
		w.file.blocks = []*block{b}
		w.block = store.Block{Pool: pool, ID: b.id, Stamp: b.stamp, Replicas: slices.Clone(f.Targets)}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return w, nil
}

func checkLayout(blockSize int64, replicas, policy int) error {
	if blockSize < 1 {
		return fmt.Errorf("%w: block size %d is not positive", fs.ErrInvalid, blockSize)
	}
	if _, ok := storagePolicy(policy); !ok {
		return fmt.Errorf("%w: %d", errNoPolicy, policy)
	}
	return checkReplication(replicas)
}

type fileWriter struct {
	pending
	file     *inode
	pipeline []conn
}

func (w *fileWriter) broken() error {
	for _, conn := range w.pipeline {
		if err := conn.broken(); err != nil {
			return err
		}
	}
	return nil
}

func (w *fileWriter) Write(p []byte) (int, error) { return w.write(p, w.broken()) }

func (w *fileWriter) Commit() error {
	defer w.Abort()
	c, data := w.cluster, checksummed(w.data)
	return c.edit(context.Background(), "commit", w.block, func() error {
		if w.finished {
			return errFinished
		}
		if err := w.broken(); err != nil {
			return err
		}
		if c.tree.inodes[w.file.meta.Inode] == nil {
			return fmt.Errorf("its file was deleted: %w", fs.ErrNotExist)
		}
		if !w.file.meta.Open {
			return errors.New("its file was closed by someone else")
		}
		if len(w.data) > 0 {
			if err := w.deliver(data); err != nil {
				return err
			}
		}
		c.tree.closeFile(w.file)
		w.finished = true
		return nil
	})
}

// deliver puts the block on every node of the pipeline, or on none.
func (w *fileWriter) deliver(data content) error {
	b := w.file.blocks[0]
	for i, conn := range w.pipeline {
		if err := conn.node.save(b.id, b.stamp, data); err != nil {
			for _, done := range w.pipeline[:i] {
				w.cluster.blocks.erase(done.node, b.id)
			}
			return err
		}
	}
	b.length = int64(len(data.data))
	w.file.meta.Length, w.block.Length = b.length, b.length
	for _, conn := range w.pipeline {
		if err := w.cluster.blocks.received(conn.node, b.id, nil); err != nil {
			return err
		}
	}
	return nil
}

// Abort removes the file. Safe mode prevents that, and leaves it open as its writer's death would.
func (w *fileWriter) Abort() {
	c := w.cluster
	c.lock()
	defer c.mu.Unlock()
	if !w.finished && !c.safeMode && c.tree.inodes[w.file.meta.Inode] != nil {
		c.tree.remove(w.file)
		_ = c.changed() // The next call tries again, and tells.
	}
	w.finished, w.data = true, nil
}

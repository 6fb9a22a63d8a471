// Package faulty wraps a store.Cluster for tests, so that any step of I/O can fail, stall, lose
// its reply or return wrong bytes.
package faulty

import (
	"context"
	"iter"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A Call is one step of I/O. Fields that do not apply to it are zero.
type Call struct {
	// Op is the name of a store.Cluster method, or Write, Commit or Abort for a writer, whose
	// other fields are those of the call that made it. Reads of a replica are ReadReplica too.
	Op      string
	Path    string // For Rename the old path, and for Concat the target.
	Inode   uint64
	Block   store.Block
	Node    store.NodeID // For MoveReplica the target, and for Create the first one.
	Mutates bool
}

// Hooks decide the faults. Any may be nil, and they are called as concurrently as the cluster is.
type Hooks struct {
	// Before fails a call before it has any effect. If it fails an Abort, the connection is
	// dropped and nothing is cleaned up. So to kill a process, fail every call from some step on.
	Before func(ctx context.Context, call Call) error
	// After fails a call that succeeded, as the loss of its reply would. List calls it after
	// its last entry.
	After func(ctx context.Context, call Call) error
	// Read sees the bytes that were read at an offset in a block before the caller does. It may
	// change them, block, or fail the read.
	Read func(ctx context.Context, call Call, offset int64, p []byte) error
}

// Wrap returns a cluster that runs the hooks around every call to c but Close.
func Wrap(c store.Cluster, hooks Hooks) store.Cluster { return &cluster{c, hooks} }

type cluster struct {
	inner store.Cluster
	hooks Hooks
}

func (c *cluster) before(ctx context.Context, call Call) error {
	if c.hooks.Before == nil {
		return nil
	}
	return c.hooks.Before(ctx, call)
}

func (c *cluster) after(ctx context.Context, call Call) error {
	if c.hooks.After == nil {
		return nil
	}
	return c.hooks.After(ctx, call)
}

func (c *cluster) do(ctx context.Context, call Call, f func() error) error {
	if err := c.before(ctx, call); err != nil {
		return err
	}
	if err := f(); err != nil {
		return err
	}
	return c.after(ctx, call)
}

func get[T any](ctx context.Context, c *cluster, call Call, f func() (T, error)) (T, error) {
	var result, zero T
	err := c.do(ctx, call, func() (err error) {
		result, err = f()
		return err
	})
	if err != nil {
		return zero, err
	}
	return result, nil
}

func (c *cluster) Close() error { return c.inner.Close() }

func (c *cluster) List(ctx context.Context, dir, after string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		call := Call{Op: "List", Path: dir}
		if err := c.before(ctx, call); err != nil {
			yield(store.File{}, err)
			return
		}
		for f, err := range c.inner.List(ctx, dir, after) {
			if !yield(f, err) || err != nil {
				return
			}
		}
		if err := c.after(ctx, call); err != nil {
			yield(store.File{}, err)
		}
	}
}

func (c *cluster) Unlock(ctx context.Context, e store.Encryption) (func([]byte, int64), error) {
	return c.inner.Unlock(ctx, e)
}

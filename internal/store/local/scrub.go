package local

import (
	"context"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// ScrubDisks does for a durable cluster what DataNodes do for HDFS: it reads each replica that was
// last written or scrubbed at least age ago, and reports those that have rotted. After each it calls
// pace, with the bytes read. The modification time of a replica's checksums says when that was, so
// the next process goes on where this one stopped.
func (c *Cluster) ScrubDisks(ctx context.Context, age time.Duration, pace func(bytes int64) error) error {
	for _, n := range c.nodes.all {
		ids, err := query(ctx, c.core, "scrub", n.id, func() ([]uint64, error) {
			c.blocks.rescan(n)
			return n.blockIDs(), nil
		})
		if err != nil {
			return err
		}
		for _, id := range ids {
			sums := n.dir.path(sumsName(id))
			if info, err := os.Stat(sums); err == nil && time.Since(info.ModTime()).Abs() < age {
				continue
			}
			read, err := c.scrubReplica(ctx, n, id)
			if err == nil {
				_ = os.Chtimes(sums, time.Time{}, time.Now()) // At worst it is read again in the next round.
			}
			if err := pace(read); err != nil {
				return err
			}
		}
	}
	return nil
}

// scrubReplica returns nil if it came to a verdict.
func (c *Cluster) scrubReplica(ctx context.Context, n *node, id uint64) (read int64, _ error) {
	b, err := query(ctx, c.core, "scrub", n.id, func() (store.Block, error) {
		if known := c.blocks.byID[id]; known != nil {
			c.blocks.confirm(known)
		}
		r := n.replicas[id]
		return store.Block{Pool: pool, ID: id, Stamp: r.stamp, Length: r.length}, nil
	})
	if err != nil {
		return 0, err
	}
	r, err := c.ReadReplica(ctx, b, n.id, 0, b.Length)
	if err == nil {
		defer r.Close()
		read, err = io.Copy(io.Discard, r)
	}
	if errors.Is(err, store.ErrChecksum) || errors.Is(err, syscall.EIO) {
		err = c.ReportCorrupt(ctx, b, n.id)
	}
	return read, err
}

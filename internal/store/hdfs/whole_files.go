package hdfs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	ordinaryReplicas = 3
	// maxPipelines is enough to get around a rack that the NameNode has not yet given up on.
	maxPipelines = 10
)

// WriteFile makes a new file of one block and mode 0600, on nodes of the NameNode's choosing.
func (e *editor) WriteFile(ctx context.Context, name string, data []byte) error {
	var avoid []*pb.Node
	for attempt := 1; ; attempt++ {
		tried, err := e.writeAvoiding(ctx, name, data, avoid)
		if err == nil || len(tried) == 0 || attempt == maxPipelines || ctx.Err() != nil {
			return describe(err, "write %s", name)
		}
		avoid = append(avoid, e.suspects(ctx, tried)...)
	}
}

// writeAvoiding also returns the nodes that it tried.
func (e *editor) writeAvoiding(ctx context.Context, name string, data []byte, avoid []*pb.Node) ([]*pb.Node, error) {
	const unit = 1 << 20
	w := &fileWriter{editor: e, ctx: ctx, client: newClientName()}
	w.limit, w.fail = int64(len(data)/unit+1)*unit, func(err error) error { return err }
	w.count = new(atomic.Int64) // Moved is about blocks of data and parity.
	// Only the number of targets counts here.
	if err := w.create(store.NewFile{Path: name, BlockSize: w.limit, Targets: make([]store.Replica, ordinaryReplicas)}); err != nil {
		return nil, err
	}
	w.holdLease()
	defer w.Abort()
	var reply pb.AddBlockReply
	if err := e.namenode.call(ctx, "addBlock", &pb.AddBlockRequest{Path: &w.path, Client: &w.client, Inode: &w.inode, Excluded: avoid}, &reply); err != nil {
		return nil, err
	}
	if len(reply.GetBlock().GetNodes()) == 0 {
		return nil, errors.New("the NameNode offered no node")
	}
	err := w.openPipeline(reply.GetBlock())
	if err == nil {
		_, err = w.Write(data)
	}
	if err == nil {
		err = w.Commit()
	}
	return reply.GetBlock().GetNodes(), err
}

// suspects returns the nodes of a failed pipeline that do not answer, or else its first.
func (e *editor) suspects(ctx context.Context, nodes []*pb.Node) []*pb.Node {
	silent := make([]*pb.Node, len(nodes))
	var wg sync.WaitGroup
	for i, n := range nodes {
		wg.Go(func() {
			if e.datanodes.Ping(ctx, n.GetAddress()) != nil {
				silent[i] = n
			}
		})
	}
	wg.Wait()
	silent = slices.DeleteFunc(silent, func(n *pb.Node) bool { return n == nil })
	if len(silent) > 0 {
		return silent
	}
	return nodes[:1]
}

// ReadFile returns a closed, replicated file of up to limit bytes. Like Stat, it needs only the
// right to pass through the directories above it.
func (c *Cluster) ReadFile(ctx context.Context, name string, limit int64) ([]byte, error) {
	f, err := c.Stat(ctx, name)
	switch {
	case err != nil:
		return nil, err
	case !f.Mode.IsRegular() || f.Open:
		return nil, fmt.Errorf("read %s: it is not a closed file", name)
	case f.Striped || f.Encryption != nil:
		return nil, fmt.Errorf("read %s: it is erasure coded or encrypted; choose a directory in which files are neither", name)
	case f.Length > limit:
		return nil, fmt.Errorf("read %s: it has %d bytes, and the limit is %d", name, f.Length, limit)
	}
	data := make([]byte, f.Length)
	rest := data
	for _, b := range f.Blocks {
		if b.Length > int64(len(rest)) {
			break
		}
		if err := c.readAnyReplica(ctx, b, rest[:b.Length]); err != nil {
			return nil, describe(err, "read %s", name)
		}
		rest = rest[b.Length:]
	}
	if len(rest) > 0 {
		return nil, fmt.Errorf("read %s: its blocks do not add up to its length", name)
	}
	return data, nil
}

func (c *Cluster) readAnyReplica(ctx context.Context, b store.Block, p []byte) error {
	err := fmt.Errorf("%v has no replica", b)
	for _, replica := range b.Replicas {
		var r io.ReadCloser
		r, err = c.ReadReplica(ctx, b, replica.Node, 0, b.Length)
		if err != nil {
			continue
		}
		_, err = io.ReadFull(r, p)
		r.Close()
		if err == nil {
			break
		}
	}
	return err
}

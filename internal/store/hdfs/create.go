package hdfs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	flagCreate = 0x01
	// flagReplicate overrides an erasure coding policy that the file would inherit.
	flagReplicate = 0x80
	// Another client may take a file over when its lease is a minute old.
	leaseInterval = 20 * time.Second
	// cleanUpWait bounds the removal of an aborted file when the caller is in a hurry.
	cleanUpWait = time.Second

	leastReportLag, mostReportLag = 2 * time.Millisecond, 250 * time.Millisecond
)

// A fileWriter writes a file of one block. It has a lease of its own, so that a file that could
// not be removed is not kept open by the renewals for others.
type fileWriter struct {
	blockStream
	editor     *editor
	ctx        context.Context
	path       string
	client     string
	inode      uint64
	encryption *store.Encryption // Nil outside of a zone.
	previous   *pb.Block         // The block before the one being written, if there is one.
	stopLease  context.CancelFunc
	finished   bool
}

// Create implements store.Editor. If it fails, or the writer is aborted, the file is removed.
func (e *editor) Create(ctx context.Context, f store.NewFile) (store.BlockWriter, error) {
	w := &fileWriter{editor: e, ctx: ctx, client: newClientName()}
	w.count = &e.bytesWritten
	w.limit, w.fail = f.BlockSize, func(err error) error { return describe(err, "write %s", f.Path) }
	targets, err := e.nodes.targets(ctx, f.Targets)
	if err == nil {
		err = w.create(f)
	}
	if err != nil {
		return nil, describe(err, "create %s", f.Path)
	}
	w.holdLease()
	var writer store.BlockWriter = w
	if w.encryption != nil {
		inZone := &zoneWriter{fileWriter: w, later: f.Later}
		inZone.encrypt, err = e.namespace.Unlock(ctx, *w.encryption)
		writer = inZone
	} else if len(f.Later) > 0 {
		err = errors.New("outside of an encryption zone, a new file has one block")
	}
	if err == nil {
		err = w.openBlock(targets)
	}
	if err != nil {
		w.Abort()
		return nil, describe(err, "create %s", f.Path)
	}
	return writer, nil
}

func indexOf(targets []transfer.Target, node store.NodeID) int {
	return slices.IndexFunc(targets, func(t transfer.Target) bool { return nodeID(t.Node) == node })
}

func (w *fileWriter) create(f store.NewFile) error {
	w.path = f.Path
	if err := clean(&w.path); err != nil {
		return err
	}
	if f.BlockSize <= 0 || f.BlockSize%(1<<20) != 0 {
		return fmt.Errorf("the block size %d is not a multiple of 1 MiB", f.BlockSize)
	}
	request := &pb.CreateRequest{
		Path: &w.path, Permission: &pb.Permission{Bits: new(uint32(0o600))}, Client: &w.client,
		Flags: new(uint32(flagCreate | flagReplicate)), Parents: new(false),
		Replication: new(uint32(len(f.Targets))), BlockSize: new(uint64(f.BlockSize)),
	}
	if f.Encrypt {
		request.CryptoProtocols = []uint32{zoneProtocol}
	}
	if f.StoragePolicy != 0 {
		policy, err := w.editor.namespace.StoragePolicy(w.ctx, f.StoragePolicy)
		if err != nil {
			return err
		}
		request.StoragePolicy = &policy.Name
	}
	var reply pb.FileReply
	err := w.editor.namenode.call(w.ctx, "create", request, &reply)
	if says(err, "crypto protocol versions") {
		return store.ErrZone
	}
	w.inode, w.encryption = reply.GetStatus().GetInode(), encryptionOf(reply.GetStatus())
	return err
}

func (w *fileWriter) holdLease() {
	var lease context.Context
	lease, w.stopLease = context.WithCancel(w.ctx)
	go w.renewLease(lease)
}

func (w *fileWriter) renewLease(ctx context.Context) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(leaseInterval):
			// If the lease is lost for good, Commit will say so.
			_ = w.editor.namenode.do(ctx, "renewLease", &pb.LeaseRequest{Client: &w.client})
		}
	}
}

func (w *fileWriter) openBlock(targets []transfer.Target) error {
	located, err := w.allocate(targets)
	if err != nil {
		return err
	}
	return w.openPipeline(located)
}

func (w *fileWriter) openPipeline(located *pb.LocatedBlock) error {
	w.block = w.editor.namespace.block(located)
	err := w.editor.gate.pass(w.ctx, w.block, blocktoken.Write, func(b transfer.Block) (err error) {
		w.stream, err = w.editor.datanodes.WritePipeline(w.ctx, b, pipeline(located))
		return err
	})
	return describe(err, "write to %s", transferAddress(located.GetNodes()[0]))
}

func (w *fileWriter) Commit() error {
	if w.finished {
		return w.fail(fs.ErrClosed)
	}
	defer w.Abort()
	if w.err != nil {
		return w.fail(w.err)
	}
	request := &pb.CompleteRequest{Path: &w.path, Client: &w.client, Inode: &w.inode}
	var err error
	if w.written == 0 { // An empty file has no block.
		w.stream.Abort()
		err = w.abandon(wireBlock(w.block).Block)
	} else {
		w.block.Length = w.written
		request.Last, err = wireBlock(w.block).Block, w.stream.Commit()
	}
	if err == nil {
		err = w.complete(request)
	}
	if err == nil {
		w.finished = true
		w.stopLease()
	}
	return w.fail(err)
}

// complete closes the file, which the NameNode refuses until a node has reported the block. The node
// does that a moment after it has answered us, so we first wait as long as has lately been enough.
func (w *fileWriter) complete(request *pb.CompleteRequest) error {
	deadline := time.Now().Add(w.editor.site.Timeout)
	first := time.Duration(w.editor.reportLag.Load())
	for pause := first; ; pause = min(2*pause+leastReportLag, 2*mostReportLag) {
		if err := wait.For(w.ctx, pause); err != nil {
			return err
		}
		var reply pb.BoolReply
		if err := w.editor.namenode.call(w.ctx, "complete", request, &reply); err != nil {
			return err
		}
		if pause == first {
			w.editor.reportLag.Store(int64(nextReportLag(time.Duration(w.editor.reportLag.Load()), reply.GetResult())))
		}
		if reply.GetResult() {
			return nil
		}
		if time.Now().After(deadline) {
			return errors.New("no node has reported the block to the NameNode")
		}
	}
}

// nextReportLag lengthens the wait after a refusal by as much as it shortens it in twenty
// successes. So about one file in twenty costs a second call.
func nextReportLag(lag time.Duration, enough bool) time.Duration {
	if enough {
		return lag - lag/50
	}
	return min(max(lag+lag/2, leastReportLag), mostReportLag)
}

// Abort removes the file, or the NameNode would close it as it stands when the lease runs out.
func (w *fileWriter) Abort() {
	if w.finished {
		return
	}
	w.finished = true
	w.stopLease()
	if w.stream != nil {
		w.stream.Abort()
	}
	limit := w.editor.site.Timeout
	if w.ctx.Err() != nil {
		limit = cleanUpWait
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(w.ctx), limit)
	defer cancel()
	// By inode, because the path may be another file's by now. If this fails, what is left is
	// what a crash would leave.
	_ = w.editor.inodes.changeInode(ctx, w.inode, func(at string) error {
		return w.editor.namenode.do(ctx, "delete", &pb.DeleteRequest{Path: &at, Recursive: new(false)})
	})
}

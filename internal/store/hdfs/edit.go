package hdfs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// clean tidies paths in place, and refuses relative ones.
func clean(names ...*string) error {
	for _, name := range names {
		if !path.IsAbs(*name) {
			return errRelative
		}
		*name = path.Clean(*name)
	}
	return nil
}

// An editor implements store.Editor, and makes the few other changes that jobs on YARN need.
type editor struct {
	*link
	namespace *namespace
	reportLag atomic.Int64 // A time.Duration: see fileWriter.complete.
}

// Mkdir implements store.Editor.
func (e *editor) Mkdir(ctx context.Context, name string) error {
	err := clean(&name)
	if err == nil {
		err = e.namenode.do(ctx, "mkdirs", &pb.MkdirRequest{Path: &name, Permission: &pb.Permission{Bits: new(uint32(0o700))}, Parents: new(true)})
	}
	return describe(err, "make directory %s", name)
}

// Touch implements store.Editor.
func (e *editor) Touch(ctx context.Context, name string) error {
	const keep int64 = -1
	err := clean(&name)
	if err == nil {
		err = e.namenode.do(ctx, "setTimes", &pb.TimesRequest{Path: &name, ModifiedMs: new(time.Now().UnixMilli()), AccessedMs: new(keep)})
	}
	return describe(err, "touch %s", name)
}

// Concat implements store.Editor.
func (e *editor) Concat(ctx context.Context, target string, sources []string) error {
	if len(sources) == 0 {
		return nil
	}
	return describe(e.namenode.do(ctx, "concat", &pb.ConcatRequest{Target: &target, Sources: sources}), "concat onto %s", target)
}

// Shorten implements store.Editor. Where a block starts, HDFS needs no recovery and takes no lease.
func (e *editor) Shorten(ctx context.Context, name string, length int64) error {
	err := clean(&name)
	if err == nil {
		err = e.namenode.do(ctx, "truncate", &pb.TruncateRequest{Path: &name, Length: new(uint64(length)), Client: new(newClientName())})
	}
	return describe(err, "shorten %s", name)
}

// Rename implements store.Editor.
func (e *editor) Rename(ctx context.Context, from, to string) error {
	err := clean(&from, &to)
	if err == nil {
		err = e.namenode.do(ctx, "rename2", &pb.RenameRequest{From: &from, To: &to, Overwrite: new(false)})
	}
	if strings.HasSuffix(message(err), "must both be directories") {
		err = classified{err, fs.ErrExist}
	}
	return describe(err, "rename %s to %s", from, to)
}

// Delete implements store.Editor.
func (e *editor) Delete(ctx context.Context, name string) error {
	err := clean(&name)
	if err == nil && name == "/" {
		err = errors.New("the root cannot be deleted")
	}
	if err == nil {
		err = e.namenode.do(ctx, "delete", &pb.DeleteRequest{Path: &name, Recursive: new(true)})
	}
	if throughFile(err) {
		return nil
	}
	return describe(err, "delete %s", name)
}

// SetStoragePolicy implements store.Editor.
func (e *editor) SetStoragePolicy(ctx context.Context, inode uint64, id int) error {
	policy, err := e.namespace.StoragePolicy(ctx, id)
	if err == nil {
		err = e.inodes.changeInode(ctx, inode, func(at string) error {
			return e.namenode.do(ctx, "setStoragePolicy", &pb.StoragePolicyRequest{Path: &at, Policy: &policy.Name})
		})
	}
	return describe(err, "set the storage policy of inode %d", inode)
}

// SetAttr implements store.Editor.
func (e *editor) SetAttr(ctx context.Context, inode uint64, name string, value []byte) error {
	const createOrReplace = 3
	attr, err := parseAttr(name)
	if err != nil {
		return err
	}
	attr.Value = value
	set := func(at string) error {
		if value != nil {
			return e.namenode.do(ctx, "setXAttr", &pb.AttrRequest{Path: &at, Attr: attr, Flags: new(uint32(createOrReplace))})
		}
		err := e.namenode.do(ctx, "removeXAttr", &pb.AttrRequest{Path: &at, Attr: attr})
		if says(err, "No matching attributes found") {
			return nil
		}
		return err
	}
	if value == nil {
		return describe(e.inodes.changeInode(ctx, inode, set), "set %s of inode %d", name, inode)
	}
	// No check follows. It could only tell of a stray marker, which names its inode and so misleads nobody.
	if !store.IsJustSeen(ctx) {
		err = e.inodes.checkInode(ctx, inode)
	}
	if err == nil {
		err = e.inodes.changeInode(store.JustSeen(ctx), inode, set)
	}
	return describe(err, "set %s of inode %d", name, inode)
}

// SetReplication implements store.Editor.
func (e *editor) SetReplication(ctx context.Context, inode uint64, replicas int) error {
	if replicas < 1 || replicas > maxReplication {
		return fmt.Errorf("set replication of inode %d: %d is not between 1 and %d", inode, replicas, maxReplication)
	}
	err := e.inodes.changeInode(ctx, inode, func(at string) error {
		var reply pb.BoolReply
		err := e.namenode.call(ctx, "setReplication", &pb.ReplicationRequest{Path: &at, Replication: new(uint32(replicas))}, &reply)
		if err == nil && !reply.GetResult() {
			return errors.New("it is not a replicated file")
		}
		return err
	})
	return describe(err, "set replication of inode %d to %d", inode, replicas)
}

package hdfs

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
)

// statTogether looks at several files with one call. It takes only the entries that have a wanted
// inode, and leaves every failure to a call for that one file, which can tell what it means.
//
// The NameNode logs a stack trace for each path that it cannot list, so this is not for files that
// may well be gone.
func (ns *namespace) statTogether(ctx context.Context, q *store.InodesQuestion) error {
	// A listing has no block tokens, so it serves only those who need none or can make them.
	if !ns.site.MintTokens || ns.keysDenied.Load() || ns.unbatched.Load() || store.IsOpening(ctx) {
		return nil
	}
	key, err := ns.gate.blockKey.get(throttle.Urgent(ctx), time.Time{})
	if err != nil || key.denied != nil {
		return context.Cause(ctx)
	}
	request := &pb.ListingsRequest{After: []byte{}, NeedLocations: new(true)}
	for _, inode := range q.Inodes {
		request.Paths = append(request.Paths, inodePath(inode))
	}
	var reply pb.ListingsReply
	err = ns.namenode.call(ctx, "getBatchedListing", request, &reply)
	if refusal, refused := errors.AsType[*rpc.RemoteError](err); refused {
		if refusal.Class == "IllegalArgumentException" { // Its dfs.batched.ls.limit is too low.
			ns.unbatched.Store(true)
		}
		return nil
	} else if err != nil {
		return err
	}
	q.Found = map[uint64]store.File{}
	for _, listing := range reply.GetListings() {
		for _, status := range listing.GetEntries() {
			// A file lists as itself, unnamed.
			if len(status.GetName()) == 0 && slices.Contains(q.Inodes, status.GetInode()) {
				q.Found[status.GetInode()] = ns.file("", status, key.mint == nil)
			}
		}
	}
	return nil
}

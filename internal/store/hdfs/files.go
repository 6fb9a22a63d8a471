package hdfs

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"math"
	"path"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/pacing/share"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
)

var errRelative = errors.New("the path must start with /")

// A namespace implements store.Namespace.
type namespace struct {
	*link
	keysDenied atomic.Bool // So MintTokens has no effect.
	unbatched  atomic.Bool // The NameNode does not list enough paths in one call.
	clock      namenodeClock
	keyServer  *keyServer
	policies   share.Answer[map[int]store.StoragePolicy]
}

// Stat implements store.Namespace.
func (ns *namespace) Stat(ctx context.Context, name string) (store.File, error) {
	status, tokens, err := ns.locate(ctx, name)
	if status == nil && err == nil || throughFile(err) {
		err = fs.ErrNotExist
	}
	if err != nil {
		return store.File{}, describe(err, "stat %s", name)
	}
	return ns.file(path.Clean(name), status, tokens), nil
}

// locate returns a status with blocks, or nil, and says whether the blocks' tokens are of use. The
// NameNode audits each call that asks for tokens as an open, so whoever can make them does not ask.
func (ns *namespace) locate(ctx context.Context, name string) (status *pb.FileStatus, tokens bool, err error) {
	if ns.site.MintTokens && !ns.keysDenied.Load() && !store.IsOpening(ctx) {
		status, err = ns.namenode.located(ctx, name, false)
		if err != nil || status.GetLocations() == nil {
			return status, false, err
		}
		// All other calls wait for the one that renews the key.
		key, err := ns.gate.blockKey.get(throttle.Urgent(ctx), time.Time{})
		if err == nil && key.denied == nil {
			// The blocks came with empty tokens, which are right for a cluster that has none.
			return status, key.mint == nil, nil
		}
		ns.keysDenied.Store(key.denied != nil)
	}
	status, err = ns.namenode.located(ctx, name, true)
	return status, true, err
}

// tripsOverGutted reports whether the NameNode failed to list the blocks of a copy that is store.File.Gutted.
func tripsOverGutted(err error, name string) bool {
	remote, thrown := errors.AsType[*rpc.RemoteError](err)
	return thrown && remote.Class == "ArrayIndexOutOfBoundsException" && strings.Contains(name, "/.snapshot/")
}

// isGutted knows such a copy by its lack of blocks, or by the length that the NameNode gives a deleted block.
func isGutted(f store.File) bool {
	deleted := func(b store.Block) bool { return b.Length == math.MaxInt64 }
	return strings.Contains(f.Path, "/.snapshot/") && f.Length > 0 && (len(f.Blocks) == 0 || slices.ContainsFunc(f.Blocks, deleted))
}

// List implements store.Namespace. The NameNode compares bytes as signed numbers, so those
// beyond ASCII sort first.
func (ns *namespace) List(ctx context.Context, dir, after string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for status, err := range ns.namenode.entries(ctx, dir, after, true) {
			if err != nil {
				yield(store.File{}, describe(err, "list %s", dir))
				return
			}
			if !yield(ns.file(path.Join(dir, string(status.GetName())), status, false), nil) {
				return
			}
		}
	}
}

func (ns *namespace) file(name string, s *pb.FileStatus, tokens bool) store.File {
	f := store.File{
		Path: name, Inode: s.GetInode(), Mode: mode(s), Owner: s.GetOwner(), Group: s.GetGroup(),
		Modified: time.UnixMilli(int64(s.GetModifiedMs())), Accessed: time.UnixMilli(int64(s.GetAccessedMs())),
		Length: int64(s.GetLength()), BlockSize: int64(s.GetBlockSize()), Replication: int(s.GetReplication()),
		Open:          s.GetLocations().GetUnderConstruction(),
		Striped:       s.GetType() == pb.FileType_FILE && s.GetErasureCoding().GetId() != 0,
		StoragePolicy: int(s.GetStoragePolicy()),
	}
	f.Encryption = encryptionOf(s)
	blocks := s.GetLocations().GetBlocks()
	// The list stops at the file's length, and so may leave out a block that is being written.
	if last := s.GetLocations().GetLast(); f.Open && last != nil &&
		(len(blocks) == 0 || blocks[len(blocks)-1].GetBlock().GetId() != last.GetBlock().GetId()) {
		blocks = append(blocks, last)
	}
	for _, located := range blocks {
		b := ns.block(located)
		if f.Open {
			b.Length = max(0, min(b.Length, f.Length-b.Offset))
			b.Open = !s.GetLocations().GetLastComplete() && b.ID == s.GetLocations().GetLast().GetBlock().GetId()
		}
		if !tokens {
			b.Token = nil
		}
		if f.Striped {
			b.Group = group(b, located, s.GetErasureCoding(), tokens)
		}
		f.Blocks = append(f.Blocks, b)
	}
	if isGutted(f) {
		return f.Gutted()
	}
	return f
}

func mode(s *pb.FileStatus) fs.FileMode {
	const sticky = 0o1000
	bits := s.GetPermission().GetBits()
	m := fs.FileMode(bits).Perm()
	if bits&sticky != 0 {
		m |= fs.ModeSticky
	}
	switch s.GetType() {
	case pb.FileType_DIRECTORY:
		m |= fs.ModeDir
	case pb.FileType_SYMLINK:
		m |= fs.ModeSymlink
	}
	return m
}

func (ns *namespace) block(l *pb.LocatedBlock) store.Block {
	b := store.Block{
		Pool: l.GetBlock().GetPool(), ID: l.GetBlock().GetId(), Stamp: l.GetBlock().GetStamp(),
		Offset: int64(l.GetOffset()), Length: int64(l.GetBlock().GetLength()),
		Token: l.GetToken(),
	}
	ns.nodes.addresses.learn(l.GetNodes()...)
	for i, node := range l.GetNodes() {
		if nodeID(node).IsStandIn() {
			b.StandIns = append(b.StandIns, nodeID(node))
			continue
		}
		r := store.Replica{Node: nodeID(node), Storage: store.Disk}
		if i < len(l.GetStorageTypes()) {
			r.Storage = storageType(l.GetStorageTypes()[i])
		}
		if i < len(l.GetStorageIds()) {
			r.Volume = l.GetStorageIds()[i]
		}
		b.Replicas = append(b.Replicas, r)
	}
	b.Corrupt = l.GetCorrupt() && len(b.Replicas) > 0
	return b
}

// SafeMode implements store.Namespace.
func (ns *namespace) SafeMode(ctx context.Context) (bool, error) {
	var reply pb.BoolReply
	err := ns.namenode.call(ctx, "setSafeMode", &pb.SafeModeRequest{Action: pb.SafeModeAction_GET.Enum(), ActiveOnly: new(true)}, &reply)
	return reply.GetResult(), describe(err, "ask about safe mode")
}

// BlockExists implements store.Namespace. No call looks a block up by id, so this asks for a new
// generation stamp under a name that holds no lease. The NameNode always refuses, before it
// changes anything, and its reason tells whether it knows the block.
//
// That takes its write lock, and it logs a stack trace, so callers ask once for a whole file. Every
// RPC that takes a block does the same. Only fsck -blockId reads, but over HTTP, and it never checks
// that the NameNode is active and out of safe mode, so its "does not exist" is no reason to purge.
func (ns *namespace) BlockExists(ctx context.Context, pool string, id uint64) (bool, error) {
	b := store.Block{Pool: pool, ID: id}
	err := ns.namenode.do(ctx, "updateBlockForPipeline", &pb.NewStampRequest{Block: wireBlock(b).Block, Client: new(newClientName())})
	switch {
	case says(err, "Unexpected BlockUCState"), says(err, "Lease mismatch"), strings.Contains(message(err), "it is not under construction"):
		return true, nil
	case says(err, fmt.Sprintf("blk_%d_0 does not exist.", int64(id))):
		return false, nil
	case err == nil:
		err = errors.New("the NameNode gave an answer that no known version of Hadoop gives")
	}
	return false, describe(err, "look up block %d", id)
}

// StatInode implements store.Namespace.
func (ns *namespace) StatInode(ctx context.Context, inode uint64) (store.File, error) {
	if q := store.AlsoStatted(ctx); q != nil {
		if err := ns.statTogether(ctx, q); err != nil {
			return store.File{}, describe(err, "stat inode %d", inode)
		}
		if f, found := q.Found[inode]; found {
			return f, nil
		}
	}
	status, tokens, err := ns.locate(ctx, inodePath(inode))
	err = identify(inode, status, err)
	if err != nil {
		return store.File{}, describe(err, "stat inode %d", inode)
	}
	return ns.file("", status, tokens), nil
}

// PathOf implements store.Namespace.
func (ns *namespace) PathOf(ctx context.Context, inode uint64) (name string, err error) {
	for range 3 {
		err = ns.inodes.checkInode(ctx, inode)
		if err != nil {
			break
		}
		name, err = ns.inodes.climb(ctx, inode)
		if !errors.Is(err, errMoved) {
			break
		}
	}
	return name, describe(err, "find the path of inode %d", inode)
}

// Attr implements store.Namespace.
func (ns *namespace) Attr(ctx context.Context, inode uint64, name string) (value []byte, err error) {
	if q := store.AlsoAsked(ctx, inode); q != nil {
		var all map[string][]byte
		all, err = ns.namenode.attrs(ctx, inodePath(inode))
		value, q.Answered, q.Present, q.Value = all[name], err == nil, all[q.Name] != nil, all[q.Name]
	} else {
		value, err = ns.namenode.attr(ctx, inodePath(inode), name)
	}
	if err != nil || !store.IsJustSeen(ctx) {
		err = ns.inodes.ifStillThere(ctx, inode, err)
	}
	if err != nil {
		return nil, describe(err, "get %s of inode %d", name, inode)
	}
	return value, nil
}

// AttrAt implements store.Namespace.
func (ns *namespace) AttrAt(ctx context.Context, at, name string) ([]byte, error) {
	if !path.IsAbs(at) {
		return nil, describe(errRelative, "get %s of %s", name, at)
	}
	value, err := ns.namenode.attr(ctx, path.Clean(at), name)
	return value, describe(err, "get %s of %s", name, at)
}

// KeptReplication implements store.Namespace. The NameNode tells only the space that it charges:
// that number times the bytes of all the file's blocks. Blocks that a truncate left to a snapshot
// are among them, and make the answer too high. It is never too low.
func (ns *namespace) KeptReplication(ctx context.Context, inode uint64) (int, error) {
	var reply pb.SummaryReply
	summaryErr := ns.namenode.call(ctx, "getContentSummary", &pb.PathRequest{Path: new(inodePath(inode))}, &reply)
	f, err := ns.StatInode(ctx, inode)
	if err != nil {
		return 0, err
	}
	if summaryErr != nil {
		return 0, describe(ns.inodes.ifStillThere(ctx, inode, summaryErr), "get the space used by inode %d", inode)
	}
	charged := int64(reply.GetSummary().GetLength())
	if n := len(f.Blocks); f.Open && n > 0 && int64(reply.GetSummary().GetSpaceConsumed())%(f.Blocks[n-1].Offset+f.BlockSize) == 0 {
		charged = f.Blocks[n-1].Offset + f.BlockSize // A block being written is charged in full.
	}
	if charged == 0 || f.Striped || f.Mode.IsDir() {
		return f.Replication, nil
	}
	return max(f.Replication, int(min(int64(reply.GetSummary().GetSpaceConsumed())/charged, maxReplication))), nil
}

func encryptionOf(s *pb.FileStatus) *store.Encryption {
	e := s.GetEncryption()
	if e == nil {
		return nil
	}
	return &store.Encryption{
		Suite: int(e.GetSuite()), ProtocolVersion: int(e.GetProtocolVersion()),
		EncryptedKey: e.GetKey(), IV: e.GetIv(), KeyName: e.GetKeyName(), KeyVersion: e.GetKeyVersion(),
	}
}

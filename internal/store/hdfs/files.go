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
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
)

var errRelative = errors.New("the path must start with /")

// Stat implements store.Namespace.
func (c *Cluster) Stat(ctx context.Context, name string) (store.File, error) {
	status, tokens, err := c.locate(ctx, name)
	if status == nil && err == nil || throughFile(err) {
		err = fs.ErrNotExist
	}
	if err != nil {
		return store.File{}, describe(err, "stat %s", name)
	}
	return c.file(path.Clean(name), status, tokens), nil
}

// locate returns a status with blocks, or nil, and says whether the blocks' tokens are of use. The
// NameNode audits each call that asks for tokens as an open, so whoever can make them does not ask.
func (c *Cluster) locate(ctx context.Context, name string) (status *pb.FileStatus, tokens bool, err error) {
	if c.site.MintTokens && !c.keysDenied.Load() && !store.IsOpening(ctx) {
		status, err = c.located(ctx, name, false)
		if err != nil || status.GetLocations() == nil {
			return status, false, err
		}
		// All other calls wait for the one that renews the key.
		key, err := c.gate.blockKey.get(throttle.Urgent(ctx), time.Time{})
		if err == nil && key.denied == nil {
			// The blocks came with empty tokens, which are right for a cluster that has none.
			return status, key.mint == nil, nil
		}
		c.keysDenied.Store(key.denied != nil)
	}
	status, err = c.located(ctx, name, true)
	return status, true, err
}

// located makes a call that, unlike getBlockLocations, leaves the access time alone, and answers in
// safe mode when blocks are missing.
func (c *Cluster) located(ctx context.Context, name string, tokens bool) (*pb.FileStatus, error) {
	if !path.IsAbs(name) {
		return nil, errRelative
	}
	var reply pb.FileReply
	err := c.call(ctx, "getLocatedFileInfo", &pb.LocatedFileRequest{Path: new(path.Clean(name)), NeedTokens: &tokens}, &reply)
	if tripsOverGutted(err, name) {
		return c.status(ctx, path.Clean(name))
	}
	return reply.GetStatus(), err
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

// status returns a status without blocks, or nil.
func (c *Cluster) status(ctx context.Context, name string) (*pb.FileStatus, error) {
	var reply pb.FileReply
	err := c.call(ctx, "getFileInfo", &pb.PathRequest{Path: &name}, &reply)
	return reply.GetStatus(), err
}

// List implements store.Namespace. The NameNode compares bytes as signed numbers, so those
// beyond ASCII sort first.
func (c *Cluster) List(ctx context.Context, dir, after string) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		for status, err := range c.entries(ctx, dir, after, true) {
			if err != nil {
				yield(store.File{}, describe(err, "list %s", dir))
				return
			}
			if !yield(c.file(path.Join(dir, string(status.GetName())), status, false), nil) {
				return
			}
		}
	}
}

func (c *Cluster) entries(ctx context.Context, dir, after string, located bool) iter.Seq2[*pb.FileStatus, error] {
	return func(yield func(*pb.FileStatus, error) bool) {
		for after := after; ; {
			page, err := c.page(ctx, dir, after, located)
			if err != nil {
				yield(nil, err)
				return
			}
			for _, status := range page.GetEntries() {
				if !yield(status, nil) {
					return
				}
				after = string(status.GetName())
			}
			if page.GetRemaining() == 0 || len(page.GetEntries()) == 0 {
				return
			}
		}
	}
}

func (c *Cluster) page(ctx context.Context, dir, after string, located bool) (*pb.Listing, error) {
	if !path.IsAbs(dir) {
		return nil, errRelative
	}
	var reply pb.ListingReply
	request := &pb.ListingRequest{Path: new(path.Clean(dir)), After: append([]byte{}, after...), NeedLocations: &located}
	err := c.call(ctx, "getListing", request, &reply)
	switch entries := reply.GetListing().GetEntries(); {
	case located && tripsOverGutted(err, dir):
		return c.pageByFile(ctx, dir, after)
	case err == nil && reply.Listing == nil, throughFile(err):
		return nil, fs.ErrNotExist
	case len(entries) == 1 && len(entries[0].GetName()) == 0: // A file lists as itself, unnamed.
		return nil, errors.New("not a directory")
	}
	return reply.GetListing(), err
}

// pageByFile asks for each file's blocks by itself, so that one which fails does not hide the others.
func (c *Cluster) pageByFile(ctx context.Context, dir, after string) (*pb.Listing, error) {
	page, err := c.page(ctx, dir, after, false)
	if err != nil {
		return nil, err
	}
	for _, entry := range page.GetEntries() {
		status, err := c.located(ctx, path.Join(dir, string(entry.GetName())), false)
		if err != nil {
			return nil, err
		} else if status == nil { // Only a whole snapshot can go.
			return nil, fs.ErrNotExist
		}
		entry.Locations = status.GetLocations()
	}
	return page, nil
}

func (c *Cluster) file(name string, s *pb.FileStatus, tokens bool) store.File {
	f := store.File{
		Path: name, Inode: s.GetInode(), Mode: mode(s), Owner: s.GetOwner(), Group: s.GetGroup(),
		Modified: time.UnixMilli(int64(s.GetModifiedMs())), Accessed: time.UnixMilli(int64(s.GetAccessedMs())),
		Length: int64(s.GetLength()), BlockSize: int64(s.GetBlockSize()), Replication: int(s.GetReplication()),
		Open:          s.GetLocations().GetUnderConstruction(),
		Striped:       s.GetType() == pb.FileType_FILE && s.GetErasureCoding().GetId() != 0,
		StoragePolicy: int(s.GetStoragePolicy()),
	}
	if e := s.GetEncryption(); e != nil {
		f.Encryption = &store.Encryption{
			Suite: int(e.GetSuite()), ProtocolVersion: int(e.GetProtocolVersion()),
			EncryptedKey: e.GetKey(), IV: e.GetIv(), KeyName: e.GetKeyName(), KeyVersion: e.GetKeyVersion(),
		}
	}
	blocks := s.GetLocations().GetBlocks()
	// The list stops at the file's length, and so may leave out a block that is being written.
	if last := s.GetLocations().GetLast(); f.Open && last != nil &&
		(len(blocks) == 0 || blocks[len(blocks)-1].GetBlock().GetId() != last.GetBlock().GetId()) {
		blocks = append(blocks, last)
	}
	for _, located := range blocks {
		b := c.block(located)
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

func (c *Cluster) block(l *pb.LocatedBlock) store.Block {
	b := store.Block{
		Pool: l.GetBlock().GetPool(), ID: l.GetBlock().GetId(), Stamp: l.GetBlock().GetStamp(),
		Offset: int64(l.GetOffset()), Length: int64(l.GetBlock().GetLength()),
		Corrupt: l.GetCorrupt() && len(l.GetNodes()) > 0, Token: l.GetToken(),
	}
	c.addresses.learn(l.GetNodes()...)
	for i, node := range l.GetNodes() {
		r := store.Replica{Node: nodeID(node), Storage: store.Disk}
		if i < len(l.GetStorageTypes()) {
			r.Storage = storageType(l.GetStorageTypes()[i])
		}
		if i < len(l.GetStorageIds()) {
			r.Volume = l.GetStorageIds()[i]
		}
		b.Replicas = append(b.Replicas, r)
	}
	return b
}

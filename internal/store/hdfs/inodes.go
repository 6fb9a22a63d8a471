package hdfs

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	rootInode      = 16385
	maxReplication = 1<<15 - 1 // The NameNode keeps it in a short, and would wrap a larger one.
)

// inodePath addresses an inode, but the NameNode turns it into the inode's last name and looks
// that up. For a file that only a snapshot holds, it finds nothing, or the name's new owner, or
// fails. No file comes back from that state, so a check after a read holds for the read too.
func inodePath(inode uint64) string { return hdfspath.OfInode(inode) }

// identify judges the answer to a lookup of inodePath.
func identify(inode uint64, status *pb.FileStatus, err error) error {
	switch {
	case says(err, "File for given inode path does not exist"):
		return fs.ErrNotExist
	case errors.Is(err, fs.ErrNotExist):
		return errors.New(err.Error()) // Callers delete parity on ErrNotExist, and this is no proof.
	case throughFile(err), rootless(err), err == nil && (status == nil || status.GetInode() != inode):
		return store.ErrOnlySnapshot
	}
	return err
}

// rootless reports whether the NameNode made a name for an inode that does not start at the root.
// An inode that is renamed while a snapshot has it loses its parent when it is deleted, and so does
// all below it. The NameNode then fails a check of its own, which has no words.
func rootless(err error) bool { return message(err) == "java.lang.IllegalArgumentException" }

// checkInode fails unless inodePath leads to the inode.
func (c *Cluster) checkInode(ctx context.Context, inode uint64) error {
	status, err := c.status(ctx, inodePath(inode))
	return identify(inode, status, err)
}

// ifStillThere returns the outcome of a call on inodePath, unless the inode is no longer there.
func (c *Cluster) ifStillThere(ctx context.Context, inode uint64, outcome error) error {
	if err := c.checkInode(ctx, inode); err != nil {
		return err
	}
	if errors.Is(outcome, fs.ErrNotExist) {
		return errors.New(outcome.Error())
	}
	return outcome
}

// StatInode implements store.Namespace.
func (c *Cluster) StatInode(ctx context.Context, inode uint64) (store.File, error) {
	status, tokens, err := c.locate(ctx, inodePath(inode))
	err = identify(inode, status, err)
	if err != nil {
		return store.File{}, describe(err, "stat inode %d", inode)
	}
	return c.file("", status, tokens), nil
}

var errMoved = errors.New("it or a parent keeps being renamed; try again")

// PathOf implements store.Namespace.
func (c *Cluster) PathOf(ctx context.Context, inode uint64) (name string, err error) {
	for range 3 {
		err = c.checkInode(ctx, inode)
		if err != nil {
			break
		}
		name, err = c.climb(ctx, inode)
		if !errors.Is(err, errMoved) {
			break
		}
	}
	return name, describe(err, "find the path of inode %d", inode)
}

func (c *Cluster) climb(ctx context.Context, inode uint64) (string, error) {
	name := "/"
	for at := inode; at != rootInode; {
		parent, err := c.status(ctx, inodePath(at)+"/..")
		var base string
		if err == nil && parent != nil {
			base, err = c.nameIn(ctx, parent.GetInode(), at)
		}
		if errors.Is(err, fs.ErrNotExist) || err == nil && base == "" {
			err = errMoved
		}
		if err != nil {
			return "", err
		}
		name, at = path.Join("/", base, name), parent.GetInode()
	}
	status, err := c.status(ctx, name)
	if err != nil {
		return "", err
	}
	if status.GetInode() != inode {
		return "", errMoved
	}
	return name, nil
}

// nameIn returns the name of a directory's child, or "" if it has no such child.
func (c *Cluster) nameIn(ctx context.Context, dir, child uint64) (string, error) {
	for status, err := range c.entries(ctx, inodePath(dir), "", false) {
		if err != nil || status.GetInode() == child {
			return string(status.GetName()), err
		}
	}
	return "", nil
}

func parseAttr(name string) (*pb.Attr, error) {
	prefix, rest, _ := strings.Cut(name, ".")
	namespace, ok := pb.AttrNamespace_value[strings.ToUpper(prefix)]
	if !ok || rest == "" {
		return nil, fmt.Errorf("the attribute name %q is not of the form user.x or trusted.x", name)
	}
	return &pb.Attr{Namespace: new(pb.AttrNamespace(namespace)), Name: &rest}, nil
}

// Attr implements store.Namespace.
func (c *Cluster) Attr(ctx context.Context, inode uint64, name string) ([]byte, error) {
	value, err := c.attr(ctx, inodePath(inode), name)
	if err != nil || !store.IsJustSeen(ctx) {
		err = c.ifStillThere(ctx, inode, err)
	}
	if err != nil {
		return nil, describe(err, "get %s of inode %d", name, inode)
	}
	return value, nil
}

// AttrAt implements store.Namespace.
func (c *Cluster) AttrAt(ctx context.Context, at, name string) ([]byte, error) {
	if !path.IsAbs(at) {
		return nil, describe(errRelative, "get %s of %s", name, at)
	}
	value, err := c.attr(ctx, path.Clean(at), name)
	return value, describe(err, "get %s of %s", name, at)
}

func (c *Cluster) attr(ctx context.Context, at, name string) ([]byte, error) {
	attr, err := parseAttr(name)
	if err != nil {
		return nil, err
	}
	// Asking by name fails for a user who may not see it. Asking for all would just leave it out.
	var reply pb.AttrsReply
	err = c.call(ctx, "getXAttrs", &pb.AttrRequest{Path: &at, Attr: attr}, &reply)
	if says(err, "At least one of the attributes provided was not found") {
		err = nil
	}
	if err != nil || len(reply.GetAttrs()) == 0 {
		return nil, err
	}
	return append([]byte{}, reply.GetAttrs()[0].GetValue()...), nil
}

// SetAttr implements store.Editor.
func (c *Cluster) SetAttr(ctx context.Context, inode uint64, name string, value []byte) error {
	const createOrReplace = 3
	attr, err := parseAttr(name)
	if err != nil {
		return err
	}
	attr.Value = value
	set := func(at string) error {
		if value != nil {
			return c.do(ctx, "setXAttr", &pb.AttrRequest{Path: &at, Attr: attr, Flags: new(uint32(createOrReplace))})
		}
		err := c.do(ctx, "removeXAttr", &pb.AttrRequest{Path: &at, Attr: attr})
		if says(err, "No matching attributes found") {
			return nil
		}
		return err
	}
	if value == nil || !store.IsJustSeen(ctx) {
		return describe(c.changeInode(ctx, inode, set), "set %s of inode %d", name, inode)
	}
	// No check follows. It could only tell of a stray marker, which names its inode and so misleads nobody.
	err = set(inodePath(inode))
	if err != nil {
		err = c.ifStillThere(ctx, inode, err)
	}
	return describe(err, "set %s of inode %d", name, inode)
}

// SetReplication implements store.Editor.
func (c *Cluster) SetReplication(ctx context.Context, inode uint64, replicas int) error {
	if replicas < 1 || replicas > maxReplication {
		return fmt.Errorf("set replication of inode %d: %d is not between 1 and %d", inode, replicas, maxReplication)
	}
	err := c.changeInode(ctx, inode, func(at string) error {
		var reply pb.BoolReply
		err := c.call(ctx, "setReplication", &pb.ReplicationRequest{Path: &at, Replication: new(uint32(replicas))}, &reply)
		if err == nil && !reply.GetResult() {
			return errors.New("it is not a replicated file")
		}
		return err
	})
	return describe(err, "set replication of inode %d to %d", inode, replicas)
}

// changeInode checks the inode before and after a change. HDFS cannot make the three one step, so
// if the file was replaced in between, the error names the one that may have been changed instead.
func (c *Cluster) changeInode(ctx context.Context, inode uint64, change func(path string) error) error {
	if !store.IsJustSeen(ctx) {
		if err := c.checkInode(ctx, inode); err != nil {
			return err
		}
	}
	if err := change(inodePath(inode)); err != nil {
		return c.ifStillThere(ctx, inode, err)
	}
	if now, err := c.status(ctx, inodePath(inode)); err == nil && now != nil && now.GetInode() != inode {
		return fmt.Errorf("%w; inode %d took its name during the call, and may have been changed instead: check it",
			store.ErrOnlySnapshot, now.GetInode())
	}
	return nil
}

// KeptReplication implements store.Namespace. The NameNode tells only the space that it charges:
// that number times the bytes of all the file's blocks. Blocks that a truncate left to a snapshot
// are among them, and make the answer too high. It is never too low.
func (c *Cluster) KeptReplication(ctx context.Context, inode uint64) (int, error) {
	var reply pb.SummaryReply
	summaryErr := c.call(ctx, "getContentSummary", &pb.PathRequest{Path: new(inodePath(inode))}, &reply)
	f, err := c.StatInode(ctx, inode)
	if err != nil {
		return 0, err
	}
	if summaryErr != nil {
		return 0, describe(c.ifStillThere(ctx, inode, summaryErr), "get the space used by inode %d", inode)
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

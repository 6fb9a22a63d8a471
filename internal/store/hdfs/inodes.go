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

// inodes makes calls by inode safe, although HDFS resolves each to a name.
type inodes struct{ namenode *namenode }

// checkInode fails unless inodePath leads to the inode.
func (i *inodes) checkInode(ctx context.Context, inode uint64) error {
	status, err := i.namenode.status(ctx, inodePath(inode))
	return identify(inode, status, err)
}

// ifStillThere returns the outcome of a call on inodePath, unless the inode is no longer there.
func (i *inodes) ifStillThere(ctx context.Context, inode uint64, outcome error) error {
	if err := i.checkInode(ctx, inode); err != nil {
		return err
	}
	if errors.Is(outcome, fs.ErrNotExist) {
		return errors.New(outcome.Error())
	}
	return outcome
}

var errMoved = errors.New("it or a parent keeps being renamed; try again")

func (i *inodes) climb(ctx context.Context, inode uint64) (string, error) {
	name := "/"
	for at := inode; at != rootInode; {
		parent, err := i.namenode.status(ctx, inodePath(at)+"/..")
		var base string
		if err == nil && parent != nil {
			base, err = i.nameIn(ctx, parent.GetInode(), at)
		}
		if errors.Is(err, fs.ErrNotExist) || err == nil && base == "" {
			err = errMoved
		}
		if err != nil {
			return "", err
		}
		name, at = path.Join("/", base, name), parent.GetInode()
	}
	status, err := i.namenode.status(ctx, name)
	if err != nil {
		return "", err
	}
	if status.GetInode() != inode {
		return "", errMoved
	}
	return name, nil
}

// nameIn returns the name of a directory's child, or "" if it has no such child.
func (i *inodes) nameIn(ctx context.Context, dir, child uint64) (string, error) {
	for status, err := range i.namenode.entries(ctx, inodePath(dir), "", false) {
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

// changeInode checks the inode before and after a change. HDFS cannot make the three one step, so
// if the file was replaced in between, the error names the one that may have been changed instead.
func (i *inodes) changeInode(ctx context.Context, inode uint64, change func(path string) error) error {
	if !store.IsJustSeen(ctx) {
		if err := i.checkInode(ctx, inode); err != nil {
			return err
		}
	}
	if err := change(inodePath(inode)); err != nil {
		return i.ifStillThere(ctx, inode, err)
	}
	if store.IsJustSeen(ctx) {
		return nil
	}
	if now, err := i.namenode.status(ctx, inodePath(inode)); err == nil && now != nil && now.GetInode() != inode {
		return fmt.Errorf("%w; inode %d took its name during the call, and may have been changed instead: check it",
			store.ErrOnlySnapshot, now.GetInode())
	}
	return nil
}

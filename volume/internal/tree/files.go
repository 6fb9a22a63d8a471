package tree

import (
	"context"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Getattr implements model.FS.
func (t *Tree) Getattr(ino model.Ino) (model.Attr, error) {
	return read(t, func(v view) (model.Attr, error) {
		n, err := v.inode(ino)
		return n.Attr, err
	})
}

// Readlink implements model.FS.
func (t *Tree) Readlink(ino model.Ino) (string, error) {
	return read(t, func(v view) (string, error) {
		n, err := v.inode(ino)
		if err == nil && n.Type() != model.TypeSymlink {
			err = syscall.EINVAL
		}
		return n.Target, err
	})
}

func assign[T any](to, from *T) {
	if from != nil {
		*to = *from
	}
}

// setTimes takes the present from a file that has just been touched.
func setTimes(n *model.Inode, atime, mtime *int64) {
	assign(&n.Atime, atime)
	assign(&n.Mtime, mtime)
	if n.Atime == model.Now {
		n.Atime = n.Ctime
	}
	if n.Mtime == model.Now {
		n.Mtime = n.Ctime
	}
}

// Setattr implements model.FS.
func (t *Tree) Setattr(ctx context.Context, ino model.Ino, set model.SetAttr) (attr model.Attr, _ error) {
	if set == (model.SetAttr{}) {
		return t.Getattr(ino)
	}
	err := t.Layers.change(ctx, func(c *change) error {
		find := c.view.inode
		if set.Size != nil {
			find = c.view.regular
		}
		n, err := find(ino)
		if err != nil {
			return err
		}
		c.touch(&n)
		if set.Size != nil {
			if err := c.truncate(&n, *set.Size); err != nil {
				return err
			}
		}
		if set.Perm != nil {
			n.Mode = n.Type() | *set.Perm&model.PermMask
			if err := c.chmodACL(n); err != nil {
				return err
			}
		}
		assign(&n.UID, set.UID)
		assign(&n.GID, set.GID)
		setTimes(&n, set.Atime, set.Mtime)
		c.inodes = append(c.inodes, n)
		attr = n.Attr
		return nil
	})
	return attr, err
}

func (c *change) truncate(n *model.Inode, size int64) error {
	if err := checkRange(size, 0); err != nil {
		return err
	}
	if size < n.Size {
		dropped, err := c.view.used(*n, size, n.Size)
		if err != nil {
			return err
		}
		n.Used -= dropped
		c.edit = edit{truncateEdit, n.Ino, model.Span{Offset: size}}
		c.frees = true
	}
	c.tally.logicalBytes += size - n.Size
	n.Size, n.Mtime = size, n.Ctime
	return nil
}

func checkRange(offset, length int64) error {
	switch {
	case offset < 0:
		return syscall.EINVAL
	case offset > model.MaxFileSize-length:
		return syscall.EFBIG
	}
	return nil
}

// WriteAt implements model.FS.
func (t *Tree) WriteAt(ctx context.Context, ino model.Ino, p []byte, offset int64) error {
	if len(p) > journal.MaxData {
		return syscall.EINVAL
	}
	length := int64(len(p))
	if err := checkRange(offset, length); err != nil {
		return err
	}
	return t.Layers.changeWith(ctx, journal.Sum(p), func(c *change) error {
		n, err := c.view.regular(ino)
		if err != nil || length == 0 {
			return err
		}
		replaced, err := c.view.used(n, offset, offset+length)
		if err != nil {
			return err
		}
		growth := max(0, offset+length-n.Size)
		n.Size += growth
		n.Used += length - replaced
		c.tally.logicalBytes += growth
		c.putModified(n)
		c.edit = edit{writeEdit, ino, model.Span{Offset: offset, Length: length}}
		return nil
	})
}

// Punch implements model.FS.
func (t *Tree) Punch(ctx context.Context, ino model.Ino, offset, length int64) error {
	if offset < 0 || length < 0 {
		return syscall.EINVAL
	}
	return t.Layers.change(ctx, func(c *change) error {
		n, err := c.view.regular(ino)
		length := min(length, n.Size-offset)
		if err != nil || length <= 0 {
			return err
		}
		dropped, err := c.view.used(n, offset, offset+length)
		if err != nil {
			return err
		}
		n.Used -= dropped
		c.putModified(n)
		c.edit = edit{punchEdit, ino, model.Span{Offset: offset, Length: length}}
		c.frees = true
		return nil
	})
}

// Seek implements model.FS.
func (t *Tree) Seek(ino model.Ino, offset int64, data bool) (int64, error) { //nolint:govet // It is no io.Seeker.
	return read(t, func(v view) (int64, error) {
		n, err := v.regular(ino)
		switch {
		case err != nil:
			return 0, err
		case offset < 0 || offset >= n.Size:
			return 0, syscall.ENXIO
		case !data && n.Used == n.Size:
			return n.Size, nil
		}
		at, found := offset, !data
		err = v.data(ino, offset, n.Size, func(e extent) bool {
			if data {
				at, found = e.from, true
			} else if e.from == at {
				at = e.to
				return true
			}
			return false
		})
		if err == nil && !found {
			err = syscall.ENXIO
		}
		return at, err
	})
}

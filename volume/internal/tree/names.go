package tree

import (
	"context"
	"errors"
	"fmt"
	"math"
	"strings"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const maxLinks = math.MaxInt32

func isDots(name string) bool { return name == "." || name == ".." }

func checkName(name string) error {
	switch {
	case name == "":
		return syscall.ENOENT
	case len(name) > model.MaxName:
		return syscall.ENAMETOOLONG
	case strings.ContainsAny(name, "/\x00"):
		return syscall.EINVAL
	}
	return nil
}

// parent gives a directory in which name could be.
func (v view) parent(dir model.Ino, name string) (model.Inode, error) {
	d, err := v.directory(dir)
	if err != nil {
		return d, err
	}
	if d.Links == 0 && name != "." {
		return d, syscall.ENOENT
	}
	return d, checkName(name)
}

// checkFree also refuses a name with another's cookie, since a listing could then skip one of them.
func (v view) checkFree(dir model.Ino, name string) error {
	if isDots(name) {
		return syscall.EEXIST
	}
	cookie := model.Cookie(name)
	same, err := v.entries(dir, cookie-1, cookie, 1)
	switch {
	case len(same) == 0:
		return err
	case same[0].Name == name:
		return syscall.EEXIST
	}
	return fmt.Errorf("%w: %q has the same hash as %q; choose another name", syscall.EINVAL, name, same[0].Name)
}

// Lookup implements model.FS.
func (t *Tree) Lookup(dir model.Ino, name string) (model.Attr, error) {
	return read(t, func(v view) (model.Attr, error) {
		n, err := v.parent(dir, name)
		switch {
		case err != nil:
			return model.Attr{}, err
		case name == "..":
			n, err = v.inode(n.Parent)
		case name != ".":
			n, err = v.child(dir, name)
		}
		return n.Attr, err
	})
}

// List implements model.FS.
func (t *Tree) List(dir model.Ino, after uint64, limit int) ([]model.Listed, error) {
	return read(t, func(v view) ([]model.Listed, error) {
		if _, err := v.directory(dir); err != nil {
			return nil, err
		}
		entries, err := v.entries(dir, after, math.MaxInt64, limit)
		if err != nil {
			return nil, err
		}
		listed := make([]model.Listed, len(entries))
		for i, e := range entries {
			n, err := v.inode(e.Ino)
			if err != nil {
				return nil, err
			}
			listed[i] = model.Listed{Name: e.Name, Cookie: e.cookie, Attr: n.Attr}
		}
		return listed, nil
	})
}

// Create implements model.FS.
func (t *Tree) Create(ctx context.Context, dir model.Ino, name string, f model.NewFile) (attr model.Attr, _ error) {
	err := t.Layers.change(ctx, func(c *change) error {
		d, err := c.view.parent(dir, name)
		if err != nil {
			return err
		}
		if err := c.view.checkFree(dir, name); err != nil {
			return err
		}
		n, err := newInode(f, &d)
		if err != nil {
			return err
		}
		c.tally.files++
		c.tally.lastIno++
		n.Ino = c.tally.lastIno
		if err := c.inherit(&n, dir, f.Umask); err != nil {
			return err
		}
		c.touch(&n)
		n.Atime, n.Mtime = n.Ctime, n.Ctime
		setTimes(&n, f.Atime, f.Mtime)
		c.putModified(d)
		c.inodes = append(c.inodes, n)
		c.name(dir, name, n.Ino, true)
		attr = n.Attr
		return nil
	})
	return attr, err
}

// newInode counts a new directory's link in its parent.
func newInode(f model.NewFile, parent *model.Inode) (model.Inode, error) {
	const setgid = 0o2000
	n := model.Inode{Attr: model.Attr{Mode: f.Mode & (model.TypeMask | model.PermMask), UID: f.UID, GID: f.GID, Links: 1}}
	if parent.Mode&setgid != 0 {
		n.GID = parent.GID
	}
	switch n.Type() {
	case 0:
		n.Mode |= model.TypeRegular
	case model.TypeRegular, model.TypeFIFO, model.TypeSocket:
	case model.TypeChar, model.TypeBlock:
		n.Rdev = f.Rdev
	case model.TypeDir:
		if parent.Links >= maxLinks {
			return n, syscall.EMLINK
		}
		parent.Links++
		n.Links, n.Parent = 2, parent.Ino
		n.Mode |= parent.Mode & setgid
	case model.TypeSymlink:
		n.Target, n.Size = f.Target, int64(len(f.Target))
		return n, checkTarget(f.Target)
	default:
		return n, syscall.EINVAL
	}
	return n, nil
}

func checkTarget(target string) error {
	switch {
	case target == "":
		return syscall.ENOENT
	case len(target) > model.MaxTarget:
		return syscall.ENAMETOOLONG
	case strings.Contains(target, "\x00"):
		return syscall.EINVAL
	}
	return nil
}

// Link implements model.FS.
func (t *Tree) Link(ctx context.Context, ino, dir model.Ino, name string) (attr model.Attr, _ error) {
	err := t.Layers.change(ctx, func(c *change) error {
		n, err := c.view.inode(ino)
		if err != nil {
			return err
		}
		d, err := c.view.parent(dir, name)
		if err != nil {
			return err
		}
		switch err := c.view.checkFree(dir, name); {
		case err != nil:
			return err
		case n.Type() == model.TypeDir:
			return syscall.EPERM
		case n.Links == 0:
			return syscall.ENOENT
		case n.Links >= maxLinks:
			return syscall.EMLINK
		}
		n.Links++
		attr = c.put(n)
		c.putModified(d)
		c.name(dir, name, ino, true)
		return nil
	})
	return attr, err
}

// Unlink implements model.FS.
func (t *Tree) Unlink(ctx context.Context, dir model.Ino, name string) error {
	if isDots(name) {
		return syscall.EISDIR
	}
	return t.removeName(ctx, dir, name, false)
}

// Rmdir implements model.FS.
func (t *Tree) Rmdir(ctx context.Context, dir model.Ino, name string) error {
	switch name {
	case ".":
		return syscall.EINVAL
	case "..":
		return syscall.ENOTEMPTY
	}
	return t.removeName(ctx, dir, name, true)
}

func (t *Tree) removeName(ctx context.Context, dir model.Ino, name string, isDir bool) error {
	return t.Layers.change(ctx, func(c *change) error {
		d, err := c.view.parent(dir, name)
		if err != nil {
			return err
		}
		n, err := c.view.child(dir, name)
		if err != nil {
			return err
		}
		if err := t.unlink(c, &d, n, isDir); err != nil {
			return err
		}
		c.putModified(d)
		c.name(dir, name, 0, false)
		c.frees = true
		return nil
	})
}

// unlink counts the loss of one of n's names, in n and in its parent.
func (t *Tree) unlink(c *change, parent *model.Inode, n model.Inode, wantDir bool) error {
	switch isDir := n.Type() == model.TypeDir; {
	case isDir && !wantDir:
		return syscall.EISDIR
	case !isDir && wantDir:
		return syscall.ENOTDIR
	case isDir:
		if err := c.view.checkEmpty(n.Ino); err != nil {
			return err
		}
		n.Links = 0
		parent.Links--
	default:
		n.Links--
	}
	if n.Links == 0 && t.holds[n.Ino] == 0 {
		c.remove(n)
	} else {
		c.put(n)
	}
	return nil
}

// Rename implements model.FS.
func (t *Tree) Rename(ctx context.Context, dir model.Ino, name string, toDir model.Ino, toName string, replace bool) error {
	if isDots(name) || isDots(toName) {
		return syscall.EINVAL
	}
	return t.Layers.change(ctx, func(c *change) error {
		from, err := c.view.parent(dir, name)
		if err != nil {
			return err
		}
		to, err := c.view.parent(toDir, toName)
		if err != nil {
			return err
		}
		n, err := c.view.child(dir, name)
		if err != nil {
			return err
		}
		old, err := c.view.child(toDir, toName)
		added := errors.Is(err, syscall.ENOENT)
		switch {
		case added:
			err = c.view.checkFree(toDir, toName)
		case err == nil && !replace:
			err = syscall.EEXIST
		}
		if err != nil || !added && old.Ino == n.Ino {
			return err
		}
		isDir := n.Type() == model.TypeDir
		if isDir && dir != toDir {
			if err := c.view.checkMove(n.Ino, to); err != nil {
				return err
			}
			n.Parent = toDir
			from.Links--
			to.Links++
		}
		if !added {
			if err := t.unlink(c, &to, old, isDir); err != nil {
				return err
			}
		}
		if dir != toDir {
			c.putModified(from)
		}
		c.putModified(to)
		c.put(n)
		c.name(dir, name, 0, false)
		c.name(toDir, toName, n.Ino, added)
		return nil
	})
}

// checkMove keeps a directory out of its own subtree.
func (v view) checkMove(dir model.Ino, into model.Inode) (err error) {
	if into.Links >= maxLinks {
		return syscall.EMLINK
	}
	for ; err == nil && into.Ino != model.Root; into, err = v.inode(into.Parent) {
		if into.Ino == dir {
			return syscall.EINVAL
		}
	}
	return err
}

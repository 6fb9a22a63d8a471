package tree

import (
	"context"
	"fmt"
	"strings"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/acl"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const accessBits = 0o777 // The part of a mode that an ACL decides.

// xattrs are those of a file that exists.
func (v view) xattrs(ino model.Ino) (model.Xattrs, error) {
	for _, l := range v.layers {
		if x, changed := l.xattrs[ino]; changed {
			return x, nil
		}
	}
	x, err := v.base.Xattrs(ino)
	if err != nil {
		return "", failure(err)
	}
	return x, nil
}

func (v view) inodeAndXattrs(ino model.Ino) (model.Inode, model.Xattrs, error) {
	n, err := v.inode(ino)
	if err != nil {
		return n, "", err
	}
	x, err := v.xattrs(ino)
	return n, x, err
}

// acl gives all of a file's attributes, and the named ACL among them, or nil.
func (v view) acl(ino model.Ino, name string) (model.Xattrs, acl.ACL, error) {
	x, err := v.xattrs(ino)
	value, found := x.Get(name)
	if !found {
		return x, nil, err
	}
	list, err := acl.Parse(value)
	if err != nil {
		return x, nil, failure(err)
	}
	return x, list, nil
}

func (l *layer) setXattrs(ino model.Ino, x model.Xattrs) {
	l.xattrWeight += x.Weight() - l.xattrs[ino].Weight()
	l.xattrs[ino] = x
}

func (l *layer) forgetXattrs(ino model.Ino) {
	l.xattrWeight -= l.xattrs[ino].Weight()
	delete(l.xattrs, ino)
}

// putXattrs goes with a change to the file's inode.
func (c *change) putXattrs(ino model.Ino, x model.Xattrs) {
	c.xattrs = append(c.xattrs, model.FileXattrs{Ino: ino, Xattrs: x})
}

func isACL(name string) bool { return name == model.AccessACL || name == model.DefaultACL }

// checkXattrName refuses the rest of "system.", for which the kernel checks no permission.
func checkXattrName(name string) error {
	space, rest, dotted := strings.Cut(name, ".")
	switch {
	case len(name) > model.MaxXattrName:
		return syscall.ERANGE
	case isACL(name):
		return nil
	case !dotted || space != "user" && space != "trusted" && space != "security":
		return syscall.EOPNOTSUPP
	case rest == "" || strings.ContainsRune(rest, 0):
		return syscall.EINVAL
	}
	return nil
}

// Xattrs implements model.FS.
func (t *Tree) Xattrs(ino model.Ino) (model.Xattrs, error) {
	return read(t, func(v view) (model.Xattrs, error) {
		_, x, err := v.inodeAndXattrs(ino)
		return x, err
	})
}

// SetXattr implements model.FS.
func (t *Tree) SetXattr(ctx context.Context, ino model.Ino, set model.SetXattr) error {
	if err := checkXattrName(set.Name); err != nil {
		return err
	}
	if len(set.Value) > model.MaxXattrValue {
		return syscall.E2BIG
	}
	return t.Layers.change(ctx, func(c *change) error {
		n, old, err := c.view.inodeAndXattrs(ino)
		switch _, found := old.Get(set.Name); {
		case err != nil:
			return err
		case found && set.MustBeNew:
			return syscall.EEXIST
		case !found && set.MustExist:
			return syscall.ENODATA
		}
		x := old.With(set.Name, set.Value)
		if isACL(set.Name) {
			x, err = withACL(&n, old, set)
			if err != nil {
				return err
			}
		}
		if !x.Valid() {
			return fmt.Errorf("%w: a file has at most %d extended attributes, of %d bytes in all",
				syscall.ENOSPC, model.MaxXattrCount, model.MaxXattrBytes)
		}
		c.put(n)
		if x != old {
			c.putXattrs(ino, x)
		}
		return nil
	})
}

// withACL also gives n the mode that goes with an access ACL.
func withACL(n *model.Inode, x model.Xattrs, set model.SetXattr) (model.Xattrs, error) {
	list, err := acl.Parse(set.Value)
	switch {
	case err != nil:
		return "", err
	case n.Type() == model.TypeSymlink:
		return "", syscall.EOPNOTSUPP
	case set.Name == model.DefaultACL && n.Type() != model.TypeDir:
		return "", syscall.EACCES
	case set.Name == model.DefaultACL:
		return x.With(set.Name, set.Value), nil
	}
	n.Mode = n.Mode&^accessBits | list.Perm()
	if set.DropSetgid {
		n.Mode &^= syscall.S_ISGID
	}
	if list.Minimal() {
		return x.Without(set.Name), nil
	}
	return x.With(set.Name, set.Value), nil
}

// RemoveXattr implements model.FS.
func (t *Tree) RemoveXattr(ctx context.Context, ino model.Ino, name string) error {
	if err := checkXattrName(name); err != nil {
		return err
	}
	return t.Layers.change(ctx, func(c *change) error {
		n, x, err := c.view.inodeAndXattrs(ino)
		switch _, found := x.Get(name); {
		case err != nil:
			return err
		case !found && isACL(name):
			return nil
		case !found:
			return syscall.ENODATA
		}
		c.put(n)
		c.putXattrs(ino, x.Without(name))
		c.frees = true
		return nil
	})
}

// chmodACL keeps a file's access ACL in step with its new mode.
func (c *change) chmodACL(n model.Inode) error {
	x, list, err := c.view.acl(n.Ino, model.AccessACL)
	if list != nil && list.Perm() != n.Mode&accessBits {
		c.putXattrs(n.Ino, x.With(model.AccessACL, list.WithPerm(n.Mode).Encode()))
	}
	return err
}

// inherit narrows a new file's mode by its directory's default ACL, or by the umask if there is none.
func (c *change) inherit(n *model.Inode, dir model.Ino, umask uint32) error {
	if n.Type() == model.TypeSymlink {
		return nil
	}
	_, list, err := c.view.acl(dir, model.DefaultACL)
	if list == nil {
		n.Mode &^= umask & accessBits
		return err
	}
	n.Mode &^= accessBits &^ list.Perm()
	var x model.Xattrs
	if !list.Minimal() {
		x = x.With(model.AccessACL, list.WithPerm(n.Mode).Encode())
	}
	if n.Type() == model.TypeDir {
		x = x.With(model.DefaultACL, list.Encode())
	}
	if x != "" {
		c.putXattrs(n.Ino, x)
	}
	return nil
}

// encodeXattrs adds nothing to a record that changes none, so rows of version 1 are valid still.
func (c *change) encodeXattrs(p []byte) []byte {
	for _, f := range c.xattrs {
		p = appendText(appendNumbers(p, uint64(f.Ino)), string(f.Xattrs))
	}
	return p
}

// decodeXattrs takes the rest of the rows.
func (c *change) decodeXattrs(d *decoder) {
	for len(d.rest) > 0 && !d.failed {
		ino, x := d.ino(), model.Xattrs(d.text(model.MaxXattrBytes))
		d.failed = d.failed || !x.Valid() || len(c.xattrs) == maxList
		c.putXattrs(ino, x)
	}
}

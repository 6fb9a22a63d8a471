package rescue

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/internal/stripe/salvage"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A directory is one in the output, or nil in a dry run, which writes nothing.
//
// No name can lead out of it: all access is through an os.Root, the index refuses names with a
// slash, and each name is made anew, so that a symbolic link is never written through.
type directory struct {
	root *os.Root
	file *os.File // The same directory, for the calls that os.Root lacks.
}

func openOutput(o salvage.Options) (*directory, error) {
	if o.DryRun {
		return nil, nil
	}
	if err := os.MkdirAll(o.To, 0o700); err != nil {
		return nil, err
	}
	return opened(os.OpenRoot(o.To))
}

func opened(root *os.Root, err error) (*directory, error) {
	if err != nil {
		return nil, err
	}
	file, err := root.Open(".")
	if err != nil {
		root.Close()
		return nil, err
	}
	return &directory{root, file}, nil
}

func (d *directory) close() {
	if d != nil {
		d.file.Close()
		d.root.Close()
	}
}

// mkdir keeps others out until describe gives the directory its own mode.
func (d *directory) mkdir(name string) (*directory, error) {
	if d == nil {
		return nil, nil
	}
	if err := d.root.Mkdir(name, 0o700); err != nil {
		return nil, err
	}
	return opened(d.root.OpenRoot(name))
}

func (d *directory) symlink(target, name string) error {
	if d == nil {
		return nil
	}
	return d.root.Symlink(target, name)
}

func (d *directory) link(from, to string) error {
	if d == nil {
		return nil
	}
	return d.root.Link(from, to)
}

func (d *directory) remove(name string) error {
	if d == nil {
		return nil
	}
	return d.root.Remove(name)
}

// rename never overwrites: it gives fs.ErrExist.
func (d *directory) rename(from, to string) error {
	if d == nil {
		return nil
	}
	if _, err := d.root.Lstat(to); err == nil {
		return fs.ErrExist
	}
	return d.root.Rename(from, to)
}

type nowhere struct{}

func (nowhere) WriteAt(p []byte, _ int64) (int, error) { return len(p), nil }

// create makes a file with holes where fill writes nothing. If that fails, it leaves none.
func (d *directory) create(name string, size int64, fill func(io.WriterAt) error) error {
	if d == nil {
		return fill(nowhere{})
	}
	f, err := d.root.OpenFile(name, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(fill(f), f.Truncate(size), f.Close()); err != nil {
		return errors.Join(err, d.root.Remove(name))
	}
	return nil
}

// setXattrs leaves out those that give privileges, for the reason that describe leaves out setuid.
func (d *directory) setXattrs(name string, n model.Inode, xattrs model.Xattrs) error {
	if d == nil || xattrs == "" {
		return nil
	}
	if n.Type() == model.TypeSymlink {
		return errors.New("the extended attributes of a symbolic link are left out")
	}
	f, err := d.root.Open(name)
	if err != nil {
		return err
	}
	defer f.Close()
	var first error
	for key, value := range xattrs.All() {
		err := errors.New("it may give privileges, and is left out")
		if strings.HasPrefix(key, "user.") || key == model.AccessACL || key == model.DefaultACL {
			err = unix.Fsetxattr(int(f.Fd()), key, []byte(value), 0)
		}
		if err != nil && first == nil {
			first = fmt.Errorf("the attribute %s: %w", key, err)
		}
	}
	return first
}

// describe gives a name its owner, mode and times. A file gets no setuid or setgid bit, since
// any user of the cluster could have written a block that passes for a record.
func (d *directory) describe(name string, n model.Inode) error {
	if d == nil {
		return nil
	}
	// Only root may give files away, and not on every file system. The rest are left to whoever runs this.
	err := d.root.Lchown(name, int(n.UID), int(n.GID))
	if err != nil && !errors.Is(err, fs.ErrPermission) && !errors.Is(err, syscall.EINVAL) {
		return err
	}
	mode := fs.FileMode(n.Mode).Perm()
	if n.Mode&syscall.S_ISVTX != 0 {
		mode |= fs.ModeSticky
	}
	if n.Mode&syscall.S_ISGID != 0 && n.Type() == model.TypeDir {
		mode |= fs.ModeSetgid
	}
	if n.Type() != model.TypeSymlink {
		if err := d.root.Chmod(name, mode); err != nil {
			return err
		}
	}
	atime, atimeErr := unix.TimeToTimespec(time.Unix(0, n.Atime))
	mtime, mtimeErr := unix.TimeToTimespec(time.Unix(0, n.Mtime))
	if err := errors.Join(atimeErr, mtimeErr); err != nil {
		return err
	}
	return unix.UtimesNanoAt(int(d.file.Fd()), name, []unix.Timespec{atime, mtime}, unix.AT_SYMLINK_NOFOLLOW)
}

// publish gives a volume's directory its name once all that is in it is durable.
func (d *directory) publish(draft, name string) error {
	if d == nil {
		return nil
	}
	if err := syncAll(d.file); err != nil {
		return err
	}
	if err := d.rename(draft, name); err != nil {
		return err
	}
	return d.file.Sync()
}

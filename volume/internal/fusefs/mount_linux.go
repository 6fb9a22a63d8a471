package fusefs

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// subtype marks our mounts in the mount table.
const subtype = "raidvolume"

// Mount serves files at dir. It takes the place of a mount that a killed server left there.
func Mount(files model.FS, dir string, o Options) (*Mounted, error) {
	m, err := mounter{device: "/dev/fuse", direct: os.Geteuid() == 0}.mount(files, dir, o)
	if err != nil {
		return nil, fmt.Errorf("mount %s: %w", dir, err)
	}
	return m, nil
}

// A mounter makes the system calls itself if direct is set, and otherwise asks fusermount3.
type mounter struct {
	device string
	direct bool
}

func (m mounter) mount(files model.FS, dir string, o Options) (*Mounted, error) {
	o.Log = cmp.Or(o.Log, slog.New(slog.DiscardHandler))
	if err := m.checkTools(); err != nil {
		return nil, err
	}
	dir, err := m.prepare(dir)
	if err != nil {
		return nil, err
	}
	bare, err := openBare(dir)
	if err != nil {
		return nil, err
	}
	defer bare.Close()
	front := newFront(files, o.Log)
	server, err := fuse.NewServer(front, dir, m.options(o))
	if err != nil {
		return nil, m.explain(err, o)
	}
	ours, err := topMount(dir)
	if ours.isVolume() { // A file takes the setting when it is opened, and none can be before we serve.
		widenReadAhead(ours, o.Log)
	}
	served := make(chan struct{})
	mounted := &Mounted{done: make(chan struct{})}
	stop := sync.OnceFunc(func() {
		front.shut()
		close(mounted.done)
	})
	go func() {
		server.Serve()
		close(served)
		stop()
	}()
	if err == nil {
		// The wait looks up a name in the root, which need not be open to whoever mounts.
		err = server.WaitMount()
		if errors.Is(err, unix.EACCES) {
			err = nil
		}
	}
	if err != nil {
		defer stop()
		return nil, errors.Join(err, m.detach(dir))
	}
	if err := wantEmpty(bare); err != nil { // Programs may be using the mount already, so it stays.
		o.Log.Error("files were made in the mount point just before the mount", "error", err)
	}
	mounted.unmount = sync.OnceValue(func() error {
		defer stop()
		select {
		case <-served: // Our device number may be another's by now.
			return m.clearDead(dir)
		default:
		}
		if top, err := topMount(dir); err != nil || top != ours {
			return err
		}
		return m.detach(dir)
	})
	return mounted, nil
}

// options set no limit on the requests under way. The kernel has one queue for all calls, so once
// waiting writers had reached a limit, nothing else would be read. Each has a thread waiting for it.
func (m mounter) options(o Options) *fuse.MountOptions {
	options := &fuse.MountOptions{
		Name:                     subtype,
		FsName:                   o.Name,
		AllowOther:               o.AllowOther,
		Options:                  []string{"default_permissions"},
		DirectMountStrict:        m.direct,
		DirectMountFlags:         unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOATIME,
		MaxWrite:                 maxRequest,
		MaxBackground:            32,
		EnableAcl:                true,
		ExtraCapabilities:        xattrCapabilities,
		DisableSplice:            true, // Replies come from memory.
		EnableSymlinkCaching:     true,
		ExplicitDataCacheControl: true,
		Logger:                   slog.NewLogLogger(o.Log.Handler(), slog.LevelWarn),
	}
	if !m.direct {
		options.Options = append(options.Options, "noatime")
	}
	if o.ReadOnly {
		options.Options = append(options.Options, "ro")
		options.DirectMountFlags |= unix.MS_RDONLY
	}
	return options
}

func (m mounter) checkTools() error {
	if _, err := os.Stat(m.device); err != nil {
		return fmt.Errorf("FUSE is not available: %w; run `modprobe fuse`, or give a container "+
			"`--device /dev/fuse --cap-add SYS_ADMIN`, or serve the volume by NFS", err)
	}
	if m.direct {
		return nil
	}
	_, err := fusermount()
	return err
}

func fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing; install the fuse3 package, or mount as root")
}

// prepare returns the mount point as the mount table spells it, with no mount of ours on it.
func (m mounter) prepare(dir string) (string, error) {
	dir, err := resolve(dir)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return "", errors.New("the mount point does not exist; make it with mkdir")
	case errors.Is(err, unix.ENOTDIR):
		return "", errors.New("the mount point is not a directory; name an empty directory")
	case err != nil:
		return "", err
	}
	if err := m.clearDead(dir); err != nil {
		return "", err
	}
	top, err := topMount(dir)
	switch {
	case err != nil:
		return "", err
	case top.isVolume():
		return "", errors.New("a volume is already mounted there; stop its server, or name another directory")
	case isDead(dir):
		return "", errors.New("another program left a dead mount there; remove it with `fusermount3 -uz`")
	}
	return dir, nil
}

func (m mounter) explain(err error, o Options) error {
	switch {
	case m.direct && errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; a container needs `--device /dev/fuse --cap-add SYS_ADMIN`, "+
			"and no security profile that forbids mounts", err)
	case m.direct:
		return err
	case o.AllowOther:
		return fmt.Errorf("fusermount3 refused (%s); to let other users in, /etc/fuse.conf needs "+
			"the line user_allow_other", oneLine(err.Error()))
	}
	return fmt.Errorf("fusermount3 refused (%s); you must be able to write to the mount point and to %s",
		oneLine(err.Error()), m.device)
}

// clearDead removes a mount of ours whose server has gone.
func (m mounter) clearDead(dir string) error {
	top, err := topMount(dir)
	if err != nil || !top.isVolume() || !isDead(dir) {
		return err
	}
	return m.detach(dir)
}

// detach is a full unmount if nothing is open, and a lazy one otherwise.
func (m mounter) detach(dir string) error {
	if m.direct {
		if err := unix.Unmount(dir, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); err != nil {
			return fmt.Errorf("unmount %s: %w", dir, err)
		}
		return nil
	}
	program, err := fusermount()
	if err != nil {
		return err
	}
	if out, err := exec.Command(program, "-u", "-z", "--", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("unmount %s: %w: %s", dir, err, oneLine(string(out)))
	}
	return nil
}

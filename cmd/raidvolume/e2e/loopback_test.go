//go:build linux

package e2e

import (
	"fmt"
	"log"
	"os"
	"os/exec"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const loopbackCommand = "loopback"

// How the loopback file system is mounted.
const (
	sameOptions = "a volume's options"
	ownOptions  = "its own options"
	// With passthrough the kernel goes straight to the files behind it. That takes root and Linux 6.9.
	passthrough = "kernel passthrough"
)

// mountLoopback returns where go-fuse's loopback file system is mounted, and whether that can be
// done as asked. Like a volume, it has a process of its own.
func (s *scene) mountLoopback(with string) (dir string, ok bool) {
	s.Helper()
	dir = s.TempDir()
	server := exec.Command(os.Args[0], loopbackCommand, dir, s.TempDir(), with)
	server.Stderr = os.Stderr
	said, err := server.StdoutPipe()
	s.must(err)
	s.must(server.Start())
	s.Cleanup(func() {
		s.must(exec.Command("fusermount3", "-u", "-z", dir).Run())
		s.must(server.Wait())
	})
	var offered bool
	_, err = fmt.Fscanln(said, &offered)
	s.must(err)
	if with != ownOptions && os.Geteuid() == 0 { // A volume sets its mount's read-ahead like this.
		var root unix.Stat_t
		s.must(unix.Stat(dir, &root))
		s.must(os.WriteFile(fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", unix.Major(root.Dev), unix.Minor(root.Dev)), []byte("1024"), 0))
	}
	return dir, offered || with != passthrough
}

// serveLoopbackIfAsked does what go-fuse's example does.
func serveLoopbackIfAsked() {
	if len(os.Args) != 5 || os.Args[1] != loopbackCommand {
		return
	}
	root, err := fs.NewLoopbackRoot(os.Args[3])
	if err != nil {
		log.Fatal(err)
	}
	options := &fs.Options{AttrTimeout: new(time.Second), EntryTimeout: new(time.Second)}
	if os.Args[4] != ownOptions {
		options = &fs.Options{AttrTimeout: new(time.Hour), EntryTimeout: new(time.Hour), MountOptions: fuse.MountOptions{
			Options: []string{"default_permissions", "noatime"}, MaxWrite: 1 << 20, MaxBackground: 32,
			DisableXAttrs: true, ExplicitDataCacheControl: true,
			DisableSplice: true, // A reply of 1 MiB does not fit a pipe.
		}}
	}
	if os.Args[4] != passthrough {
		options.DisabledCapabilities = fuse.CAP_PASSTHROUGH
	}
	server, err := fs.Mount(os.Args[2], root, options)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(server.KernelSettings().Flags64()&fuse.CAP_PASSTHROUGH != 0 && os.Geteuid() == 0)
	server.Wait()
	os.Exit(0)
}

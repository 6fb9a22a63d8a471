// Package fusefs mounts a volume's file system through the kernel's FUSE driver.
//
// A node's id is its inode number, and a file is held while the kernel knows it. The kernel checks
// permissions, clears setuid bits, places appends and keeps locks. It also caches pages, names and
// attributes, so nothing else may change the file system while it is mounted, apart from the
// list of snapshots.
package fusefs

import "log/slog"

// Options say how to mount.
type Options struct {
	Name       string // What df and mount show as the source.
	AllowOther bool   // Users other than the one who mounts may enter.
	ReadOnly   bool
	Log        *slog.Logger
}

// Mounted is a file system that is being served.
type Mounted struct {
	done    chan struct{}
	unmount func() error
}

// Done is closed once the file system is unmounted, by whomever, and no call reaches it any more.
func (m *Mounted) Done() <-chan struct{} { return m.done }

// Unmount frees the mount point at once. Programs that still have files open get ENOTCONN. When it
// returns, even with an error, no call reaches the file system. It may be called again.
func (m *Mounted) Unmount() error { return m.unmount() }

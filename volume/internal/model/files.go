// Package model has the types and the few interfaces through which a volume's parts meet.
package model

import (
	"context"
	"errors"
	"math"

	"github.com/zeebo/xxh3"
)

// An Ino numbers a file. Numbers are never reused.
type Ino uint64

// Root is the top directory.
const Root Ino = 1

// The limits of a volume.
const (
	MaxName     = 255
	MaxTarget   = 4095
	MaxFileSize = 1 << 50
)

// The bits of Attr.Mode, which are Linux's on every system.
const (
	TypeMask    = 0o170000
	TypeFIFO    = 0o010000
	TypeChar    = 0o020000
	TypeDir     = 0o040000
	TypeBlock   = 0o060000
	TypeRegular = 0o100000
	TypeSymlink = 0o120000
	TypeSocket  = 0o140000
	PermMask    = 0o7777
)

// Attr is what stat tells.
type Attr struct {
	Ino                   Ino
	Mode                  uint32
	UID, GID, Links, Rdev uint32
	Size                  int64
	Used                  int64 // Size without the holes.
	Atime, Mtime, Ctime   int64 // In nanoseconds since 1970. Reading does not change Atime.
}

// Type is one of the Type constants.
func (a Attr) Type() uint32 { return a.Mode & TypeMask }

// Unprivileged gives the permissions that a file keeps when its bytes or its owner change, or nil
// if it keeps them all.
func (a Attr) Unprivileged() *uint32 {
	const setuid, setgid, groupExecute = 0o4000, 0o2000, 0o010
	drop := uint32(setuid)
	if a.Mode&groupExecute != 0 {
		drop |= setgid
	}
	if a.Type() == TypeDir || a.Mode&drop == 0 {
		return nil
	}
	return new(a.Mode & PermMask &^ drop)
}

// An Inode is all that is kept of a file but its names, its bytes and its extended attributes.
type Inode struct {
	Attr
	Parent Ino    // Of a directory. The root is its own.
	Target string // Of a symbolic link.
}

// An Entry is a name in a directory.
type Entry struct {
	Dir  Ino
	Name string
	Ino  Ino // In Changes and commits, zero removes the name.
}

// Cookie orders a directory, so that a listing can resume after any removal or restart. It is
// never below 3, which leaves room for the start, "." and "..", and it fits an int64.
func Cookie(name string) uint64 { return max(xxh3.HashString(name)>>1, 3) }

// A Listed is an entry as a listing gives it.
type Listed struct {
	Name   string
	Cookie uint64
	Attr   Attr
}

// Now stands for the file system's own clock, wherever a time is given.
const Now int64 = math.MinInt64

// A NewFile describes a file of any type.
type NewFile struct {
	Mode           uint32
	UID, GID, Rdev uint32 // A directory with the setgid bit overrides GID.
	Umask          uint32 // Is taken from Mode, unless the directory has a default ACL.
	Target         string
	Atime, Mtime   *int64 // Nil is now.
}

// A SetAttr changes the attributes that are not nil.
type SetAttr struct {
	Perm, UID, GID     *uint32
	Size, Atime, Mtime *int64
}

// Space is what statfs tells.
type Space struct{ Bytes, FreeBytes, Files, FreeFiles uint64 }

// A NoRoomError ends a change that would have to wait for room, when its context has ended. Nothing
// was changed.
type NoRoomError struct {
	Retry <-chan struct{} // Closed when there may be room. Until then, all get the same one.
}

func (*NoRoomError) Error() string { return "no room until the next flush" }

// ErrAway means that a Sync gave up waiting for the cluster. A later one may succeed.
var ErrAway = errors.New("the cluster did not take the changes in time")

// An FS is the file system behind both fronts. It is safe for concurrent use, and checks no
// permissions. A refusal wraps a syscall.Errno (ESTALE for an inode that is gone); any other error
// is EIO. None wraps the errno of its cause. A change survives the death of the process once it
// returns, and that of the machine once Sync has.
type FS interface {
	Getattr(Ino) (Attr, error)
	Setattr(context.Context, Ino, SetAttr) (Attr, error)
	// Lookup knows "." and "..".
	Lookup(dir Ino, name string) (Attr, error)
	// List returns up to limit entries whose cookies follow after, without "." and "..". None
	// means the end.
	List(dir Ino, after uint64, limit int) ([]Listed, error)
	Readlink(Ino) (string, error)

	// Xattrs include a file's ACLs. Setting the access ACL changes the mode, and the other way round.
	Xattrs(Ino) (Xattrs, error)
	SetXattr(context.Context, Ino, SetXattr) error
	// RemoveXattr gives ENODATA for an attribute that is not there, unless that is an ACL.
	RemoveXattr(ctx context.Context, ino Ino, name string) error

	// Create never replaces: it gives EEXIST.
	Create(ctx context.Context, dir Ino, name string, f NewFile) (Attr, error)
	Link(ctx context.Context, ino, dir Ino, name string) (Attr, error)
	Unlink(ctx context.Context, dir Ino, name string) error
	Rmdir(ctx context.Context, dir Ino, name string) error
	Rename(ctx context.Context, dir Ino, name string, toDir Ino, toName string, replace bool) error

	// Hold keeps a file after its last name has gone, until as many calls to Drop, or one to DropAll.
	Hold(Ino) error
	Drop(Ino)
	DropAll()
	// ReadAt is short only at the end of the file, which is no error.
	ReadAt(ctx context.Context, ino Ino, p []byte, offset int64) (int, error)
	// WriteAt writes all of p or none. It may wait for room, and does not keep p.
	WriteAt(ctx context.Context, ino Ino, p []byte, offset int64) error
	// Punch makes a hole, and leaves the size alone.
	Punch(ctx context.Context, ino Ino, offset, length int64) error
	// Seek is SEEK_DATA, or else SEEK_HOLE.
	Seek(ino Ino, offset int64, data bool) (int64, error)
	// Sync makes every change so far durable: on the cache's disk, and then in the cluster if the
	// volume is set to. ENOSPC and ErrAway mean that only the second step failed.
	Sync() error
	// SyncCache is only the first step.
	SyncCache() error
	// Intact gives EIO, once, if the journal has lost bytes that were written to the file. A front
	// asks it after the Sync that is to acknowledge those.
	Intact(Ino) error
	Statfs() Space
}

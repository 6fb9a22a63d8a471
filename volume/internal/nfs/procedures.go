package nfs

import (
	"context"
	"errors"
	"syscall"
)

// A procedure reads all its arguments before it acts, and writes what follows a status of success.
type procedure struct {
	name     string
	run      func(*request) error
	omitted  int  // How many optional sets of attributes follow a status of failure.
	changes  bool // It runs alone and at most once, and is durable before its reply.
	noStatus bool

	frees      bool // It succeeds even if the cluster is too full to hear of it.
	repeatable bool // A second run does no harm, so the client may be told to try again.
}

// programs lists each one's procedures by their numbers.
var programs = map[uint32][]procedure{
	programNFS: {
		0:  {name: "NULL", run: serveNothing, noStatus: true},
		1:  {name: "GETATTR", run: serveGetattr},
		2:  {name: "SETATTR", run: serveSetattr, omitted: 2, changes: true},
		3:  {name: "LOOKUP", run: serveLookup, omitted: 1},
		4:  {name: "ACCESS", run: serveAccess, omitted: 1},
		5:  {name: "READLINK", run: serveReadlink, omitted: 1},
		6:  {name: "READ", run: serveRead, omitted: 1},
		7:  {name: "WRITE", run: serveWrite, omitted: 2, changes: true, repeatable: true},
		8:  {name: "CREATE", run: serveCreate, omitted: 2, changes: true},
		9:  {name: "MKDIR", run: serveMkdir, omitted: 2, changes: true},
		10: {name: "SYMLINK", run: serveSymlink, omitted: 2, changes: true},
		11: {name: "MKNOD", run: serveMknod, omitted: 2, changes: true},
		12: {name: "REMOVE", run: serveRemove, omitted: 2, changes: true, frees: true},
		13: {name: "RMDIR", run: serveRmdir, omitted: 2, changes: true, frees: true},
		14: {name: "RENAME", run: serveRename, omitted: 4, changes: true},
		15: {name: "LINK", run: serveLink, omitted: 3, changes: true},
		16: {name: "READDIR", run: serveReaddir, omitted: 1},
		17: {name: "READDIRPLUS", run: serveReaddirplus, omitted: 1},
		18: {name: "FSSTAT", run: serveFsstat, omitted: 1},
		19: {name: "FSINFO", run: serveFsinfo, omitted: 1},
		20: {name: "PATHCONF", run: servePathconf, omitted: 1},
		21: {name: "COMMIT", run: serveCommit, omitted: 2},
	},
	programMount: {
		0: {name: "NULL", run: serveNothing, noStatus: true},
		1: {name: "MNT", run: serveMount},
		2: {name: "DUMP", run: serveListMounts, noStatus: true},
		3: {name: "UMNT", run: serveNothing, noStatus: true},
		4: {name: "UMNTALL", run: serveNothing, noStatus: true},
		5: {name: "EXPORT", run: serveListExports, noStatus: true},
	},
}

// A request is a call that is being answered. Its methods are what the procedures have in common.
type request struct {
	*server
	ctx      context.Context
	user     user
	in       decoder
	out      encoder
	unstable bool // The client will ask for durability later.
	putOff   bool // The client is told to try again later.
}

func serveNothing(*request) error { return nil }

func (r *request) run(c call, p procedure) []byte {
	r.out = c.accept(acceptSuccess)
	if !p.noStatus {
		r.out.uint32(statusOK)
	}
	var err error
	if p.changes {
		err = r.change(p)
	} else {
		err = p.run(r)
	}
	switch {
	case err == nil:
		return r.out.finish()
	case r.in.bad:
		return c.accept(acceptGarbage).finish()
	case r.ctx.Err() != nil:
		return nil // Stopping must not show as an error in the client's programs.
	}
	status := statusOf(err)
	r.putOff = errors.Is(err, errTryLater)
	if status == statusIO {
		r.warn("an NFS call failed", "call", p.name, "error", err)
	}
	failure := c.accept(acceptSuccess, status)
	for range p.omitted {
		failure.bool(false)
	}
	return failure.finish()
}

const statusOK, statusIO = 0, 5

var (
	errGarbage   = errors.New("malformed arguments")
	errBadHandle = errors.New("malformed handle")
	errChanged   = errors.New("the file has changed since the client looked")
	errTooSmall  = errors.New("no entry fits the reply")
	errBadType   = errors.New("MKNOD cannot make that type")
	errTryLater  = errors.New("the cache is full")
)

var statuses = []struct {
	err    error
	status uint32
}{
	{syscall.EPERM, 1}, {syscall.ENOENT, 2}, {syscall.EACCES, 13}, {syscall.EEXIST, 17},
	{syscall.ENOTDIR, 20}, {syscall.EISDIR, 21}, {syscall.EINVAL, 22}, {syscall.EBUSY, 22},
	{syscall.EFBIG, 27}, {syscall.ENOSPC, 28}, {syscall.EROFS, 30}, {syscall.EMLINK, 31},
	{syscall.ENAMETOOLONG, 63}, {syscall.ENOTEMPTY, 66}, {syscall.EDQUOT, 69}, {syscall.ESTALE, 70},
	{errBadHandle, 10001}, {errChanged, 10002}, {errTooSmall, 10005}, {errBadType, 10007},
	{errTryLater, 10008},
}

func statusOf(err error) uint32 {
	for _, s := range statuses {
		if errors.Is(err, s.err) {
			return s.status
		}
	}
	return statusIO
}

package webhdfs

import (
	"errors"
	"io/fs"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

// explain takes the failure of a call made as the user. What the NameNode said in it, it said to
// that user, so its words may be passed on.
func (x *exchange) explain(err error) *Error {
	remote, _ := errors.AsType[*rpc.RemoteError](err)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return notFound.errorf("File does not exist: %s", x.path)
	case remote == nil && errors.Is(err, fs.ErrPermission):
		return denied.errorf("Permission denied: user=%s, path=%q", x.who.User, x.path)
	case remote == nil, errors.Is(err, rpc.ErrUnavailable):
		x.opts.Log.Warn("a WebHDFS request failed", "op", x.op, "path", x.path, "user", x.who.User, "error", err)
		return unavailable.errorf("this RaidNode got no answer from the NameNode; try another, or see its log")
	case remote.Class == "AuthorizationException":
		return forbidden.errorf("%s; use a delegation token, or have hadoop.proxyuser.* let the RaidNode act for this user", remote.Message)
	case errors.Is(err, fs.ErrPermission):
		return denied.errorf("%s", remote.Message)
	}
	return kindOf(remote).errorf("%s", remote.Error())
}

// kindOf keeps the NameNode's exception, since Hadoop's clients act on its class.
func kindOf(remote *rpc.RemoteError) kind {
	switch remote.Class {
	case "RpcNoSuchMethodException", unsupported.exception: // The first is from an older NameNode.
		return unsupported
	case badRequest.exception, "HadoopIllegalArgumentException", "InvalidPathException":
		return kind{badRequest.status, remote.Class, remote.FullClass}
	}
	if remote.FullClass == "" {
		return failed
	}
	return kind{failed.status, remote.Class, remote.FullClass}
}

// isDenial tells the refusal of one call from that of the user's login.
func isDenial(err error) bool {
	remote, thrown := errors.AsType[*rpc.RemoteError](err)
	return thrown && remote.Class == denied.exception && !errors.Is(err, rpc.ErrRefused)
}

// conceal takes the failure of a read made as the superuser. Its words name parity and other
// users' files, so they go only to the log.
func (x *exchange) conceal(err error, offset int64) *Error {
	if errors.Is(err, memory.ErrBusy) {
		return unavailable.errorf("%v; try another RaidNode, or again", memory.ErrBusy)
	}
	if x.ctx.Err() == nil {
		x.opts.Log.Warn("a WebHDFS read failed", "path", x.path, "user", x.who.User, "offset", offset, "error", err)
	}
	switch {
	case errors.Is(err, reader.ErrChanged):
		return changed.errorf("%s was changed or removed during the read; open it again", x.path)
	case errors.Is(err, reader.ErrLost):
		return lost.errorf("too much of %s is lost to read it from offset %d; ask an operator to run raidshell fsck", x.path, offset)
	case errors.Is(err, rpc.ErrUnavailable):
		return unavailable.errorf("this RaidNode got no answer from the NameNode; try another, or see its log")
	}
	return failed.errorf("%s cannot be read from offset %d; the RaidNode's log says why", x.path, offset)
}

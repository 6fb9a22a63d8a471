package rpc

import (
	"context"
	"errors"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// ErrRouter means that a NameNode's address leads to a Router of a federation. That sends every
// call by inode to its default nameservice, where the same number is another file's.
var ErrRouter = errors.New("it is a Router, which could lead us to the wrong files; " +
	"set cluster.nameservice or cluster.namenodes to the NameNodes of one nameservice behind it")

// confirmNameNode gives ErrRouter if a Router answers. It asks what a NameNode tells any user, even as
// a standby and without a line in its audit log, and what a Router refuses even in safe mode.
// Another server can take over an address but not a connection, so each of those is asked once.
func (c *Client) confirmNameNode(ctx context.Context, conn *conn) error {
	if conn.direct.Load() {
		return nil
	}
	body, err := encodeBody(c.opts.Protocol, "getDataEncryptionKey", new(pb.Empty))
	if err != nil {
		return err
	}
	_, err = conn.roundTrip(ctx, call{id: c.nextID(), body: body})
	if remote, thrown := errors.AsType[*RemoteError](err); thrown && remote.Class == "UnsupportedOperationException" {
		return ErrRouter
	}
	if err == nil {
		conn.direct.Store(true)
	}
	return err
}

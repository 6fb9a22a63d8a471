package rpc

import (
	"context"
	"errors"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

const (
	roleMethod = "getHAServiceState"
	roleActive = 1
	// roleTrust is how long a NameNode that was active is believed about files that it has.
	roleTrust = time.Second
)

// reads reports whether a NameNode that is not active may answer a method. Any does for reports
// of DataNodes, an Observer does for more, and with dfs.ha.allow.stale.reads a standby does for all.
func reads(method string) bool {
	return method != "getDelegationToken" && strings.HasPrefix(method, "get") || strings.HasPrefix(method, "list") ||
		method == "checkAccess" || method == "setSafeMode" || method == "rollingUpgrade"
}

// routine reports whether an answer is of the kind that walks get by the million. That something
// is absent never is: parity may be deleted on the strength of it.
func routine(method string, answer []byte, err error) bool {
	switch method {
	case "getFileInfo", "getLocatedFileInfo", "getListing", "getBatchedListing", "getXAttrs":
		return err == nil && len(answer) > 0
	}
	return false
}

// readActive returns an answer only if the server was active both before and after giving it.
// The first check rules out a standby that has taken over since, and the second an active that
// had just stepped down.
func (c *Client) readActive(ctx context.Context, conn *conn, method string, attempt call) ([]byte, error) {
	if at := conn.activeAt.Load(); at == nil || time.Since(*at) > roleTrust {
		if err := c.confirmActive(ctx, conn); err != nil {
			return nil, err
		}
	}
	answer, err := conn.roundTrip(ctx, attempt)
	if remote, thrown := errors.AsType[*RemoteError](err); err != nil && (!thrown || remote.temporary()) || routine(method, answer, err) {
		return answer, err
	}
	if err := c.confirmActive(ctx, conn); err != nil {
		return nil, err
	}
	return answer, err
}

func (c *Client) confirmActive(ctx context.Context, conn *conn) error {
	if conn.alone.Load() {
		return nil
	}
	body, err := encodeBody(c.opts.Protocol, roleMethod, new(pb.Empty))
	if err != nil {
		return err
	}
	asked := time.Now()
	answer, err := conn.roundTrip(ctx, call{id: c.nextID(), body: body})
	var role pb.RoleReply
	switch remote, thrown := errors.AsType[*RemoteError](err); {
	case thrown && strings.Contains(remote.Message, "HA for namenode is not enabled"):
		conn.alone.Store(true)
	case err != nil:
		return err
	case proto.Unmarshal(answer, &role) != nil:
		return errMalformed
	case role.GetState() != roleActive:
		return &RemoteError{Class: "StandbyException", Message: "it is a standby or an Observer"}
	default:
		conn.activeAt.Store(&asked)
	}
	return nil
}

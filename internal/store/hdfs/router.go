package hdfs

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

// ErrRouter means that a NameNode's address leads to a Router of a federation. That sends every
// call by inode to its default nameservice, where the same number is another file's.
var ErrRouter = errors.New("it is a Router, which could lead us to the wrong files; " +
	"set cluster.nameservice or cluster.namenodes to the NameNodes of one nameservice behind it")

// probeInterval is well under the 30 s for which a Router that has just started refuses changes.
const probeInterval = 5 * time.Second

// probe gives ErrRouter if a Router answers. It asks what a NameNode tells any user, even as a
// standby and without a line in its audit log, and what a Router refuses even in safe mode.
func probe(ctx context.Context, client *rpc.Client) error {
	err := client.Call(ctx, "getDataEncryptionKey", new(pb.Empty), new(pb.Empty))
	if remote, thrown := errors.AsType[*rpc.RemoteError](err); thrown && remote.Class == "UnsupportedOperationException" {
		return ErrRouter
	}
	return translate(err)
}

// shunRouters fails unless the server that now takes our calls is a NameNode. Calls may fail over
// to any other, but one that is down must not hold us up. So each is probed in the background, and
// a Router among them ends all calls.
func (c *Cluster) shunRouters(ctx context.Context) error {
	background, stop := context.WithCancel(context.WithoutCancel(ctx))
	c.stopProbes = stop
	if c.site.security.Token == nil { // A standby takes no token, and a Router none of a NameNode's.
		for _, address := range c.site.NameNodes {
			go c.probeUntilAnswered(background, address)
		}
	}
	return c.namenode.unlessRouted(probe(ctx, c.namenode.files))
}

func (c *Cluster) probeUntilAnswered(ctx context.Context, address string) {
	client := rpc.New(rpc.Options{
		Addresses: []string{address}, Protocol: rpc.ClientProtocol(), User: c.site.User, Security: c.site.security, Timeout: c.site.Timeout,
	})
	defer client.Close()
	err := probe(ctx, client)
	for errors.Is(err, rpc.ErrUnavailable) && wait.For(ctx, probeInterval) == nil {
		err = probe(ctx, client)
	}
	if errors.Is(err, ErrRouter) {
		c.namenode.router.Store(new(fmt.Errorf("%s: %w", address, err)))
		_ = c.namenode.close() // It cannot fail.
	}
}

// unlessRouted puts a failure down to the Router, if one was found.
func (nn *namenode) unlessRouted(err error) error {
	if found := nn.router.Load(); err != nil && found != nil {
		return *found
	}
	return err
}

// Package hdfs implements store.Cluster on an unmodified Hadoop cluster.
package hdfs

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	defaultTimeout = 20 * time.Second
	defaultPort    = "8020"
)

// A Cluster is one HDFS nameservice. Each part of store.Cluster has a type of its own. The Cluster's own
// methods say who and where we are.
type Cluster struct {
	*link
	*namespace
	*editor
	replicas
	journal

	tokens []auth.Token
	names  []string       // Of its NameNodes, and of its nameservice.
	local  store.Settings // What is known without asking the NameNode.
}

// A link is the means of reaching the cluster, which all its parts share.
type link struct {
	site      site
	namenode  *namenode
	inodes    *inodes
	nodes     *roster
	datanodes transfer.Client
	gate      *gate

	bytesRead, bytesWritten atomic.Int64
}

var _ store.Cluster = (*Cluster)(nil)

// ErrRouter means that the only server that would take a call is a Router of a federation.
var ErrRouter = rpc.ErrRouter

// Dial connects to the active NameNode, and refuses a Router. The context bounds only the connecting.
func Dial(ctx context.Context, opts Options) (*Cluster, error) {
	s, err := opts.resolve()
	if err != nil {
		return nil, err
	}
	return s.dial(ctx)
}

func (s *site) dial(ctx context.Context) (*Cluster, error) {
	tokens, err := s.logIn(ctx)
	if err != nil {
		return nil, err
	}
	s.transfer, err = transferProtection(s.conf, s.security.Protection != nil)
	if err != nil {
		return nil, err
	}
	c := s.connect()
	c.tokens = tokens
	if _, err := c.namenode.status(ctx, "/"); err != nil {
		c.Close()
		return nil, fmt.Errorf("connect to HDFS: %w", err)
	}
	return c, nil
}

// connect makes no call yet.
func (s *site) connect() *Cluster {
	s.memory = cmp.Or(s.memory, new(rpc.Memory))
	files := rpc.Options{
		Addresses: s.NameNodes, Protocol: rpc.ClientProtocol(), User: s.User, Security: s.security, Timeout: s.Timeout,
		Known: s.known, ActiveOnly: true, NoRouter: true, Memory: s.memory, Dial: s.DialNameNode,
	}
	// Every NameNode's block keys are good, and Dial has tried the addresses before they are asked for.
	keys := files
	keys.Protocol, keys.Known, keys.ActiveOnly, keys.NoRouter = rpc.NamenodeProtocol(), true, false, false
	nn := &namenode{files: rpc.New(files), keys: rpc.New(keys), beforeCall: s.BeforeCall}
	l := &link{
		site: *s, namenode: nn, inodes: &inodes{nn}, nodes: &roster{namenode: nn}, gate: newGate(s.conf, s.User, nn.call, nn.callBalancer),
		datanodes: transfer.Client{
			Name: newClientName(), Timeout: s.Timeout, Pool: new(transfer.Pool), Protection: s.transfer,
			UseHostname: s.conf.Bool("dfs.client.use.datanode.hostname"),
		},
	}
	ns := &namespace{link: l, keyServer: new(keyServer)}
	ns.keyServer.cluster = &Cluster{
		link: l, namespace: ns, editor: &editor{link: l, namespace: ns}, replicas: replicas{l}, journal: journal{l},
		names: append(slices.Clone(s.NameNodes), s.Nameservice),
		local: store.Settings{User: s.User, Dir: s.HadoopConfDir, Files: s.conf},
	}
	return ns.keyServer.cluster
}

// GoesBy reports whether the host and port of an hdfs:// URL name this cluster.
func (c *Cluster) GoesBy(authority string) bool {
	plain := func(name string) string {
		name = strings.TrimSuffix(strings.ToLower(strings.TrimSpace(name)), ":"+defaultPort)
		return strings.Replace(name, "localhost", "127.0.0.1", 1)
	}
	return slices.ContainsFunc(c.names, func(name string) bool { return plain(name) == plain(authority) })
}

// newClientName returns a name under which no lease is held.
func newClientName() string { return "hdfsraid_" + rand.Text() }

// Close ends the calls to the NameNode. Open readers and writers must still be closed.
func (c *Cluster) Close() error {
	c.datanodes.Pool.Close()
	c.keyServer.close()
	return c.namenode.close()
}

// poll runs try, soon at first and then less often, until it is done or the time is up. It
// returns try's last error.
func poll(ctx context.Context, limit time.Duration, try func() (done bool, err error)) error {
	deadline := time.Now().Add(limit)
	for pause := 2 * time.Millisecond; ; pause = min(pause*3/2, 500*time.Millisecond) {
		if done, err := try(); done || time.Now().After(deadline) {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
}

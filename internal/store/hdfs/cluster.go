// Package hdfs implements store.Cluster on an unmodified Hadoop cluster.
package hdfs

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/user"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/colinmarc/hdfs/v2/hadoopconf"
	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	defaultTimeout = 20 * time.Second
	defaultPort    = "8020"
)

// ErrNoCluster means that neither the options nor the environment name a NameNode.
var ErrNoCluster = errors.New("no NameNode is configured")

// Options say which cluster to use, and as whom.
type Options struct {
	// NameNodes are the host:port addresses of one nameservice. Without them, they are read from
	// HadoopConfDir, which defaults to $HADOOP_CONF_DIR.
	NameNodes     []string
	HadoopConfDir string
	User          string        // The default is $HADOOP_USER_NAME, or else the system's user.
	Timeout       time.Duration // Bounds each stall of a node. The default is 20s.
	// BeforeCall, if set, may delay or refuse each call to the NameNode.
	BeforeCall func(context.Context) error
}

// A Cluster is one HDFS nameservice.
type Cluster struct {
	namenode   *rpc.Client
	datanodes  transfer.Client
	timeout    time.Duration
	beforeCall func(context.Context) error
	names      []string       // Of its NameNodes, and of its nameservice.
	local      store.Settings // What is known without asking the NameNode.
	addresses  addressBook
	clock      namenodeClock
	policies   atomic.Pointer[map[int]store.StoragePolicy]
}

var _ store.Cluster = (*Cluster)(nil)

// Dial connects to the active NameNode. The context bounds only the connecting.
func Dial(ctx context.Context, opts Options) (*Cluster, error) {
	opts, conf, err := opts.resolve()
	if err != nil {
		return nil, err
	}
	c := &Cluster{
		namenode: rpc.New(rpc.Options{
			Addresses: opts.NameNodes, Protocol: rpc.ClientProtocol(), User: opts.User, Timeout: opts.Timeout,
		}),
		datanodes: transfer.Client{
			Name: newClientName(), Timeout: opts.Timeout, Pool: new(transfer.Pool),
			UseHostname: strings.TrimSpace(conf["dfs.client.use.datanode.hostname"]) == "true",
		},
		timeout: opts.Timeout, beforeCall: opts.BeforeCall,
		names: slices.Concat(opts.NameNodes, strings.Split(conf["dfs.nameservices"], ",")),
		local: store.Settings{User: opts.User, Dir: opts.HadoopConfDir, Files: conf},
	}
	if _, err := c.status(ctx, "/"); err != nil {
		c.Close()
		return nil, fmt.Errorf("connect to HDFS: %w", err)
	}
	return c, nil
}

// resolve fills in the defaults, and returns Hadoop's settings if it read any.
func (o Options) resolve() (Options, hadoopconf.HadoopConf, error) {
	if o.Timeout < 0 {
		return o, nil, fmt.Errorf("the timeout is %v, but must be positive", o.Timeout)
	}
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	if len(o.NameNodes) == 0 {
		o.HadoopConfDir = cmp.Or(o.HadoopConfDir, os.Getenv("HADOOP_CONF_DIR"))
	}
	var conf hadoopconf.HadoopConf
	var err error
	if o.HadoopConfDir != "" {
		if conf, err = hadoopconf.Load(o.HadoopConfDir); err != nil {
			return o, nil, fmt.Errorf("read Hadoop's configuration: %w", err)
		}
	}
	names := o.NameNodes
	if len(names) == 0 {
		names = conf.Namenodes()
	}
	switch {
	case len(names) == 0 && o.HadoopConfDir == "":
		return o, nil, fmt.Errorf("%w: set cluster.namenodes, cluster.hadoop_conf_dir or $HADOOP_CONF_DIR", ErrNoCluster)
	case len(names) == 0:
		return o, nil, fmt.Errorf("%w in %s: set fs.defaultFS in its core-site.xml, or set cluster.namenodes",
			ErrNoCluster, o.HadoopConfDir)
	}
	o.NameNodes = nil
	for _, name := range names {
		name = strings.TrimSuffix(strings.TrimPrefix(strings.TrimSpace(name), "hdfs://"), "/")
		if name == "" || strings.Contains(name, "/") {
			return o, nil, fmt.Errorf("the NameNode address %q is not host:port", name)
		}
		if _, _, err := net.SplitHostPort(name); err != nil {
			name = net.JoinHostPort(strings.Trim(name, "[]"), defaultPort)
		}
		o.NameNodes = append(o.NameNodes, name)
	}
	if o.User = cmp.Or(o.User, os.Getenv("HADOOP_USER_NAME")); o.User == "" {
		me, err := user.Current()
		if err != nil {
			return o, nil, fmt.Errorf("find the user's name: %w; set cluster.user or $HADOOP_USER_NAME", err)
		}
		o.User = me.Username
	}
	return o, conf, nil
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
	return c.namenode.Close()
}

func (c *Cluster) call(ctx context.Context, method string, request, reply proto.Message) error {
	if c.beforeCall != nil {
		if err := c.beforeCall(ctx); err != nil {
			return err
		}
	}
	return translate(c.namenode.Call(ctx, method, request, reply))
}

// do is call for methods whose answer says nothing.
func (c *Cluster) do(ctx context.Context, method string, request proto.Message) error {
	return c.call(ctx, method, request, new(pb.Empty))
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

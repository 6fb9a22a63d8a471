package hdfs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/conf"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
)

// ErrNoCluster means that neither the options nor the environment name a NameNode.
var ErrNoCluster = errors.New("no NameNode is configured")

// Options say which cluster to use, and as whom.
type Options struct {
	// NameNodes are the host:port addresses of one nameservice. Without them, they are read from
	// HadoopConfDir, which defaults to $HADOOP_CONF_DIR.
	NameNodes     []string
	HadoopConfDir string
	Nameservice   string // The default is that of fs.defaultFS.
	// User counts only on a simple cluster. The default is $HADOOP_USER_NAME, or else the system's user.
	User string
	// These are as in auth.LoginOptions. With no keytab, principal or cache, a delegation token
	// in $HADOOP_TOKEN_FILE_LOCATION comes first.
	Keytab, Principal, TicketCache, Krb5Conf string
	// Token, if set, is the login under Kerberos.
	Token *auth.Token
	// Fallback holds Hadoop's settings, for those that its files leave out.
	Fallback map[string]string
	// DialNameNode, if set, makes the connections to NameNodes.
	DialNameNode func(ctx context.Context, network, address string) (net.Conn, error)
	// Timeout bounds each stall of a node, and the wait for an active NameNode. The default is 20s.
	Timeout time.Duration
	// MintTokens makes Stat ask for block tokens only when it is store.Opening, if the NameNode gives
	// us the keys to make our own.
	MintTokens bool
	// BeforeCall, if set, may delay or refuse each call to the NameNode.
	BeforeCall func(context.Context) error
}

// OptionsFor returns the options that a configuration file gives.
func OptionsFor(c config.Cluster) Options {
	return Options{
		NameNodes: c.NameNodes, HadoopConfDir: c.HadoopConfDir, Nameservice: c.Nameservice, User: c.User,
		Keytab: c.Keytab, Principal: c.Principal, TicketCache: c.TicketCache, Krb5Conf: c.Krb5Conf, Timeout: c.Timeout,
	}
}

// A site is all that it takes to connect: options with their defaults filled in, and what
// Hadoop's files add to them.
type site struct {
	Options
	conf     conf.Conf
	security rpc.Security
	transfer transfer.Protection
	memory   *rpc.Memory // Passed on to each user's connection.
	known    bool        // A NameNode has answered at these addresses.
	directed bool        // We came by Directions, and cannot list the DataNodes.
}

// resolve finds the NameNodes.
func (o Options) resolve() (s site, err error) {
	if o.Timeout < 0 {
		return s, fmt.Errorf("the timeout is %v, but must be positive", o.Timeout)
	}
	s.Options = o
	s.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	if len(o.NameNodes) == 0 || o.Nameservice+o.Keytab+o.Principal+o.TicketCache != "" {
		s.HadoopConfDir = cmp.Or(o.HadoopConfDir, os.Getenv("HADOOP_CONF_DIR"))
	}
	if s.HadoopConfDir != "" {
		s.conf, err = conf.Load(s.HadoopConfDir)
		if err != nil {
			return s, fmt.Errorf("read Hadoop's configuration: %w", err)
		}
	}
	if len(o.Fallback) > 0 {
		files := s.conf
		s.conf = maps.Clone(o.Fallback)
		maps.Copy(s.conf, files)
	}
	ns, err := s.conf.Nameservice(o.Nameservice, o.NameNodes)
	s.Nameservice, s.NameNodes = ns.Name, ns.NameNodes
	switch {
	case err != nil || len(s.NameNodes) > 0:
		return s, err
	case s.HadoopConfDir == "":
		return s, fmt.Errorf("%w: set cluster.namenodes, cluster.hadoop_conf_dir or $HADOOP_CONF_DIR", ErrNoCluster)
	}
	return s, fmt.Errorf("%w in %s: set fs.defaultFS in its core-site.xml, or set cluster.namenodes", ErrNoCluster, s.HadoopConfDir)
}

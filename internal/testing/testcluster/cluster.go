// Package testcluster runs a real HDFS cluster, a NameNode and DataNodes in racks, in one child
// JVM, and lets tests load it, break it and check it through Hadoop's own client.
//
// Nodes usually share one IP address, so a node is named by its UUID. A Cluster is safe for
// concurrent use. It takes seconds to start, so tests should share one.
package testcluster

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

// Options describes a cluster. The zero value is 20 DataNodes in 5 racks.
type Options struct {
	// Racks gives the number of DataNodes in each of /rack0, /rack1, ...
	Racks []int
	// Conf holds Hadoop settings, which override ours in the daemons and in the stock client.
	Conf map[string]string
	// Storages gives the type of each volume that every DataNode has. The default is two of DISK.
	// Each seems to be a disk of its own, of 1 TiB or more, and no two are within 8 GiB in size.
	Storages []string
	// EqualVolumes has all volumes report the free space of the real disk, which they share. Then
	// nobody can foresee which replica of a surplus the NameNode keeps.
	EqualVolumes bool

	// Kerberos starts MIT's KDC, and implies BlockTokens. The superuser is then hdfs, who may act
	// for any user as a proxy. See Keytab for the principals.
	Kerberos bool
	// TicketLifetime limits the tickets of the superuser, Alice and Bob, but not those of the
	// daemons or of the stock client as superuser. It is 10 h by default. None can be renewed.
	TicketLifetime time.Duration
	// BlockTokens makes DataNodes ask for block access tokens, with or without Kerberos.
	BlockTokens bool
	// KeyUpdateInterval and TokenLifetime are 10 h by default. The NameNode checks every 5 s
	// whether to roll its keys, and keeps a retired key for the sum of the two.
	KeyUpdateInterval, TokenLifetime time.Duration
	// Protection says how traffic is protected. SetProtection changes it.
	Protection Protection

	// HA runs two NameNodes as the nameservice "test". Observer adds a third, and implies HA.
	HA, Observer bool
	// KMS runs Hadoop's key server, in a JVM of its own. It authenticates as the cluster does,
	// and lets only Alice decrypt: neither Bob nor the superuser. See CreateZone.
	KMS bool
}

// OwnAddresses is a key for Options.Conf. If it is "true", the DataNodes of /rackR listen on and
// connect from 127.0.R.2, 127.0.R.3 and so on, so that their traffic can be told apart. Clients are
// then on no DataNode but in /rack0, though Put still spreads its blocks at random. It needs Linux.
const OwnAddresses = "testcluster.own-addresses"

// A Node is a DataNode. It keeps its UUID and address across restarts.
type Node struct {
	UUID     string
	Name     string // Its host name, such as dn07.
	Rack     string // Such as /rack1.
	Addr     string // The data-transfer address, host:port.
	DataDirs []string
}

// A Cluster is a running HDFS cluster.
type Cluster struct {
	jvm       *jvm
	dir       string
	kdc, kms  *server
	opts      Options
	classpath string
	nameNodes []string
	web       string
	user      string // Of the stock client, unless it is the superuser.
	superuser string
	nodes     []Node
}

// Start launches a cluster that ends with the test, and shows the end of Hadoop's log if the
// test fails. It skips the test under -short, and otherwise fails it if Hadoop cannot be had.
func Start(t testing.TB, opts Options) *Cluster {
	t.Helper()
	if testing.Short() {
		t.Skip("needs Hadoop; run without -short")
	}
	c, err := Launch(t.Context(), opts)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("end of Hadoop's log:\n%s", c.LogTail())
		}
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

// Launch starts a cluster and returns once it takes writes. The context bounds only the start.
// The cluster runs until Close, or until this process ends.
func Launch(ctx context.Context, opts Options) (*Cluster, error) {
	if len(opts.Racks) == 0 {
		opts.Racks = []int{4, 4, 4, 4, 4}
	}
	if len(opts.Storages) == 0 {
		opts.Storages = []string{"DISK", "DISK"}
	}
	if err := checkRacks(opts.Racks); err != nil {
		return nil, err
	}
	if err := opts.checkSecurity(); err != nil {
		return nil, err
	}
	classpath, err := build(ctx, hadoopVersion())
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "hdfsraid-cluster-")
	if err != nil {
		return nil, err
	}
	c := &Cluster{opts: opts, dir: dir, classpath: classpath}
	if err := c.start(ctx); err != nil {
		_ = c.Close()
		return nil, err
	}
	return c, nil
}

func (c *Cluster) start(ctx context.Context) (err error) {
	if c.opts.Kerberos {
		if err := c.startKDC(ctx); err != nil {
			return err
		}
	}
	if c.opts.KMS {
		if err := c.startKMS(ctx); err != nil {
			return err
		}
	}
	c.jvm, err = startJVM(c.classpath, c.dir)
	if err != nil {
		return err
	}
	var started struct {
		Superuser string
		NameNodes []string
		Web       string
		Nodes     []Node
	}
	request := args{"dir": c.dir, "racks": c.opts.Racks, "storages": c.opts.Storages, "nameNodes": c.opts.nameNodes(),
		"equalVolumes": c.opts.EqualVolumes,
		"conf":         settings(merged(c.securitySettings(), c.opts.haSettings(), c.opts.Protection.settings(), c.opts.Conf)),
		"clientConf":   clientSettings(c.opts.Conf),
		"keyInterval":  c.opts.KeyUpdateInterval.Milliseconds(), "tokenLifetime": c.opts.TokenLifetime.Milliseconds()}
	if err := c.jvm.call(ctx, "start", request, &started); err != nil {
		return fmt.Errorf("%w\nend of Hadoop's log:\n%s", err, c.LogTail())
	}
	c.nameNodes, c.web, c.superuser, c.nodes = started.NameNodes, started.Web, started.Superuser, started.Nodes
	if c.kms != nil {
		if err := c.kms.await(ctx); err != nil {
			return err
		}
	}
	return c.writeConfDir(c.opts.Protection)
}

// MaxNodes is what fits into the range of ports that one cluster reserves, with some to spare.
const MaxNodes = 100

func checkRacks(racks []int) error {
	total := 0
	for _, n := range racks {
		if n < 1 || n > MaxNodes-total {
			return fmt.Errorf("racks of %v DataNodes: each rack needs at least 1, and a cluster holds at most %d", racks, MaxNodes)
		}
		total += n
	}
	return nil
}

// Halt kills the NameNode and all DataNodes for good, and leaves their directories until Close.
func (c *Cluster) Halt() { c.jvm.stop() }

// Close ends the cluster and deletes its data.
func (c *Cluster) Close() error {
	if c.jvm != nil {
		c.jvm.stop()
	}
	c.kms.stop()
	c.kdc.stop()
	return os.RemoveAll(c.dir)
}

// NameNode returns the NameNode's RPC address, host:port. A restart keeps it. Of a pair, it is
// the one that is active at first.
func (c *Cluster) NameNode() string { return c.nameNodes[0] }

// WebAddress returns the first NameNode's HTTP address, host:port.
func (c *Cluster) WebAddress() string { return c.web }

// Superuser returns the name of the HDFS superuser, as whom the stock client acts.
func (c *Cluster) Superuser() string { return c.superuser }

// Nodes returns all DataNodes, running or not, rack by rack.
func (c *Cluster) Nodes() []Node { return slices.Clone(c.nodes) }

// Rack returns the UUIDs of the nodes in a rack, such as /rack1.
func (c *Cluster) Rack(rack string) []string {
	var uuids []string
	for _, n := range c.nodes {
		if n.Rack == rack {
			uuids = append(uuids, n.UUID)
		}
	}
	return uuids
}

// Dir returns a local directory that lives as long as the cluster.
func (c *Cluster) Dir() string { return c.dir }

// LogFile returns the path of Hadoop's log.
func (c *Cluster) LogFile() string { return filepath.Join(c.dir, logName) }

// LogTail returns the end of Hadoop's log.
func (c *Cluster) LogTail() string { return tail(c.LogFile()) }

func (c *Cluster) do(op string, a args) error { return c.ask(op, a, nil) }

func (c *Cluster) ask(op string, a args, result any) error {
	if c.user != "" {
		a = merged(a, args{"user": c.user, "keytab": c.Keytab(c.user)})
	}
	return c.jvm.call(context.Background(), op, a, result)
}

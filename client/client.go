// Package client reads HDFS files through the loss of their blocks. A healthy read streams from
// a replica. If a block is missing or fails its checksums, just the range asked for is decoded
// from parity, and checked before it is returned. A user who may not read parity gets the range
// from a RaidNode. Files in encryption zones are decrypted. No read changes a file's access time.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"path"
	"slices"
	"time"

	colinmarc "github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/serve/remote"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/backend"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Reads wrap these in an *fs.PathError.
var (
	// ErrLost means that neither replicas nor parity have the bytes. All before them were returned.
	ErrLost = reader.ErrLost
	// ErrChanged means that bytes were overwritten, truncated or deleted since the file was opened.
	ErrChanged = reader.ErrChanged
)

// Options say which cluster to read, and how. A field that is set overrides ConfigFile.
type Options struct {
	// ConfigFile is hdfsraid's YAML file, for the cluster, parity_root and the RaidNodes' addresses.
	ConfigFile string
	// HDFS is what the program gives to github.com/colinmarc/hdfs: the NameNodes, the user and the
	// login. The fields below override it. Its DatanodeDialFunc must be nil.
	HDFS *colinmarc.ClientOptions
	// NameNodes are the host:port addresses of one nameservice. Without them, they are read from
	// HadoopConfDir, which defaults to $HADOOP_CONF_DIR.
	NameNodes     []string
	HadoopConfDir string
	// User defaults to $HADOOP_USER_NAME, or else the system's user. It counts only without Kerberos.
	User string
	// Keytab or TicketCache is the file to log in from, under Kerberos. The default is a delegation
	// token in $HADOOP_TOKEN_FILE_LOCATION, or else the user's ticket cache.
	Keytab, TicketCache string
	Principal           string // Picks one of the keytab's.
	// RaidNodes are URLs such as https://raid1.example.com:50091. They decode for any user but the
	// HDFS superuser, who alone may read parity. An empty list that is not nil means none.
	RaidNodes []string
	// TokenFile holds what raidshell webhdfs-token prints. Without Kerberos, RaidNodes that have
	// web.token_file set ask for it. The default is ConfigFile's web.token_file.
	TokenFile  string
	ParityRoot string        // The default is /raid.
	Timeout    time.Duration // Bounds each stall of a node. The default is 20s.
	// Verify checks healthy reads of raided files against the sums kept with their parity too.
	// That finds a replica whose HDFS checksums agree with its wrong bytes.
	Verify bool
	// Memory is the bytes that all its files together may hold, so that a sequential read need not
	// fetch blocks twice around a lost one. The default is 64 MiB. Nine blocks are enough for rs.
	Memory int64
	// Families are the program's own codes. Without its family, a file's parity cannot be used.
	Families []codes.Family
}

// settings are Options with ConfigFile and the defaults filled in.
type settings struct {
	cluster    config.Cluster
	parityRoot string
	raidNodes  remote.RaidNodes
	verify     bool
	memory     int64
	catalog    codes.Catalog
}

// A Client reads one cluster. It is safe for concurrent use.
type Client struct {
	survey  *survey.Surveyor
	servers *remote.Servers
	options reader.Options
	loan    *loan
}

// Dial connects to the active NameNode. The context bounds only the connecting.
func Dial(ctx context.Context, o Options) (*Client, error) {
	s, err := o.resolve()
	if err != nil {
		return nil, err
	}
	if o.HDFS != nil {
		cluster, loan, err := o.dialAdopted(ctx, s.cluster)
		if err != nil {
			return nil, err
		}
		c := newClient(cluster, s)
		c.loan = loan
		return c, nil
	}
	cluster, err := backend.DialToRead(ctx, s.cluster)
	if err != nil {
		return nil, err
	}
	return newClient(cluster, s), nil
}

func (o Options) resolve() (s settings, err error) {
	o, err = o.adopt()
	if err != nil {
		return s, err
	}
	s.catalog, err = codes.NewCatalog(o.Families...)
	if err != nil {
		return s, err
	}
	cfg := config.Default()
	if o.ConfigFile != "" {
		cfg, err = config.LoadWith(s.catalog, o.ConfigFile)
		if err != nil {
			return s, err
		}
		s.raidNodes = remote.RaidNodesOf(cfg)
	}
	if o.RaidNodes != nil {
		s.raidNodes.URLs = slices.Clone(o.RaidNodes)
	}
	s.raidNodes.TokenFile = cmp.Or(o.TokenFile, s.raidNodes.TokenFile)
	for _, text := range o.RaidNodes {
		if u, err := url.Parse(text); err != nil || u.Host == "" || u.Scheme != "http" && u.Scheme != "https" {
			return s, fmt.Errorf("the RaidNode %q is not a URL such as https://raid1.example.com:50091", text)
		}
	}
	if o.Keytab != "" && o.TicketCache != "" {
		return s, errors.New("both Keytab and TicketCache are set; keep one of the two")
	}
	if o.Memory < 0 {
		return s, fmt.Errorf("the option Memory is %d; give a number of bytes, or 0 for the default", o.Memory)
	}
	s.cluster, s.verify, s.memory = o.override(cfg.Cluster), o.Verify, o.Memory
	s.parityRoot = path.Clean(cmp.Or(o.ParityRoot, cfg.ParityRoot))
	if !path.IsAbs(s.parityRoot) || s.parityRoot == "/" {
		return s, fmt.Errorf("the parity root is %q, but must be a directory below /, such as /raid", s.parityRoot)
	}
	return s, nil
}

func (o Options) override(c config.Cluster) config.Cluster {
	if len(o.NameNodes) > 0 || o.HadoopConfDir != "" {
		c.NameNodes, c.EmbeddedDir = o.NameNodes, ""
	}
	if len(o.NameNodes) > 0 {
		c.Nameservice = ""
	}
	// No part of the file's login, which may be the RaidNode's, is mixed into another.
	if o.Keytab != "" || o.TicketCache != "" || o.HDFS != nil {
		c.Keytab, c.TicketCache, c.Principal = o.Keytab, o.TicketCache, ""
	}
	c.Principal = cmp.Or(o.Principal, c.Principal)
	c.HadoopConfDir = cmp.Or(o.HadoopConfDir, c.HadoopConfDir)
	c.User = cmp.Or(o.User, c.User)
	c.Timeout = cmp.Or(o.Timeout, c.Timeout)
	return c
}

func newClient(cluster store.Cluster, s settings) *Client {
	c := &Client{survey: survey.New(cluster, s.parityRoot, nil), servers: remote.New(cluster, s.raidNodes, s.cluster.Timeout)}
	c.survey.Catalog = s.catalog
	pool := memory.NewPool(cmp.Or(s.memory, reader.DefaultMemory))
	c.options = c.servers.Equip(reader.Options{Verify: s.verify, Failures: new(reader.Failures), Memory: pool})
	return c
}

// Close hangs up on the servers. Close the open files first.
func (c *Client) Close() error {
	defer c.loan.end()
	c.servers.Close()
	return c.survey.Cluster.Close()
}

// OpenFile opens the file at an absolute path. Under /.reserved/raw, a file in an encryption zone
// gives its ciphertext. The context bounds all reads of it.
func (c *Client) OpenFile(ctx context.Context, name string) (*File, error) {
	if !path.IsAbs(name) {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fmt.Errorf("%w: the path must start with /", fs.ErrInvalid)}
	}
	f, err := reader.Open(ctx, c.survey, name, c.options)
	if err != nil {
		return nil, pathError("open", name, err)
	}
	return &File{f}, nil
}

// pathError names the path as the caller spelled it. os.IsNotExist looks no deeper than Err.
func pathError(op, name string, err error) error {
	if inner, ok := errors.AsType[*fs.PathError](err); ok {
		err = inner.Err
	}
	if errors.Is(err, fs.ErrNotExist) {
		err = fs.ErrNotExist
	}
	return &fs.PathError{Op: op, Path: name, Err: err}
}

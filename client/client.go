// Package client reads HDFS files through the loss of their blocks. A healthy read streams from
// a replica. If a block is missing or fails its checksums, just the range asked for is decoded
// from parity, and checked before it is returned. No read changes a file's access time.
package client

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/reader"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/survey"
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
	// ConfigFile is hdfsraid's YAML file, of which cluster and parity_root are used.
	ConfigFile string
	// NameNodes are the host:port addresses of one nameservice. Without them, they are read from
	// HadoopConfDir, which defaults to $HADOOP_CONF_DIR.
	NameNodes     []string
	HadoopConfDir string
	// User defaults to $HADOOP_USER_NAME, or else the system's user. Only the HDFS superuser may
	// read parity.
	User       string
	ParityRoot string        // The default is /raid.
	Timeout    time.Duration // Bounds each stall of a node. The default is 20s.
	// Verify checks healthy reads of raided files against the sums kept with their parity too.
	// That finds a replica whose HDFS checksums agree with its wrong bytes.
	Verify bool
	// Families are the program's own codes. Without its family, a file's parity cannot be used.
	Families []codes.Family

	catalog codes.Catalog
}

// A Client reads one cluster. It is safe for concurrent use.
type Client struct {
	survey  *survey.Surveyor
	options reader.Options
}

// Dial connects to the active NameNode. The context bounds only the connecting.
func Dial(ctx context.Context, o Options) (*Client, error) {
	o, err := o.resolve()
	if err != nil {
		return nil, err
	}
	cluster, err := hdfs.Dial(ctx, hdfs.Options{NameNodes: o.NameNodes, HadoopConfDir: o.HadoopConfDir, User: o.User, Timeout: o.Timeout})
	if err != nil {
		return nil, err
	}
	return newClient(cluster, o), nil
}

func (o Options) resolve() (Options, error) {
	var err error
	if o.catalog, err = codes.NewCatalog(o.Families...); err != nil {
		return o, err
	}
	cfg := config.Default()
	if o.ConfigFile != "" {
		if cfg, err = config.LoadWith(o.catalog, o.ConfigFile); err != nil {
			return o, err
		}
	}
	if len(o.NameNodes) == 0 && o.HadoopConfDir == "" {
		o.NameNodes = cfg.Cluster.NameNodes
	}
	o.HadoopConfDir = cmp.Or(o.HadoopConfDir, cfg.Cluster.HadoopConfDir)
	o.User = cmp.Or(o.User, cfg.Cluster.User)
	o.Timeout = cmp.Or(o.Timeout, cfg.Cluster.Timeout)
	if o.ParityRoot = path.Clean(cmp.Or(o.ParityRoot, cfg.ParityRoot)); !path.IsAbs(o.ParityRoot) || o.ParityRoot == "/" {
		return o, fmt.Errorf("the parity root is %q, but must be a directory below /, such as /raid", o.ParityRoot)
	}
	return o, nil
}

func newClient(cluster store.Cluster, o Options) *Client {
	s := survey.New(cluster, o.ParityRoot, nil)
	s.Catalog = o.catalog
	return &Client{s, reader.Options{Verify: o.Verify, Failures: new(reader.Failures)}}
}

// Close hangs up on the NameNode. Close the open files first.
func (c *Client) Close() error { return c.survey.Cluster.Close() }

// OpenFile opens the file at an absolute path. The context bounds all reads of it.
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

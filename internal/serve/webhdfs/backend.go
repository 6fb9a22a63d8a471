package webhdfs

import (
	"context"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A Backend is the cluster that a Server serves.
type Backend struct {
	Superuser store.Cluster
	// ReplicaMD5 has a node hash the checksums that it keeps for the first b.Length bytes of a replica.
	ReplicaMD5 func(ctx context.Context, b store.Block, node store.NodeID) ([]byte, store.Checksums, error)
	// As returns a new connection as a user. The Server closes it, perhaps twice.
	As    func(hdfs.Identity) User
	Conf  map[string]string // Hadoop's settings.
	Realm string            // Kerberos's default realm. It is empty on a simple cluster.
}

// A User is a connection to the NameNode as one user.
type User interface {
	store.Cluster
	// Call runs a method of ClientProtocol.
	Call(ctx context.Context, method string, request, reply proto.Message) error
}

// BackendOf fails for a cluster that cannot tell what its users may do.
func BackendOf(cluster store.Cluster) (Backend, error) {
	c, ok := cluster.(*hdfs.Cluster)
	if !ok {
		return Backend{}, errors.New("the cluster is not HDFS")
	}
	b := Backend{Superuser: c, ReplicaMD5: c.ReplicaMD5, Conf: c.Conf(), As: func(who hdfs.Identity) User { return c.As(who) }}
	if login := c.Login(); login != nil {
		b.Realm = login.DefaultRealm()
	}
	// An empty realm would have user.name believed.
	if b.Realm == "" && (c.Login() != nil || c.Tokens() != nil) {
		return Backend{}, errors.New("the cluster uses Kerberos, and no default realm is known; log in from a keytab, and set default_realm in krb5.conf")
	}
	return b, nil
}

type attachment struct {
	Backend
	gate   *gatekeeper
	survey *survey.Surveyor // Shared by all reads, for its caches.
}

// Attach gives the Server its cluster.
func (s *Server) Attach(b Backend, cfg *config.Config) {
	gate, err := newGatekeeper(b, cfg.WebHDFS, s.opts.Token)
	if err != nil {
		s.opts.Log.Warn("WebHDFS cannot take every user", "error", err)
	}
	surveyor := survey.New(delegating{b.Superuser}, cfg.ParityRoot, s.opts.Log)
	surveyor.Buffers = s.opts.Buffers
	s.cluster.Store(&attachment{b, gate, surveyor})
}

// An opener is the connection of the user who is opening a file. It is nil once that is done.
type opener struct{ user store.Cluster }

type openerKey struct{}

// A delegating cluster is the superuser's, but leaves the calls that open a file to the opener in
// their context.
type delegating struct{ store.Cluster }

func (d delegating) caller(ctx context.Context) store.Cluster {
	if o, _ := ctx.Value(openerKey{}).(*opener); o != nil && o.user != nil {
		return o.user
	}
	return d.Cluster
}

func (d delegating) Stat(ctx context.Context, path string) (store.File, error) {
	return d.caller(ctx).Stat(ctx, path)
}

func (d delegating) Attr(ctx context.Context, inode uint64, name string) ([]byte, error) {
	return d.caller(ctx).Attr(ctx, inode, name)
}

func (d delegating) AttrAt(ctx context.Context, path, name string) ([]byte, error) {
	return d.caller(ctx).AttrAt(ctx, path, name)
}

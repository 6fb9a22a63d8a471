package raidnode

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net"
	"os"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/datanode"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/serve/standin"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A StandIn serves, as a read-only DataNode, the raided blocks that are away. NewDaemon's Daemon has its
// own. It is apart for raidnode, in which it outlasts the terms.
type StandIn struct {
	node     *datanode.Node
	keeper   *standin.Keeper
	supplier store.Supplier
	listener net.Listener
}

type (
	dataNodeStatus = datanode.Status
	offerStatus    = standin.Status
)

// StandInStatus is what a stand-in has on offer, how it stands with each NameNode, and what it has served.
type StandInStatus struct {
	dataNodeStatus
	offerStatus
}

// Readers is what all reads through one RaidNode share, whichever way they come.
type Readers struct {
	// Buffers is the memory for their decoding. It is apart from repair's, so that slow readers hold none up.
	Buffers *memory.Pool
	// Failures is their view of which nodes are away. The daemon and the stand-in keep it up to date.
	Failures *reader.Failures
}

// NewReaders takes its share of the config's memory.
func NewReaders(cfg *config.Config) Readers {
	return Readers{memory.Limit(cfg.Memory).NewPool(), new(reader.Failures)}
}

// NewStandIn listens at stand_in.listen, or returns nil if that is not set. The caller must Run it.
// hurry is told of each file that a reader needs decoded.
func NewStandIn(ctx context.Context, n *Node, view catalog.View, readers Readers, hurry func(store.File)) (*StandIn, error) {
	at, cfg := &n.site, n.site.Config
	cluster, isHDFS := at.Cluster.(*hdfs.Cluster)
	if cfg.StandIn.Listen == "" || !isHDFS {
		return nil, nil
	}
	options, err := cluster.StandInOptions(cfg.StandIn)
	if err != nil {
		return nil, err
	}
	options.Log, options.Connections = at.Log, memory.Limit(cfg.Memory).Connections()
	options.TLS, err = forwardingTLS(cfg.Web)
	if err != nil {
		return nil, err
	}
	s := new(StandIn)
	s.node, err = datanode.New(options)
	if err != nil {
		return nil, err
	}
	s.listener, err = new(net.ListenConfig).Listen(ctx, "tcp", cfg.StandIn.Listen)
	if err != nil {
		return nil, fmt.Errorf("%w; set stand_in.listen to a free address of this host", err)
	}
	surveyor := survey.New(cluster, cfg.ParityRoot, at.Log)
	surveyor.Catalog, surveyor.Snapshots, surveyor.Buffers = cfg.Catalog, at.Survey.Snapshots, readers.Buffers
	s.keeper = standin.New(standin.Options{
		Survey: surveyor, Catalog: view, Offers: s.node, StripesOf: at.Fixer.StripesOf, Hurry: hurry,
		Failures: readers.Failures, Capacity: memory.Limit(cfg.Memory).Offers(),
	})
	s.supplier = s.keeper.NewSupplier()
	return s, nil
}

// forwardingTLS is for the WebHDFS clients that a NameNode sends to the stand-in.
func forwardingTLS(web config.Web) (*tls.Config, error) {
	settings := &tls.Config{MinVersion: tls.VersionTLS12}
	if web.TLSCert != "" {
		settings.GetCertificate = func(*tls.ClientHelloInfo) (*tls.Certificate, error) {
			pair, err := tls.LoadX509KeyPair(web.TLSCert, web.TLSKey) // Each time, so that renewing it takes no restart.
			return &pair, err
		}
	}
	if web.TLSCA == "" {
		return settings, nil
	}
	roots, err := os.ReadFile(web.TLSCA)
	if err != nil {
		return nil, fmt.Errorf("web.tls_ca: %w", err)
	}
	settings.RootCAs = x509.NewCertPool()
	settings.RootCAs.AppendCertsFromPEM(roots)
	return settings, nil
}

// Run works until the context ends, and then takes its offers back.
func (s *StandIn) Run(ctx context.Context) {
	var parts sync.WaitGroup
	parts.Go(func() { s.keeper.Run(ctx) })
	s.node.Run(ctx, s.listener, s.supplier)
	parts.Wait()
}

// Status makes no call to the cluster. That of a nil StandIn is nil.
func (s *StandIn) Status() *StandInStatus {
	if s == nil {
		return nil
	}
	return &StandInStatus{s.node.Status(), s.keeper.Status()}
}

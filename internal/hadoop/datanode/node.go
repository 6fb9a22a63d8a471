// Package datanode makes a process a read-only DataNode. It registers with every NameNode of a
// nameservice, reports the blocks that it is told to offer, and serves them from a store.Supplier.
//
// Its storages are READ_ONLY_SHARED and have no room. A NameNode hands replicas on such storage to
// readers, but never counts them as live, writes to them, or weighs them when it deletes a surplus.
package datanode

import (
	"context"
	"crypto/tls"
	"log/slog"
	"net"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/blocktoken"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/conf"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/transfer"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// storages is how many the offers are dealt out among. A NameNode takes its write lock for one at a time.
const storages = 8

// A NameNode is how to reach one NameNode.
type NameNode struct {
	AsClient, AsDataNode rpc.Options
}

// Options describe a Node.
type Options struct {
	Listen     string // host:port, as it was configured.
	NameNodes  []NameNode
	Conf       conf.Conf
	ConfDir    string
	Protection transfer.Protection
	// TLS, if set, has a certificate for WebHDFS over HTTPS, and the roots that DataNodes' lead to.
	TLS         *tls.Config
	Connections int // At once.
	Log         *slog.Logger
}

// A Node implements store.Offers. It is safe for concurrent use.
type Node struct {
	opts     Options
	self     identity
	supplier store.Supplier
	server   *transfer.Server
	door     *door
	sessions []*session

	mu     sync.Mutex
	offers [storages]map[uint64]store.Offer
}

// New makes no call yet.
func New(o Options) (*Node, error) {
	keys, err := blocktoken.NewKeyring(o.Conf[blocktoken.AlgorithmSetting])
	if err != nil {
		return nil, err
	}
	self, err := identify(o.Listen, o.TLS != nil && o.TLS.GetCertificate != nil)
	if err != nil {
		return nil, err
	}
	n := &Node{opts: o, self: self, server: &transfer.Server{Keys: keys, Protection: o.Protection, Cipher: o.Conf["dfs.encrypt.data.transfer.algorithm"]}}
	n.door = newDoor(n.server, newForwarder(n), o)
	for i := range n.offers {
		n.offers[i] = map[uint64]store.Offer{}
	}
	for _, nn := range o.NameNodes {
		n.sessions = append(n.sessions, newSession(n, nn))
	}
	return n, nil
}

// Run serves on the listener until the context ends, and then takes its leave of the NameNodes.
func (n *Node) Run(ctx context.Context, listener net.Listener, supplier store.Supplier) {
	n.supplier, n.server.Open = supplier, supplier.Open
	var parts sync.WaitGroup
	for _, s := range n.sessions {
		parts.Go(func() { s.run(ctx) })
	}
	n.door.serve(ctx, listener)
	parts.Wait()
}

// Change implements store.Offers.
func (n *Node) Change(offer []store.Offer, withdraw []uint64) {
	n.mu.Lock()
	defer n.mu.Unlock()
	tell := func(b store.Offer) {
		for _, s := range n.sessions {
			s.untold[b.ID%storages].add(b)
		}
	}
	for _, id := range withdraw {
		if b, offered := n.offers[id%storages][id]; offered {
			delete(n.offers[id%storages], id)
			tell(b)
		}
	}
	for _, b := range offer {
		n.offers[b.ID%storages][b.ID] = b
		tell(b)
	}
	for i := range n.offers {
		if len(n.offers[i]) == 0 {
			n.offers[i] = map[uint64]store.Offer{} // A map keeps the room that it once needed.
		}
	}
	for _, s := range n.sessions {
		s.wake.Raise()
	}
}

// A Standing is how the Node stands with one NameNode.
type Standing struct {
	Address    string `json:"address"`
	Registered bool   `json:"registered"`
	// Problem says why it is not registered, or why its offers cannot change.
	Problem string `json:"problem,omitempty"`
}

// Status is what a Node has done since it started.
type Status struct {
	ID        store.NodeID `json:"id"`
	Listen    string       `json:"listen"`
	NameNodes []Standing   `json:"namenodes"`
	// Reads counts the requests that were taken up, and Refused those that were not. Failed is the
	// reads that could not be decoded.
	Reads       int64 `json:"reads"`
	Refused     int64 `json:"refused"`
	Failed      int64 `json:"failed"`
	BytesServed int64 `json:"bytes_served"`
}

// Status makes no call.
func (n *Node) Status() Status {
	s := Status{
		ID: n.self.id, Listen: n.opts.Listen, BytesServed: n.server.BytesSent.Load(),
		Reads: n.server.Reads.Load(), Refused: n.server.Refused.Load(), Failed: n.door.failed.Load(),
	}
	for _, each := range n.sessions {
		s.NameNodes = append(s.NameNodes, *each.standing.Load())
	}
	return s
}

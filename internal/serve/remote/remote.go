// Package remote connects a reader to the servers beside HDFS, the KMS and the RaidNodes, as the
// user who is logged in to the cluster.
package remote

import (
	"context"
	"strings"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/auth"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/serve/webhdfs"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/stripe/reader"
)

// Servers sets up each client when a read first needs it, so that healthy reads outside of zones
// depend on neither. It is safe for concurrent use.
type Servers struct {
	cluster   *hdfs.Cluster // Nil for another back end, which has no such servers.
	raidNodes RaidNodes
	timeout   time.Duration

	turn  wait.Slots // Guards the rest.
	relay *webhdfs.Client
}

// New makes no call. The timeout bounds each attempt to connect.
func New(cluster store.Cluster, raidNodes RaidNodes, timeout time.Duration) *Servers {
	s := &Servers{raidNodes: raidNodes, timeout: timeout, turn: make(wait.Slots, 1)}
	s.cluster, _ = cluster.(*hdfs.Cluster)
	if raidNodes.guessed && s.cluster != nil && strings.EqualFold(s.cluster.Conf()["hadoop.security.authentication"], "kerberos") {
		s.raidNodes.URLs = nil // Any user of this host could be listening there.
	}
	return s
}

// Equip returns the options with the servers added.
func (s *Servers) Equip(o reader.Options) reader.Options {
	if s.cluster != nil {
		o.Unlock = s.cluster.Unlock
		if len(s.raidNodes.URLs) > 0 {
			o.Relay = s.fetch
		}
	}
	return o
}

// Close hangs up. Close the open files first.
func (s *Servers) Close() {
	s.turn <- struct{}{}
	defer func() { <-s.turn }()
	if s.relay != nil {
		s.relay.Transport.(interface{ CloseIdleConnections() }).CloseIdleConnections()
	}
}

// once fills in a client if it is nil. A failure is not remembered.
func once[C any](ctx context.Context, s *Servers, field **C, build func(context.Context) (*C, error)) (client *C, err error) {
	err = s.turn.Do(ctx, func() (err error) {
		if *field == nil {
			*field, err = build(ctx)
		}
		client = *field
		return err
	})
	return client, err
}

func (s *Servers) tokens(kind string) (found []auth.Token) {
	for _, t := range s.cluster.Tokens() {
		if t.Kind == kind {
			found = append(found, t)
		}
	}
	return found
}

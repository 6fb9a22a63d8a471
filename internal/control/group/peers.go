package group

import (
	"context"
	"log/slog"
	"sync"

	"github.com/hashicorp/raft"
)

// peers follows which members answer the leader's heartbeats, and logs each change. It is safe for
// concurrent use.
type peers struct {
	log  *slog.Logger
	life context.Context // The group's. After its end, silence is no news.

	mu          sync.Mutex
	unreachable map[raft.ServerID]bool
}

// observe is a filter that passes nothing on: unlike a channel, it neither drops nor delays events.
func (p *peers) observe(o *raft.Observation) bool {
	switch event := o.Data.(type) {
	case raft.LeaderObservation:
		if event.LeaderID != "" {
			p.log.Info("the group has a leader", "leader", string(event.LeaderID))
		}
	case raft.FailedHeartbeatObservation:
		if p.set(event.PeerID, true) && p.life.Err() == nil {
			p.log.Warn("a member does not answer", "member", string(event.PeerID))
		}
	case raft.ResumedHeartbeatObservation:
		if p.set(event.PeerID, false) {
			p.log.Info("a member answers again", "member", string(event.PeerID))
		}
	case raft.PeerObservation:
		p.set(event.Peer.ID, false)
	}
	return false
}

func (p *peers) set(id raft.ServerID, is bool) (changed bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	was := p.unreachable[id]
	p.unreachable[id] = is
	return was != is
}

func (p *peers) isUnreachable(id raft.ServerID) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.unreachable[id]
}

// forget is for a new term, to which the silences of the last mean nothing.
func (p *peers) forget() {
	p.mu.Lock()
	defer p.mu.Unlock()
	clear(p.unreachable)
}

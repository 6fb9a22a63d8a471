package group

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/table"
)

// ErrRefused means that a change of members is invalid, or would cost the group its quorum.
var ErrRefused = errors.New("refused")

func refuse(format string, args ...any) error {
	return fmt.Errorf("%w: %w", ErrRefused, fmt.Errorf(format, args...))
}

// Status asks no other member.
func (g *Group) Status() Status {
	if g.raft == nil {
		return Status{Role: Alone, Members: []Member{}}
	}
	_, leader := g.raft.LeaderWithID()
	s := Status{ID: g.self.ID, Role: Follower, Leader: string(leader), Term: g.raft.CurrentTerm(), Applied: g.fsm.applied.Load(), Members: []Member{}}
	switch g.raft.State() {
	case raft.Leader:
		s.Role = Leader
	case raft.Candidate:
		s.Role = Candidate
	}
	for _, server := range g.servers() {
		m := Member{ID: string(server.ID), Address: string(server.Address), URL: g.urlOf(server)}
		m.Unreachable = s.Role == Leader && g.peers.isUnreachable(server.ID)
		s.Members = append(s.Members, m)
	}
	return s
}

func (g *Group) urlOf(s raft.Server) string {
	added, _ := g.fsm.file.Get([]byte(memberPrefix + s.ID))
	for _, m := range g.cfg.Members {
		if m.ID == string(s.ID) && (added == nil || m.Address == string(s.Address)) {
			return m.URL
		}
	}
	return string(added)
}

// servers returns Raft's own list, which must not be changed.
func (g *Group) servers() []raft.Server { return g.raft.GetConfiguration().Configuration().Servers }

func (g *Group) voters(except string) []raft.Server {
	return slices.DeleteFunc(slices.Clone(g.servers()), func(s raft.Server) bool { return s.Suffrage != raft.Voter || string(s.ID) == except })
}

// change runs one change of members at a time, so that each one's checks still hold when it is made.
func (g *Group) change(ctx context.Context, apply func(*Term) error) error {
	if g.raft == nil {
		return refuse("this RaidNode is alone; list raft.members in its configuration, and restart it")
	}
	select {
	case g.changing <- struct{}{}:
		defer func() { <-g.changing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	for g.raft.State() == raft.Leader {
		t, changed := g.current()
		if t != nil && t.life.Err() == nil {
			return apply(t)
		}
		select { // It has won, and its table is not yet current.
		case <-changed:
		case <-time.After(100 * time.Millisecond):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return ErrNotLeader
}

// Add makes a running RaidNode a member. It gets its vote once it has caught up, and Add returns
// then. Adding a member again, at the same address, is harmless.
func (g *Group) Add(ctx context.Context, m Member) error {
	clean, err := config.RaftMember{ID: m.ID, Address: m.Address, URL: m.URL}.Clean()
	if err != nil {
		return refuse("%w", err)
	}
	s := raft.Server{ID: raft.ServerID(clean.ID), Address: raft.ServerAddress(clean.Address)}
	return g.change(ctx, func(t *Term) error {
		if err := g.checkNewcomer(ctx, s); err != nil {
			return err
		}
		if err := t.write(ctx, table.Row{Key: []byte(memberPrefix + s.ID), Value: []byte(clean.URL)}); err != nil {
			return err
		}
		if slices.Contains(g.servers(), s) { // The zero suffrage is a vote.
			return nil
		}
		err := t.await(ctx, func() error { return g.raft.AddNonvoter(s.ID, s.Address, 0, 0).Error() })
		if err == nil {
			err = t.awaitCatchUp(ctx, s)
		}
		if err != nil {
			_ = t.remove(t.life, s.ID) // If it stays it has no vote, and Add or Remove can be run again.
			return err
		}
		return t.await(ctx, func() error { return g.raft.AddVoter(s.ID, s.Address, 0, 0).Error() })
	})
}

func (g *Group) checkNewcomer(ctx context.Context, s raft.Server) error {
	others := 0
	for _, have := range g.servers() {
		if (have.ID == s.ID) != (have.Address == s.Address) {
			return refuse("%s is already a member, at %s; remove it first", have.ID, have.Address)
		}
		if have.ID != s.ID {
			others++
		}
	}
	if others >= config.MaxMembers {
		return refuse("a group has at most %d members; remove one first", config.MaxMembers)
	}
	if _, err := g.network.probe(ctx, s); err != nil {
		return refuse("%s does not answer at %s (%w); start it first, with raft.join set and an empty state_dir", s.ID, s.Address, err)
	}
	return nil
}

func (t *Term) awaitCatchUp(ctx context.Context, s raft.Server) error {
	target, heard := t.g.fsm.applied.Load(), time.Now()
	for t.check(ctx) == nil {
		switch h, err := t.g.network.probe(ctx, s); {
		case err == nil && h.Applied >= target:
			return nil
		case err == nil:
			heard = time.Now()
		case time.Since(heard) > rpcTimeout:
			return refuse("%s stopped answering before it caught up (%w); see its log, and add it again", s.ID, err)
		}
		time.Sleep(100 * time.Millisecond)
	}
	return t.check(ctx)
}

// Remove takes a member out of the group. A leader that removes itself steps down.
func (g *Group) Remove(ctx context.Context, id string) error {
	id = strings.ToLower(id)
	return g.change(ctx, func(t *Term) error {
		if !slices.ContainsFunc(g.servers(), func(s raft.Server) bool { return string(s.ID) == id }) {
			return refuse("no member has the id %.80q; list the members to see their ids", id)
		}
		rest := g.voters(id)
		if len(rest) == 0 {
			return refuse("%s is the last member; add another first", id)
		}
		up := slices.DeleteFunc(g.network.probeAll(ctx, rest), func(h hello) bool { return h.ID == "" })
		if err := t.check(ctx); err != nil {
			return err
		}
		if len(up) <= len(rest)/2 {
			return refuse("only %d of the other %d members answer, which is no quorum; start or remove the silent ones first", len(up), len(rest))
		}
		if id == g.self.ID {
			// Success ends the term, so that cannot be taken for failure.
			t = &Term{g: g, life: g.life, number: t.number}
		}
		return t.remove(ctx, raft.ServerID(id))
	})
}

func (t *Term) remove(ctx context.Context, id raft.ServerID) error {
	if err := t.await(ctx, func() error { return t.g.raft.RemoveServer(id, 0, 0).Error() }); err != nil {
		return err
	}
	_ = t.write(ctx, table.Row{Key: []byte(memberPrefix + id)}) // A URL that stays is never shown.
	return nil
}

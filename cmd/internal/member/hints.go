package member

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/cmd/internal/web"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	hintsPerSecond = 10
	hintAgain      = 30 * time.Second
	hintTimeout    = 20 * time.Second
	// maxHints leaves room for 256 to wait, beside those that were delivered within hintAgain.
	maxHints = 256 + hintsPerSecond*int(hintAgain/time.Second)
)

// hints carries word of damaged files from readers to the repair queue. One that is dropped costs
// little: the daemon finds all damage by itself, and the next read brings another.
type hints struct {
	lane    *schedule.Lane
	deliver func(context.Context, api.Hint)
}

func newHints(s *schedule.Scheduler, deliver func(context.Context, api.Hint)) *hints {
	limits := func() schedule.Limits { return schedule.Limits{Workers: 1, Entries: maxHints} }
	return &hints{s.NewLane(schedule.Options{Limits: limits}), deliver}
}

func (h *hints) add(hint api.Hint) bool {
	return h.lane.Has(hint) || h.lane.Add(schedule.Entry{Key: hint, Start: func() schedule.Unit { return &delivery{hints: h, hint: hint} }})
}

// A delivery stays in its lane for a while after it is made, so that repeats are ignored.
type delivery struct {
	*hints
	hint api.Hint
	made bool
}

func (d *delivery) Step(ctx context.Context) (wake time.Time, done bool) {
	if d.made {
		return time.Time{}, true
	}
	d.made = true
	d.lane.Pause(time.Now().Add(time.Second / hintsPerSecond))
	d.deliver(ctx, d.hint)
	return time.Now().Add(hintAgain), false
}

func (*delivery) Stop(context.Context) {}

// Hurry takes word of a file that is being read through its losses. It never blocks, and reports
// whether there was room.
func (m *Member) Hurry(hint api.Hint) bool { return m.hints.add(hint) }

// Damaged is Hurry for this member's own readers.
func (m *Member) Damaged(f store.File) { m.Hurry(api.Hint{Inode: f.Inode, Path: f.Path}) }

// deliver gives a hint to this member's daemon, or else to the leader's.
func (m *Member) deliver(ctx context.Context, hint api.Hint) {
	ctx, cancel := context.WithTimeout(ctx, hintTimeout)
	defer cancel()
	var err error
	if l := m.leading(); l != nil {
		l.daemon.Hurry(hint.Inode, hint.Path)
	} else if g := m.group.Status(); !api.Leads(g) && g.Leader != "" {
		finder := web.NewFinder(m.session.Config, new(net.Dialer).DialContext)
		finder.URLs, finder.LeaderWait = []string{api.LeaderURL(g)}, 0
		err = finder.WithLeader(ctx, func(leader *web.Found) error { return leader.Hurry(ctx, hint) })
	}
	if err != nil && !errors.Is(err, context.Canceled) {
		m.session.Log.Warn("a file that is being read could not be moved up the repair queue", "path", hint.Path, "error", err)
	}
}

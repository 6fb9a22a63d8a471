package site

import (
	"context"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/claim"
)

// Claims is the board on which processes take turns at this cluster's files.
func (s *Site) Claims() claim.Board {
	return claim.Board{Cluster: s.Cluster, Dir: s.Survey.Root.Work(), Timeout: s.Config.Raid.ClaimTimeout, Heart: s.heart, Term: s.Term.Number(), Post: s.Post}
}

// A Claim is a place in a file's queue. From its turn until its release the work is in the ledger
// too, so that a leader's successor finishes what was cut short.
type Claim struct {
	*claim.Ticket
	// Entered is set by a holder that has brought the file's entry in the catalog up to date itself.
	Entered bool

	site  *Site
	job   catalog.Job
	begun bool
}

// Claim joins a file's queue, and does not wait. The path may be empty. The caller must Release it.
func (s *Site) Claim(ctx context.Context, inode uint64, path string) (*Claim, error) {
	ticket, err := s.Claims().Join(ctx, inode)
	if err != nil {
		return nil, err
	}
	return &Claim{Ticket: ticket, site: s, job: catalog.Job{Inode: inode, Path: path}}, nil
}

// Turn is the Ticket's, and enters the work in the ledger once the claim is ours.
func (c *Claim) Turn(ctx context.Context) (ours bool, again time.Time, _ error) {
	ours, again, err := c.Ticket.Turn(ctx)
	if ours && !c.begun {
		c.begun, c.job.Started = true, time.Now()
		c.site.Recorded(ctx, c.site.Catalog.Begin(ctx, c.job))
	}
	return ours, again, err
}

// Release gives the claim up. If the context has ended or the claim was lost, the work was cut
// short, and stays in the ledger. Releasing twice, or a nil Claim, does nothing.
func (c *Claim) Release(ctx context.Context) {
	if c == nil {
		return
	}
	switch {
	case !c.begun:
	case ctx.Err() == nil && c.Err() == nil:
		if !c.Entered {
			_ = c.site.Fixer.Reindex(ctx, c.job.Inode) // The next sweep meets the same failure, and tells of it.
		}
		c.site.Recorded(ctx, c.site.Catalog.End(ctx, c.job.Inode))
	default:
		c.site.Interrupted(catalog.Job{Inode: c.job.Inode})
	}
	c.begun = false
	c.Ticket.Release(ctx)
}

package raidnode

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// A script is the work on one file, as a series of units. It reads as if it waited for each, but
// holds no worker while one of them waits.
type script struct {
	n    *Node
	tell Sink // It logs too.
	run  func(schedule.Unit)
}

func newScript(n *Node, tell Sink, work func(context.Context, script)) schedule.Unit {
	return schedule.Script(func(ctx context.Context, run func(schedule.Unit)) { work(ctx, script{n, tell, run}) })
}

// work returns the work towards a goal when it has ended.
func (s script) work(file store.File, goal plan.Goal) *convert.Work {
	goal.AcceptWeaker = s.n.AcceptWeaker
	w := s.n.converter().Begin(file, goal)
	s.run(w)
	return w
}

// tellNews is silent about a file that was as it should be.
func (s script) tellNews(o Outcome) {
	if o.Result != Unchanged {
		s.tell(o)
	}
}

// tend is silent about files that need nothing or are gone: a walk or a purge tells of those.
func (s script) tend(ctx context.Context, file store.File, names []parity.Name) {
	w := s.work(file, plan.Goal{})
	if plan.Gone(w.Err) {
		s.shelter(ctx, file.Inode)
	} else if w.Outcome.Kind == string(plan.AwaitsRoll) {
		return // The roll tells of its files.
	} else if w.Outcome.Result != Unchanged {
		s.tell(w.Outcome)
	} else if p := w.Facts.Protection; p != nil && p.Marker.Shares() { // Only its bundle can place the blocks in that.
		outcome.TellChange(s.tell, s.work(store.File{Inode: p.Marker.Bundle}, plan.Goal{}).Outcome)
	}
	for _, name := range names {
		if p := w.Facts.Protection; p != nil && p.IsMarked(name) {
			continue
		}
		if snapshots, err := s.n.site.Cluster.Snapshots(ctx); err != nil || len(snapshots) == 0 {
			return
		}
		parityFile := store.File{Inode: name.Inode, Path: s.n.site.Survey.Root.Path(name)}
		s.tellNews(s.work(parityFile, plan.Goal{Aim: plan.Respread, Parity: name}).Outcome)
	}
}

// shelter sees to the thin copies that snapshots have of a deleted file.
func (s script) shelter(ctx context.Context, inode uint64) {
	if _, err := s.n.site.Cluster.StatInode(ctx, inode); !errors.Is(err, store.ErrOnlySnapshot) {
		return
	}
	copies, err := s.n.site.Survey.Snapshots.UsersCopies(ctx, inode)
	if err != nil {
		s.tell(convert.Conclude(store.File{Inode: inode}, Outcome{}, err))
	}
	// The parity of the longest mostly serves the others too, and the copies of a file at rest are all alike.
	slices.SortStableFunc(copies, func(a, b store.File) int { return cmp.Compare(b.Length, a.Length) })
	alike := func(a, b store.File) bool {
		return a.Replication == b.Replication && parity.Fingerprint(a.Blocks) == parity.Fingerprint(b.Blocks)
	}
	for _, copied := range slices.CompactFunc(copies, alike) {
		s.tellNews(s.work(copied, plan.Goal{Aim: plan.Shelter}).Outcome)
	}
}

// attend does for a file what a check found it to need, other than rebuilding blocks.
func (s script) attend(ctx context.Context, h blockfixer.FileHealth) {
	file := store.File{Path: h.Path, Inode: h.Inode}
	if h.Inherited > 0 {
		s.tell(s.work(file, plan.Goal{Aim: plan.Protect, Replicas: h.Inherited, Why: h.Unprotected}).Outcome)
		return
	}
	if survey.InSnapshot(file.Path) {
		file.Path = ""
	}
	if h.Unprotected != health.Starved {
		s.tend(ctx, file, h.Parity())
	} else {
		s.tellNews(s.feed(ctx, file).Outcome)
	}
	if h.Unprotected != "" {
		s.purgeOlder(ctx, file) // Or the NameNode would go on listing it as missing.
	}
}

// resume finishes a job that was cut short. What an operator asked for is asked again by raidshell.
func (s script) resume(ctx context.Context, job catalog.Job) error {
	at := &s.n.site
	file, goal := store.File{Inode: job.Inode}, plan.Goal{}
	if wanted := s.n.policyGoal(job.Path); wanted.Policy != nil {
		if now, err := at.Cluster.Stat(ctx, job.Path); err == nil && now.Inode == job.Inode {
			file.Path, goal = job.Path, wanted
		}
	}
	unmarked := unmarkedParity(ctx, at.Survey, job.Inode)
	s.tell(s.work(file, goal).Outcome)
	s.purge(ctx, unmarked, 0) // No marker ever named it, so nobody can want it back.
	if !at.Catalog.IsUnderWay(job.Inode) {
		return nil
	}
	// The file needed nothing, so the claim of whoever left it is still there. Taking a turn removes
	// that claim, and ending the turn strikes the job out.
	c, err := at.Claim(ctx, job.Inode, job.Path)
	defer c.Release(ctx)
	for ours := false; !ours && err == nil; {
		var again time.Time
		ours, again, err = c.Turn(ctx)
		s.run(schedule.Until(again))
		err = cmp.Or(err, context.Cause(ctx))
	}
	return err
}

// unmarkedParity is what a job published just before it was cut short. Purging keeps it if it is
// temporary parity that the file relies on. After an error, it is left to the next purge.
func unmarkedParity(ctx context.Context, s *survey.Surveyor, inode uint64) []parity.Name {
	names, err := s.Parity.Generations(ctx, inode)
	p, markerErr := s.ProtectionOf(ctx, inode)
	if err != nil || markerErr != nil {
		return nil
	}
	return slices.DeleteFunc(names, func(name parity.Name) bool { return p.Marker != nil && name.Generation <= p.Marker.Generation })
}

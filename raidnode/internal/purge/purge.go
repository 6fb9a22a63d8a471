// Package purge deletes the parity that no block depends on.
//
// Find judges many parity files together, with no claim, since nearly all are needed. A Unit then
// takes the claim on the file of one that seems unneeded, judges it again, and deletes it.
package purge

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store/throttle"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/verify"
)

// Batch is how many parity files are worth one call of Find, since they share one search for their blocks.
const Batch = 1000

// finishTimeout is how long a deletion, and then the look after it, may go on once told to stop.
const finishTimeout = 30 * time.Second

// A Purger purges on behalf of one caller.
type Purger struct {
	Site *site.Site
	// Delay is how long Find leaves parity alone after it first finds it unneeded.
	Delay time.Duration
	// Tell is given an outcome for each parity file that is deleted, that could not be judged, or that
	// is kept though nothing is known to need it. Units call it from their workers.
	Tell outcome.Sink
}

// Doubtful takes the generations of one file's parity, and leaves out the one that is sure to be
// needed: that which the marker of an unchanged file names. It reads no manifest.
func (p Purger) Doubtful(ctx context.Context, names []parity.Name) []parity.Name {
	if len(names) == 0 {
		return nil
	}
	source, err := p.Site.Survey.ProtectionOf(ctx, names[0].Inode)
	var doubtful []parity.Name
	for _, name := range names {
		if err != nil || source.Current == nil || name != source.Current.Name {
			doubtful = append(doubtful, name)
		}
	}
	return doubtful
}

// Find returns the parity files that are due for a Unit. A dry run tells of them instead.
func (p Purger) Find(ctx context.Context, names []parity.Name) (due []parity.Name) {
	if len(names) == 0 {
		return nil
	}
	candidates, _, err := p.observe(ctx, names, p.Site.Survey.Locate)
	if err != nil {
		p.Tell(outcome.Failure(p.Site.Survey.Root.Published(), err))
	}
	for _, c := range candidates {
		d, err := p.decide(ctx, c, p.observeDelay)
		if err == nil && d.Keep == Delayed && c.facts.UnneededSince.IsZero() && !p.Site.DryRun {
			err = p.Site.Controls.SetTime(ctx, c.Parity.Inode, controls.Unneeded, time.Now())
		}
		switch {
		case survey.Vanished(err):
		case err != nil:
			p.tellKept(c.Parity.Path, err)
		case d.Keep != "":
			p.tellReason(c, d.Keep)
		case p.Site.DryRun:
			p.Tell(purged(c.Cover))
		default:
			due = append(due, c.Name)
		}
	}
	return due
}

// decide spends no more calls on parity that is needed.
func (p Purger) decide(ctx context.Context, c *candidate, observeMore func(context.Context, *candidate) error) (Decision, error) {
	if d := Decide(c.facts); d.Keep != "" {
		return d, nil
	}
	if err := p.observeBrakes(ctx, &c.facts); err != nil {
		return Decision{}, err
	}
	err := observeMore(ctx, c)
	c.facts.Now = time.Now()
	return Decide(c.facts), err
}

func (p Purger) tellReason(c *candidate, r Reason) {
	if words := r.Explain(c.facts); words != "" {
		p.Tell(outcome.Outcome{Path: c.Parity.Path, Result: outcome.Skipped, Reason: words, Kind: string(r)})
	}
}

func purged(c *survey.Cover) outcome.Outcome {
	return outcome.Outcome{Path: c.Parity.Path, Result: outcome.Purged, Code: c.CodeID, BytesBefore: c.Parity.Length * int64(c.Parity.Replication)}
}

// Claimed purges generations of one file's parity, for a caller that has had the file's claim since
// the given time. It never waits, and ignores Delay. It returns how many it did not delete and, if
// some of those only await a time, when to call again. A caller that knows that the file's
// replication was not lowered within SurplusLag, and that it has no newer parity, passes a zero time.
func (p Purger) Claimed(ctx context.Context, names []parity.Name, since time.Time) (kept int, again time.Time, _ error) {
	kept = len(names)
	if kept == 0 {
		return 0, again, nil
	}
	candidates, nodes, err := p.observe(ctx, names, p.Site.Survey.LocateAfresh)
	if err != nil {
		return kept, again, err
	}
	for _, c := range candidates {
		c.facts.Claimed = since
		d, err := p.decide(ctx, c, p.observeWaits)
		switch {
		case err != nil:
		case d.Keep != "":
			p.tellReason(c, d.Keep)
		case d.Until.After(again):
			again = d.Until
		case d.Until.IsZero():
			err = p.delete(ctx, c, nodes)
			if err == nil {
				kept--
			}
		}
		if err != nil {
			return kept, time.Time{}, err
		}
	}
	return kept, again, nil
}

// delete is the only place, with Temporary, where published parity is deleted.
//
// It is safe because no block depends on this parity. A look taken under the file's claim, which
// relied on nothing that the NameNode had said before, has shown of every block that it covers that
// the block is gone, or has its full replicas listed for good, or is in newer parity that is whole
// and placed. A block that could not be found or judged counted as depending on it. Listed replicas
// may be ones that the NameNode is about to delete, and moved ones may not be on disk yet, so Decide
// has waited both out. The replicas that remain may hold wrong bytes, and this parity may be the
// last thing that can tell, so they are first compared with its manifests.
//
// The claim keeps others from thinning the file meanwhile, but we can lose it unawares. So we look
// at the file after deleting, as thinning looks at the parity after lowering replication. Whichever
// of the two acts second sees what the other did, and gives the file its replicas back.
func (p Purger) delete(ctx context.Context, c *candidate, nodes *survey.Nodes) error {
	err := verify.Checker{Survey: p.Site.Survey, Nodes: nodes}.Data(ctx, c.Cover)
	if err == nil {
		err = p.retireMarker(ctx, c.Name)
	}
	if err == nil {
		err = p.Site.MayAct(ctx)
	}
	if err != nil {
		return fmt.Errorf("%s is kept: %w", c.Parity.Path, err)
	}
	deleteErr, lookErr := p.deleteThenLook(ctx, c.Parity.Path, func(ctx context.Context) error {
		return p.lookAgain(ctx, c.Name.Inode, c.source != nil && c.source.Mode.IsDir() || slices.Contains(c.Holders(), c.source))
	})
	if deleteErr == nil {
		p.Tell(purged(c.Cover))
	}
	return errors.Join(deleteErr, lookErr)
}

// deleteThenLook does both or neither. The context ends when the claim is lost, which is the very
// case that the look is for, so the look outlasts it. So does the wait for the NameNode's answer,
// since a look that overtook the deletion would find nothing wrong. A call that fails may have
// deleted the parity all the same.
func (p Purger) deleteThenLook(ctx context.Context, path string, look func(context.Context) error) (deleteErr, lookErr error) {
	if ctx.Err() != nil {
		return context.Cause(ctx), nil
	}
	deleting, cancel := outlasting(ctx)
	defer cancel()
	deleteErr = p.Site.Cluster.Delete(deleting, path)
	looking, cancel := outlasting(throttle.Urgent(ctx))
	defer cancel()
	return deleteErr, look(looking)
}

// outlasting returns a context that ends finishTimeout after the given one, or after now if that
// has ended already.
func outlasting(parent context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(parent))
	stop := context.AfterFunc(parent, func() {
		_ = wait.For(ctx, finishTimeout) // It ends early when the work has.
		cancel()
	})
	return ctx, func() {
		stop()
		cancel()
	}
}

// retireMarker finishes a restore that was cut short. Without parity, nothing leads to the file.
func (p Purger) retireMarker(ctx context.Context, name parity.Name) error {
	now, err := p.Site.Survey.ProtectionOf(ctx, name.Inode)
	if err == nil && now.Marker.Active() && now.Marker.Name() == name && now.Changed() && now.File.Replication >= now.Marker.Original {
		m := *now.Marker
		m.State = parity.Restored
		err = p.Site.Mark(ctx, now, m)
	}
	if survey.Vanished(err) {
		return nil
	}
	return err
}

// lookAgain gives a file its replicas back if it turns out to rely on the parity just deleted. Until
// its marker's parity is placed, it may rely on any that covered its blocks.
func (p Purger) lookAgain(ctx context.Context, inode uint64, covered bool) error {
	now, err := p.Site.Survey.ProtectionOf(ctx, inode)
	if err == nil && now.IsBundle() && now.Changed() {
		err = p.lookAtEach(ctx, now.Bundle, covered)
	} else if err == nil {
		err = p.raiseIfBare(ctx, now, covered)
	}
	if survey.Vanished(err) {
		return nil
	}
	return err
}

// lookAtEach is for a bundle in which some file has changed. Its parity may still serve the others.
func (p Purger) lookAtEach(ctx context.Context, b *survey.Bundle, covered bool) error {
	var errs []error
	for _, f := range b.Files {
		now, err := p.Site.Survey.ProtectionOf(ctx, f.Inode)
		if err == nil && now.Marker.Shares() && now.Marker.Bundle == b.Inode {
			err = p.raiseIfBare(ctx, now, covered)
		}
		if !survey.Vanished(err) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

func (p Purger) raiseIfBare(ctx context.Context, now *survey.Protection, covered bool) error {
	bare := !now.HasMarked()
	if now.Marker.Active() && (bare || covered && now.Marker.State == parity.Raiding) && !p.safeWhilePending(ctx, now) {
		return p.Site.Raise(ctx, now, now.Marker.Original)
	}
	return nil
}

// safeWhilePending takes any failure for a no.
func (p Purger) safeWhilePending(ctx context.Context, file *survey.Protection) bool {
	if !file.Marker.Pending() {
		return false
	}
	nodes, err := p.Site.Survey.Nodes(ctx, 0)
	if err != nil {
		return false
	}
	_, safe, _ := file.SafeWhilePending(ctx, p.Site.Survey, nodes)
	return safe
}

// Temporary deletes a file's temporary parity, for the converter that has just marked the file
// raided and still has its claim. It costs three calls, and tells no outcome. If a brake is on, or the
// marker's parity cannot do without it, it stays for a later purge, and that is no error.
//
// It is safe because the caller's last look shows the marker's own parity whole and in its final
// layout, with no surplus left for the NameNode to choose from. Both were computed from the same
// blocks, so the marker's manifests can tell all that these could.
func (p Purger) Temporary(ctx context.Context, file *survey.Protection, nodes *survey.Nodes, name parity.Name) error {
	placed, err := file.InFinalLayout(ctx, p.Site.Survey, nodes)
	if err != nil || !placed || name.Inode != file.File.Inode || name.Generation <= file.Marker.Generation {
		return err
	}
	var f Facts
	if err := p.observeBrakes(ctx, &f); err != nil || Decide(f).Keep != "" {
		return err
	}
	if err := p.Site.MayAct(ctx); err != nil {
		return err
	}
	return errors.Join(p.deleteThenLook(ctx, p.Site.Survey.Root.Path(name), func(ctx context.Context) error {
		// If we had lost the claim, the name may by now have been another's. The marker shows that.
		value, err := p.Site.Cluster.Attr(ctx, name.Inode, parity.MarkerAttr)
		m, _ := parity.ParseMarker(value, name.Inode)
		if err == nil && m != nil && m.State == parity.Raided && m.Generation == file.Marker.Generation {
			return nil
		}
		return p.lookAgain(ctx, name.Inode, true)
	}))
}

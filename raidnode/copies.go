package raidnode

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/control/copies"
	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// suspectBytes is about what a Pass needs to remember one file that may be a copy.
const suspectBytes = 512

// copyIndex is a daemon's.
func copyIndex(at *site.Site) copies.Index { return copies.Index{Survey: at.Survey, Rows: at.Term} }

// eachSuspect hands over each file in the cluster that may be a copy. A directory that cannot be
// listed does not stop it.
func eachSuspect(ctx context.Context, s *survey.Surveyor, each func(store.File)) (failed error) {
	for f, err := range s.Walk(ctx, "/", nil) {
		if err != nil {
			failed = err
		} else if copies.MayBeCopy(f) {
			each(store.File{Path: f.Path, Inode: f.Inode, Length: f.Length})
		}
	}
	return failed
}

// A copyState is how far one look at a suspect has got.
type copyState int

const (
	copyDecided   copyState = iota
	copyUndecided           // It could not tell whether the file is a copy.
	copyRaised              // Its outcome is not true until awaitCopy says so.
)

// mendCopy gives the copy of a raided file the replicas that its original had, and leaves any other
// file alone. It waits for no replicas, so that it holds up no other copy.
func (s script) mendCopy(ctx context.Context, index copies.Index, file store.File) (Outcome, copyState) {
	n, done := s.n, Outcome{Result: Unchanged}
	o := n.converter().Observe(file)
	err, f := o.Look(ctx, plan.Whole), &o.Facts
	if err != nil || !copies.MayBeCopy(*f.File) || f.Marker.Active() && f.Marker.State != parity.Trial {
		return convert.Conclude(file, done, err), copyDecided
	}
	replicas, why, err := s.inherited(ctx, index, f.Protection)
	if err != nil && !plan.Gone(err) {
		return convert.Conclude(file, done, err), copyUndecided
	} else if err != nil || replicas <= f.File.Replication {
		return convert.Conclude(file, done, err), copyDecided
	}
	done = Outcome{Path: file.Path, Result: Restored, Reason: why, BytesBefore: plan.Stored(*f.File), BytesAfter: f.File.Length * int64(replicas)}
	if n.site.DryRun {
		return done, copyDecided
	}
	// The replicas matter more than the note, so its failure stops nothing.
	_ = n.site.Cluster.Mkdir(ctx, n.site.Survey.Root.AwaitedOf(file.Inode))
	err = n.site.Cluster.SetReplication(ctx, file.Inode, replicas)
	switch {
	case err == nil:
		return done, copyRaised
	case survey.Vanished(err):
		err = plan.ErrGone
	case errors.Is(err, store.ErrQuota):
		dropNote(ctx, &n.site, file.Inode)
		if f.ThinWithoutParity() {
			return s.work(file, plan.Goal{Aim: plan.Protect, Replicas: replicas, Why: why}).Outcome, copyDecided
		}
		err = fmt.Errorf("%s; raise the quota: %w", why, err)
	}
	return convert.Conclude(file, done, err), copyDecided
}

// inherited gives the replication that a copy's original had before it was thinned, or else zero.
func (s script) inherited(ctx context.Context, index copies.Index, p *survey.Protection) (replicas int, why string, _ error) {
	if p.Copied > p.File.Replication {
		return p.Copied, "it has the marker of a raided file, but no parity", nil
	}
	if !index.HasLength(p.File.Length) {
		return 0, "", nil
	}
	if forbidden, err := s.n.converter().Forbidden(ctx, *p.File); forbidden || err != nil {
		return 0, "", err
	}
	original, err := index.Original(ctx, *p.File)
	if err != nil {
		return 0, "", plan.Because(plan.Uncompared, err)
	} else if original == nil {
		return 0, "", nil
	}
	return original.Replicas, "it has no parity, and is a copy of the raided file " + original.Path, nil
}

// restoreCopies is for a Pass, which has no index. It makes one of just the raided files that are
// as long as some thin file, so a cluster with no such file costs only the listing.
func restoreCopies(ctx context.Context, v visit) error {
	at := &v.n.site
	var suspects []store.File
	_, failed := reviewNotes(ctx, at) // The check has seen to the files that lack replicas.
	flush := func() {
		failed = errors.Join(failed, v.mendCopies(ctx, suspects))
		suspects = nil
	}
	walkErr := eachSuspect(ctx, at.Survey, func(f store.File) {
		if v.sealed(f.Inode) != nil {
			return
		}
		suspects = append(suspects, f)
		if int64(len(suspects))*suspectBytes > at.Config.Memory/8 {
			flush()
		}
	})
	flush()
	if err := errors.Join(walkErr, failed); err != nil {
		v.tell(outcome.Failure("/", fmt.Errorf("looking for copies of raided files: %w", err)))
	}
	return nil
}

func (v visit) mendCopies(ctx context.Context, suspects []store.File) error {
	if len(suspects) == 0 {
		return nil
	}
	lengths := map[int64]bool{}
	for _, f := range suspects {
		lengths[f.Length] = true
	}
	index := copies.Index{Survey: v.n.site.Survey, Rows: new(table.Memory)}
	wanted := func(name parity.Name) bool { return mayHaveLength(ctx, index.Survey, name, lengths) }
	err := index.Refresh(ctx, wanted, func(parity.Name) {}) // The check has told of parity that cannot be read.
	outcomes, states := make([]Outcome, len(suspects)), make([]copyState, len(suspects))
	for i, f := range suspects {
		v.start(ctx, f.Inode, 0, func(ctx context.Context, s script) { outcomes[i], states[i] = s.mendCopy(ctx, index, f) })
	}
	if err := v.files.Wait(ctx); err != nil {
		return err
	}
	for i, o := range outcomes {
		if states[i] == copyRaised {
			v.start(ctx, suspects[i].Inode, 0, func(ctx context.Context, s script) {
				arrived, _ := s.awaitCopy(ctx, suspects[i], o)
				s.tell(arrived)
			})
		} else if o.Result != Unchanged {
			v.tell(o)
		}
	}
	return v.end(ctx, err)
}

// mayHaveLength reports whether a raided file, or some file of a bundle, may have had one of the lengths.
func mayHaveLength(ctx context.Context, s *survey.Surveyor, name parity.Name, lengths map[int64]bool) bool {
	source, err := s.MarkerOf(ctx, name.Inode)
	if err != nil || lengths[source.File.Length] {
		return true
	} else if !source.File.Mode.IsDir() { // A file that has changed no longer shows what length it had.
		return source.Marker == nil || source.Marker.Name() != name || source.Changed()
	}
	record, err := s.Bundles.Record(ctx, name.Inode)
	return err != nil || slices.ContainsFunc(record.Files, func(f parity.BundledFile) bool { return lengths[f.Length()] })
}

package convert

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/verify"
)

// listingAge is how long the listing that a new file was encoded from serves for confirming it too.
const listingAge = time.Minute

// publish gives new parity its name, and then marks the file.
//
// Everything that finds parity by its name trusts it, so it gets one only when it is proved right:
// the DataNodes' own checksums of the parity equal those that were computed, and every replica of
// the data agrees with the one that was read, and with any older parity. The rename is atomic and
// never overwrites, so nobody sees half of it, and no parity that something relies on is replaced.
// The marker is written only if the file still has the blocks that were read. If it does not, or we
// are killed first, what is left is parity that no marker names, and the file has lost nothing.
func publish(ctx context.Context, w *Work) error {
	s, m, before := w.written, w.written.Marker, w.Facts.Marker
	w.written = nil
	unchanged := func() error {
		err := w.Look(ctx, plan.Whole)
		// A roll takes no claim on a file. If one has bundled it meanwhile, other files count on where its blocks are.
		overtaken := before == nil && w.Facts.Marker != nil || before.LastBundle() != w.Facts.Marker.LastBundle() && w.aim != plan.Shelter
		if err == nil && (differs(w.Facts.File, m) || overtaken || s.Targets != nil && w.Facts.Current == nil && w.aim != plan.Shelter) {
			return plan.ErrChanged
		}
		return err
	}
	statted := time.Now()
	parityFile, err := w.Cluster.Stat(ctx, s.path)
	if err == nil && (before != nil || time.Since(w.fileSeen) > listingAge) {
		err = unchanged()
	}
	if err != nil {
		return err
	}
	m.ParityBlocks = parity.Fingerprint(parityFile.Blocks)
	cover := survey.NewCover(&m, s.Code, w.Facts.File, parityFile)
	if cover == nil {
		return fmt.Errorf("%s has %d blocks, which is not what was written", s.path, len(parityFile.Blocks))
	}
	err = confirmNew(ctx, w, cover)
	if err == nil && m.Generation > 1 && !cover.Temporary() { // The replicas that confirm that have confirmed the file's own parity.
		err = checker(w).AgainstPublished(ctx, w.Facts.Protection)
	}
	if err == nil && w.Facts.IsBundle() && !cover.Temporary() {
		err = confirmAgainstOlder(ctx, w)
	}
	if err != nil {
		return cmp.Or(unchanged(), err)
	}
	err = rename(ctx, w, s.path, m)
	if errors.Is(err, fs.ErrExist) && !s.searched {
		// The generation is part of each manifest, so the parity cannot simply take the next.
		err = unchanged()
		if err == nil {
			err = encodeAs(ctx, w, s.Encode, true)
		}
		if err != nil {
			return err
		}
		return publish(ctx, w)
	} else if err != nil {
		return fmt.Errorf("publishing the parity: %w", err)
	}
	w.onlyParity, w.Facts.Others = m.Generation == 1, nil
	w.Facts.Known &^= plan.OtherParity
	if cover.Temporary() {
		w.Temporaries.Add(1)
		w.temporary = append(w.temporary, m)
	}
	if cover.Temporary() || w.aim == plan.Shelter { // The inode leads to these.
		return nil
	}
	err = unchanged()
	if err == nil {
		err = mark(ctx, w, m)
	}
	if err == nil {
		parityFile.Path, w.encodedAt, w.paritySeen = m.Parity, s.Source.Path, statted
		w.Facts.Current = survey.NewCover(&m, s.Code, w.Facts.File, parityFile)
	}
	return err
}

func rename(ctx context.Context, w *Work, from string, m parity.Marker) error {
	bucket := w.Survey.Root.Bucket(m.Inode)
	_, known := w.buckets.Load(bucket)
	if !known {
		if err := w.Cluster.Mkdir(ctx, bucket); err != nil {
			return err
		}
		w.buckets.Store(bucket, true)
	}
	if err := w.MayAct(ctx); err != nil {
		return err
	}
	err := w.Cluster.Rename(ctx, from, m.Parity)
	if known && errors.Is(err, fs.ErrNotExist) {
		w.buckets.Delete(bucket)
		return rename(ctx, w, from, m)
	}
	return err
}

// confirmNew compares every replica with parity that is not yet the standard. A replica that is bad
// by its own node's word is reported, and the others stand in for it.
func confirmNew(ctx context.Context, w *Work, cover *survey.Cover) error {
	if cover.Temporary() && confirmsByProxy(ctx, w, cover) {
		return nil
	}
	result, err := checker(w).Compare(ctx, unknown(w, nil, cover.Stripes))
	if err != nil {
		return err
	}
	for _, f := range result.Faults {
		b, node := f.Block(), w.Facts.Nodes.Node(f.Node).Name
		f.Cause = ownFault(ctx, w, f)
		if errors.Is(f.Cause, engine.ErrMismatch) {
			// Nothing says which is right, so none is reported: that would have the others deleted.
			return fmt.Errorf("the replicas of %v differ, though each agrees with its checksums: that on %s is not the one read; "+
				"compare them, and delete the wrong one", b, node)
		}
		if err := checker(w).Report(ctx, f); err != nil {
			return err
		}
		if !f.Spare(result.HasPassed) {
			return fmt.Errorf("no replica of %v confirms the new parity; raid the file again: %w", b, f.Cause)
		}
	}
	if !cover.Temporary() {
		clear(w.log.Confirmed)
		for _, r := range result.Passed {
			w.log.Confirmed[r] = true
		}
	}
	return nil
}

// confirmsByProxy is for temporary parity. The replicas of a block that agree with the file's own
// manifest agree with each other, so one of them answers for all. It must not be one that the parity
// may have been computed from, which would only vouch for itself. After any fault, all are asked.
func confirmsByProxy(ctx context.Context, w *Work, cover *survey.Cover) bool {
	answered := map[uint64]bool{}
	probes := verify.Probes(w.Facts.Nodes, func(p verify.Probe) bool {
		r := p.Replica()
		if !w.log.Confirmed[r] {
			return true
		}
		answers := !answered[r.Block] && !w.log.Read[r]
		answered[r.Block] = answered[r.Block] || answers
		return answers
	}, cover.Stripes...)
	// A block with no such replica has all its confirmed ones asked.
	probes = append(probes, verify.Probes(w.Facts.Nodes, func(p verify.Probe) bool {
		return w.log.Confirmed[p.Replica()] && !answered[p.Replica().Block]
	}, cover.Stripes...)...)
	result, err := checker(w).Compare(ctx, probes)
	return err == nil && len(result.Faults) == 0
}

// ownFault reads a replica whose checksums differ from the others', since it may be only those that
// are garbled. Then it fails them, and is bad by its own node's word.
func ownFault(ctx context.Context, w *Work, f verify.Fault) error {
	if !errors.Is(f.Cause, engine.ErrMismatch) {
		return f.Cause
	}
	b := f.Block()
	if err := engine.Verify(ctx, w.Cluster, engine.Member{Block: b, Length: b.Length}, nil, f.Node); engine.Accuses(err) {
		return err
	}
	return f.Cause
}

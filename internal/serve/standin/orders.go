package standin

import (
	"context"
	"errors"
	"io"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// This file has the work that a NameNode gives to any holder of a block, and so to a stand-in too.

const (
	copiesAtOnce = 2
	copyBuffer   = 1 << 20
	orderAge     = 3 * time.Second // Of the report that says which nodes are in service.
	// recoveryTime outlasts several of the 90 s for which a NameNode lets a recovery run.
	recoveryTime = 10 * time.Minute
	recoveryPoll = 10 * time.Second
)

// Copy obeys, or a restore or a decommissioning would stall until the NameNode's order times out.
func (s *supplier) Copy(b store.Offer, to []store.Replica) {
	s.copies.Add(schedule.Entry{Key: b.ID, Start: schedule.Once(func(ctx context.Context) bool {
		if err := s.copy(ctx, b, to); err != nil && ctx.Err() == nil {
			s.Survey.Log.Warn("the stand-in could not copy a block for the NameNode", "block", store.Block{ID: b.ID, Stamp: b.Stamp}.String(), "error", err)
		}
		return true // The NameNode asks again, with targets that may be better.
	})})
}

func (s *supplier) copy(ctx context.Context, wanted store.Offer, to []store.Replica) error {
	from, err := s.supply(ctx, wanted.ID)
	if err != nil {
		return err
	}
	defer from.Rest()
	b := from.block
	holder, listed, err := s.locate(ctx, from.offered)
	var nodes *survey.Nodes
	if err == nil {
		nodes, err = s.Survey.Reports.Recent(ctx, orderAge)
	}
	switch {
	case err != nil:
		return err
	case from.Block() != wanted:
		return errGone
	case len(to) == 1 && (len(listed.Replicas) == 0 || listed.Corrupt):
		return nil // That is a repair. The BlockFixer knows where the block belongs, and heeds the brake.
	case len(to) == 1 && nodes.Serving(listed) >= holder.Replication:
		return nil // The repair came first. With one more replica, the NameNode might drop the one that is well placed.
	}
	var digest parity.Digester
	var writers []store.BlockWriter
	outputs := []io.Writer{digesting{&digest}}
	for _, target := range to {
		w, err := s.Survey.Cluster.WriteReplica(ctx, listed, target, b.Checksums)
		if err != nil {
			return err
		}
		defer w.Abort()
		writers, outputs = append(writers, w), append(outputs, w)
	}
	if _, err := io.CopyBuffer(io.MultiWriter(outputs...), from.Range(0, wanted.Length), make([]byte, min(copyBuffer, wanted.Length))); err != nil {
		return err
	}
	// Invariant: no replica exists until it matches the hash taken at encode time. A block that has
	// none any more was read from a replica, as a DataNode's copy would be.
	if b.Digest != nil && digest.Digest().Hash != b.Digest.Hash {
		return engine.ErrMismatch
	}
	for _, w := range writers {
		err = errors.Join(err, w.Commit())
	}
	return err
}

type digesting struct{ *parity.Digester }

func (d digesting) Write(p []byte) (int, error) {
	d.Add(p)
	return len(p), nil
}

// A recoverer is a cluster whose NameNode may ask a stand-in to recover a block.
type recoverer interface {
	RestartRecovery(ctx context.Context, inode uint64) error
}

// Recovering takes no part, but has the NameNode ask another holder. It would not do so by itself until
// the file's lease ran out, and a truncate would hang for that long.
func (s *supplier) Recovering(id uint64) {
	o, known := s.ledger.find(id)
	cluster, can := s.Survey.Cluster.(recoverer)
	if !known || !can {
		return
	}
	s.Rejected(id)
	s.recoveries.Add(schedule.Entry{Key: id, Start: func() schedule.Unit {
		return &handover{supplier: s, cluster: cluster, offered: o, until: time.Now().Add(recoveryTime)}
	}})
}

// A handover asks until the recovery is done.
type handover struct {
	supplier *supplier
	cluster  recoverer
	offered  offered
	until    time.Time
	first    *store.File // As it was while the recovery was ours.
}

func (h *handover) Step(ctx context.Context) (wake time.Time, done bool) {
	f, err := h.supplier.Survey.Cluster.StatInode(ctx, h.offered.holder)
	if err == nil && h.first == nil {
		h.first = &f
	}
	if err == nil && !h.stuck(f) || time.Now().After(h.until) {
		return time.Time{}, true
	}
	if err == nil {
		_ = h.cluster.RestartRecovery(ctx, f.Inode) // The next look shows whether it has worked.
	}
	return time.Now().Add(recoveryPoll), false
}

// stuck reports whether the file still awaits that recovery. Asking after it has ended could take the
// file from its next writer. Closing a file sets its mtime, and a recovery or a writer changes the stamp.
func (h *handover) stuck(f store.File) bool {
	if !f.Open || len(f.Blocks) == 0 || !f.Modified.Equal(h.first.Modified) {
		return false
	}
	last := f.Blocks[len(f.Blocks)-1]
	// Under a snapshot a truncate makes a new block, and the stand-in is listed for that one.
	return last.Open && len(last.StandIns) > 0 && parity.Fingerprint(f.Blocks) == parity.Fingerprint(h.first.Blocks)
}

func (*handover) Stop(context.Context) {}

package convert

import (
	"context"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// split leaves a large file's remainder to the bundle, and then cuts the last stripe off its own parity.
//
// That deletes parity, and is safe for the reasons that thinning a bundle's files is: a last look has
// shown that the bundle keeps the promise as it is, and that a guard has all its blocks. Publishing has
// compared those with the very manifest that goes. The marker comes first, so if we are killed, what
// is left is a stripe that nothing uses, and the next roll cuts it off. Should another process write an
// older marker over ours, that no longer matches the parity, and the file gets its replicas back.
func split(ctx context.Context, w *Work, inode uint64, was parity.BundledFile) error {
	p, err := w.Survey.ProtectionOf(ctx, inode)
	if err != nil {
		return err
	}
	if p.Current == nil || p.Marker.Bundled() || p.Marker.State != parity.Raided || p.Raised() || !was.Matches(*p.File) {
		return plan.ErrChanged
	}
	m, own := *p.Marker, p.Current.Parity
	full := len(p.File.Blocks) / m.Terms.Code.Data * m.Terms.Code.Parity
	if plan.Remainder(*p.File, m.Terms.Code.Data) != was.Offset || m.Terms.Replication != w.Facts.Marker.Terms.Replication {
		return plan.ErrChanged
	}
	m.Bundle, m.Follows, m.Remainder, m.Terms.Last = w.Facts.Bundle.Inode, 0, was.Offset, codes.Spec{}
	m.ParityBlocks = parity.Fingerprint(own.Blocks[:full])
	if err := w.Mark(store.JustSeen(ctx), p, m); err != nil || len(own.Blocks) == full {
		return err
	}
	if err := w.MayAct(ctx); err != nil {
		return err
	}
	return w.Cluster.Shorten(ctx, m.Parity, own.Blocks[full].Offset)
}

package estimate

import (
	"context"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/usage"
)

// raidedFiles tells the files that rely on parity from the others, with no call for most of those.
type raidedFiles struct {
	*site.Site
	charger    *usage.Charger
	anyBundles bool
}

func newRaidedFiles(ctx context.Context, at *site.Site) (*raidedFiles, error) {
	anyBundles, err := at.Survey.Parity.AnyBundles(ctx)
	return &raidedFiles{Site: at, charger: usage.NewCharger(at, nil), anyBundles: anyBundles}, err
}

// look returns what a file takes now, and, only if it relies on parity, what it took before. Its
// policy would thin it to the given replication.
func (r *raidedFiles) look(ctx context.Context, f store.File, thin int) (before, now int64, _ error) {
	if f.Replication >= config.UsualReplication && f.Replication > thin || f.Striped || survey.InSnapshot(f.Path) {
		return 0, unraided(f), nil
	}
	if own, err := r.charger.MayHaveOwn(ctx, f.Inode); err != nil || !own && !r.anyBundles {
		return 0, unraided(f), err
	}
	m, err := r.Survey.Parity.Marker(ctx, f)
	if err != nil || !m.Active() || f.Replication >= m.Original {
		return 0, unraided(f), err
	}
	charge, err := r.charger.Charge(ctx, f, m)
	if charge.Parity == 0 {
		return 0, unraided(f), err
	}
	return f.Length * int64(m.Original), charge.Stored(f), err
}

// unraided counts the members of block groups, whose files have a replication of 1.
func unraided(f store.File) (bytes int64) {
	for _, b := range f.Blocks {
		if b.Group == nil {
			return plan.Stored(f)
		}
		for _, m := range b.Group.Members {
			bytes += m.Length
		}
	}
	return bytes
}

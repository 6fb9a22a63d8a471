package verify

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// errReplicaShort is from Data when the data agrees with the manifests, but a listed replica is of no use.
var errReplicaShort = errors.New("the NameNode has yet to replace it")

// Data fails unless every replica of a cover's data agrees with its manifests, which are about to
// be superseded or deleted. It reports those that differ, so that they are rebuilt while they can be.
func (c Checker) Data(ctx context.Context, cover *survey.Cover) error {
	isData := func(p Probe) bool { return p.Member < len(p.Stripe.Data()) }
	result, err := c.Compare(ctx, Probes(c.Nodes, isData, cover.Stripes...))
	if len(result.Faults) == 0 {
		return err
	}
	if err := c.Report(ctx, result.Faults...); err != nil {
		return err
	}
	f, cause := result.Faults[0], cmp.Or(err, errReplicaShort)
	if i := slices.IndexFunc(result.Faults, func(f Fault) bool { return !f.Spare(result.HasPassed) }); i >= 0 {
		f, cause = result.Faults[i], result.Faults[i].Cause
	}
	return fmt.Errorf("%v on %s must be repaired first: %w", f.Block(), c.Nodes.Node(f.Node).Name, cause)
}

// AgainstPublished checks a file's data against all the parity that it has, its bundle's too. That keeps
// new parity from making wrong bytes the standard: a thin block's only replica may be wrong and yet agree
// with its checksums, and then so do all the copies made of it.
func (c Checker) AgainstPublished(ctx context.Context, p *survey.Protection) error {
	older := &survey.Protection{File: p.File, Marker: p.Marker}
	if err := c.Survey.Widen(ctx, older, c.Nodes); err != nil {
		return err
	}
	return c.Against(ctx, older.Others)
}

// Against is AgainstPublished for the given parity, and those of its members that have been found.
func (c Checker) Against(ctx context.Context, covers []*survey.Cover) error {
	for _, cover := range covers {
		for _, b := range cover.Unread {
			if !c.Nodes.Lost(b) && !slices.Contains(cover.Rotten, b.ID) {
				return fmt.Errorf("the manifest in %v of %s could not be read, so the new parity cannot be checked against it", b, cover.Parity.Path)
			}
		}
		// The replica that was encoded may have gone from the listing since, and be the wrong one.
		for _, s := range cover.Stripes {
			for _, m := range s.Data() {
				if m.Match == survey.Intact && len(c.Nodes.Live(m.Block)) == 0 {
					return fmt.Errorf("%v has no live replica, so the new parity cannot be checked against %s", m.Block, cover.Parity.Path)
				}
			}
		}
		if err := c.Data(ctx, cover); err != nil && !errors.Is(err, errReplicaShort) {
			return err
		}
	}
	return nil
}

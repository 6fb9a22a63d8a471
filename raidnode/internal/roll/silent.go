package roll

import (
	"context"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// silentHolder returns a reason if a silent node has a member of a stripe that may lose replicas or
// members with the old guards. A whole bundle in its final layout loses neither.
func silentHolder(ctx context.Context, r *roll, nodes *survey.Nodes) error {
	if len(nodes.Silent) == 0 {
		return nil
	}
	if r.guard == "" {
		// The live directory foretells the census. A guard that was taken only to find out would stay,
		// and so would one for each try.
		dry := *r.Site
		dry.DryRun = true
		r = &roll{Roller: r.Roller, dir: r.dir, old: r.old, opening: r.opening}
		r.Site = &dry
		if err := r.census.take(ctx, r); err != nil {
			return err
		}
	}
	affected, deleted, err := pinnedOutside(ctx, r)
	if err != nil {
		return err
	}
	affected = append(affected, r.census.pinned...)
	for _, bundle := range slices.Concat(r.census.broken(), r.census.unfinished(), sorted(r.formed)) {
		affected = append(affected, job{roll: r, bundle: bundle}.record())
	}
	for _, f := range affected {
		o := r.Observe(f)
		err := o.Look(ctx, plan.Whole)
		if err == nil {
			err = o.Learn(ctx, plan.OtherParity)
		}
		if err := heldUp(o, nodes, err); err != nil {
			return err
		}
	}
	for _, f := range deleted {
		if err := copiesHeldUp(ctx, r, f, nodes); err != nil {
			return err
		}
	}
	return nil
}

func copiesHeldUp(ctx context.Context, r *roll, deleted store.File, nodes *survey.Nodes) error {
	copies, err := r.Survey.Snapshots.UsersCopies(ctx, deleted.Inode, deleted.Path)
	if err != nil || !wouldFall(copies) {
		return err
	}
	for _, copied := range copies {
		o := r.Observe(copied)
		_, err := o.Sheltered(ctx) // For the look that it takes.
		if err := heldUp(o, nodes, err); err != nil {
			return err
		}
	}
	return nil
}

// heldUp judges an observer's look, which ended with the given error.
func heldUp(o *convert.Observer, nodes *survey.Nodes, err error) error {
	if plan.Gone(err) {
		return nil
	} else if err != nil {
		return err
	}
	if reason := plan.SilentHolder(o.Facts.Protection, nodes); reason.Kind != "" {
		return reason
	}
	return nil
}

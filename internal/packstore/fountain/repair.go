package fountain

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// RepairOptions say how Repair works.
type RepairOptions struct {
	Read   bool // Check every codeword first.
	DryRun bool
}

// A Repaired tells what Repair did, or would do.
type Repaired struct {
	Before                  Health
	Written, Deleted        int // Shards.
	BytesRead, BytesWritten int64
	Decoded                 bool
	// Exposed says why the live nodes cannot give the pack its spread, if they cannot. It then
	// has what they can give, and keeps its unreachable shards in case their nodes come back.
	Exposed error
}

// Tend implements packstore.Store.
func (s *Store) Tend(ctx context.Context, p packstore.Pack) error {
	r, err := s.newRepair(ctx, p)
	if err == nil {
		err = r.run(ctx)
	}
	if r.Exposed != nil {
		s.log.Warn("a pack lacks its spread", "pack", p.ID, "cause", r.Exposed)
	}
	return describe(err, "repair", p.ID)
}

// Repair is Tend with options and a report. It gives packstore.ErrLost for a pack that cannot be
// decoded, and fs.ErrNotExist as well for one that is not there.
func (s *Store) Repair(ctx context.Context, p packstore.Pack, o RepairOptions) (Repaired, error) {
	r, err := s.newRepair(ctx, p)
	var read reading
	if err == nil {
		r.Before, read, err = s.check(ctx, p, o.Read)
	}
	r.padded, r.unreadable, r.failing, r.BytesRead = read.padded, read.unreadable, read.failing, read.bytes
	switch {
	case err != nil:
	case r.Before.Lost && !r.Before.Gone && (o.Read || o.DryRun): // Otherwise a read may yet succeed.
		err = fmt.Errorf("%w; bring dead DataNodes back", packstore.ErrLost)
	case o.DryRun:
		err = r.rehearse(ctx)
	default:
		err = r.run(ctx)
	}
	r.Decoded = r.padded != nil
	return r.Repaired, describe(err, "repair", p.ID)
}

type repair struct {
	Repaired
	*writer
	store      *Store
	pack       packstore.Pack
	unreadable map[batch]bool
	failing    []store.NodeID
}

func (s *Store) newRepair(ctx context.Context, p packstore.Pack) (*repair, error) {
	w, err := s.newWriter(ctx, editor{s.cluster, s.vault.In})
	return &repair{writer: w, store: s, pack: p}, err
}

func (r *repair) run(ctx context.Context) error {
	safeMode, err := r.cluster.SafeMode(ctx)
	if err == nil && !safeMode {
		err = r.replace(ctx)
	}
	if safeMode || errors.Is(err, store.ErrSafeMode) {
		return r.rebuildInPlace(ctx)
	}
	if errors.Is(err, store.ErrQuota) {
		written := r.Written
		if inPlace := r.rebuildInPlace(ctx); inPlace != nil || r.Written > written {
			return inPlace
		}
	}
	return err
}

// replace writes fresh shards and deletes lost ones. It takes one step at a time, each from a new
// listing, so it can be killed between any two.
//
// It takes no lock. A shard is first retired, and is deleted only on the strength of a later
// listing in which the shards that are not retired keep the promise. Of two repairers that
// disagree about which nodes are up, the one that lists last sees all that the other may delete.
func (r *repair) replace(ctx context.Context) error {
	defer func() { r.count(r.done) }()
	for range maxRounds {
		v, err := r.view(ctx)
		if errors.Is(err, errGone) && len(r.done) > 0 { // It was deleted while we wrote.
			return errors.Join(err, r.remove(ctx, names(r.done)...))
		} else if err != nil {
			return err
		}
		if unchecked := v.atStage(fresh); len(unchecked) > 0 {
			if err := r.advance(ctx, unchecked, final); err != nil {
				return err
			}
			continue
		}
		plan, surplus, err := r.plan(v)
		unretired := slices.DeleteFunc(slices.Clone(surplus), func(sh shard) bool { return sh.stage == retired })
		switch {
		case err != nil:
		case len(plan) > 0 && r.padded == nil: // Reading may find more to replace.
			r.padded, err = r.store.decode(ctx, r.pack, &r.BytesRead, allocate)
		case len(plan) > 0:
			err = r.write(ctx, v, plan)
		case len(unretired) > 0:
			err = r.advance(ctx, unretired, retired)
		case len(surplus)+len(v.scraps) > 0:
			err = r.remove(ctx, append(names(surplus), v.scraps...)...)
			if err == nil {
				r.Deleted += len(surplus)
			}
		default:
			return nil
		}
		if err != nil {
			return err
		}
	}
	return r.explain(errKeepsChanging)
}

func (r *repair) rehearse(ctx context.Context) error {
	v, err := r.view(ctx)
	if err != nil {
		return err
	}
	plan, surplus, err := r.plan(v)
	for _, h := range plan {
		r.count([]label{{v.content, h.batch, fresh}})
	}
	if len(plan) > 0 && r.padded == nil {
		r.BytesRead += int64(v.symbols() * v.codewordSize())
	}
	r.Deleted = len(surplus)
	return err
}

func (r *repair) view(ctx context.Context) (view, error) {
	v, err := r.store.look(ctx, r.pack)
	if err == nil && !v.exists {
		err = errGone
	}
	v.setAside(r.unreadable)
	return v, err
}

// plan says what to write, and which shards may go once that is done. A repair never waits for
// a good spread: it makes the strongest promise that the live nodes allow.
func (r *repair) plan(v view) (plan []holding, surplus []shard, err error) {
	kept, candidates := v.spread(false), r.candidates(v)
	// A node that fails reads may still take writes, and is the last to be trusted with them.
	trusted := slices.DeleteFunc(slices.Clone(candidates), func(n store.Node) bool { return slices.Contains(r.failing, n.ID) })
	plan, r.Exposed = kept.plan(v.promise, trusted, r.random)
	if r.Exposed != nil && len(trusted) < len(candidates) {
		plan, r.Exposed = kept.plan(v.promise, candidates, r.random)
	}
	if r.Exposed == nil {
		return plan, v.where(func(sh shard) bool { return !sh.usable() || sh.stage == retired }), nil
	}
	r.Exposed = r.explain(r.Exposed)
	for p := v.promise; p != noLoss; {
		p = p.weaker()
		plan, err = kept.plan(p, candidates, r.random)
		if err == nil {
			return plan, v.where(func(sh shard) bool { return sh.rotten }), nil
		}
	}
	return nil, nil, r.Exposed
}

func (r *repair) count(written []label) {
	for _, l := range written {
		r.Written++
		r.BytesWritten += l.length()
	}
}

func names[Named interface{ name() string }](shards []Named) (all []string) {
	for _, sh := range shards {
		all = append(all, sh.name())
	}
	return all
}

package fountain

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// rebuildInPlace gives each lost shard's block a new replica with the codewords that it had. That
// changes nothing in the namespace, so it works under a full quota and in safe mode, which a
// restarted NameNode does not leave while blocks are missing. The spread is mended later.
func (r *repair) rebuildInPlace(ctx context.Context) error {
	if err := r.awaitOverdue(ctx); err != nil {
		return err
	}
	v, err := r.view(ctx)
	if err != nil {
		return err
	}
	lost := v.where(func(sh shard) bool { return !sh.usable() && sh.whole() })
	if len(lost) > 0 && r.padded == nil {
		r.padded, err = r.store.decode(ctx, r.pack, &r.BytesRead, allocate)
		if err != nil {
			return err
		}
	}
	d := newDealer(v.spread(true), v.promise, r.random)
	for _, sh := range lost {
		if err := r.rebuildShard(ctx, v, d, sh); err != nil {
			return err
		}
		delete(r.unreadable, sh.batch)
		r.count([]label{sh.label})
	}
	return r.awaitListing(ctx, lost)
}

// awaitOverdue waits until the NameNode would drop a silent node's replica and not the new one. A
// node that only we cannot reach never gets there, so one wait serves the packs of the next minutes.
func (r *repair) awaitOverdue(ctx context.Context) error {
	const waitServes = 2 * time.Minute
	if time.Since(time.Unix(r.store.waited.Load(), 0)) < waitServes {
		return nil
	}
	v, err := r.view(ctx)
	var longest time.Duration
	for _, n := range v.nodes {
		if n.Down && slices.ContainsFunc(v.shards, func(sh shard) bool { return sh.whole() && sh.file.Blocks[0].On(n.ID) }) {
			longest = max(longest, survey.Overdue-n.Silence)
		}
	}
	if err != nil || longest == 0 {
		return err
	}
	defer func() { r.store.waited.Store(time.Now().Unix()) }()
	return wait.For(ctx, longest)
}

// rebuildShard tries the least harmful node first.
func (r *repair) rebuildShard(ctx context.Context, v view, d *dealer, sh shard) error {
	file, err := r.cluster.StatInode(ctx, sh.file.Inode) // A listing has no permits.
	if err != nil {
		return err
	}
	if len(file.Blocks) != 1 || file.Blocks[0].ID != sh.file.Blocks[0].ID || file.Length != sh.length() {
		return errShardsChanged
	}
	encrypt, err := r.store.cipherOf(ctx, sh.file)
	if err != nil {
		return err
	}
	block := file.Blocks[0]
	// The holder of a bad replica would refuse.
	spare := d.spare(slices.DeleteFunc(r.candidates(v), func(n store.Node) bool { return block.On(n.ID) }))
	for len(spare) > 0 {
		i := d.lightest(spare, nothing)
		to, err := r.cluster.WriteReplica(ctx, block, store.Replica{Node: spare[i].node, Storage: r.medium(v)}, store.DefaultChecksums)
		if err == nil {
			err = r.fill(to, d.code, sh.label, encrypt)
		}
		if err == nil || ctx.Err() != nil {
			d.load(spare[i], sh.count)
			return err
		}
		r.noteFailure(v, spare[i].node, err)
		spare = slices.Delete(spare, i, i+1)
	}
	return r.explain(fmt.Errorf("no live node has room for %s; start or add DataNodes", sh.name()))
}

// awaitListing keeps whoever looks next from rebuilding what the NameNode has yet to hear of.
func (r *repair) awaitListing(ctx context.Context, rebuilt []shard) error {
	pending := func(now shard) bool {
		return !now.usable() && slices.ContainsFunc(rebuilt, func(sh shard) bool { return sh.batch == now.batch })
	}
	for began := time.Now(); time.Since(began) < survey.ListingLag; {
		v, err := r.view(ctx)
		if err != nil || !slices.ContainsFunc(v.shards, pending) {
			return err
		}
		if err := wait.Poll(ctx, began); err != nil {
			return err
		}
	}
	return errors.New("the NameNode does not list the rebuilt shards; try again")
}

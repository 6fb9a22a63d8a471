package standin

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// errGone is for a block that was deleted, cut or appended to.
var errGone = fmt.Errorf("%w: no file has the block as it was offered", store.ErrNoReplica)

// locate lists an offered block afresh, with the file that has it.
func (k *Keeper) locate(ctx context.Context, o offered) (store.File, store.Block, error) {
	same := func(b store.Block) bool { return b.ID == o.ID && b.Stamp == o.Stamp && b.Length == o.Length && !b.Open }
	f, err := k.Survey.Cluster.StatInode(ctx, o.holder)
	if i := slices.IndexFunc(f.Blocks, same); err == nil && i >= 0 {
		f.Path = hdfspath.OfInode(f.Inode)
		return f, f.Blocks[i], nil
	} else if err != nil && !survey.Vanished(err) {
		return store.File{}, store.Block{}, err
	}
	// A snapshot may have it, or the target of a concat.
	stripes, err := k.StripesOf(ctx, o.source)
	for _, s := range stripes {
		if i := slices.IndexFunc(s.Data(), func(m survey.Member) bool { return m.Holder != nil && same(m.Block) }); i >= 0 {
			return *s.Members[i].Holder, s.Members[i].Block, nil
		}
	}
	if err == nil {
		err = errGone
	}
	return store.File{}, store.Block{}, err
}

// confirm withdraws an offer once a real replica is listed and answers, and reports whether it is
// done. A node that is back may take a while to serve, or may have come back without its disks. One
// whose stop is planned keeps its offers, even if more stops are planned than a stripe could bear.
func (k *Keeper) confirm(ctx context.Context, id uint64) bool {
	o, known := k.ledger.find(id)
	if !known || o.needed || o.withdrawn != 0 {
		return true
	}
	_, b, err := k.locate(ctx, o)
	switch now := k.nodes.absence(); {
	case errors.Is(err, errGone):
	case err != nil:
		return false
	case b.Corrupt || len(b.Replicas) == 0:
		k.looks.doubt(o.source)
		return false
	case !slices.ContainsFunc(b.Replicas, func(r store.Replica) bool { return now.nodes[r.Node] == present && k.answers(ctx, b, r.Node) }):
		return false
	}
	k.ledger.withdraw(id, true)
	return true
}

func (k *Keeper) answers(ctx context.Context, b store.Block, node store.NodeID) bool {
	r, err := k.Survey.Cluster.ReadReplica(ctx, b, node, b.Length-1, 1)
	if err != nil {
		return false
	}
	defer r.Close()
	_, err = io.ReadFull(r, make([]byte, 1))
	return err == nil
}

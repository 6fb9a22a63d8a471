package fountain

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A Health is a pack's condition, with what a report needs beside it.
type Health struct {
	packstore.Condition
	Gone       bool // It is lost because it is not there: it may just have been deleted.
	Shards     int  // The files that it has.
	LostShards int  // Those that are unreachable, or hold a bad codeword.
	Rotten     bool // Some hold a bad codeword. Their others may yet save a pack that seems lost.
	Exposed    bool // It would not survive the loss of any two nodes, or of any one rack.
	Fragile    bool // It would not survive the loss of some one node. That makes it degraded.

	// What reading did and proved.
	ReplicasRead int
	BytesRead    int64
	Bad          []survey.BadReplica
	// Hidden means damage that the NameNode did not know of. It may never learn of it, so only a
	// repair that reads is sure to mend it.
	Hidden bool
}

// Examine implements packstore.Store.
func (s *Store) Examine(ctx context.Context, p packstore.Pack) (packstore.Condition, error) {
	v, err := s.look(ctx, p)
	if err != nil {
		return packstore.Condition{}, describe(err, "examine", p.ID)
	}
	return v.health().Condition, nil
}

func (v view) health() Health {
	all := v.spread(true)
	h := Health{Gone: !v.exists, Shards: len(v.shards), LostShards: len(v.shards) - len(all.holdings), Exposed: true}
	h.Rotten = slices.ContainsFunc(v.shards, func(sh shard) bool { return sh.rotten })
	h.Condition = packstore.Condition{Coded: true, Stored: v.stored, Lost: h.Gone || all.missing(nothing) > 0}
	if !h.Lost {
		_, missing := all.weakness(v.promise)
		h.Exposed = missing > 0
		h.Fragile = h.Exposed && all.fragile()
		h.Degraded = h.Fragile || h.LostShards > 0 || all.codewords() < 2*all.symbols
		h.Misplaced = h.Exposed && !h.Degraded
	}
	return h
}

// Check is Examine in detail. With read, it reads and checks every codeword and the pack's hash.
func (s *Store) Check(ctx context.Context, p packstore.Pack, read bool) (Health, error) {
	h, _, err := s.check(ctx, p, read)
	return h, describe(err, "check", p.ID)
}

// Reexamine is Examine with a second look at a pack that seems lost. A shard with rot counts as
// lost, but most of its codewords may be good.
func (s *Store) Reexamine(ctx context.Context, p packstore.Pack) (packstore.Condition, error) {
	h, err := s.Check(ctx, p, false)
	if err == nil && h.Lost && h.Rotten {
		h, err = s.Check(ctx, p, true)
	}
	return h.Condition, err
}

// A reading is what came of reading all of a pack.
type reading struct {
	padded     []byte // Nil if it did not decode.
	unreadable map[batch]bool
	failing    []store.NodeID // Those that could not serve a shard.
	bad        []survey.BadReplica
	replicas   int
	bytes      int64
}

func (s *Store) check(ctx context.Context, p packstore.Pack, read bool) (Health, reading, error) {
	v, err := s.look(ctx, p)
	var r reading
	var listed []shard
	for round := 1; err == nil && read && v.exists; round++ {
		listed = v.where(shard.usable)
		r, err = s.readAll(ctx, v)
		if err != nil && (!errors.Is(err, errShardsChanged) || round == maxRounds) {
			break
		}
		read = err != nil
		v, err = s.look(ctx, p)
	}
	if err != nil {
		return Health{}, reading{}, err
	}
	v.setAside(r.unreadable)
	h := v.health()
	h.Bad, h.ReplicasRead, h.BytesRead = r.bad, r.replicas, r.bytes
	if wasRead := r.unreadable != nil; wasRead && v.exists {
		h.Hidden = slices.ContainsFunc(listed, func(sh shard) bool { return r.unreadable[sh.batch] }) || r.padded == nil && !h.Lost
		h.Lost, h.Degraded = r.padded == nil, r.padded != nil && (h.Degraded || h.Lost)
		h.Misplaced = h.Misplaced && !h.Lost
	}
	return h, r, nil
}

func (s *Store) readAll(ctx context.Context, v view) (reading, error) {
	sources := slices.DeleteFunc(v.sources(), func(src source) bool {
		return !slices.ContainsFunc(v.nodes, func(n store.Node) bool { return n.ID == src.node && !n.Down })
	})
	results := make([]fetched, len(sources))
	var group errgroup.Group
	group.SetLimit(width)
	for i, src := range sources {
		group.Go(func() error {
			results[i] = s.fetch(ctx, src)
			if results[i].vanished {
				return errShardsChanged
			}
			return results[i].nameNodeErr
		})
	}
	if err := cmp.Or(group.Wait(), ctx.Err()); err != nil {
		return reading{}, err
	}
	r := reading{unreadable: map[batch]bool{}}
	for _, sh := range v.shards {
		r.unreadable[sh.batch] = true
	}
	decoder := v.code().NewDecoder(v.symbolSize())
	for _, f := range results {
		defer f.release()
		r.bytes += f.bytes
		if f.nodeErr == nil {
			r.replicas++
		} else {
			r.failing = append(r.failing, f.node)
		}
		if f.wrong != nil {
			r.bad = append(r.bad, survey.BadReplica{Path: f.file.Path, Block: f.file.Blocks[0].String(), Node: v.node(f.node).Name, Cause: f.wrong.Error()})
		} else if f.nodeErr == nil {
			delete(r.unreadable, f.batch)
		}
		for _, c := range f.good {
			decoder.Add(c.seed, c.payload)
		}
	}
	slices.SortFunc(r.bad, func(a, b survey.BadReplica) int { return cmp.Compare(a.Path, b.Path) })
	var err error
	if decoder.Missing() == 0 {
		r.padded, err = v.finish(decoder, allocate)
	} else {
		r.padded, err = s.gather(ctx, v, &r.bytes, allocate) // It also tries what lies past the rot.
	}
	if errors.Is(err, packstore.ErrLost) {
		err = nil
	}
	return r, err
}

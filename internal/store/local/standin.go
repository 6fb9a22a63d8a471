package local

import (
	"context"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// standIns leaves out the offers that an append or a truncate has made stale.
func (b *block) standIns() (ids []store.NodeID) {
	for id, stamp := range b.offers {
		if stamp == b.stamp {
			ids = append(ids, id)
		}
	}
	slices.Sort(ids)
	return ids
}

// StandIns implements store.Namespace.
func (c namespace) StandIns(ctx context.Context) ([]store.StandIn, error) {
	return query(ctx, c.core, "list", "stand-ins", func() (all []store.StandIn, _ error) {
		for _, id := range c.blocks.standIns {
			s := store.StandIn{ID: id, Name: string(id)}
			for _, b := range c.blocks.byID {
				if slices.Contains(b.standIns(), id) {
					s.Blocks++
				}
			}
			all = append(all, s)
		}
		return all, nil
	})
}

// RegisterStandIn adds a stand-in, or takes back the offers that it made before.
func (c admin) RegisterStandIn(name string) store.Offers {
	c.lock()
	defer c.mu.Unlock()
	id := store.NodeID(store.StandInPrefix + name)
	if at, known := slices.BinarySearch(c.blocks.standIns, id); !known {
		c.blocks.standIns = slices.Insert(c.blocks.standIns, at, id)
	}
	for _, b := range c.blocks.byID {
		delete(b.offers, id)
	}
	return offers{c.core, id}
}

type offers struct {
	*core
	id store.NodeID
}

// Change implements store.Offers. As in HDFS, any report of a block has its surplus looked at.
func (o offers) Change(offer []store.Offer, withdraw []uint64) {
	o.lock()
	defer o.mu.Unlock()
	for _, id := range withdraw {
		if b := o.blocks.byID[id]; b != nil {
			delete(b.offers, o.id)
		}
	}
	for _, each := range offer {
		b := o.blocks.byID[each.ID]
		if b == nil || b.stamp != each.Stamp || b.length != each.Length {
			continue
		}
		if b.offers == nil {
			b.offers = map[store.NodeID]uint64{}
		}
		b.offers[o.id] = each.Stamp
		if !o.safeMode {
			o.blocks.trim(b, nil, nil)
		}
	}
}

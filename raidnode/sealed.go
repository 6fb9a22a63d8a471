package raidnode

import (
	"context"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/table"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// This file lets a daemon's rounds pass over the files that the last sweep found at rest, and the
// stages of a Pass those that its check did. Passing over a file changes nothing, so a seal that is
// out of date only puts work off until the next.

const sealNodesAge = 30 * time.Second

// sealing returns a Node whose checks note the files that are at rest, in a catalog in memory.
func sealing(ctx context.Context, n *Node) *Node {
	next, rows := *n, new(table.Memory)
	next.seals = catalog.New(rows)
	next.site.Fixer = n.site.Fixer.Sealing(func(names []parity.Name, seal *catalog.Seal) {
		inode := names[0].Inode
		var e *catalog.Entry
		// A Pass has no queues, so their eighth of the memory is free. Each stage looks at any further files itself.
		if seal != nil && rows.Bytes() < n.site.Config.Memory/8 {
			seal.Bundle = nil // Only a sweep or a walk has any use for it.
			e = &catalog.Entry{Inode: inode, Generations: generations(names), Seal: seal}
		}
		_ = next.seals.Note(ctx, inode, e, time.Now()) // It fails only when the Pass is ending.
	})
	return &next
}

// sealed returns the entry of a file that is at rest, or else nil.
func (v visit) sealed(inode uint64) *catalog.Entry {
	e, err := v.n.seals.Entry(inode)
	if err != nil || e == nil || e.Seal == nil || fullPicture(&v.n.site) != nil {
		return nil
	}
	return e
}

// atRest reports whether the names are just the parity that a sealed file relies on.
func (v visit) atRest(names []parity.Name) bool {
	e := v.sealed(names[0].Inode)
	return e != nil && slices.Equal(generations(names), e.Generations)
}

func generations(names []parity.Name) (list []int) {
	for _, name := range names {
		list = append(list, name.Generation)
	}
	slices.Sort(list)
	return list
}

// satisfies reports whether a listed file is sealed, and raided as its policy now asks.
func (v visit) satisfies(ctx context.Context, f store.File, policy *config.Policy) bool {
	e := v.sealed(f.Inode)
	if e == nil {
		return false
	}
	nodes, err := v.n.site.Survey.Nodes(ctx, sealNodesAge)
	if err != nil || nodes.Seal(f) != e.Seal.Source {
		return false
	}
	if e.Seal.Chosen || e.Seal.Split {
		return true
	}
	p := policy.At(time.Since(f.Modified))
	var media store.StoragePolicy
	if p.Auto() {
		media, err = v.n.site.Cluster.StoragePolicy(ctx, f.StoragePolicy)
	}
	return err == nil && plan.Satisfied(p, f, nodes, media, func(t parity.Terms) bool { return e.Seal.Terms == survey.SealTerms(t, p.Trial) })
}

package vault

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/placement"
)

// ErrNoRoom means that a block cannot be given enough replicas.
var ErrNoRoom = errors.New("too few DataNodes answer and have room")

// A Spreader picks nodes for the replicas of blocks, evenly, and otherwise at random.
type Spreader struct {
	nodes []store.Node // Those that can take replicas.
	media []store.StorageType
	least int
	load  map[store.NodeID]int
}

// NewSpreader returns one that gives each block so many replicas, if there are the nodes.
func NewSpreader(nodes []store.Node, policy store.StoragePolicy, replicas int) *Spreader {
	s := &Spreader{
		nodes: slices.DeleteFunc(slices.Clone(nodes), func(n store.Node) bool { return n.Down || n.Admin != store.InService }),
		media: placement.NewCluster(nodes).Media(policy, replicas), load: map[store.NodeID]int{},
		// A lone copy is accepted only where one node's absence leaves no more.
		least: min(replicas, 2, max(serving(nodes)-1, 1)),
	}
	rand.Shuffle(len(s.nodes), func(i, j int) { s.nodes[i], s.nodes[j] = s.nodes[j], s.nodes[i] })
	return s
}

// serving counts the nodes in service, those that are down too.
func serving(nodes []store.Node) (count int) {
	for _, n := range nodes {
		if n.Admin == store.InService {
			count++
		}
	}
	return count
}

// CheckSpread fails if nodes that are down keep a new file from having three replicas in two racks.
// A cluster that is too small for that passes with all that it has.
func (v *Vault) CheckSpread(ctx context.Context) error {
	nodes, err := v.Nodes(ctx)
	if err != nil {
		return err
	}
	live, racks, liveRacks := 0, map[string]bool{}, map[string]bool{}
	for _, n := range nodes {
		if n.Admin != store.InService {
			continue
		}
		racks[n.Rack] = true
		if !n.Down {
			live++
			liveRacks[n.Rack] = true
		}
	}
	if live < min(serving(nodes), 3) || len(liveRacks) < min(len(racks), 2) {
		return errors.New("too few DataNodes or racks answer for packs to be rewritten safely; bring them back")
	}
	return nil
}

// Load counts blocks against a node, so that others are preferred.
func (s *Spreader) Load(node store.NodeID, blocks int) { s.load[node] += blocks }

// Pick places a block on distinct nodes, in two racks at least and in different upgrade domains if
// it can. The first replica goes to the favourite, if that is a node that can take it.
func (s *Spreader) Pick(size int64, favourite store.NodeID) ([]store.Replica, error) {
	var picked []store.Replica
	inRack, inDomain := map[string]int{}, map[string]int{}
	for _, medium := range s.media {
		var best *store.Node
		var bestRank []int
		for i := range s.nodes {
			n := &s.nodes[i]
			if n.Free[medium] < blockSizeFor(size) || (store.Block{Replicas: picked}).On(n.ID) {
				continue
			}
			oneRack := len(inRack) == 1 && inRack[n.Rack] > 0
			rank := []int{oneIf(n.ID != favourite), oneIf(oneRack), inDomain[n.UpgradeDomain], s.load[n.ID], inRack[n.Rack]}
			if best == nil || slices.Compare(rank, bestRank) < 0 {
				best, bestRank = n, rank
			}
		}
		if best == nil {
			break
		}
		picked = append(picked, store.Replica{Node: best.ID, Storage: medium})
		inRack[best.Rack]++
		if best.UpgradeDomain != "" {
			inDomain[best.UpgradeDomain]++
		}
		s.load[best.ID]++
	}
	if len(picked) < s.least && len(s.nodes) >= s.least {
		return nil, fmt.Errorf("%w (%d of the %d needed): %w", ErrNoRoom, len(picked), s.least, store.ErrNoSpace)
	} else if len(picked) < s.least {
		return nil, fmt.Errorf("%w (%d of the %d needed); bring nodes back or free some space", ErrNoRoom, len(picked), s.least)
	}
	return picked, nil
}

func oneIf(b bool) int {
	if b {
		return 1
	}
	return 0
}

package local

import (
	"cmp"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// overdue is the silence after which a node is the first to lose a surplus replica.
const overdue = 12 * time.Second

// domainFactor is how many of a block's replicas go to upgrade domains of their own.
const domainFactor = 3

// storagePolicy gives HDFS's built-in policies, by its ids.
func storagePolicy(id int) (store.StoragePolicy, bool) {
	type types = []store.StorageType
	const disk, ssd, archive = store.Disk, "SSD", "ARCHIVE"
	switch id {
	case 2:
		return store.StoragePolicy{Name: "COLD", Types: types{archive}}, true
	case 5:
		return store.StoragePolicy{Name: "WARM", Types: types{disk, archive}, Fallbacks: types{disk, archive}}, true
	case 0, 7:
		return store.StoragePolicy{Name: "HOT", Types: types{disk}}, true
	case 10:
		return store.StoragePolicy{Name: "ONE_SSD", Types: types{ssd, disk}, Fallbacks: types{ssd, disk}}, true
	case 12:
		return store.StoragePolicy{Name: "ALL_SSD", Types: types{ssd}, Fallbacks: types{disk}}, true
	}
	return store.StoragePolicy{}, false
}

// matchMedia compares a block's holders with its storage policy.
func matchMedia(b *block, holders []*node) (lacking, surplus []store.StorageType) {
	policy, _ := storagePolicy(b.policy)
	for i := range b.replication {
		lacking = append(lacking, policy.Types[min(i, len(policy.Types)-1)])
	}
	for _, n := range holders {
		if i := slices.Index(lacking, n.storage); i >= 0 {
			lacking = slices.Delete(lacking, i, i+1)
		} else {
			surplus = append(surplus, n.storage)
		}
	}
	return lacking, surplus
}

// chooseTarget is HDFS's default placement: the first replica at or near the writer, the second
// on another rack and the third beside the second. It returns nil if no node will do.
func (s *nodeSet) chooseTarget(b *block, writer *node, notOnRack string) *node {
	nodes := filter(s.all, func(n *node) bool {
		return !n.stopped && n.admin == store.InService && n.rack != notOnRack &&
			n.free(n.volumeOf(b.id)) >= b.length && !n.holds(b.id) && b.listingOn(n) == nil
	})
	if len(nodes) == 0 {
		return nil
	}
	live := b.live()
	if lacking, _ := matchMedia(b, live); len(lacking) > 0 {
		nodes = prefer(nodes, func(n *node) bool { return n.storage == lacking[0] })
	}
	if len(live) < domainFactor {
		nodes = prefer(nodes, func(n *node) bool { return !s.sharesDomain(n, live) })
	}
	switch {
	case len(live) == 0:
		if writer != nil {
			nodes = prefer(nodes, func(n *node) bool { return n == writer })
			nodes = prefer(nodes, func(n *node) bool { return n.rack == writer.rack })
		}
	case len(countByRack(live)) == 1:
		nodes = prefer(nodes, func(n *node) bool { return n.rack != live[0].rack })
	case len(live) == 2:
		nodes = prefer(nodes, func(n *node) bool { return n.rack == live[1].rack })
	}
	return nodes[s.rng.IntN(len(nodes))]
}

// chooseVictim picks the replica to delete as HDFS does. The node whose heartbeat is the most overdue
// loses, or else the volume that was the fullest at its last heartbeat.
func (s *nodeSet) chooseVictim(b *block, live []*node, added, delHint *node) *node {
	_, surplus := matchMedia(b, live)
	nodes := filter(live, func(n *node) bool { return slices.Contains(surplus, n.storage) })
	racks := countByRack(live)
	sharesRack := func(n *node) bool { return racks[n.rack] > 1 }
	doubled := func(n *node) bool { return s.sharesDomain(n, live) }
	if slices.Contains(nodes, delHint) && (sharesRack(delHint) || !sharesRack(added)) && (doubled(delHint) || !doubled(added)) {
		return delHint
	}
	if slices.ContainsFunc(live, doubled) {
		nodes = prefer(prefer(nodes, doubled), sharesRack)
	} else if len(racks) == 2 {
		nodes = prefer(nodes, sharesRack)
	}
	latest := slices.MaxFunc(nodes, func(a, b *node) int { return cmp.Compare(s.silence(a), s.silence(b)) })
	if s.silence(latest) > overdue {
		return latest
	}
	free := map[*node]int64{}
	for _, n := range nodes {
		free[n] = s.knownFree(n, n.volumeOf(b.id))
		if s.blur > 0 {
			free[n] += s.rng.Int64N(s.blur)
		}
	}
	return slices.MinFunc(nodes, func(a, b *node) int { return cmp.Compare(free[a], free[b]) })
}

// sharesDomain reports whether another of the nodes is in the node's upgrade domain.
func (s *nodeSet) sharesDomain(n *node, nodes []*node) bool {
	return s.domains != nil && slices.ContainsFunc(nodes, func(o *node) bool { return o != n && s.domains[o] == s.domains[n] })
}

func countByRack(nodes []*node) map[string]int {
	racks := map[string]int{}
	for _, n := range nodes {
		racks[n.rack]++
	}
	return racks
}

func filter(nodes []*node, keep func(*node) bool) []*node {
	return slices.DeleteFunc(slices.Clone(nodes), func(n *node) bool { return !keep(n) })
}

// prefer is filter, unless that would leave nothing.
func prefer(nodes []*node, keep func(*node) bool) []*node {
	if kept := filter(nodes, keep); len(kept) > 0 {
		return kept
	}
	return nodes
}

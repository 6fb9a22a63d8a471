package placement

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/codes"
)

// Wave returns those of the moves that may run now, all at once; plan again when they are done.
// Young members are those moved so recently that a power cut could still lose the new replica.
//
// The stripe decodes even if every young or moving replica is lost, and no node becomes one that
// cannot be lost, in whatever order the moves finish. The wave is empty only if members are young
// or the stripe has lost so many that it should be repaired first.
func (c *Cluster) Wave(s Stripe, moves []Move, young codes.Set) []Move {
	return c.wave(s, moves, young, false)
}

// WaveSynced is Wave for nodes that sync a replica before they acknowledge it.
func (c *Cluster) WaveSynced(s Stripe, moves []Move) []Move { return c.wave(s, moves, 0, true) }

func (c *Cluster) wave(s Stripe, moves []Move, young codes.Set, synced bool) []Move {
	v, err := c.view(s)
	if err != nil {
		return nil
	}
	now := v.current()
	fragile := v.lost | young&v.exists // What a power cut might leave us without.
	arriving := map[int]codes.Set{}
	var wave []Move
	for _, m := range v.firstMoves(moves) {
		member, to := codes.SetOf(m.Member), v.index[m.To.Node]
		alone := len(now[m.Member]) == 1
		// We are not told which replica of a young member is the young one.
		exposed := !synced && (alone || young.Has(m.Member))
		if exposed && !v.survives(fragile|member) {
			continue
		}
		if alone {
			// At worst everything has arrived on the node, and nothing has left it.
			there := now.onlyOn(to, to) | arriving[to]
			// If the member cannot be lost wherever it is, a node of its own is no worse.
			if there != 0 && !v.survives(v.lost|there|member) {
				continue
			}
			arriving[to] |= member
		}
		if exposed {
			fragile |= member
		}
		wave = append(wave, m)
	}
	return wave
}

// firstMoves returns each member's first move, since the NameNode weighs one hint for a block at
// a time. Those off the most crowded nodes lead. Moves that no longer apply are left out.
func (v *view) firstMoves(moves []Move) []Move {
	now := v.current()
	var first []Move
	var seen codes.Set
	crowd := make([]int, len(now))
	for _, m := range moves {
		if m.Member < 0 || !(v.exists &^ seen).Has(m.Member) {
			continue
		}
		seen |= codes.SetOf(m.Member)
		from, fromUp := v.index[m.From]
		to, toUp := v.index[m.To.Node]
		if fromUp && toUp && onNode(now[m.Member], from) && !v.nodes[to].leaving && !v.members[m.Member].refuses(to) {
			first = append(first, m)
			crowd[m.Member] = now.onlyOn(from, from).Len()
		}
	}
	slices.SortStableFunc(first, func(a, b Move) int { return crowd[b.Member] - crowd[a.Member] })
	return first
}

package pack

import (
	"slices"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A block whose survivor shares its node with another of the stripe has to move. A move is paid for
// once and padding for good, so a file is passed over only for one of nearly its length. But a
// stripe with more moves than it can lose waits out placement.settle twice, and avoiding that is
// worth a longer search.
const (
	// leeway is how much shorter the other file may be, as a share of a block.
	leeway = 1.0 / 64
	// reach is how many bundles' worth of files are searched at most.
	reach = 4
	// crowded is the share of a stripe's data that should have to move at most.
	crowded = 0.4
	// overdue is the share of a bundle that is taken in order. Otherwise the files of the nodes that
	// keep the most replicas would be passed over until they had to share the last bundles.
	overdue = 0.3
)

// spread picks a bundle's worth of files whose survivors lie apart. The files have equally many
// blocks, and the longest come first. It returns their indexes, in order.
func (p *Packer) spread(files []store.File) []int {
	survivors := make([][]store.NodeID, len(files))
	for i, f := range files {
		for _, b := range f.Blocks {
			survivors[i] = append(survivors[i], p.Survivor(b))
		}
	}
	shortest, near := files[p.Width-1].Length-int64(leeway*float64(files[0].LongestBlock())), p.Width
	for near < len(files) && files[near].Length >= shortest {
		near++
	}
	c := choice{survivors: survivors, moves: make([]int, len(files[0].Blocks))}
	for len(c.picked) < p.Width {
		next := c.best(near)
		if float64(len(c.picked)) < overdue*float64(p.Width) {
			next = len(c.picked)
		} else if float64(slices.Max(c.movesWith(next))) > crowded*float64(p.Width) {
			next = c.best(len(files))
		}
		c.moves, c.picked = c.movesWith(next), append(c.picked, next)
	}
	slices.Sort(c.picked)
	return c.picked
}

// A choice is a bundle in the making.
type choice struct {
	survivors [][]store.NodeID // By file and stripe.
	picked    []int
	moves     []int // By stripe.
}

// movesWith returns the moves of each stripe, if a file were picked too.
func (c *choice) movesWith(file int) []int {
	moves := slices.Clone(c.moves)
	for stripe, node := range c.survivors[file] {
		if node != "" && slices.ContainsFunc(c.picked, func(other int) bool { return c.survivors[other][stripe] == node }) {
			moves[stripe]++
		}
	}
	return moves
}

// best returns the earliest of the first files that adds the fewest moves. Those in a stripe that has
// many already weigh more.
func (c *choice) best(among int) int {
	best, least := -1, 0
	for file := range among {
		if slices.Contains(c.picked, file) {
			continue
		}
		cost := 0
		for _, moves := range c.movesWith(file) {
			cost += moves * moves
		}
		if best < 0 || cost < least {
			best, least = file, cost
		}
	}
	return best
}

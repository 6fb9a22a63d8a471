package plan

import (
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// MostEffort is the highest answer of Effort.
const MostEffort = 100

// Effort ranks a listed file by how long its conversion will wait, so that the longest waits can begin
// first and pass while other files are encoded. It grows with the moves that the file needs. Any
// before it is thinned count for more than all the others, since they take a wait of their own.
func Effort(f *Facts, g Goal) int {
	c := chooseTerms(&state{Facts: f, Goal: g}, g.Policy)
	if c.Err != nil || len(f.File.Blocks) == 0 || f.File.Replication <= c.Terms.Replication {
		return 0
	}
	if len(f.File.Blocks) > c.code.Shape().Data {
		return MostEffort // One of its stripes is likely to need moves, and planning them all is costly.
	}
	planner := f.Nodes.Planner
	stripe := survey.Draft(parity.Name{Inode: f.File.Inode}, c.code, f.File).Stripes[0].Plannable(c.layout(f), f.Nodes)
	targets, err := planner.ParityTargets(stripe)
	if err != nil {
		return 0
	}
	for i, to := range targets {
		stripe.Members[i].Replicas = append(stripe.Members[i].Replicas, to...)
	}
	effort, taken := 0, map[store.NodeID]bool{}
	for _, candidates := range planner.Candidates(stripe) {
		if len(candidates) == 0 {
			continue
		}
		if taken[candidates[0].Node] {
			effort++
		}
		taken[candidates[0].Node] = true
	}
	if !planner.KeepsPromise(stripe) {
		effort += MostEffort / 2
	}
	return min(effort, MostEffort)
}

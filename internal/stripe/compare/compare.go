// Package compare works out what each code costs and what it survives, by asking the code.
package compare

import (
	"errors"
	"fmt"
	"math"
	"math/big"
	"slices"
	"strconv"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/placement"
)

// usualReplicas is what HDFS keeps of a block, and so what a code is compared with.
const usualReplicas = 3

// maxPlaced is the most members of a code that is not MDS for which placement is asked what it
// needs. Proving that one rack fewer will not do takes time that is exponential in the members.
const maxPlaced = 24

// An Entry describes one full stripe of a code, or one replicated block.
type Entry struct {
	ID          string `json:"id"`
	Data        int    `json:"data_blocks"`
	Parity      int    `json:"parity_blocks"`
	Replication int    `json:"replication"`
	// Storage is the bytes stored for each byte of data.
	Storage float64 `json:"storage"`

	// Losses counts a code's members, each lost with all of its replicas. For plain
	// replication it counts replicas.
	Losses
	Replicas Losses `json:"replica_losses"`
	// Nodes has a node for each replica, except that a group shares one.
	Nodes  Losses `json:"node_losses"`
	Weaker bool   `json:"weaker_than_3_replicas"`

	Reads Reads `json:"repair_reads"`
	// NodesNeeded and RacksNeeded are zero if they are not known.
	NodesNeeded int `json:"nodes_needed"`
	RacksNeeded int `json:"racks_needed"`

	Availability   float64 `json:"availability"`
	Unavailability float64 `json:"unavailability"`
	Nines          float64 `json:"nines"`
	YearsToLoss    float64 `json:"mttdl_years"`

	Speed *Speed `json:"speed,omitempty"`
}

// Reads are the mean numbers of blocks read to repair one loss.
type Reads struct {
	Data float64 `json:"data_block"`
	Any  float64 `json:"any_block"`
	Node float64 `json:"node"`
}

// bounded reports whether availability and the time to data loss are only lower bounds.
func (e Entry) bounded() bool { return len(e.Nodes.Uncounted) > 0 }

// Replication describes keeping so many copies of a block, at least two.
func Replication(replicas int, m Model) Entry {
	losses := newLosses([]*big.Int{big.NewInt(1), new(big.Int)}, nil).replicated(replicas)
	e := Entry{
		ID: "replication-" + strconv.Itoa(replicas), Data: 1, Replication: replicas, Storage: float64(replicas),
		Losses: losses, Replicas: losses, Nodes: losses,
		Reads: Reads{1, 1, 1}, NodesNeeded: replicas, RacksNeeded: 2,
	}
	e.predict(m)
	return e
}

// Code describes a code at its own replication.
func Code(id string, code codes.Code, m Model) (_ Entry, err error) {
	shape := code.Shape()
	e := Entry{ID: id, Data: shape.Data, Parity: shape.Parity, Replication: max(shape.Replication, 1)}
	e.Storage = float64(shape.Members()*e.Replication) / float64(shape.Data)

	members := units(shape, nil)
	tolerance := codes.Margin(code, 0, slices.Repeat([]int{1}, len(members)))
	if tolerance < 1 {
		return Entry{}, fmt.Errorf("%s cannot rebuild every single block, so there is nothing to compare; remove it", id)
	}
	e.Losses = unitLosses(code, members, tolerance)
	e.Replicas = e.replicated(e.Replication)
	e.Nodes = e.Replicas

	var errs [4]error
	e.Reads.Data, errs[0] = meanReads(code, members[:shape.Data])
	e.Reads.Any, errs[1] = meanReads(code, members)
	switch {
	case e.Replication > 1: // Placement keeps groups together only at replication 1.
		e.Reads.Node = 1
	case len(shape.Groups) == 0:
		e.Reads.Node = e.Reads.Any
	default:
		nodes := units(shape, shape.Groups)
		e.Nodes = unitLosses(code, nodes, tolerance)
		e.Reads.Node, errs[2] = meanReads(code, nodes)
	}
	e.predict(m)
	if tolerance == shape.Parity || len(members) <= maxPlaced {
		e.NodesNeeded, e.RacksNeeded, errs[3] = needs(code, e.Weaker)
	} else if e.Replication == 1 {
		e.NodesNeeded = e.Nodes.things()
	}
	if err := errors.Join(errs[:]...); err != nil {
		return Entry{}, fmt.Errorf("compare %s: %w", id, err)
	}
	return e, nil
}

// predict fills in what follows from the losses of nodes.
func (e *Entry) predict(m Model) {
	e.Weaker = e.Nodes.AlwaysSurvives < usualReplicas-1
	logDown := m.logChance(e.Nodes.Failing)
	e.Unavailability, e.Nines = math.Exp(logDown), math.Abs(logDown)/math.Ln10
	e.Availability = 1 - e.Unavailability
	if e.Availability < 0.5 {
		e.Availability = math.Exp(m.logChance(e.Nodes.surviving))
	}

	// With several nodes lost, a code's cheap repairs may lack a helper: assume a full decode.
	laterReads := float64(e.Data)
	if e.Replication > 1 {
		laterReads = 1
	}
	perNode := float64((e.Data+e.Parity)*e.Replication) / float64(e.Nodes.things())
	e.YearsToLoss = m.yearsToLoss(e.Nodes, e.Reads.Node/perNode, laterReads/perNode)
}

// units lists the groups, and then each member that is in none.
func units(shape codes.Shape, groups []codes.Set) []codes.Set {
	alone := codes.Span(0, shape.Members())
	for _, group := range groups {
		alone &^= group
	}
	list := slices.Clone(groups)
	for m := range alone.All() {
		list = append(list, codes.SetOf(m))
	}
	return list
}

// meanReads returns the mean number of blocks that the code reads to rebuild one of the units.
func meanReads(code codes.Code, units []codes.Set) (float64, error) {
	size, read := max(code.Shape().Unit, 1), 0
	for _, unit := range units {
		plan, err := code.Plan(codes.Request{Want: unit})
		if err != nil {
			return 0, err
		}
		if plan.Parts == nil {
			read += plan.Read.Len() * size
		}
		for _, part := range plan.Parts {
			read += plan.Read.Len() * part.Length
		}
	}
	return float64(read) / float64(size*len(units)), nil
}

// needs offers placement the smallest cluster of several racks, and learns what it would take.
func needs(code codes.Code, weaker bool) (nodes, racks int, err error) {
	free := map[store.StorageType]int64{store.Disk: math.MaxInt32}
	smallest := []store.Node{{ID: "a", Rack: "a", Free: free}, {ID: "b", Rack: "b", Free: free}}
	stripe := placement.Stripe{Code: code, Members: make([]placement.Member, code.Shape().Members()), AcceptWeaker: weaker}
	err = placement.NewCluster(smallest).Fits(stripe)
	if small, ok := errors.AsType[*placement.TooSmallError](err); ok {
		return small.NeedNodes, small.NeedRacks, nil
	}
	return len(smallest), len(smallest), err
}

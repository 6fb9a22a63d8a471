package placement_test

import (
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/placement"
)

// assignOften repairs member 0 again and again, and counts each node's turns as the target and
// as a preferred helper.
func (w *world) assignOften(t *testing.T, work *placement.Workload, times int) (writes, reads map[store.NodeID]int) {
	t.Helper()
	w.nodes[0].Down = true
	writes, reads = map[store.NodeID]int{}, map[store.NodeID]int{}
	for range times {
		targets, preferred, err := work.Assign(w.cluster(), w.Stripe, codes.SetOf(0), nil)
		if err != nil {
			t.Fatal(err)
		}
		writes[targets[0].Node]++
		for _, node := range preferred {
			reads[node]++
		}
	}
	return writes, reads
}

func wantEach(t *testing.T, what string, got map[store.NodeID]int, nodes []store.Node, want int) {
	t.Helper()
	if len(got) != len(nodes) || slices.ContainsFunc(nodes, func(n store.Node) bool { return got[n.ID] != want }) {
		t.Errorf("%s: got %v, want %d on each of %d nodes", what, got, want, len(nodes))
	}
}

func TestWorkloadTakesEqualNodesInTurn(t *testing.T) {
	for name, racks := range map[string][]int{"one rack": {27}, "many racks": slices.Repeat([]int{1}, 27)} {
		w := inOrder(builtin(t, "rs"), racks...)
		writes, reads := w.assignOften(t, new(placement.Workload), 26)
		wantEach(t, name+", writes", writes, w.nodes[14:], 2)
		if len(racks) > 1 {
			wantEach(t, name+", reads", reads, w.nodes[1:14], 20)
		}
	}
}

func TestWorkloadPutsSafetyAndNearnessFirst(t *testing.T) {
	// Of the three empty nodes, only the last is in a rack that can take another member.
	w := inOrder(builtin(t, "rs"), 1, 5, 5, 4, 2)
	w.put(5, 15)
	w.put(10, 14)
	writes, reads := w.assignOften(t, new(placement.Workload), 12)
	wantEach(t, "writes", writes, w.nodes[16:], 12)
	if reads["n15"] != 12 || reads["n1"] != 9 {
		t.Errorf("reads %v: want n15, in the target's rack, every time, and the others in turn", reads)
	}
}

func TestWorkloadReadsNoMoreToSpareBusyHelpers(t *testing.T) {
	w := inOrder(builtin(t, "lrc"), slices.Repeat([]int{1}, 20)...)
	_, reads := w.assignOften(t, new(placement.Workload), 40)
	total := 0
	for _, n := range reads {
		total += n
	}
	if total != 5*40 {
		t.Errorf("reads %v: want 5 for each repair", reads)
	}
}

func TestANewNodeHasLittleToCatchUpOn(t *testing.T) {
	var work placement.Workload
	inOrder(builtin(t, "rs"), 24).assignOften(t, &work, 1000)
	if writes, _ := inOrder(builtin(t, "rs"), 25).assignOften(t, &work, 100); writes["n24"] > 50 {
		t.Errorf("the new node took most of the writes: %v", writes)
	}
}

func TestWorkloadReadsInTheRackThatDecodes(t *testing.T) {
	// The only empty node is in the last rack, and the decoder in the second.
	w := inOrder(builtin(t, "rs"), 4, 4, 4, 3)
	_, reads := w.assignOften(t, &placement.Workload{Rack: w.nodes[4].Rack}, 9)
	for i, node := range w.nodes[1:14] {
		want := 6 // The other 6 helpers of each repair, among 9.
		if node.Rack == w.nodes[4].Rack {
			want = 9
		}
		if reads[node.ID] != want {
			t.Errorf("member %d is read %d times, want %d", i+1, reads[node.ID], want)
		}
	}
}

func TestWorkloadWritesNearTheDecoderOnlyAmongEquallyIdleNodes(t *testing.T) {
	w := inOrder(builtin(t, "rs"), slices.Repeat([]int{1}, 27)...)
	for _, near := range w.nodes[14:] {
		work := &placement.Workload{Rack: near.Rack}
		writes, _ := w.assignOften(t, work, 1)
		wantEach(t, "the first write", writes, []store.Node{near}, 1)
		writes, _ = w.assignOften(t, work, 13)
		wantEach(t, "the next writes", writes, w.nodes[14:], 1)
	}
}

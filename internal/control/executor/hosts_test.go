package executor

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
)

const racks, perRack = 5, 8

func fleet() *survey.Nodes {
	var all []store.Node
	for i := range racks * perRack {
		all = append(all, store.Node{ID: store.NodeID(fmt.Sprint("n", i)), Rack: fmt.Sprint("/r", i/perRack)})
	}
	return survey.NewNodes(all)
}

// scattered makes a task of each kind in turn. Each moves one byte to or from each of the nodes that it returns.
func scattered(r *rand.Rand, nodes *survey.Nodes, i int) (keyed, []store.NodeID) {
	var used []store.NodeID
	on := make([][]store.Replica, 14)
	for j, n := range r.Perm(len(nodes.All))[:len(on)] {
		used = append(used, nodes.All[n].ID)
		on[j] = []store.Replica{{Node: used[j]}, {Node: nodes.All[0].ID}} // The writer's replica is not read.
	}
	t := keyed{Key: fmt.Sprint(i)}
	if i%2 == 0 {
		t.Encode = &task.Encode{LongestPayload: 1, Encoding: engine.Encoding{Targets: on[10:]}}
		for _, replicas := range on[:10] {
			t.Encode.Data = append(t.Encode.Data, store.Block{Length: 1, Replicas: replicas})
		}
	} else {
		t.Verify = new(task.Verify)
		for _, node := range used {
			t.Verify.Replicas = append(t.Verify.Replicas, engine.Read{Node: node, Bytes: 1})
		}
	}
	return t, used
}

func TestMapsAskForTheRackWithTheMostBytes(t *testing.T) {
	const count = 1000
	r, nodes := rand.New(rand.NewPCG(1, 1)), fleet()
	var tasks []keyed
	inRack := map[string]map[string]int{} // By task and rack.
	least := 0                            // Bytes across racks, if each task had a map of its own.
	for i := range count {
		job, used := scattered(r, nodes, i)
		own, most := map[string]int{}, 0
		for _, node := range used {
			own[nodes.Node(node).Rack]++
			most = max(most, own[nodes.Node(node).Rack])
		}
		for _, host := range bestNodes(nodes, job) {
			if !slices.Contains(used, host) || own[nodes.Node(host).Rack] != most {
				t.Fatalf("task %d uses %v, and asks for %s", i, own, nodes.Node(host).Rack)
			}
		}
		tasks, inRack[job.Key], least = append(tasks, job), own, least+len(used)-most
	}
	crossed, given := 0, map[string]int{}
	for _, together := range pack(nodes, tasks, 100) {
		rack := nodes.Node(bestNodes(nodes, together...)[0]).Rack
		for _, job := range together {
			crossed += 14 - inRack[job.Key][rack]
			given[rack]++
		}
	}
	if crossed > least+least/100 {
		t.Errorf("%d bytes cross racks, where %d would do", crossed, least)
	}
	for rack, n := range given {
		if n > count/racks*5/4 {
			t.Errorf("%s gets more than its share: %v", rack, given)
		}
	}
}

func TestARepairAsksForItsTargetAndHelpersBesideIt(t *testing.T) {
	work := &task.Rebuild{Targets: []task.Target{{To: store.Replica{Node: "n8"}}}, Near: []store.NodeID{"n0", "n1", "n2", "n9"}}
	work.Code = codes.Spec{Data: 4, Parity: 2}
	for _, node := range []store.NodeID{"n39", "n0", "n1", "n2", "n3", "n9"} {
		work.Members = append(work.Members, survey.Member{Length: 1, Block: store.Block{Length: 1, Replicas: []store.Replica{{Node: node}}}})
	}
	if got := bestNodes(fleet(), keyed{Task: task.Task{Rebuild: work}}); !slices.Equal(got, []store.NodeID{"n8", "n9"}) {
		t.Errorf("got %v, want n8 and n9", got)
	}
}

package convert

import (
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

func TestLookouts(t *testing.T) {
	var l lookouts
	now := time.Now()
	on := func(node store.NodeID, stripe int, ago time.Duration) deletion {
		return deletion{plan.Replica{Node: node}, stripe, now.Add(-ago)}
	}
	await := func(awaited ...deletion) *vigil {
		v := new(vigil)
		l.expect(v, awaited)
		return v
	}
	want := func(v *vigil, at time.Time, spared bool, what string) {
		t.Helper()
		if l.spare(v, at) != spared {
			t.Errorf("%s: spared is %v", what, !spared)
		}
	}
	first, second := await(on("a", 0, 5*time.Second)), await(on("a", 0, 3*time.Second))
	want(await(), now, false, "a file that awaits nothing")
	want(first, now, false, "the lookout")
	want(second, now, true, "a file behind it")
	want(second, now.Add(stuckAfter), false, "the same, once the lookout is stuck")

	older := await(on("a", 0, 9*time.Second))
	want(first, now, true, "a lookout whose post an older wait has taken")

	other := await(on("b", 0, 5*time.Second))
	oneStripe, twoStripes := await(on("a", 0, 0), on("b", 0, 0)), await(on("a", 0, 0), on("b", 1, 0))
	l.update(other, nil)
	want(oneStripe, now, true, "a stripe that still awaits one node")
	want(twoStripes, now, false, "a file with a stripe that may go on")

	l.update(older, nil)
	want(second, now, false, "a file whose lookout has seen its replica go")
}

package controls

import (
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
)

func TestTheNameOfAStopStaysTheSame(t *testing.T) {
	const name = "stop.1.1798761600000.a.b%2Fc%3Ad"
	node, until, ok := parseStop(name)
	if !ok || node != "a.b/c:d" || !until.Equal(time.Date(2027, 1, 1, 0, 0, 0, 0, time.UTC)) || stopName(node, until) != name {
		t.Errorf("got %q until %v, %v", node, until, ok)
	}
}

func FuzzStopNames(f *testing.F) {
	f.Add("node", int64(5))
	f.Fuzz(func(t *testing.T, node string, ms int64) {
		parseStop(stopPrefix + node)
		if got, until, ok := parseStop(stopName(store.NodeID(node), time.UnixMilli(ms))); !ok || string(got) != node || until.UnixMilli() != ms {
			t.Errorf("got %q until %v, %v", got, until, ok)
		}
	})
}

func TestStopsAreNoBrakesAndRunOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		cluster, _ := local.New(local.Options{Racks: []int{1}})
		c, now := Controls{Cluster: cluster, Root: "/raid"}, time.Now()
		set := func(stops Stops, want ...store.NodeID) {
			t.Helper()
			err := c.SetStops(t.Context(), stops)
			brakes, got, listErr := c.InForce(t.Context())
			names, _ := c.names(t.Context(), c.pausedDir())
			if err != nil || listErr != nil || len(brakes) > 0 || len(names) != len(want) || !slices.Equal(slices.Sorted(maps.Keys(got)), want) {
				t.Fatalf("got %v and %v from %v: %v, %v", brakes, got, names, err, listErr)
			}
		}
		set(Stops{"a": now.Add(time.Minute), "b": now.Add(time.Minute), "c": now.Add(time.Minute)}, "a", "b", "c")
		set(Stops{"a": now.Add(time.Hour), "b": {}}, "a", "c")
		time.Sleep(2 * time.Minute)
		set(nil, "a")
	})
}

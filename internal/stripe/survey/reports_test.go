package survey_test

import (
	"bytes"
	"context"
	"encoding/json"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
)

// A counter counts what a surveyor asks about nodes.
type counter struct {
	*world.World
	full, light, pings atomic.Int64
}

func (c *counter) Nodes(ctx context.Context) ([]store.Node, error) {
	if store.WantsVolumes(ctx) {
		c.full.Add(1)
	} else {
		c.light.Add(1)
	}
	return c.Cluster.Nodes(ctx)
}

func (c *counter) Ping(ctx context.Context, id store.NodeID) error {
	c.pings.Add(1)
	return c.Cluster.Ping(ctx, id)
}

// want checks the counts since the last check.
func (c *counter) want(full, light, pings int64) {
	c.T.Helper()
	got := [3]int64{c.full.Swap(0), c.light.Swap(0), c.pings.Swap(0)}
	if want := [3]int64{full, light, pings}; got != want {
		c.T.Errorf("full reports, light reports and connections: got %v, want %v", got, want)
	}
}

func (c *counter) view(nodes *survey.Nodes, err error) *survey.Nodes {
	c.T.Helper()
	c.Must(err)
	return nodes
}

func withCounter(t *testing.T, racks []int, test func(context.Context, *counter, *survey.Surveyor)) {
	synctest.Test(t, func(t *testing.T) {
		c := &counter{World: world.New(t, 1, racks...)}
		test(t.Context(), c, survey.New(c, "/raid", nil))
	})
}

func TestABatchSharesOneReportAndItsConnections(t *testing.T) {
	withCounter(t, nil, func(ctx context.Context, c *counter, s *survey.Surveyor) {
		c.view(s.Reports.Since(ctx, time.Now()))
		c.want(1, 0, 0)
		var files sync.WaitGroup
		for range 30 {
			files.Go(func() {
				c.view(s.Reports.Reach(ctx, c.view(s.Reports.Since(ctx, time.Now())), "node001", "node002", "node001"))
			})
		}
		files.Wait()
		c.view(s.Reports.Recent(ctx, time.Second))
		c.want(1, 0, 2)
	})
}

func TestNodesThatRefuseAreSilent(t *testing.T) {
	withCounter(t, nil, func(ctx context.Context, c *counter, s *survey.Surveyor) {
		c.Must(c.Stop("node003"))
		time.Sleep(6 * time.Second)
		c.Must(c.Stop("node001"))
		report := c.view(s.Reports.Since(ctx, time.Now()))
		c.want(1, 0, 1)
		reached := c.view(s.Reports.Reach(ctx, report, "node001", "node002", "node003"))
		c.want(0, 0, 2)
		if len(report.Silent) != 1 || report.Node("node001").Down {
			t.Errorf("the shared report has %v as silent, want only the late one", report.Silent)
		}
		if len(reached.Silent) != 2 || !reached.Node("node001").Down || reached.Node("node002").Down || reached.Asked != report.Asked {
			t.Errorf("after connecting, %v are silent", reached.Silent)
		}
		if next := c.view(s.Reports.Since(ctx, time.Now())); len(next.Silent) != 2 {
			t.Errorf("the next report has %v as silent, and has forgotten a refusal", next.Silent)
		}
		c.Must(c.Restart("node001", "node003"))
		if next := c.view(s.Reports.Since(ctx, time.Now())); len(next.Silent) != 0 {
			t.Errorf("%v are still silent", next.Silent)
		}
	})
}

func TestReportsCarryTheDrift(t *testing.T) {
	withCounter(t, nil, func(ctx context.Context, c *counter, s *survey.Surveyor) {
		volume := func() store.Volume { return c.view(s.Reports.Since(ctx, time.Now())).All[0].Volumes[0] }
		quiet := volume()
		s.Reports.Deleting(store.Block{Length: 1 << 30, Replicas: []store.Replica{{Volume: quiet.ID}}})
		deleting := volume()
		s.Reports.Mispredicted()
		if wrong := volume(); quiet.Drift <= 0 || deleting.Drift < 1<<30 || wrong.Drift < 2<<30 {
			t.Errorf("the drift is %d, %d after a deletion, and %d after a wrong prediction", quiet.Drift, deleting.Drift, wrong.Drift)
		}
	})
}

func TestALargeClusterIsSeldomLookedAtInFull(t *testing.T) {
	withCounter(t, []int{200, 200}, func(ctx context.Context, c *counter, s *survey.Surveyor) {
		c.Must(c.Kill("node007"))
		c.view(s.Nodes(ctx, 0))
		c.want(1, 0, 399)

		c.Must(c.Stop("node001"))
		time.Sleep(10 * time.Second)
		for _, nodes := range []*survey.Nodes{c.view(s.Nodes(ctx, 0)), c.view(s.Reports.Glance(ctx))} {
			if !nodes.Node("node001").Down || nodes.Node("node002").Free[store.Disk] == 0 {
				t.Errorf("a light look gives %+v and %+v", nodes.Node("node001"), nodes.Node("node002"))
			}
		}
		c.want(0, 2, 1) // A node that has refused is not asked again until it has been heard from.

		c.Must(c.Restart("node001", "node007"))
		if back := c.view(s.Nodes(ctx, 0)).Node("node007"); back.Free[store.Disk] == 0 {
			t.Errorf("a node that is back has no room: %+v", back)
		}
		c.want(1, 1, 1)

		time.Sleep(20 * time.Second)
		c.view(s.Nodes(ctx, 0))
		c.want(1, 0, 400)
	})
}

// A node may shift a replica between its disks, and free space changes all the time.
func TestVolumesAreNotPartOfASeal(t *testing.T) {
	withCounter(t, nil, func(ctx context.Context, c *counter, s *survey.Surveyor) {
		c.Write("/f", 1)
		f, err := c.Stat(ctx, "/f")
		c.Must(err)
		before := c.view(s.Nodes(ctx, 0)).Seal(f)
		stored, err := json.Marshal(f)
		c.Must(err)
		c.Must(c.UseSpace(f.Blocks[0].Replicas[0].Volume, 1<<39))
		f.Blocks[0].Replicas[0].Volume = "another"
		again, err := json.Marshal(f)
		c.Must(err)
		if c.view(s.Nodes(ctx, 0)).Seal(f) != before || !bytes.Equal(again, stored) {
			t.Error("a replica's volume changes its file's seal, or the form in which a task carries it")
		}
	})
}

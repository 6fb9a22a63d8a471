package bench

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// BenchmarkOutage times a daemon with no grace from the loss of one of 5,000 local nodes to the first
// rebuilt block. Each node fails at the worst moment. The cases mostly wait, so they run side by side.
func BenchmarkOutage(b *testing.B) {
	cases := []struct {
		how   world.Failure
		after time.Duration // From the daemon's look at the nodes.
		due   time.Duration // When the rules first allow a repair.
		*outage
	}{
		{how: world.DeclaredDead, after: 10 * time.Millisecond},
		// It is then not quite late at the second look.
		{how: world.Stopped, after: 1200 * time.Millisecond, due: survey.Overdue},
		{how: world.CutOff, after: 1200 * time.Millisecond, due: survey.Overdue},
	}
	for i := range cases {
		cases[i].outage = newOutage(b)
	}
	errs := make([]error, len(cases))
	var running sync.WaitGroup
	for i, c := range cases {
		running.Go(func() { errs[i] = c.run(b.Context(), c.how, c.after) })
	}
	running.Wait()
	must(b, errors.Join(errs...))
	rows := [][]string{{"One of 5,000 nodes is", "From then to the first rebuilt block", "From when a repair is allowed", "Lists of nodes a minute"}}
	for _, c := range cases {
		c.world.CheckBytes()
		var late []time.Duration
		for _, took := range c.took {
			late = append(late, took-c.due)
		}
		rows = append(rows, []string{string(c.how), seconds(c.took), seconds(late), fmt.Sprintf("%.0f", c.reportsAMinute)})
	}
	printTable(b, rows...)
}

// An outage is a cluster that loses a node in each round.
type outage struct {
	world          *world.World
	paths          []string // A file for each round.
	took           []time.Duration
	reportsAMinute float64
}

func newOutage(b *testing.B) *outage {
	o := &outage{world: world.New(b, 1, world.LargeCluster()...)}
	for round := range rounds(b) {
		o.paths = append(o.paths, fmt.Sprint("/data/", round))
		o.world.Write(o.paths[round], 10)
	}
	return o
}

func (o *outage) run(ctx context.Context, how world.Failure, after time.Duration) error {
	node := raidnode.New(o.world.Cluster, o.world.Config("placement: {settle: 0s}"), raidnode.Options{})
	if err := node.Raid(ctx, o.paths, "rs", func(raidnode.Outcome) {}); err != nil {
		return err
	}
	ctx, cancel := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer cancel()
	cluster := o.world.NewOutage()
	daemon := raidnode.NewDaemon(raidnode.New(cluster, o.world.Config("repair: {grace: 0s}"), raidnode.Options{}))
	running.Go(func() { _ = daemon.Run(ctx) }) // It fails only for a dry run or a stand-in.
	for deadline := time.Now().Add(time.Minute); daemon.Status().RaidedFiles < len(o.paths); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			return errors.New("the daemon has not found all the files raided")
		}
	}
	began, before := time.Now(), cluster.Reports.Load()
	for _, path := range o.paths {
		file, err := o.world.Stat(ctx, path)
		if err != nil {
			return err
		}
		took, err := cluster.UntilRebuilt(ctx, file.Blocks[9].Replicas[0].Node, how, after)
		if err != nil || took >= time.Minute {
			return errors.Join(fmt.Errorf("no block of %s was rebuilt", path), err)
		}
		o.took = append(o.took, took)
	}
	o.reportsAMinute = float64(cluster.Reports.Load()-before) / time.Since(began).Minutes()
	return nil
}

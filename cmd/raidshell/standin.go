package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

const (
	longestStop = 24 * time.Hour
	offersPoll  = 500 * time.Millisecond
)

// A plannedStop is what raidshell stand-in was asked for.
type plannedStop struct {
	outage
	period, timeout time.Duration
	release         bool
}

func standInCommand(app *cli.App) *cobra.Command {
	var p plannedStop
	cmd := &cobra.Command{
		Use:   "stand-in --node N... --rack R... --domain D... [--release]",
		Short: "Have the stand-in serve some DataNodes' blocks, before they are stopped",
		Long: `Stand-in has the RaidNodes offer the raided blocks of some DataNodes, and returns
when it is safe to stop them. For the time given, or until --release, repair waits
for those nodes, and no file is thinned or moved. It names nodes as whatif does.

It exits 0 when the nodes may be stopped, 4 if data would be lost, and otherwise 1.
Unless it exits 0, it leaves the planned stops as they were.

--release with no names ends all planned stops.`,
		Args: cobra.ArbitraryArgs,
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			p.words = args
			switch {
			case p.empty() && (!p.release || len(args) > 0):
				return nil, cli.Usagef("name what is to be stopped, with --domain, --node or --rack")
			case p.period <= 0 || p.period > longestStop:
				return nil, cli.Usagef("--for is %v; give a time of up to %v, such as 10m", p.period, longestStop)
			case p.timeout <= 0:
				return nil, cli.Usagef("--timeout is %v; give a time such as 2m", p.timeout)
			}
			if err := s.Connect(ctx); err != nil {
				return nil, err
			}
			report, err := p.run(ctx, s)
			if errors.Is(err, store.ErrSafeMode) {
				return nil, fmt.Errorf("%w, in which no offer can be made or ended; run this again once it has left", store.ErrSafeMode)
			}
			return report, err
		}),
	}
	p.addFlags(cmd)
	cmd.Flags().DurationVar(&p.period, "for", 10*time.Minute, "how long repair waits for the nodes")
	cmd.Flags().DurationVar(&p.timeout, "timeout", 5*time.Minute, "how long to wait for the offers, or with --release for the nodes' heartbeats")
	cmd.Flags().BoolVar(&p.release, "release", false, "end the planned stop")
	return cmd
}

func (p plannedStop) run(ctx context.Context, s *cli.Session) (cli.Report, error) {
	now, err := nodesNow(ctx, s)
	if err != nil {
		return nil, err
	}
	r := &stopReport{}
	r.whatifReport, err = newWhatif(now, p.outage, nil)
	if err != nil {
		return nil, err
	}
	_, before, err := s.Controls().InForce(ctx)
	if err != nil {
		return nil, err
	}
	if p.release {
		if p.empty() {
			r.ids = slices.Sorted(maps.Keys(before))
		}
		now, err = p.awaitHeartbeats(ctx, s, r.ids)
		if err != nil {
			return nil, err
		}
		return release(ctx, s, now, r.ids, before)
	}
	err = p.prepare(ctx, s, r)
	if err != nil || r.Exit() != cli.OK {
		undo := controls.Stops{}
		for _, id := range r.ids {
			undo[id] = before[id]
		}
		_ = s.Controls().SetStops(context.WithoutCancel(ctx), undo) // Otherwise they run out by themselves.
	}
	if err != nil {
		return nil, err
	}
	return r, nil
}

// prepare plans the stop before it checks, so that no thinning or move outdates the check.
func (p plannedStop) prepare(ctx context.Context, s *cli.Session, r *stopReport) error {
	then, err := r.view(ctx, s)
	if err == nil {
		_, err = plan(ctx, s, r.ids, p.timeout+p.period)
	}
	if err == nil {
		r.Report, err = s.Node.Fixer().CheckWith(ctx, then)
	}
	if err != nil {
		return err
	}
	r.Readers = readersOf(r.Report, then.StandIns)
	if r.Readers == delayed {
		r.Readers, err = p.awaitOffers(ctx, s, r)
	}
	if err != nil || r.Exit() != cli.OK {
		return err
	}
	r.Until, err = plan(ctx, s, r.ids, p.period)
	return err
}

func plan(ctx context.Context, s *cli.Session, nodes []store.NodeID, period time.Duration) (until time.Time, _ error) {
	until, stops := time.Now().Add(period).Truncate(time.Millisecond), controls.Stops{}
	for _, id := range nodes {
		stops[id] = until
	}
	return until, s.Controls().SetStops(ctx, stops)
}

// awaitOffers takes only the NameNode's word, since that is what readers get.
func (p plannedStop) awaitOffers(ctx context.Context, s *cli.Session, r *stopReport) (readers, error) {
	if _, err := plan(ctx, s, r.ids, p.timeout+p.period); err != nil { // The check may have taken long.
		return unknown, err
	}
	left := r.Report
	for began := time.Now(); ; {
		left = &blockfixer.Report{Degraded: slices.DeleteFunc(slices.Clone(left.Degraded), func(h blockfixer.FileHealth) bool { return !unserved(h) })}
		if len(left.Degraded) == 0 {
			return served, nil
		} else if time.Since(began) > p.timeout {
			return unknown, fmt.Errorf("after %v, the stand-in does not offer all the blocks of %s, such as %s, so do not stop the nodes; "+
				"see raidshell status, and give a longer --timeout if the catalog is being brought up to date",
				p.timeout, cli.Count(len(left.Degraded), "file"), cli.Path(left.Degraded[0].Path))
		}
		if err := wait.For(ctx, max(offersPoll, time.Since(began)/10)); err != nil {
			return unknown, err
		}
		then, err := r.view(ctx, s)
		if err == nil {
			left, err = s.Node.Fixer().RecheckWith(ctx, then, left)
		}
		if err != nil {
			return unknown, err
		}
		if verdict := readersOf(left, then.StandIns); verdict == failing || verdict == unknown {
			r.Report = left
			return verdict, nil
		}
	}
}

type stopReport struct {
	whatifReport
	Until time.Time `json:"until,omitzero"` // Absent unless the nodes may be stopped.
}

func (r *stopReport) view(ctx context.Context, s *cli.Session) (*survey.Nodes, error) {
	now, err := nodesNow(ctx, s)
	if err != nil {
		return nil, err
	}
	then, err := r.suppose(ctx, s, now)
	if err == nil && len(then.StandIns) == 0 {
		err = errors.New("no stand-in is registered; set stand_in.listen, restart the RaidNode, and see raidshell doctor")
	}
	return then, err
}

func (r *stopReport) Exit() cli.Exit {
	if exit := r.whatifReport.Exit(); exit != cli.Damaged {
		return exit
	}
	return cli.OK
}

func (r *stopReport) Print(stdout, stderr io.Writer) {
	if r.Exit() != cli.OK {
		r.whatifReport.Print(stdout, stderr)
		return
	}
	r.printAmidst(stderr)
	fmt.Fprintf(stdout, "%s may be stopped: %s\n", cli.Count(len(r.Stopped), "DataNode"), cli.Escape(strings.Join(r.Stopped, " ")))
	fmt.Fprintf(stdout, "readers are served by %s, and repair waits until %s or until HDFS declares the nodes dead\n", cli.Escape(strings.Join(r.StandIns, " ")), stamp(r.Until))
}

// awaitHeartbeats is for the nodes that seem to be up. A restarted DataNode opens its ports well before
// it serves, and sends no heartbeat until then. It returns a view in which any that sent none are down.
func (p plannedStop) awaitHeartbeats(ctx context.Context, s *cli.Session, ids []store.NodeID) (*survey.Nodes, error) {
	for began := time.Now(); ; {
		now, err := nodesNow(ctx, s)
		if err != nil {
			return nil, err
		}
		unheard := func(n store.Node) bool {
			return slices.Contains(ids, n.ID) && !n.Down && now.Asked.Add(-n.Silence).Before(began)
		}
		if !slices.ContainsFunc(now.All, unheard) || time.Since(began) > p.timeout {
			return now.Supposing(unheard), nil
		}
		if err := wait.For(ctx, offersPoll); err != nil {
			return nil, err
		}
	}
}

type releaseReport struct {
	Released []string `json:"released_nodes"`
	Down     []string `json:"down_nodes"` // Of those.
}

func release(ctx context.Context, s *cli.Session, now *survey.Nodes, nodes []store.NodeID, planned controls.Stops) (cli.Report, error) {
	r, ended := releaseReport{Released: []string{}, Down: []string{}}, controls.Stops{}
	for _, id := range nodes {
		if planned[id].IsZero() {
			continue
		}
		node := now.Node(id)
		ended[id], r.Released = time.Time{}, append(r.Released, node.Name)
		if node.Down {
			r.Down = append(r.Down, node.Name)
		}
	}
	slices.Sort(r.Released)
	slices.Sort(r.Down)
	if err := s.Controls().SetStops(ctx, ended); err != nil {
		return nil, err
	}
	return r, nil
}

func (releaseReport) Exit() cli.Exit { return cli.OK }

func (r releaseReport) Print(stdout, _ io.Writer) {
	fmt.Fprintf(stdout, "released: %s\n", cmp.Or(cli.Escape(strings.Join(r.Released, " ")), "nothing, since no such stop was planned"))
	if len(r.Down) > 0 {
		fmt.Fprintf(stdout, "still down, so repair may begin: %s\n", cli.Escape(strings.Join(r.Down, " ")))
	}
}

package main

import (
	"context"
	"fmt"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

func whatifCommand(app *cli.App) *cobra.Command {
	var asked outage
	cmd := &cobra.Command{
		Use:   "whatif [PATH...] --node N... --rack R... --domain D...",
		Short: "Say whether some DataNodes, racks or upgrade domains may be stopped",
		Long: `Whatif is fsck as it would be with some more DataNodes down. It prints the files that
would be lost on stdout, sorted, one a line, and the rest on stderr. It changes
nothing. The default PATH is /.

Name a node by its UUID, host name, IP address or host:port. A name that fits
several nodes means all of them.

It exits 4 if data would be lost, else 1 if a file could not be checked, else 3 if
files would be degraded. Its last line says whether stock readers would notice.`,
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, args []string) (cli.Report, error) {
			return whatif(ctx, s, asked, args)
		}),
	}
	asked.addFlags(cmd)
	return cmd
}

func (o *outage) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringSliceVar(&o.nodes, "node", nil, "the `DataNodes` to stop; repeat it, or use commas or spaces")
	cmd.Flags().StringSliceVar(&o.racks, "rack", nil, "the `racks` to stop, with or without the leading slash")
	cmd.Flags().StringSliceVar(&o.domains, "domain", nil, "the upgrade `domains` to stop")
}

func (o outage) empty() bool { return len(o.nodes)+len(o.racks)+len(o.domains) == 0 }

func whatif(ctx context.Context, s *cli.Session, asked outage, args []string) (cli.Report, error) {
	if asked.empty() {
		return nil, cli.Usagef("name what would be stopped, with --domain, --node or --rack")
	}
	var pathArgs []string
	for _, arg := range args {
		if path.IsAbs(arg) || strings.Contains(arg, "://") {
			pathArgs = append(pathArgs, arg)
		} else {
			asked.words = append(asked.words, arg)
		}
	}
	paths, err := s.ConnectFor(ctx, pathArgs)
	if err != nil {
		return nil, err
	}
	now, err := nodesNow(ctx, s)
	if err != nil {
		return nil, err
	}
	// In --rack /a /b, taking /b for a path could call an outage safe that is not.
	for _, arg := range pathArgs {
		if len(asked.racks) > 0 && len(fitting(now.All, arg, rackNames)) > 0 {
			asked.racks = append(asked.racks, arg)
		} else if len(asked.domains) > 0 && len(fitting(now.All, arg, domainNames)) > 0 {
			asked.domains = append(asked.domains, arg)
		} else {
			continue
		}
		paths = slices.DeleteFunc(paths, func(p string) bool { return p == path.Clean(arg) })
	}
	r, err := newWhatif(now, asked, paths)
	if err != nil {
		return nil, err
	}
	then, err := r.suppose(ctx, s, now)
	if err != nil {
		return nil, err
	}
	r.Report, err = s.Node.Fixer().CheckWith(ctx, then, paths...)
	if err != nil {
		return nil, err
	}
	r.Readers = readersOf(r.Report, then.StandIns)
	return r, nil
}

func nodesNow(ctx context.Context, s *cli.Session) (*survey.Nodes, error) {
	return survey.New(s.Cluster, s.Config.ParityRoot, s.Log).Nodes(ctx, 0)
}

type whatifReport struct {
	*blockfixer.Report
	Stopped  []string     `json:"stopped_nodes"`
	Names    []namedNodes `json:"names"`
	Readers  readers      `json:"readers"`
	StandIns []string     `json:"stand_ins"` // Those that answer.

	ids    []store.NodeID // Of the stopped nodes.
	amidst []string       // The stand-ins in racks that would have no node left.
	paths  []string
}

func newWhatif(now *survey.Nodes, asked outage, paths []string) (r whatifReport, err error) {
	r = whatifReport{Stopped: []string{}, StandIns: []string{}, paths: paths}
	r.Names, err = asked.resolve(now.All)
	for _, node := range now.All {
		if slices.ContainsFunc(r.Names, func(n namedNodes) bool { return slices.Contains(n.ids, node.ID) }) {
			r.Stopped, r.ids = append(r.Stopped, node.Name), append(r.ids, node.ID)
		}
	}
	slices.Sort(r.Stopped)
	return r, err
}

// suppose returns the view with the nodes stopped, those too whose stop is planned, and with the stand-ins that answer.
func (r *whatifReport) suppose(ctx context.Context, s *cli.Session, now *survey.Nodes) (*survey.Nodes, error) {
	_, planned, err := s.Controls().InForce(ctx)
	if err != nil {
		return nil, err
	}
	standIns, err := s.Cluster.StandIns(ctx)
	then := now.Supposing(func(n store.Node) bool { return slices.Contains(r.ids, n.ID) || !planned[n.ID].IsZero() })
	then.StandIns = slices.DeleteFunc(standIns, func(each store.StandIn) bool { return each.Silent })
	r.StandIns, r.amidst = []string{}, nil
	for _, each := range then.StandIns {
		r.StandIns = append(r.StandIns, each.Name)
		if !slices.ContainsFunc(then.All, func(n store.Node) bool { return n.Rack == each.Rack && !n.Down }) {
			r.amidst = append(r.amidst, each.Name)
		}
	}
	return then, err
}

// readers is what an outage would mean for stock clients.
type readers string

const (
	unaffected readers = "unaffected"
	served     readers = "served"  // All that they would miss is on offer already.
	delayed    readers = "delayed" // It would be within seconds.
	failing    readers = "failing"
	unknown    readers = "unknown"
)

// unserved reports whether a stock reader would find a block of the file on no node that answers.
func unserved(h blockfixer.FileHealth) bool {
	return h.LostData > h.Served && h.Code != config.StorageLT
}

func readersOf(r *blockfixer.Report, standIns []store.StandIn) readers {
	switch lacking := slices.ContainsFunc(r.Degraded, unserved); {
	case len(r.Unrecoverable) > 0 || lacking && len(standIns) == 0:
		return failing
	case len(r.Failures) > 0:
		return unknown
	case lacking:
		return delayed
	case slices.ContainsFunc(r.Degraded, func(h blockfixer.FileHealth) bool { return h.Served > 0 }):
		return served
	}
	return unaffected
}

func (r whatifReport) Exit() cli.Exit { return cli.ExitFor(r.Verdict()) }

func (r whatifReport) Print(stdout, stderr io.Writer) {
	for _, h := range r.Unrecoverable {
		fmt.Fprintln(stdout, cli.Path(h.Path))
	}
	cli.PrintFailures(stderr, r.Failures)
	printSome(stderr, "would be degraded", r.Degraded, cli.DescribeDamage)
	for _, n := range r.Names {
		if n.Rack || n.Domain || len(n.Nodes) > 1 {
			fmt.Fprintf(stderr, "%s means %s\n", cli.Escape(n.Name), cli.Count(len(n.Nodes), "DataNode"))
		}
	}
	stopped := cli.Count(len(r.Stopped), "DataNode")
	fmt.Fprintf(stderr, "with %s stopped: %s\n", stopped, cli.Escape(strings.Join(r.Stopped, " ")))
	if others := len(r.DownNodes) - len(r.Stopped); others > 0 {
		fmt.Fprintf(stderr, "and with %s down already, or planned to be\n", cli.Count(others, "other"))
	}
	scope := ""
	if len(r.paths) > 0 && !slices.Contains(r.paths, "/") {
		scope = " under " + cli.Escape(strings.Join(r.paths, " ")) + " (no others were checked)"
	}
	fmt.Fprintf(stderr, "of %s%s, %d would be lost and %d degraded\n", cli.Count(r.Files, "file"), scope, len(r.Unrecoverable), len(r.Degraded))
	r.printAmidst(stderr)
	fmt.Fprintf(stderr, "%s %s\n", stopped, r.answer())
}

func (r whatifReport) printAmidst(stderr io.Writer) {
	for _, name := range r.amidst {
		fmt.Fprintf(stderr, "the stand-in at %s is in a rack that would have no DataNode left; this takes it that it stays up\n", cli.Escape(name))
	}
}

func (r whatifReport) answer() string {
	switch r.Exit() {
	case cli.Lost:
		return "must not be stopped: the lost files could not be read or repaired until the nodes are back"
	case cli.Failed:
		return "cannot be called safe to stop: " + cli.Count(len(r.Failures), "file") + " could not be checked"
	case cli.Damaged:
		return "may be stopped with no loss of data, " + map[readers]string{
			unaffected: "and readers would not notice",
			served:     "and readers would not notice, since the stand-in offers their blocks",
			delayed:    "but readers would wait some seconds for the stand-in, and those that do not retry would fail; raidshell stand-in prevents that",
			failing:    "but stock HDFS readers fail on a file that lacks a data block, until repair rebuilds it or the nodes are back",
		}[r.Readers]
	}
	return "may be stopped"
}

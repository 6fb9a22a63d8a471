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

	"github.com/hdfsraid/hdfsraid/cmd/internal/cli"
	"github.com/hdfsraid/hdfsraid/cmd/internal/web"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/control/executor"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

func statusCommand(app *cli.App) *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "Sum up the cluster, and what the RaidNode is doing",
		Long: `Status checks every file as fsck does, and prints totals. If a RaidNode answers, it
adds the group, the catalog, and the leader's repairs and rounds.

It exits as fsck does, whether or not a RaidNode is running.`,
		Args: cobra.NoArgs,
		RunE: app.OnCluster(func(ctx context.Context, s *cli.Session, _ []string) (cli.Report, error) {
			r := &statusReport{Listen: s.Config.Listen}
			var err error
			r.ClusterStatus, err = clusterStatus(ctx, s)
			// What the RaidNode says matters most when the cluster says nothing.
			r.ask(ctx, web.NewFinder(s.Config, app.DialWeb))
			if err != nil && r.RaidNode == nil {
				return nil, err
			}
			return r, err
		}),
	}
}

func (r *statusReport) ask(ctx context.Context, finder *web.Finder) {
	found, err := finder.Find(ctx)
	if err != nil {
		r.RaidNodeError = err.Error()
		if errors.Is(err, web.ErrNotRunning) { // The other errors name the place.
			r.where = "at " + strings.Join(finder.URLs, ", ") + ": "
		}
		return
	}
	r.URL, r.RaidNode, r.Group, r.Catalog = found.URL, &found.Status, &found.Group, &found.Totals
}

// ClusterStatus is the part of a status that needs no RaidNode.
type ClusterStatus struct {
	fsckReport
	SavedBytes     int64            `json:"saved_bytes"`
	ConvertedToday int64            `json:"converted_today"`
	MaxBytesPerDay int64            `json:"max_bytes_per_day"`
	Paused         []controls.Brake `json:"paused"`
	RollingUpgrade bool             `json:"rolling_upgrade"`
	SafeMode       bool             `json:"safe_mode"`
	Guards         []raidnode.Guard `json:"guards"`
	GuardsError    string           `json:"guards_error,omitempty"`
}

func clusterStatus(ctx context.Context, s *cli.Session) (*ClusterStatus, error) {
	if err := s.Connect(ctx); err != nil {
		return nil, err
	}
	report, err := s.Node.Fixer().Check(ctx)
	if err != nil {
		return nil, err
	}
	c := &ClusterStatus{
		fsckReport: newFsckReport(report), SavedBytes: report.ReplicatedBytes - report.StoredBytes, MaxBytesPerDay: s.Config.Raid.MaxBytesPerDay,
	}
	var errs [4]error
	c.Paused, errs[0] = s.Controls().Paused(ctx)
	c.ConvertedToday, errs[1] = s.Controls().ConvertedToday(ctx)
	c.RollingUpgrade, errs[2] = s.Cluster.RollingUpgrade(ctx)
	c.SafeMode, errs[3] = s.Cluster.SafeMode(ctx)
	if err := errors.Join(errs[:]...); err != nil {
		return nil, err
	}
	// The verdict stands, whether or not the guards can be added up.
	guards, err := raidnode.View{Node: s.Node}.Guards(ctx)
	c.Guards = append([]raidnode.Guard{}, guards...)
	if err != nil {
		c.GuardsError = err.Error()
	}
	return c, nil
}

type statusReport struct {
	*ClusterStatus                        // Nil if the cluster could not be checked.
	Listen         string                 `json:"listen"`
	RaidNode       *raidnode.DaemonStatus `json:"raidnode,omitempty"`
	URL            string                 `json:"url,omitempty"`
	Group          *group.Status          `json:"group,omitempty"`
	Catalog        *catalog.Totals        `json:"catalog,omitempty"`
	RaidNodeError  string                 `json:"raidnode_error,omitempty"`

	where string
}

func (r *statusReport) Exit() cli.Exit {
	if r.ClusterStatus == nil {
		return cli.Failed
	}
	return r.ClusterStatus.Exit()
}

// A rowFunc prints one labelled line.
type rowFunc func(label, format string, args ...any)

func rowsTo(w io.Writer) rowFunc {
	return func(label, format string, args ...any) {
		fmt.Fprintf(w, "%-10s %s\n", label, cli.Escape(fmt.Sprintf(format, args...)))
	}
}

func (r *statusReport) Print(stdout, _ io.Writer) {
	row := rowsTo(stdout)
	if r.ClusterStatus != nil {
		r.printCluster(row)
		fmt.Fprintln(stdout)
	}
	if r.RaidNode == nil {
		row("RaidNode", "%s%s", r.where, r.RaidNodeError)
		return
	}
	row("RaidNode", "at %s: running since %s", r.URL, stamp(r.RaidNode.Started))
	if r.Group.Role != group.Alone {
		row("group", "%s", describeGroup(*r.Group))
		for _, m := range r.Group.Members {
			row("", "%s at %s: %s", m.ID, m.URL, memberState(*r.Group, m))
		}
	}
	printTotals(row, *r.Catalog)
	printDaemon(row, r.RaidNode)
}

func printPending(row rowFunc, bytes int64) {
	if bytes > 0 {
		row("pending", "%s comes free when older snapshots are deleted", cli.Bytes(bytes))
	}
}

func (c *ClusterStatus) printCluster(row rowFunc) {
	files := fmt.Sprintf("%d, %d with parity", c.Files, c.RaidedFiles)
	for i, state := range slices.Sorted(maps.Keys(c.FilesByState)) {
		files += fmt.Sprintf("%c %d %s", ":,"[min(i, 1)], c.FilesByState[state], state)
	}
	row("files", "%s", files)
	saving := "saves"
	if c.SavedBytes < 0 {
		saving = "adds" // Trials keep their replicas, and so do pending files for now.
	}
	row("space", "%s stored as %s; parity %s %s",
		cli.Bytes(c.RaidedBytes), cli.Bytes(c.StoredBytes), saving, cli.Bytes(max(c.SavedBytes, -c.SavedBytes)))
	printPending(row, c.PendingBytes)
	printGuards(row, c.Guards)
	if c.GuardsError != "" {
		row("guard", "%s", c.GuardsError)
	}
	row("stripes", "%d%s", c.Stripes, c.margins())
	row("health", "%d unrecoverable, %d degraded, %d poorly spread: %s", len(c.Unrecoverable), len(c.Degraded), len(c.Misplaced), c.advice())
	unwell := slices.Concat(c.Unrecoverable, c.Degraded, c.Misplaced)
	for _, h := range unwell[:min(len(unwell), namedInSummary)] {
		row("", "%s: %s", h.Verdict, cli.DescribeDamage(h))
	}
	if len(unwell) > namedInSummary {
		row("", "and more, which --json lists")
	}
	if c.ThinFiles > 0 {
		row("thin", "%s", cli.DescribeThin(c.ThinFiles, c.Thin))
	}
	row("down", "%s", cmp.Or(strings.Join(c.DownNodes, " "), "no DataNode"))
	row("paused", "%s", cmp.Or(cli.Brakes(c.Paused), "nothing"))
	if c.MaxBytesPerDay > 0 { // Without a cap, nothing is counted.
		row("today", "%s converted, of at most %s", cli.Bytes(c.ConvertedToday), cli.Bytes(c.MaxBytesPerDay))
	}
	if c.RollingUpgrade {
		row("upgrade", "thinning waits until the rolling upgrade is finalized")
	}
	if c.SafeMode {
		row("safe mode", "the NameNode is in safe mode, where only repair works")
	}
}

func printDaemon(row rowFunc, d *raidnode.DaemonStatus) {
	if d.NameNodeError != "" {
		row("NameNode", "does not answer it: %s", d.NameNodeError)
	}
	row("config", "loaded %s", stamp(d.ConfigLoaded))
	if d.ConfigError != "" {
		row("", "the file as it is now was refused: %s", d.ConfigError)
	}
	if d.Ready { // A follower reads none.
		row("edits", "read %.1f s behind, with %s", d.EditLagSeconds, cli.Count(d.EditGaps, "gap"))
	}
	if d.EditsError != "" {
		row("", "changes to files wait for a scan: %s", d.EditsError)
	}
	q := d.Repair
	row("repairs", "%d queued + %d running + %d done + %d failed = %d; %d more within the grace",
		q.Queued, q.Running, q.Done, q.Failed, q.Total, q.Waiting)
	row("", "%s rebuilt, reading %s", cli.Count(q.BlocksRepaired, "block"), cli.Bytes(q.BytesRead))
	for _, path := range q.Unrecoverable[:min(len(q.Unrecoverable), namedInSummary)] {
		row("", "unrecoverable: %s", cli.Path(path))
	}
	for _, f := range q.Failures[:min(len(q.Failures), namedInSummary)] {
		row("", "failed: %s: %s", cli.Path(f.Path), f.Error)
	}
	if len(q.Unrecoverable) > namedInSummary || len(q.Failures) > namedInSummary {
		row("", "and more, which --json lists")
	}
	if d.StandIn != nil {
		printStandIn(row, d.StandIn)
	}
	if d.YARN != nil {
		printJobs(row, d.YARN)
	}
	row("waiting", "%s for replicas, %d for moves", cli.Count(d.Restoring, "file"), d.Placing)
	if d.Foreseen+d.Surprises > 0 || d.ExposedBytes > 0 {
		row("survivors", "%d as foreseen, %d not, %s yet to be seen; temporary parity for %s",
			d.Foreseen, d.Surprises, cli.Bytes(d.ExposedBytes), cli.Count(int(d.TemporaryParity), "file"))
	}
	for _, h := range d.HeldBack[:min(len(d.HeldBack), namedInSummary)] {
		row("held back", "%s, until %s: %s", cli.Path(h.Path), stamp(h.NextTry), h.Reason)
	}
	if len(d.HeldBack) > namedInSummary {
		row("", "and more, which --json lists")
	}
	row("scrubber", "%s, %s read, %s, %d overdue",
		cli.Count(d.Scrub.Files, "file"), cli.Bytes(d.Scrub.BytesRead), cli.Count(d.Scrub.BadReplicas, "bad replica"), d.Scrub.Overdue)
	for _, name := range slices.Sorted(maps.Keys(d.Rounds)) {
		row(cli.Escape(name), "%s", describeRound(d.Rounds[name]))
	}
}

func printStandIn(row rowFunc, s *raidnode.StandInStatus) {
	row("stand-in", "at %s: %s on offer, %s served in %s; %d refused, %d failed",
		s.Listen, cli.Count(s.Blocks, "block"), cli.Bytes(s.BytesServed), cli.Count(int(s.Reads), "read"), s.Refused, s.Failed)
	if s.PlannedStops > 0 {
		row("", "a stop is planned for %s; raidshell stand-in --release ends that", cli.Count(s.PlannedStops, "DataNode"))
	}
	if s.TurnedAway > 0 {
		row("", "%s more would be on offer with more memory", cli.Count(s.TurnedAway, "block"))
	}
	for _, nn := range s.NameNodes {
		if nn.Problem != "" {
			row("", "can offer nothing to %s: %s", nn.Address, nn.Problem)
		}
	}
}

func describeRound(r raidnode.RoundStatus) string {
	text := cli.Count(r.Completed, "round") + " done"
	if r.Completed > 0 {
		text += ", the last at " + stamp(r.Finished)
	}
	if r.Running {
		text += "; running since " + stamp(r.Started)
	}
	if r.Error != "" {
		text += "; the last try failed: " + r.Error
	}
	return text
}

func stamp(t time.Time) string { return t.UTC().Format(time.DateTime) + " UTC" }

func printJobs(row rowFunc, y *executor.Status) {
	row("YARN", "%s submitted, %d adopted, %d failed; maps have read %s", cli.Count(y.Submitted, "job"), y.Adopted, y.Failed, cli.Bytes(y.Bytes))
	if y.Error != "" {
		row("", "cannot be used: %s", y.Error)
	}
	for _, j := range y.Jobs {
		if j.State != executor.Succeeded || j.Error != "" {
			row("", "%s: %s, %d of %s, %.0f%%; %s", j.Kind, j.State, j.Done, cli.Count(j.Tasks, "stripe"), 100*j.Progress, cmp.Or(j.URL, "not submitted"))
		}
		if j.Error != "" {
			row("", "  %s", j.Error)
		}
	}
}

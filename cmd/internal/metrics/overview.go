package metrics

import (
	"runtime"
	"slices"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/control/executor"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/task"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

// topMargin stands for itself and all higher margins.
const topMargin = 8

// These label values are there even at zero, since a rule cannot see a series rise from nothing.
var (
	roles   = []group.Role{group.Alone, group.Leader, group.Follower, group.Candidate}
	states  = []string{"raiding", "pending", "raided", "trial", "restored", "unraided", "orphaned", "unneeded"}
	results = []raidnode.Result{
		raidnode.Raided, raidnode.Pending, raidnode.Trial, raidnode.Placed, raidnode.Restored, raidnode.Unraided,
		raidnode.Purged, raidnode.Unchanged, raidnode.Skipped, raidnode.Failed,
	}
)

// An overviewCollector takes all its figures from one Overview, so that they agree.
type overviewCollector struct{ backend api.Backend }

// Describe names nothing, because the set of metrics depends on the role.
func (overviewCollector) Describe(chan<- *prometheus.Desc) {}

func (c overviewCollector) Collect(out chan<- prometheus.Metric) {
	o, err := c.backend.Overview()
	if err != nil {
		// The scrape fails, and so raises an alert. Zeros would say that all is well.
		out <- prometheus.NewInvalidMetric(prometheus.NewInvalidDesc(err), err)
		return
	}
	s := sink(out)
	s.member(o)
	s.counts(o.Status)
	// Followers have the catalog too, but with them a sum over the group would count it thrice.
	if acts(o.Group.Role) {
		s.catalog(o.Totals)
		s.health(o.Status.Health)
		s.cluster(o.Status)
		s.work(o.Status)
		s.members(o.Group.Members)
	}
}

func acts(r group.Role) bool { return r == group.Leader || r == group.Alone }

type sink chan<- prometheus.Metric

func (s sink) member(o api.Overview) {
	s.gauge("build_info", "Always 1.", 1, "version", o.Version, "goversion", runtime.Version())
	s.gauge("leader", "1 if this RaidNode leads its group or is alone.", oneIf(acts(o.Group.Role)))
	for _, role := range roles {
		s.gauge("raft_role", "1 for the role that this RaidNode has.", oneIf(role == o.Group.Role), "role", string(role))
	}
	s.gauge("raft_term", "The Raft term, which rises with each election.", float64(o.Group.Term))
	s.gauge("raft_applied_index", "The last Raft log entry in this RaidNode's catalog.", float64(o.Group.Applied))
	s.gauge("namenode_unreachable", "1 while the NameNode does not answer.", oneIf(o.Status.NameNodeError != ""))
	s.gauge("config_refused", "1 while the config file is refused, and an older one is in force.", oneIf(o.Status.ConfigError != ""))
}

func (s sink) counts(d raidnode.DaemonStatus) {
	for _, result := range results {
		s.counter("outcomes_total", "Files dealt with, by result.", float64(d.Results[result]), "result", string(result))
	}
	s.counter("block_read_bytes_total", "Bytes of blocks that this process has read.", float64(d.BytesRead))
	s.counter("block_written_bytes_total", "Bytes of blocks that this process has written.", float64(d.BytesWritten))
	if d.StandIn != nil {
		s.standIn(d.StandIn)
	}
	if d.YARN != nil {
		s.yarn(d.YARN)
	}
	s.counter("scrub_read_bytes_total", "Bytes read by the scrubber.", float64(d.Scrub.BytesRead))
	s.counter("scrub_bad_replicas_total", "Bad replicas found by the scrubber.", float64(d.Scrub.BadReplicas))
}

func (s sink) health(h health.Summary) {
	for _, v := range health.Verdicts() {
		s.gauge("health", "1 for the verdict on the cluster.", oneIf(v == h.Verdict), "verdict", string(v))
		if v != health.Healthy {
			s.gauge("unhealthy_files", "Files that are not healthy, by verdict.", float64(h.FilesByVerdict[v]), "verdict", string(v))
		}
	}
	s.gauge("unrecoverable_files", "Files with bytes that cannot be rebuilt, raided or not.", float64(h.FilesByVerdict[health.Unrecoverable]))
}

func (s sink) catalog(t catalog.Totals) {
	s.gauge("catalog_complete", "1 once the catalog has every parity file.", oneIf(t.Complete))
	s.gauge("raided_bytes", "Length of the files that have parity.", float64(t.RaidedBytes))
	s.gauge("stored_bytes", "Space that those files take, with replicas and parity.", float64(t.StoredBytes))
	s.gauge("saved_bytes", "Space saved, compared with their original replication.", float64(t.ReplicatedBytes-t.StoredBytes))
	s.gauge("pending_bytes", "Space that comes free when the snapshots that pin replicas are deleted.", float64(t.PendingBytes))
	for _, state := range states {
		s.gauge("files", "Files that have parity, by state.", float64(t.FilesByState[state]), "state", state)
	}
	stripes := map[int]int{}
	for margin, n := range t.StripesByMargin {
		stripes[min(margin, topMargin)] += n
	}
	for margin := -1; margin <= topMargin; margin++ {
		s.gauge("stripes", "Stripes by how many more nodes they are sure to survive losing. At -1 bytes are lost, and 8 is 8 or more.",
			float64(stripes[margin]), "margin", strconv.Itoa(margin))
	}
	s.gauge("degraded_stripes", "Stripes that have lost a block.", float64(t.DegradedStripes))
	s.gauge("lost_blocks", "Blocks of data or parity with no live replica.", float64(t.LostBlocks))
	s.gauge("misplaced_stripes", "Stripes that are poorly spread.", float64(t.MisplacedStripes))
	s.gauge("misplaced_blocks", "Blocks that must move to mend the poorly spread stripes.", float64(t.MisplacedBlocks))
	s.gauge("unprotected_files", "Files that need their replicas back, new parity or urgent moves.", float64(t.UnprotectedFiles))
}

func (s sink) cluster(d raidnode.DaemonStatus) {
	const nodesHelp = "DataNodes, by whether they answer."
	s.gauge("datanodes", nodesHelp, float64(d.Nodes-d.DownNodes), "state", "up")
	s.gauge("datanodes", nodesHelp, float64(d.DownNodes), "state", "down")
	s.gauge("safe_mode", "1 while the NameNode is in safe mode.", oneIf(d.SafeMode))
	s.gauge("edit_lag_seconds", "How far the reading of the edit stream is behind.", d.EditLagSeconds)
	s.counter("edit_gaps_total", "Times that edits were skipped, and a scan started.", float64(d.EditGaps))
	const survivorsHelp = "Thinned blocks, by whether the replicas that the NameNode kept were foreseen."
	s.counter("survivors_total", survivorsHelp, float64(d.Foreseen), "foreseen", "yes")
	s.counter("survivors_total", survivorsHelp, float64(d.Surprises), "foreseen", "no")
	s.gauge("exposed_bytes", "Bytes of the files whose survivors are predicted and not yet seen.", float64(d.ExposedBytes))
	s.counter("temporary_parity_total", "Times that a file needed temporary parity.", float64(d.TemporaryParity))
	s.gauge("thin_files", "Files that are thin and have no parity.", float64(d.ThinFiles))
	for _, brake := range controls.AllBrakes() {
		s.gauge("paused", "1 for each brake that is on.", oneIf(slices.Contains(d.Paused, string(brake))), "brake", string(brake))
	}
}

func (s sink) work(d raidnode.DaemonStatus) {
	r := d.Repair
	for state, n := range map[string]int{"waiting": r.Waiting, "queued": r.Queued, "running": r.Running, "failed": r.Failed} {
		s.gauge("repair_queue_files", "Damaged files, by their state in the repair queue.", float64(n), "state", state)
	}
	s.gauge("repair_queue_bytes", "Bytes to rebuild in the queued and running files.", float64(r.BytesLeft))
	s.gauge("restore_queue_files", "Files that wait for their replicas.", float64(d.Restoring))
	s.gauge("placement_queue_files", "Files that wait for moves.", float64(d.Placing))
	s.gauge("held_back_work", "Moves and rebuilds that wait because they had no effect, up to 100 of each.", float64(len(d.HeldBack)))
	s.gauge("scrub_overdue_files", "Files that the last scrub reached later than scrub.period.", float64(d.Scrub.Overdue))
	s.time("scrub_oldest_timestamp_seconds", "When the file that has waited longest was last scrubbed, or else encoded.", d.Scrub.Oldest)
	for name, round := range d.Rounds {
		s.time("round_finished_timestamp_seconds", "When each kind of round last went through.", round.Finished, "round", name)
		s.gauge("round_failing", "1 if the last try at a kind of round failed.", oneIf(round.Error != ""), "round", name)
	}
}

func (s sink) standIn(d *raidnode.StandInStatus) {
	unserved := 0.0
	for _, nn := range d.NameNodes {
		unserved += oneIf(nn.Problem != "")
	}
	s.gauge("stand_in_unserved_namenodes", "NameNodes to which the stand-in can offer nothing.", unserved)
	s.gauge("stand_in_offered_blocks", "Blocks that the stand-in has on offer.", float64(d.Blocks))
	s.gauge("stand_in_turned_away_blocks", "Blocks that it would offer with more memory.", float64(d.TurnedAway))
	s.gauge("stand_in_planned_stops", "DataNodes whose stop an operator has planned.", float64(d.PlannedStops))
	s.counter("stand_in_served_bytes_total", "Bytes of blocks that the stand-in has sent to readers.", float64(d.BytesServed))
	s.counter("stand_in_reads_total", "Requests for bytes or checksums that it took up.", float64(d.Reads))
	s.counter("stand_in_refused_total", "Requests and connections that it refused.", float64(d.Refused))
	s.counter("stand_in_failed_total", "Reads that it could not decode.", float64(d.Failed))
}

func (s sink) yarn(y *executor.Status) {
	for event, n := range map[string]int{"submitted": y.Submitted, "adopted": y.Adopted, "failed": y.Failed} {
		s.counter("yarn_jobs_total", "Jobs on YARN, by what happened to them.", float64(n), "event", event)
	}
	s.counter("yarn_read_bytes_total", "Bytes read by maps.", float64(y.Bytes))
	s.gauge("yarn_unavailable", "1 from when YARN could not be used until a job runs again.", oneIf(y.Error != ""))
	for _, kind := range []task.Kind{task.Encoding, task.Repairing, task.Scrubbing} {
		for _, state := range []executor.State{executor.Waiting, executor.Running} {
			jobs := 0.0
			for _, j := range y.Jobs {
				jobs += oneIf(j.Kind == kind && j.State == state)
			}
			s.gauge("yarn_active_jobs", "Jobs on YARN that have not ended.", jobs, "kind", string(kind), "state", string(state))
		}
	}
}

func (s sink) members(members []group.Member) {
	unreachable := 0.0
	for _, m := range members {
		unreachable += oneIf(m.Unreachable)
	}
	s.gauge("raft_members", "Members of the group, or 0 if the RaidNode is alone.", float64(len(members)))
	s.gauge("raft_unreachable_members", "Members that the leader cannot reach.", unreachable)
}

// Labels are given as name, value, name, value.
func (s sink) gauge(name, help string, value float64, labels ...string) {
	s.send(prometheus.GaugeValue, name, help, value, labels)
}

func (s sink) counter(name, help string, value float64, labels ...string) {
	s.send(prometheus.CounterValue, name, help, value, labels)
}

// time leaves out what has never happened, which would otherwise look decades old.
func (s sink) time(name, help string, t time.Time, labels ...string) {
	if !t.IsZero() {
		s.gauge(name, help, float64(t.Unix()), labels...)
	}
}

func (s sink) send(kind prometheus.ValueType, name, help string, value float64, labels []string) {
	fixed := prometheus.Labels{}
	for pair := range slices.Chunk(labels, 2) {
		fixed[pair[0]] = pair[1]
	}
	desc := prometheus.NewDesc(prefix+name, help, nil, fixed)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	s <- metric
}

func oneIf(holds bool) float64 {
	if holds {
		return 1
	}
	return 0
}

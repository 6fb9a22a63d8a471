package metrics

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/cmd/internal/api"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/control/group"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/datanode"
	"github.com/hdfsraid/hdfsraid/internal/pacing/futile"
	"github.com/hdfsraid/hdfsraid/internal/pacing/progress"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const oddPath = "/data/<script>\"private\"\nname"

// A backend panics at any call that would reach the cluster.
type backend struct {
	api.Backend
	overview api.Overview
	err      error
}

func (b backend) Overview() (api.Overview, error) { return b.overview, b.err }

// busy has a different figure in each field, and a path wherever one can be.
func busy(role group.Role) *Metrics {
	o := api.Overview{
		Version: "v1.2.3",
		Group:   group.Status{Role: role, Term: 2, Applied: 3, Members: []group.Member{{}, {Unreachable: true}, {}}},
		Jobs:    []catalog.Job{{Path: oddPath}},
		Totals: catalog.Totals{
			FilesByState: map[string]int{"raided": 4}, Unreached: []catalog.Unreached{{Path: oddPath}},
			Tally: health.Tally{
				RaidedBytes: 100, StoredBytes: 140, ReplicatedBytes: 300, StripesByMargin: map[int]int{1: 5, 8: 6, 40: 7},
				DegradedStripes: 8, LostBlocks: 9, MisplacedStripes: 10, MisplacedBlocks: 11, UnrecoverableFiles: 12, UnprotectedFiles: 14,
			},
		},
		Status: raidnode.DaemonStatus{
			ConfigError: oddPath, Paused: []string{"moves"}, Nodes: 35, DownNodes: 15, Restoring: 16, Placing: 17, ThinFiles: 18,
			EditLagSeconds: 1.5, EditGaps: 33, Foreseen: 51, Surprises: 52, ExposedBytes: 53, TemporaryParity: 54,
			Repair:   blockfixer.QueueStatus{Waiting: 19, Queued: 21, Running: 22, Failed: 23, BytesLeft: 24, Unrecoverable: []string{oddPath}},
			Health:   health.Summary{Verdict: health.Unrecoverable, FilesByVerdict: map[health.Verdict]int{health.Unrecoverable: 13, health.Degraded: 20}, Files: []health.File{{Path: oddPath}}},
			HeldBack: []futile.HeldBack{{Path: oddPath}, {Reason: oddPath}},
			Results:  map[raidnode.Result]int{raidnode.Raided: 25},
			Rounds:   map[string]raidnode.RoundStatus{"sweep": {Finished: time.Unix(26, 0), Error: oddPath}, "scan": {}},
			Scrub:    raidnode.ScrubStatus{BytesRead: 27, BadReplicas: 28, Overdue: 29, Oldest: time.Unix(30, 0)},
		},
	}
	s := new(raidnode.StandInStatus)
	s.NameNodes = []datanode.Standing{{Registered: true}, {Problem: oddPath}}
	s.Blocks, s.TurnedAway, s.PlannedStops, s.BytesServed, s.Reads, s.Refused, s.Failed = 61, 62, 63, 64, 65, 66, 67
	o.Status.StandIn = s
	m := New(backend{overview: o}, func() int64 { return 31 })
	m.Repaired(progress.Repair{Took: 2 * time.Second, Blocks: 30, BytesRead: 900, BytesCrossRack: 700})
	m.Repaired(progress.Repair{Took: time.Minute, Blocks: 2, BytesRead: 9, BytesCrossRack: 7})
	return m
}

func scrape(t *testing.T, m *Metrics, wantStatus int) string {
	t.Helper()
	reply := httptest.NewRecorder()
	m.ServeHTTP(reply, httptest.NewRequestWithContext(t.Context(), http.MethodGet, "/metrics", nil))
	if reply.Code != wantStatus {
		t.Fatalf("status %d, want %d: %s", reply.Code, wantStatus, reply.Body)
	}
	return reply.Body.String()
}

func wantLines(t *testing.T, text, lines string) {
	t.Helper()
	for line := range strings.Lines(strings.TrimSpace(lines) + "\n") {
		if !strings.Contains(text, "\n"+prefix+strings.TrimLeft(line, "\t")) {
			t.Errorf("no line %s", strings.TrimSpace(line))
		}
	}
}

func TestLeaderShowsEachFigure(t *testing.T) {
	text := scrape(t, busy(group.Leader), http.StatusOK)
	wantLines(t, text, `
		stand_in_unserved_namenodes 1
		stand_in_offered_blocks 61
		stand_in_turned_away_blocks 62
		stand_in_planned_stops 63
		stand_in_served_bytes_total 64
		stand_in_reads_total 65
		stand_in_refused_total 66
		stand_in_failed_total 67
		leader 1
		raft_role{role="leader"} 1
		raft_role{role="follower"} 0
		raft_term 2
		raft_applied_index 3
		raft_members 3
		raft_unreachable_members 1
		catalog_complete 0
		files{state="raided"} 4
		files{state="trial"} 0
		raided_bytes 100
		stored_bytes 140
		saved_bytes 160
		stripes{margin="-1"} 0
		stripes{margin="0"} 0
		stripes{margin="1"} 5
		stripes{margin="8"} 13
		degraded_stripes 8
		lost_blocks 9
		misplaced_stripes 10
		misplaced_blocks 11
		unrecoverable_files 13
		health{verdict="unrecoverable"} 1
		health{verdict="healthy"} 0
		unhealthy_files{verdict="degraded"} 20
		unprotected_files 14
		config_refused 1
		namenode_unreachable 0
		paused{brake="moves"} 1
		paused{brake="repair"} 0
		datanodes{state="down"} 15
		datanodes{state="up"} 20
		restore_queue_files 16
		placement_queue_files 17
		held_back_work 2
		thin_files 18
		edit_lag_seconds 1.5
		edit_gaps_total 33
		survivors_total{foreseen="yes"} 51
		survivors_total{foreseen="no"} 52
		exposed_bytes 53
		temporary_parity_total 54
		repair_queue_files{state="waiting"} 19
		repair_queue_files{state="queued"} 21
		repair_queue_files{state="running"} 22
		repair_queue_files{state="failed"} 23
		repair_queue_bytes 24
		outcomes_total{result="raided"} 25
		round_finished_timestamp_seconds{round="sweep"} 26
		scrub_read_bytes_total 27
		scrub_bad_replicas_total 28
		scrub_overdue_files 29
		scrub_oldest_timestamp_seconds 30
		namenode_calls_total 31
		repaired_blocks_total 32
		repair_read_bytes_total 909
		repair_cross_rack_bytes_total 707
		repair_duration_seconds_bucket{le="3"} 1
		repair_duration_seconds_sum 62`)
	for _, unwanted := range []string{"private", `seconds{round="scan"`, `margin="40"`} {
		if strings.Contains(text, unwanted) {
			t.Errorf("the metrics hold %s", unwanted)
		}
	}
	if problems, err := promlint.New(strings.NewReader(text)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("promlint: %v, %v", problems, err)
	}
}

func TestOnlyOneMemberShowsTheCluster(t *testing.T) {
	for role, want := range map[group.Role]bool{group.Alone: true, group.Leader: true, group.Follower: false, group.Candidate: false} {
		text := scrape(t, busy(role), http.StatusOK)
		for _, start := range []string{"leader 1", "saved_bytes", "stripes", "paused", "repair_queue_files"} {
			if got := strings.Contains(text, "\n"+prefix+start); got != want {
				t.Errorf("%s shows %s: %v, want %v", role, start, got, want)
			}
		}
		wantLines(t, text, "config_refused 1\nrepaired_blocks_total 32\nraft_role{role=\""+string(role)+"\"} 1")
	}
}

func TestUnreadableCatalogFailsTheScrape(t *testing.T) {
	m := New(backend{err: errors.New("the disk is broken")}, func() int64 { return 0 })
	if text := scrape(t, m, http.StatusInternalServerError); !strings.Contains(text, "the disk is broken") {
		t.Errorf("the answer lacks the cause: %s", text)
	}
}

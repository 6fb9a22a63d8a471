package raidnode

import (
	"maps"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/control/executor"
	"github.com/hdfsraid/hdfsraid/internal/control/round"
	"github.com/hdfsraid/hdfsraid/internal/pacing/futile"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
)

const maxHeldBack = 100 // Of each kind, in a status.

// DaemonStatus is what a Daemon is doing. Its counts are since it started.
type DaemonStatus struct {
	Started      time.Time `json:"started"`
	ConfigLoaded time.Time `json:"config_loaded"`
	// ConfigError says why the config file as it is now was refused.
	ConfigError string `json:"config_error,omitempty"`
	// NameNodeError is set while the NameNode does not answer.
	NameNodeError string `json:"namenode_error,omitempty"`
	Ready         bool   `json:"ready"` // It is watching the nodes, and the NameNode answers.
	SafeMode      bool   `json:"safe_mode"`
	// Paused is the brakes that are on. Nodes counts the DataNodes, and DownNodes those that are down.
	Paused    []string `json:"paused"`
	Nodes     int      `json:"nodes"`
	DownNodes int      `json:"down_nodes"`

	// Health is the verdict on the cluster, and names the files that are not healthy.
	Health health.Summary         `json:"health"`
	Repair blockfixer.QueueStatus `json:"repair"`
	// Restoring and Placing count the files that wait for their replicas, and for moves.
	Restoring int `json:"restoring"`
	Placing   int `json:"placing"`
	// Foreseen counts the thinned blocks whose survivors were as predicted, and Surprises the others.
	// ExposedBytes are those of the files whose survivors are yet to be seen.
	Foreseen     int64 `json:"survivors_foreseen"`
	Surprises    int64 `json:"survivors_unforeseen"`
	ExposedBytes int64 `json:"exposed_bytes"`
	// TemporaryParity counts the files that needed it, since the NameNode's choice was in doubt.
	TemporaryParity int64 `json:"temporary_parity"`
	// HeldBack is moves and rebuilds that have had no effect, and wait before they are tried again.
	HeldBack []futile.HeldBack      `json:"held_back,omitempty"`
	Results  map[Result]int         `json:"results"`
	Rounds   map[string]RoundStatus `json:"rounds"`
	Scrub    ScrubStatus            `json:"scrub"`
	StandIn  *StandInStatus         `json:"stand_in,omitempty"` // Absent without stand_in.listen.
	// YARN is absent unless work may go there. BytesRead and BytesWritten are those of blocks that this
	// process has moved itself.
	YARN         *executor.Status `json:"yarn,omitempty"`
	BytesRead    int64            `json:"bytes_read"`
	BytesWritten int64            `json:"bytes_written"`
	LastEdit     int64            `json:"last_edit"`
	// EditLagSeconds is how long ago the latest read began that reached the end of the edit stream.
	EditLagSeconds float64 `json:"edit_lag_seconds"`
	// EditsError is set while the edit stream cannot be read or kept up with, and changes wait for a scan.
	EditsError string `json:"edits_error,omitempty"`
	EditGaps   int    `json:"edit_gaps"`
	// The first two are from the catalog.
	RaidedFiles int   `json:"raided_files"`
	SavedBytes  int64 `json:"saved_bytes"`
	ThinFiles   int   `json:"thin_files"`
}

// RoundStatus is the latest of one kind of round, such as the scan: whether it is Running, when it
// Started and last Finished, how many were Completed, and any Error.
type RoundStatus = round.Status

// ScrubStatus is the scrubber's work.
type ScrubStatus struct {
	Files       int   `json:"files"`
	BytesRead   int64 `json:"bytes_read"`
	BadReplicas int   `json:"bad_replicas"`
	// Overdue is how many files the last round reached later than scrub.period.
	Overdue int `json:"overdue"`
	// Oldest is when the file that has waited longest was last scrubbed, or else encoded.
	Oldest time.Time `json:"oldest,omitzero"`
}

// Status makes no call to the cluster.
func (d *Daemon) Status() DaemonStatus {
	n, a, seen := d.node.Load(), d.agenda, d.outlook.State()
	s := DaemonStatus{
		NameNodeError: seen.NameNodeError, Ready: seen.Ready, SafeMode: seen.SafeMode, Paused: seen.Paused, Nodes: seen.Nodes, DownNodes: len(seen.Down),
		LastEdit: seen.LastEdit, EditLagSeconds: time.Since(seen.Heard).Round(time.Millisecond).Seconds(), EditsError: seen.EditsError, EditGaps: seen.EditGaps,
		Rounds: map[string]RoundStatus{}, Scrub: d.scrubber.status(), Repair: d.repairs.Status(), StandIn: d.standIn.Load().Status(),
		Restoring: a.raises.Len() + a.restores.Len() + a.resumes.Len(), Placing: a.moves.Len(),
		Foreseen: n.limits.Foreseen.Load(), Surprises: n.limits.Surprises.Load(),
		ExposedBytes: n.limits.ExposedBytes(), TemporaryParity: n.limits.Temporaries.Load(),
		HeldBack: append(d.repairs.HeldBack(maxHeldBack), n.limits.FutileMoves.List(maxHeldBack)...),
	}
	for _, r := range d.rounds.All() {
		if last := r.State().Status; last != (RoundStatus{}) {
			s.Rounds[r.Name] = last
		}
	}
	d.mu.Lock()
	s.Started, s.ConfigLoaded, s.Results = d.started, d.configLoaded, maps.Clone(d.results)
	d.mu.Unlock()
	totals, err := n.site.Catalog.Totals()
	totals.Complete = totals.Complete && err == nil
	s.RaidedFiles, s.SavedBytes = -totals.FilesByState[health.Unneeded], totals.ReplicatedBytes-totals.StoredBytes
	for _, files := range totals.FilesByState {
		s.RaidedFiles += files
	}
	s.Health = d.outlook.Summary(d.rounds.Rounds, s.Repair, totals)
	s.Repair.Unrecoverable, s.ThinFiles = s.Health.Paths(health.Unrecoverable), s.Health.FilesByVerdict[health.Thin]
	s.addPacks(d.packs.Status())
	if n.yarn != nil {
		s.YARN = n.yarn.Status()
	}
	if cluster, ok := n.site.Cluster.(*hdfs.Cluster); ok {
		s.BytesRead, s.BytesWritten = cluster.Moved()
	}
	return s
}

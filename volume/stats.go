package volume

import (
	"context"
	"fmt"
	"time"
)

// Stats are a volume's sizes. Files and LogicalBytes include what is not flushed, if the volume
// is open here; the rest are as of the last flush.
type Stats struct {
	Name    string `json:"name"`
	Storage string `json:"storage"`
	Files   int64  `json:"files"` // Directories and links too.
	// LogicalBytes is the files' sizes, and UniqueBytes those of the distinct chunks in them.
	LogicalBytes int64 `json:"logical_bytes"`
	UniqueBytes  int64 `json:"unique_bytes"`
	// PackBytes is after compression and before coding. Of it, no file uses ReclaimableBytes.
	PackBytes        int64 `json:"pack_bytes"`
	ReclaimableBytes int64 `json:"reclaimable_bytes"`
	// StoredBytes is all that the cluster's disks hold, with replicas, parity and MetadataBytes.
	StoredBytes   int64  `json:"stored_bytes"`
	MetadataBytes int64  `json:"metadata_bytes"`
	Chunks        int64  `json:"chunks"`
	Packs         int    `json:"packs"`
	CodedPacks    int    `json:"coded_packs"`
	Commit        uint64 `json:"commit"`
	Snapshots     int    `json:"snapshots"`
	// SnapshotBytes is the part of UniqueBytes that only snapshots use.
	SnapshotBytes int64 `json:"snapshot_bytes"`

	// Incomplete says why the cluster was not heard. StoredBytes, MetadataBytes and CodedPacks are then zero.
	Incomplete string `json:"incomplete,omitempty"`

	// The rest are zero unless a server is using this machine's cache.
	Served         bool  `json:"served"`
	UnflushedBytes int64 `json:"unflushed_bytes"`
	CachedBytes    int64 `json:"cached_bytes"`
	ReadOnly       bool  `json:"read_only"`
	// UnflushedSeconds is the age of the oldest change, and FlushError how the last flush failed.
	UnflushedSeconds int64  `json:"unflushed_seconds"`
	FlushError       string `json:"flush_error,omitempty"`
}

// statsPatience is how long the NameNode may take over its first answer.
const statsPatience = 10 * time.Second

// Stats asks the NameNode about each pack. Without its answers, it gives what is known here.
func (v *Volume) Stats(ctx context.Context) (Stats, error) {
	totals := v.index.Totals()
	s := Stats{
		Name: v.settings.Name, Storage: v.settings.Storage, Commit: v.index.Head().Seq,
		Files: totals.Files, LogicalBytes: totals.LogicalBytes, UniqueBytes: totals.UniqueBytes, Chunks: totals.Chunks,
	}
	if v.tree != nil {
		s.Served = true
		s.Files, s.LogicalBytes = v.tree.Totals()
		now := v.Status()
		s.UnflushedBytes, s.UnflushedSeconds = now.UnflushedBytes, int64(now.UnflushedAge.Seconds())
		s.CachedBytes, s.ReadOnly = now.CachedBytes, now.ReadOnly
		if now.FlushError != nil {
			s.FlushError = now.FlushError.Error()
		}
	}
	if err := v.countSnapshots(&s); err != nil {
		return s, fmt.Errorf("volume %s: %w", s.Name, err)
	}
	packs, err := v.index.Packs()
	if err != nil {
		return s, fmt.Errorf("volume %s: %w", s.Name, err)
	}
	s.Packs = len(packs)
	for _, p := range packs {
		s.PackBytes += p.Size
		s.ReclaimableBytes += dead(p)
	}
	if err := v.countStored(ctx, &s); err != nil {
		s.Incomplete = err.Error()
	}
	return s, context.Cause(ctx)
}

func (v *Volume) countStored(ctx context.Context, s *Stats) error {
	soon, cancel := context.WithTimeout(ctx, statsPatience)
	defer cancel()
	records, err := v.vault.Records(soon)
	if err != nil && soon.Err() != nil {
		return fmt.Errorf("the NameNode gave no answer in %v", statsPatience)
	} else if err != nil {
		return err
	}
	packs, err := v.packs.examineAll(ctx, v.index)
	if err != nil {
		return err
	}
	for _, r := range records {
		s.MetadataBytes += r.Stored
	}
	excerpts, err := v.vault.Excerpts(ctx)
	if err != nil {
		return err
	}
	for _, e := range excerpts {
		s.MetadataBytes += e.Stored
	}
	s.StoredBytes = s.MetadataBytes
	for _, p := range packs {
		s.StoredBytes += p.Stored
		if p.Coded {
			s.CodedPacks++
		}
	}
	return nil
}

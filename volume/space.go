package volume

import (
	"context"
	"fmt"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

const (
	spaceAge     = time.Minute
	packsInStore = 16               // At least so many fit, unless they are of the least size.
	deletionLag  = 10 * time.Second // DataNodes are told to delete at one heartbeat, and report at a later one.
)

// packRoom is how many more bytes of packs would fit, beside their commit. They arrive with replicas.
func packRoom(s vault.Space) int64 { return (s.Free - vault.RecordRoom) / config.UsualReplication }

// flushRoom is how much of packRoom flushes may use. The rest lets gc move the live chunks of one
// pack, without which deleting some of a pack's files would free nothing.
func (r *room) flushRoom(s vault.Space) int64 {
	room := packRoom(s)
	// A volume that is smaller than a pack needs only as much again as it has.
	return max(room-r.packSize(), (room-r.v.index.Totals().UniqueBytes)/2, 0)
}

// admission returns a check for each pack of one flush.
func (r *room) admission(ctx context.Context) func(size int64) error {
	var space *vault.Space
	var sent int64
	return func(size int64) error {
		if sent == 0 {
			space = r.measureSpace(ctx)
		}
		sent += size
		if space == nil || sent <= r.flushRoom(*space) {
			return nil
		}
		cause := store.ErrNoSpace
		if space.Quota != "" {
			cause = store.ErrQuota
		}
		return fmt.Errorf("%w: there is room for only %d bytes of new data", cause, r.flushRoom(*space))
	}
}

// advice says where room is lacking.
func (r *room) advice() string {
	advice := "delete files from the volume, or "
	if kept, _ := r.v.index.Snapshots(); len(kept) > 0 { // A damaged index has errors of its own.
		advice = "delete snapshots of the volume as well as files, or "
	}
	if s := r.cluster.Load(); s != nil && s.Quota != "" {
		return advice + "raise the space quota of " + s.Quota
	}
	if dir := r.v.Config.Cluster.EmbeddedDir; dir != "" {
		return advice + "make room on the disk of " + dir
	}
	return advice + "give it more room in the cluster"
}

// space is for statfs: what the files take after deduplication, and what more would fit.
func (r *room) space() (total, free uint64) {
	var room int64
	if s := r.cluster.Load(); s != nil {
		room = r.flushRoom(*s)
	}
	unflushed := r.v.tree.Layers.Unflushed().Bytes
	return uint64(r.v.index.Totals().UniqueBytes + max(room, unflushed)), uint64(max(room-unflushed, 0))
}

func (r *room) watchSpace(ctx context.Context) {
	for wait.For(ctx, spaceAge) == nil {
		r.measureSpace(ctx)
	}
}

// measureSpace gives nil if it gets no answer. The last figure then stays, for statfs.
func (r *room) measureSpace(ctx context.Context) *vault.Space {
	s, err := r.v.vault.Space(ctx)
	if err != nil {
		return nil
	}
	r.cluster.Store(&s)
	return &s
}

// awaitMore gives a deletion the time to show, if room is short.
func (r *room) awaitMore(ctx context.Context, before *vault.Space) {
	for began := time.Now(); ; {
		now := r.measureSpace(ctx)
		if before == nil || now == nil || now.Free > before.Free || now.Quota != "" || packRoom(*now) > packsAMerge*r.packSize() {
			return
		}
		if time.Since(began) > deletionLag || wait.Poll(ctx, began) != nil {
			return
		}
	}
}

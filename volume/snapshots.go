package volume

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A Snapshot is the whole tree at one instant, which the mount shows under .snapshots.
type Snapshot struct {
	Name    string    `json:"name"`
	Created time.Time `json:"created"`
}

// Snapshots are some of a volume's snapshots, the oldest first.
type Snapshots struct {
	Name      string     `json:"name"`
	Snapshots []Snapshot `json:"snapshots"`
	// Hidden is set if the root has a real file called .snapshots, which is in their way.
	Hidden bool `json:"hidden"`
}

var snapshotName = regexp.MustCompile(`^[\pL\pN][\pL\pM\pN._:+@-]*$`)

// CheckSnapshotName refuses a name that no snapshot may be given by hand.
func CheckSnapshotName(name string) error {
	if len(name) > model.MaxName || !snapshotName.MatchString(name) {
		return fmt.Errorf("%.40q is no name for a snapshot; start with a letter or a digit, and use up to %d bytes of those and ._:+@-", name, model.MaxName)
	}
	for _, p := range periods {
		if p.owns(name) {
			return fmt.Errorf("names that start with %q belong to the schedule, which deletes them in time; choose another", p.prefix)
		}
	}
	return nil
}

// ListSnapshots gives them all.
func (v *Volume) ListSnapshots() (Snapshots, error) {
	all, err := v.index.Snapshots()
	return v.reportSnapshots(all, err)
}

// CreateSnapshot flushes, and returns once the snapshot is in the cluster. With no name, it is called
// after the time.
func (v *Volume) CreateSnapshot(ctx context.Context, name string) (Snapshots, error) {
	if name == "" {
		name = time.Now().UTC().Format("2006-01-02T150405Z")
	}
	if err := CheckSnapshotName(name); err != nil {
		return v.reportSnapshots(nil, err)
	}
	taken, err := v.takeSnapshot(ctx, name)
	return v.reportSnapshots([]model.Snapshot{taken}, err)
}

// DeleteSnapshot leaves it to gc to reclaim the chunks that only the snapshot used.
func (v *Volume) DeleteSnapshot(ctx context.Context, name string) (Snapshots, error) {
	gone, err := v.forgetSnapshots(ctx, func(all []model.Snapshot) []model.Snapshot {
		return slices.DeleteFunc(all, func(s model.Snapshot) bool { return s.Name != name })
	})
	if vault.IsFull(err) {
		gone, err = v.forgetWithoutRoom(ctx, name)
	}
	if err == nil && len(gone) == 0 {
		err = fmt.Errorf("it has no snapshot called %.300q; see raidvolume snapshot list %s", name, v.settings.Name)
	}
	return v.reportSnapshots(gone, err)
}

func (v *Volume) reportSnapshots(some []model.Snapshot, err error) (Snapshots, error) {
	r := Snapshots{Name: v.settings.Name, Snapshots: []Snapshot{}}
	if err != nil {
		return r, fmt.Errorf("volume %s: %w", r.Name, err)
	}
	for _, s := range some {
		r.Snapshots = append(r.Snapshots, Snapshot{s.Name, time.Unix(0, s.Time).UTC()})
	}
	if v.tree != nil {
		_, err := v.tree.Lookup(model.Root, model.SnapshotsName)
		r.Hidden = err == nil
		return r, nil
	}
	inTheWay, err := v.index.Lookup(model.Root, model.SnapshotsName)
	r.Hidden = inTheWay != 0
	return r, err
}

// changeSnapshots commits what change adds, if it adds anything. It is given all the snapshots.
func (v *Volume) changeSnapshots(ctx context.Context, change func(*model.Commit, []model.Snapshot) error) error {
	switch {
	case v.tree == nil:
		return errInspecting
	case v.readOnly.Load():
		return errRecovering
	}
	return v.records.write(ctx, func() error {
		all, err := v.index.Snapshots()
		if err != nil {
			return err
		}
		c := &model.Commit{Head: v.index.Head()}
		if err := change(c, all); err != nil || len(c.Taken)+len(c.Forgotten) == 0 {
			return err
		}
		if err := v.records.commit(ctx, c); err != nil {
			return err
		}
		v.flushed.Raise() // A checkpoint may be due.
		return nil
	})
}

func (v *Volume) takeSnapshot(ctx context.Context, name string) (taken model.Snapshot, _ error) {
	// The first look spares a refusal the wait for a flush.
	err := v.changeSnapshots(ctx, func(c *model.Commit, all []model.Snapshot) error { return checkRoomFor(name, c.Head, all) })
	for err == nil && taken.ID == 0 {
		err = v.flushAll(ctx)
		if err == nil {
			taken, err = v.snapshotLastCommit(ctx, name)
		}
	}
	if err == nil {
		v.Log.Info("took a snapshot", "snapshot", name)
	}
	return taken, err
}

// snapshotLastCommit takes none if the last flush failed. That may have committed only its deletions,
// to make room, and the tree was never in that state.
func (v *Volume) snapshotLastCommit(ctx context.Context, name string) (taken model.Snapshot, _ error) {
	err := v.changeSnapshots(ctx, func(c *model.Commit, all []model.Snapshot) error {
		if err := checkRoomFor(name, c.Head, all); err != nil || v.tree.Layers.Unflushed().Frozen {
			return err
		}
		taken = model.Snapshot{ID: model.SnapshotID(c.Head.NextSnapshot()), Name: name, Time: time.Now().UnixNano(), LastIno: c.Head.LastIno}
		c.Head.LastSnapshot, c.Taken = taken.ID, []model.Snapshot{taken}
		return nil
	})
	return taken, err
}

func hasSnapshot(all []model.Snapshot, name string) bool {
	return slices.ContainsFunc(all, func(s model.Snapshot) bool { return s.Name == name })
}

func checkRoomFor(name string, head model.Head, all []model.Snapshot) error {
	switch {
	case hasSnapshot(all, name):
		return fmt.Errorf("it has a snapshot called %q already; delete that, or choose another name", name)
	case len(all) >= model.MaxSnapshots:
		return fmt.Errorf("it has %d snapshots, which is the limit; delete some", len(all))
	case head.NextSnapshot() > model.MaxSnapshotID:
		return errors.New("it has no inode numbers left for another snapshot; copy its files to a new volume")
	}
	return nil
}

// forgetSnapshots does not flush, since it may be what makes the room for a flush.
func (v *Volume) forgetSnapshots(ctx context.Context, choose func([]model.Snapshot) []model.Snapshot) (gone []model.Snapshot, _ error) {
	err := v.changeSnapshots(ctx, func(c *model.Commit, all []model.Snapshot) error {
		gone = choose(all)
		for _, s := range gone {
			c.Forgotten = append(c.Forgotten, s.ID)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	for _, s := range gone {
		v.Log.Info("deleted a snapshot", "snapshot", s.Name)
	}
	return gone, nil
}

func (v *Volume) countSnapshots(s *Stats) error {
	all, err := v.index.Snapshots()
	if err != nil || len(all) == 0 {
		return err
	}
	s.Snapshots = len(all)
	s.SnapshotBytes, err = v.index.SnapshotBytes()
	return err
}

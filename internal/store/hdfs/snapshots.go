package hdfs

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// snapshotCounts gives the number of snapshots of each snapshottable directory. Only the superuser
// sees the directories of other users.
func (ns *namespace) snapshotCounts(ctx context.Context) (map[string]uint32, error) {
	var reply pb.SnapshottableReply
	if err := ns.namenode.call(ctx, "getSnapshottableDirListing", new(pb.Empty), &reply); err != nil {
		return nil, describe(err, "list snapshottable directories")
	}
	counts := map[string]uint32{}
	for _, d := range reply.GetList().GetDirectories() {
		counts[path.Join("/", string(d.GetParent()), string(d.GetStatus().GetName()))] = d.GetSnapshots()
	}
	return counts, nil
}

// Snapshottable implements store.Namespace.
func (ns *namespace) Snapshottable(ctx context.Context) ([]string, error) {
	counts, err := ns.snapshotCounts(ctx)
	return slices.Sorted(maps.Keys(counts)), err
}

// Snapshots implements store.Namespace.
func (ns *namespace) Snapshots(ctx context.Context) ([]string, error) {
	counts, err := ns.snapshotCounts(ctx)
	if err != nil {
		return nil, err
	}
	var roots []string
	for dir, count := range counts {
		if count == 0 {
			continue
		}
		dir = path.Join(dir, ".snapshot")
		for status, err := range ns.namenode.entries(ctx, dir, "", false) {
			if err != nil {
				return nil, describe(err, "list %s", dir)
			}
			roots = append(roots, path.Join(dir, string(status.GetName())))
		}
	}
	slices.Sort(roots)
	return roots, nil
}

// CreateSnapshot implements store.Editor.
func (e *editor) CreateSnapshot(ctx context.Context, dir, name string) error {
	err := clean(&dir)
	if err == nil && name == "" {
		err = fs.ErrInvalid // The NameNode would make up a name.
	}
	if err == nil {
		err = e.namenode.do(ctx, "createSnapshot", &pb.SnapshotRequest{Directory: &dir, Name: &name})
	}
	if says(err, "there is already a snapshot with the same name") {
		return nil
	}
	return describe(err, "take snapshot %s of %s", name, dir)
}

// DeleteSnapshot implements store.Editor.
func (e *editor) DeleteSnapshot(ctx context.Context, dir, name string) error {
	err := clean(&dir)
	if err == nil {
		err = e.namenode.do(ctx, "deleteSnapshot", &pb.SnapshotRequest{Directory: &dir, Name: &name})
	}
	if errors.Is(err, fs.ErrNotExist) || says(err, "not a snapshottable directory") ||
		strings.HasSuffix(message(err), ": the snapshot does not exist.") {
		return nil
	}
	return describe(err, "delete snapshot %s of %s", name, dir)
}

package raidnode

import (
	"context"
	"errors"
	"io/fs"

	"github.com/hdfsraid/hdfsraid/internal/survey"
)

// pinnedAt looks for the file in snapshots, at its present path and where it was last found.
// A snapshot from before a rename is only noticed after the drop.
func (j *job) pinnedAt(ctx context.Context, target int) (string, error) {
	snapshots, err := j.cluster.Snapshots(ctx)
	if err != nil {
		return "", err
	}
	paths := survey.InSnapshots(snapshots, j.File.Path)
	if j.Marker != nil && j.Marker.PinnedAt != "" {
		paths = append(paths, j.Marker.PinnedAt)
	}
	for _, p := range paths {
		copied, err := j.cluster.Stat(ctx, p)
		if err == nil && copied.Inode == j.File.Inode && copied.Replication > target {
			return p, nil
		} else if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return "", err
		}
	}
	return "", nil
}

// searchSnapshots finds the copy that pins a file which has been renamed since.
func (j *job) searchSnapshots(ctx context.Context, target int) (string, error) {
	snapshots, err := j.cluster.Snapshots(ctx)
	for _, root := range snapshots {
		for f, err := range j.survey.Walk(ctx, root, nil) {
			if err == nil && f.Inode == j.File.Inode && f.Replication > target {
				return f.Path, nil
			}
		}
	}
	return "", err
}

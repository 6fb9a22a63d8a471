package raidnode

import (
	"context"
	"errors"
	"fmt"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/survey"
)

// RestoreThin raises the replication of the files under the paths that are thin and have no
// parity. Zero replicas means that of the file that each was copied from, or else 3.
func (n *Node) RestoreThin(ctx context.Context, paths []string, replicas int, sink Sink) error {
	return n.eachFile(ctx, paths, sink, func(b *batch, file store.File) {
		n.Meter.Files.Add(1)
		b.start(func() Outcome { return n.restoreThin(ctx, file, replicas, "it was thin and had no parity") })
	})
}

func (n *Node) restoreThin(ctx context.Context, file store.File, replicas int, why string) Outcome {
	j := n.newJob(request{file: file})
	if err := j.look(ctx, nodesAge); err != nil || !j.Thin() {
		return j.finish(err)
	}
	if replicas == 0 {
		if replicas = j.Copied; replicas <= j.File.Replication {
			replicas = config.UsualReplication
		}
	}
	if replicas <= j.File.Replication {
		return j.finish(nil)
	}
	j.outcome = Outcome{Result: Restored, Reason: why, BytesBefore: stored(*j.File), BytesAfter: j.File.Length * int64(replicas)}
	if n.DryRun {
		return j.finish(nil)
	}
	err := n.raise(ctx, j.Protection, replicas)
	if errors.Is(err, store.ErrQuota) {
		err = fmt.Errorf("%s; raise the quota: %w", why, err)
	} else if survey.Vanished(err) {
		err = errGone
	}
	return j.finish(err)
}

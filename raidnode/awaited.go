package raidnode

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strconv"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// Once its replication is raised, a copy of a raided file looks like any other file, and we write
// no attribute on one without parity. So a note under the parity root says that it awaits its
// replicas. A check in any process then calls it starved, and it is fed like a file of ours.

// awaitCopy returns what raising a copy came to, once its replicas are listed or it has parity.
func (s script) awaitCopy(ctx context.Context, file store.File, raised Outcome) (_ Outcome, done bool) {
	w := s.feed(ctx, file)
	if w.Err == nil && w.Outcome.Result == Unchanged {
		return raised, true
	}
	return w.Outcome, w.Err == nil || plan.Gone(w.Err)
}

// feed sees that a file gets the replicas that it was given, or else parity.
func (s script) feed(ctx context.Context, file store.File) *convert.Work {
	w := s.work(file, plan.Goal{Aim: plan.Feed})
	if !s.n.site.DryRun && (w.Err == nil || plan.Gone(w.Err)) {
		dropNote(ctx, &s.n.site, file.Inode)
	}
	return w
}

// dropNote leaves a failure to reviewNotes.
func dropNote(ctx context.Context, at *site.Site, inode uint64) {
	_ = at.Cluster.Delete(ctx, at.Survey.Root.AwaitedOf(inode))
}

// reviewNotes drops those that have served, and reports whether some file still lacks replicas.
func reviewNotes(ctx context.Context, at *site.Site) (lacking bool, _ error) {
	for note, err := range at.Cluster.List(ctx, at.Survey.Root.Awaited(), "") {
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return lacking, err
		}
		inode, _ := strconv.ParseUint(path.Base(note.Path), 10, 64) // The comparison below catches errors.
		if note.Path != at.Survey.Root.AwaitedOf(inode) {
			continue
		}
		nodes, err := at.Survey.Nodes(ctx, nodesAge)
		if err != nil {
			return lacking, err
		}
		file, err := at.Cluster.StatInode(ctx, inode)
		if err != nil && !survey.Vanished(err) {
			return lacking, err
		}
		if missing, _ := plan.MissingReplicas(&file, nodes); missing > 0 {
			lacking = true
		} else if !at.DryRun {
			dropNote(ctx, at, inode)
		}
	}
	return lacking, nil
}

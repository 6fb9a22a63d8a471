package raidnode

import (
	"context"
	"fmt"
	"path"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/roll"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/site"
)

// Raid converts the files at or under the paths now, whatever their age. An empty codeID
// leaves the code to each file's policy.
func (n *Node) Raid(ctx context.Context, paths []string, codeID string, sink Sink) error {
	if codeID != "" {
		if _, err := n.site.Config.Code(codeID); err != nil {
			return err
		}
	}
	goalFor := func(file string) plan.Goal {
		policy := plan.PolicyByHand(n.site.Config, file, n.AcceptWeaker)
		if codeID != "" {
			policy, _ = n.site.Config.WithCode(policy, codeID) // The id was checked above.
		}
		return plan.Goal{Policy: &policy, ByHand: true, Chosen: codeID != ""}
	}
	var mu sync.Mutex
	dirs := map[string]bool{} // Those to roll.
	err := n.eachFile(ctx, paths, sink, func(v visit, file store.File) {
		goal := goalFor(file.Path)
		if v.ruledOut(ctx, file, goal) {
			return
		}
		if dir, left := v.leftToRoll(ctx, file, goal); left {
			mu.Lock()
			defer mu.Unlock()
			dirs[dir] = true
		} else {
			v.startRaiding(ctx, file, goal, func(ctx context.Context, s script, file store.File, goal plan.Goal) {
				w := s.work(file, goal)
				if w.Outcome.Result == Raided && !n.site.DryRun && w.Facts.Marker.Generation > 1 {
					s.purgeOlder(ctx, file) // No purge may follow.
				}
				if w.Outcome.Kind != string(plan.AwaitsRoll) || !w.Facts.Marker.Split() || n.site.DryRun {
					s.tell(w.Outcome)
					return
				}
				mu.Lock()
				defer mu.Unlock()
				dirs[w.Facts.Bundle.Dir] = true
			})
		}
	})
	if err != nil || len(dirs) == 0 {
		return err
	}
	return n.command(ctx, sink, func(ctx context.Context, v visit) error {
		_, err := v.roll(ctx, func(d roll.Dir) bool { return dirs[d.Path] }, func(file string) plan.Goal {
			if slices.ContainsFunc(paths, func(named string) bool { return hdfspath.Within(file, path.Clean(named)) }) {
				return goalFor(file)
			}
			return plan.Goal{}
		})
		return err
	})
}

// RestoreThin raises the replication of the files under the paths that are thin and have no
// parity. Zero replicas means that of the file that each was copied from, or else 3.
func (n *Node) RestoreThin(ctx context.Context, paths []string, replicas int, sink Sink) error {
	return n.eachFile(ctx, paths, sink, func(v visit, file store.File) {
		n.Meter.Files.Add(1)
		v.startOn(ctx, file, func(_ context.Context, s script, file store.File) { s.tell(s.work(file, thickening(replicas)).Outcome) })
	})
}

func thickening(replicas int) plan.Goal {
	return plan.Goal{Aim: plan.Thicken, Replicas: replicas, Why: "it was thin and had no parity"}
}

// Unraid takes the files at or under the paths back to replicas, until the next Raid.
func (n *Node) Unraid(ctx context.Context, paths []string, sink Sink) error {
	dry := convert.NewBudget(n.site.Cluster)
	return n.eachFile(ctx, paths, sink, func(v visit, file store.File) {
		n.Meter.Files.Add(1)
		v.startOn(ctx, file, func(_ context.Context, s script, file store.File) {
			w := n.converter().Begin(file, plan.Goal{Aim: plan.Unraid})
			w.Budget = dry
			s.run(w)
			s.tell(w.Outcome)
		})
	})
}

// eachFile checks every path before it starts on any.
func (n *Node) eachFile(ctx context.Context, paths []string, sink Sink, each func(visit, store.File)) error {
	if err := checkSources(ctx, &n.site, paths); err != nil {
		return err
	}
	if err := writable(ctx, &n.site); err != nil {
		return err
	}
	return n.command(ctx, sink, func(ctx context.Context, v visit) error {
		for _, path := range paths {
			for file, err := range n.site.Survey.Walk(ctx, path, nil) {
				if err != nil {
					v.tell(outcome.Failure(file.Path, err))
				} else {
					each(v, file)
				}
			}
		}
		return nil
	})
}

func checkSources(ctx context.Context, at *site.Site, paths []string) error {
	for _, path := range paths {
		if at.Survey.Root.Holds(path) {
			return fmt.Errorf("%s is parity; name the file that it protects", path)
		}
		if _, err := at.Cluster.Stat(ctx, path); err != nil {
			return err
		}
	}
	return nil
}

package blockfixer

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// writtenOff is the silence after which a dead node's blocks are surely on the NameNode's list. It
// reports a node as dead before it drops its replicas: by default, up to five minutes before.
const writtenOff = time.Hour

// A finder walks the namespace and its snapshots, and starts a check of each file that needs one.
type finder struct{ run *checkRun }

// A picker says whether a file is worth a call of its own, and what parity it is known to have.
type picker func(store.File) ([]parity.Name, bool)

// visit checks everything at or under the paths.
func (f finder) visit(ctx context.Context, paths []string) error {
	if len(paths) == 0 || slices.Contains(paths, "/") {
		f.run.fail(allSnapshots, f.snapshots(ctx, f.everything(ctx)))
		return nil
	}
	for _, path := range paths {
		top, err := f.run.survey.Cluster.Stat(ctx, path)
		if err != nil {
			return err
		}
		if f.run.survey.Root.Holds(path) {
			if err := f.parityUnder(ctx, path); err != nil {
				return err
			}
		}
		thin := map[uint64]bool{}
		f.walk(ctx, path, func(file store.File) ([]parity.Name, bool) {
			if file.Replication < survey.ThinBelow {
				thin[file.Inode] = true
			}
			return nil, true
		})
		if top.Mode.IsDir() {
			f.run.fail(allSnapshots, f.snapshotsUnder(ctx, top.Path, thin))
		}
	}
	return nil
}

// snapshotsUnder checks what a walk of a directory does not come to: the files that only its
// snapshots have there, if they are thin or have lost a block. It skips the inodes already seen.
func (f finder) snapshotsUnder(ctx context.Context, dir string, seen map[uint64]bool) error {
	roots, err := f.run.survey.Cluster.Snapshots(ctx)
	if err != nil {
		return err
	}
	for _, root := range roots {
		if root == dir || !hdfspath.Within(root, dir) || survey.IsGuard(root) {
			continue
		}
		nodes, err := f.run.view(ctx)
		if err != nil {
			return err
		}
		_ = f.run.running.Wait() // So that each block is told of once.
		f.walk(ctx, root, func(file store.File) ([]parity.Name, bool) {
			fresh := file.Replication < survey.ThinBelow && !file.Striped && !seen[file.Inode]
			if fresh {
				seen[file.Inode] = true
			}
			return nil, fresh || f.run.hasUntoldLoss(file, nodes)
		})
	}
	return nil
}

// everything lists the parity first, so that a healthy file with none costs no call of its own.
// It returns what walkAll does.
func (f finder) everything(ctx context.Context) (live []uint64) {
	var names []parity.Name
	for name, err := range f.run.survey.Parity.Names(ctx) {
		if err != nil {
			f.run.fail(f.run.survey.Root.Published(), err)
			break
		}
		names = append(names, name)
	}
	slices.SortFunc(names, func(a, b parity.Name) int { return cmp.Compare(a.Inode, b.Inode) })
	generations := func(inode uint64) (first, end int) {
		first, _ = slices.BinarySearchFunc(names, inode, func(n parity.Name, inode uint64) int { return cmp.Compare(n.Inode, inode) })
		for end = first; end < len(names) && names[end].Inode == inode; {
			end++
		}
		return first, end
	}
	seen, suspect := make([]bool, len(names)), f.suspect(ctx)
	live = f.walkAll(ctx, func(file store.File) ([]parity.Name, bool) {
		first, end := generations(file.Inode)
		if first == end {
			return suspect(file)
		}
		seen[first] = true
		return names[first:end], true
	})
	_ = f.run.running.Wait() // So that the bundles which the walk led to are known.
	for at := 0; at < len(names); {
		first, end := generations(names[at].Inode)
		if !seen[first] && !f.run.hasCounted(names[at].Inode) {
			tracer(f).start(ctx, names[first:end])
		}
		at = end
	}
	return live
}

// walkAll walks the namespace, and returns the sorted inodes of its thin files.
func (f finder) walkAll(ctx context.Context, pick picker) (thin []uint64) {
	f.walk(ctx, "/", func(file store.File) ([]parity.Name, bool) {
		if file.Replication < survey.ThinBelow {
			thin = append(thin, file.Inode)
		}
		return pick(file)
	})
	slices.Sort(thin)
	return thin
}

// suspect picks the files that may have lost a block, or may be ours though no parity leads to them.
func (f finder) suspect(ctx context.Context) picker {
	return func(file store.File) ([]parity.Name, bool) {
		nodes, _ := f.run.view(ctx) // Without one, the NameNode's word will do.
		frail := func(b store.Block) bool {
			return nodes.Lost(b) || b.Length > 0 && b.Group == nil && nodes.Spare(b) == 0
		}
		return nil, file.Replication < survey.ThinBelow && !file.Striped && file.Length > 0 || slices.ContainsFunc(file.Blocks, frail)
	}
}

// snapshots checks what only snapshots have, and no parity leads to. It is given the sorted inodes
// of some live files. What only a guard has is nobody's data.
func (f finder) snapshots(ctx context.Context, live []uint64) error {
	roots, err := f.run.survey.Cluster.Snapshots(ctx)
	users := slices.DeleteFunc(slices.Clone(roots), survey.IsGuard)
	if err != nil || len(users) == 0 {
		return err
	}
	f.run.fail(allSnapshots, f.copiesWithoutParity(ctx, roots, live))
	return f.lossesInSnapshots(ctx, users)
}

// copiesWithoutParity checks the copies of deleted raided files whose parity has been deleted too.
func (f finder) copiesWithoutParity(ctx context.Context, roots []string, live []uint64) error {
	_ = f.run.running.Wait() // None fails.
	uncovered, err := f.run.survey.Snapshots.Uncovered(ctx, roots, func(inode uint64) bool {
		_, isLive := slices.BinarySearch(live, inode)
		return isLive || f.run.copies[inode]
	})
	for u := range uncovered {
		f.run.start(u.Path, func() error {
			copied, err := f.run.survey.Snapshots.CopyOfDeleted(ctx, u)
			if copied == nil {
				return err
			}
			_, err = f.run.check(ctx, subject{file: *copied})
			return err
		})
	}
	return err
}

// lossesInSnapshots finds the lost blocks that no live file has and no readable parity names. It
// walks every snapshot each time, so it first asks whether any block can be lost at all.
func (f finder) lossesInSnapshots(ctx context.Context, roots []string) error {
	corrupt, err := f.run.survey.Cluster.CorruptFiles(ctx, 1)
	safeMode, modeErr := f.run.survey.Cluster.SafeMode(ctx)
	nodes, nodesErr := f.run.view(ctx)
	if err := errors.Join(err, modeErr, nodesErr); err != nil {
		return err
	}
	if len(corrupt) == 0 && !safeMode && !slices.ContainsFunc(nodes.All, hidesLosses) {
		return nil
	}
	for _, root := range roots {
		_ = f.run.running.Wait() // So that each block is told of once, under a live path if it has one.
		f.walk(ctx, root, func(file store.File) ([]parity.Name, bool) { return nil, f.run.hasUntoldLoss(file, nodes) })
	}
	return nil
}

// hidesLosses reports whether the NameNode may count on replicas that the node does not serve.
func hidesLosses(n store.Node) bool {
	return n.Down && n.Silence < writtenOff || n.Admin == store.InMaintenance
}

func (f finder) walk(ctx context.Context, root string, pick picker) {
	for file, err := range f.run.survey.Walk(ctx, root, nil) {
		if err != nil {
			f.run.fail(file.Path, err)
			continue
		}
		names, picked := pick(file)
		if picked || !survey.InSnapshot(file.Path) {
			f.run.checker.meter.Files.Add(1)
			f.run.countFile()
		}
		if picked {
			f.run.start(file.Path, func() error {
				return f.meet(ctx, subject{file: file, parity: names, byPath: root != "/" && f.run.found == nil})
			})
		}
	}
}

func (f finder) parityUnder(ctx context.Context, path string) error {
	if name, ok := f.run.survey.Root.NameOf(path); ok {
		tracer(f).start(ctx, []parity.Name{name})
		return nil
	}
	for names, err := range f.run.survey.Parity.Sources(ctx) {
		if err != nil {
			return err
		}
		if hdfspath.Within(f.run.survey.Root.Path(names[0]), path) {
			tracer(f).start(ctx, names)
		}
	}
	return nil
}

package raidnode

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/controls"
	"github.com/hdfsraid/hdfsraid/internal/parity"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/survey"
)

// Pass does everything once: repair, place, raid, purge. It returns the repairs, and what
// damage is left. In safe mode it only repairs.
func (n *Node) Pass(ctx context.Context, sink Sink) (*Mended, error) {
	paused, err := n.controls.Held(ctx, controls.Repair)
	if err != nil {
		return nil, err
	}
	if paused != "" {
		n.Log.Warn("nothing is repaired", "reason", paused)
	}
	mended, err := n.repair(ctx, nil, paused == "", sink)
	if err != nil {
		return mended, err
	}
	if err := n.writable(ctx); err != nil {
		return mended, err
	}
	for _, stage := range []func(context.Context, Sink) error{n.Tend, n.ApplyPolicies, n.Purge} {
		if err := stage(ctx, sink); err != nil {
			return mended, err
		}
	}
	return mended, nil
}

func (n *Node) writable(ctx context.Context) error {
	safe, err := n.cluster.SafeMode(ctx)
	if safe && !n.DryRun {
		return fmt.Errorf("%w, where only repair works; run this again once it has left", store.ErrSafeMode)
	}
	return err
}

// Mended is what a repair did, and what it could not do.
type Mended struct {
	*blockfixer.Repairs
	// Unrecoverable and Degraded are the files that are still damaged.
	Unrecoverable []blockfixer.FileHealth `json:"unrecoverable"`
	Degraded      []blockfixer.FileHealth `json:"degraded"`
	// ThinFiles and Thin are as in the check that came before the repair.
	ThinFiles int      `json:"thin_files"`
	Thin      []string `json:"thin"`
}

// Repair rebuilds lost blocks under the paths, or everywhere if there are none. Then, if the
// namespace can be written, it protects the files whose parity is of no more use. It is what an
// operator asks for, so no brake stops it.
func (n *Node) Repair(ctx context.Context, paths []string, sink Sink) (*Mended, error) {
	return n.repair(ctx, paths, true, sink)
}

func (n *Node) repair(ctx context.Context, paths []string, rebuild bool, sink Sink) (*Mended, error) {
	report, err := n.fixer.Check(ctx, paths...)
	if err != nil {
		return nil, err
	}
	damaged, checked := report, report
	if !rebuild {
		damaged = new(blockfixer.Report)
	}
	repairs, err := n.fixer.Repair(ctx, damaged, n.DryRun)
	if err != nil {
		return &Mended{repairs, report.Unrecoverable, report.Degraded, checked.ThinFiles, checked.Thin}, err
	}
	if !n.DryRun {
		if report, err = n.fixer.Recheck(ctx, report); err != nil {
			return nil, err
		}
	}
	unprotected := slices.DeleteFunc(report.Damaged(), func(h blockfixer.FileHealth) bool { return h.Unprotected == "" })
	if len(unprotected) > 0 && n.writable(ctx) == nil {
		if err := n.protect(ctx, unprotected, sink); err != nil {
			return nil, err
		}
		if report, err = n.fixer.Recheck(ctx, report); err != nil {
			return nil, err
		}
	}
	repairs.Failures = append(repairs.Failures, report.Failures...)
	return &Mended{repairs, report.Unrecoverable, report.Degraded, checked.ThinFiles, checked.Thin}, nil
}

func (n *Node) protect(ctx context.Context, files []blockfixer.FileHealth, sink Sink) error {
	b := n.newBatch(sink)
	for _, h := range files {
		b.files.Go(func() error {
			n.attend(ctx, h, b.pass)
			return nil
		})
	}
	return b.wait(ctx)
}

// attend does for a file what a check found it to need, other than rebuilding blocks.
func (n *Node) attend(ctx context.Context, h blockfixer.FileHealth, sink Sink) {
	b := n.newBatch(sink)
	file := store.File{Path: h.Path, Inode: h.Inode}
	if h.Inherited > 0 {
		b.tell(n.adopt(ctx, file, h.Inherited, h.Unprotected))
		return
	}
	if survey.InSnapshot(file.Path) {
		file.Path = ""
	}
	n.tend(ctx, file, h.Parity(), b)
	if h.Unprotected != "" {
		n.purgeOlder(ctx, file, b.pass) // Or the NameNode would go on listing it as missing.
	}
}

// Tend visits every file that has parity, wherever it has moved. It finishes what was begun,
// restores the replicas of what has changed, and mends the spread of the rest.
func (n *Node) Tend(ctx context.Context, sink Sink) error {
	b := n.newBatch(sink)
	for names, err := range n.survey.Sources(ctx) {
		if err != nil {
			return errors.Join(err, b.wait(ctx))
		}
		b.files.Go(func() error {
			n.tend(ctx, store.File{Inode: names[0].Inode}, names, b)
			return nil
		})
	}
	return b.wait(ctx)
}

// tend is silent about files that need nothing or are gone: a walk or a purge tells of those.
func (n *Node) tend(ctx context.Context, file store.File, names []parity.Name, b *batch) {
	j := n.newJob(request{file: file})
	err := j.start(ctx)
	if o := j.finish(err); o.Result != Unchanged && !j.gone(err) {
		b.tell(o)
	}
	for _, name := range names {
		if j.Protection != nil && j.Current != nil && j.Current.Name == name {
			continue
		}
		if snapshots, err := n.cluster.Snapshots(ctx); err != nil || len(snapshots) == 0 {
			return
		}
		if o := n.mendHeld(ctx, name); o.Result != Unchanged {
			b.tell(o)
		}
	}
}

// ApplyPolicies walks the policies' paths, and raids what they cover.
func (n *Node) ApplyPolicies(ctx context.Context, sink Sink) error {
	b := n.newBatch(sink)
	for _, policy := range n.cfg.Policies {
		for _, root := range policy.Roots() {
			for file, err := range n.survey.Walk(ctx, root, policy.MayContain) {
				if err := n.current(); err != nil {
					return errors.Join(err, b.wait(ctx))
				}
				if errors.Is(err, fs.ErrNotExist) {
					n.Log.Warn("a policy's path does not exist", "policy", policy.Name, "path", root)
				} else if err != nil {
					b.tell(failure(file.Path, err))
				} else if first, ok := n.cfg.PolicyFor(file.Path); ok && first.Name == policy.Name {
					n.offer(ctx, b, request{file: file, policy: &policy})
				}
			}
		}
	}
	return b.wait(ctx)
}

// ruledOut spends no call on a file that the listing shows to be unsuited, and not raided.
func (n *Node) ruledOut(b *batch, file store.File, r request) bool {
	n.Meter.Files.Add(1)
	reason := unsuited(file, r.policy, r.byHand)
	if reason == "" || file.Replication <= r.policy.Replication+1 || file.Replication < r.policy.RestoreThin {
		return false
	}
	b.tell(Outcome{Path: file.Path, Result: Skipped, Reason: reason})
	return true
}

func (n *Node) offer(ctx context.Context, b *batch, r request) {
	if n.ruledOut(b, r.file, r) {
		return
	}
	r.file.Blocks = nil
	b.start(func() Outcome {
		if r.file.Replication < r.policy.RestoreThin {
			if o := n.restoreThin(ctx, r.file, r.policy.RestoreThin, "it was thin and had no parity"); o.Result != Unchanged {
				return o
			}
		}
		return n.work(ctx, r)
	})
}

// Raid converts the files at or under the paths now, whatever their age. An empty codeID
// leaves the code to each file's policy.
func (n *Node) Raid(ctx context.Context, paths []string, codeID string, sink Sink) error {
	if codeID != "" {
		if _, err := n.cfg.Code(codeID); err != nil {
			return err
		}
	}
	return n.eachFile(ctx, paths, sink, func(b *batch, file store.File) {
		policy, err := n.policyByHand(file.Path, codeID)
		if err != nil {
			b.tell(failure(file.Path, err))
			return
		}
		r := request{file: store.File{Path: file.Path, Inode: file.Inode}, policy: &policy, byHand: true, chosen: codeID != ""}
		if !n.ruledOut(b, file, r) {
			b.start(func() Outcome { return n.raidByHand(ctx, r, b) })
		}
	})
}

// raidByHand deletes the parity that it replaces, since no purge may follow.
func (n *Node) raidByHand(ctx context.Context, r request, b *batch) Outcome {
	j := n.newJob(r)
	o := j.finish(j.start(ctx))
	if o.Result == Raided && !n.DryRun && j.Marker.Generation > 1 {
		n.purgeOlder(ctx, r.file, b.pass)
	}
	return o
}

func (n *Node) policyByHand(path, codeID string) (config.Policy, error) {
	policy, ok := n.cfg.PolicyFor(path)
	if !ok {
		policy = n.cfg.DefaultPolicy()
	}
	policy.AcceptWeaker = policy.AcceptWeaker || n.AcceptWeaker
	if codeID == "" {
		return policy, nil
	}
	return n.cfg.WithCode(policy, codeID)
}

// Unraid takes the files at or under the paths back to replicas, until the next Raid.
func (n *Node) Unraid(ctx context.Context, paths []string, sink Sink) error {
	return n.eachFile(ctx, paths, sink, func(b *batch, file store.File) {
		n.Meter.Files.Add(1)
		b.start(func() Outcome { return n.unraid(ctx, file) })
	})
}

// eachFile checks every path before it starts on any.
func (n *Node) eachFile(ctx context.Context, paths []string, sink Sink, visit func(*batch, store.File)) error {
	for _, path := range paths {
		if n.survey.Root.Holds(path) {
			return fmt.Errorf("%s is parity; name the file that it protects", path)
		}
		if _, err := n.cluster.Stat(ctx, path); err != nil {
			return err
		}
	}
	if err := n.writable(ctx); err != nil {
		return err
	}
	b := n.newBatch(sink)
	for _, path := range paths {
		for file, err := range n.survey.Walk(ctx, path, nil) {
			if err != nil {
				b.tell(failure(file.Path, err))
			} else {
				visit(b, file)
			}
		}
	}
	return b.wait(ctx)
}

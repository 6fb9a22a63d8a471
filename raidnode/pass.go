package raidnode

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"

	"github.com/hdfsraid/hdfsraid/blockfixer"
	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// Pass does everything once: repair, place, raid, purge. It returns the repairs, and what
// damage is left. In safe mode it only repairs.
func (n *Node) Pass(ctx context.Context, sink Sink) (*Mended, error) {
	mended, err := n.Repair(ctx, nil, sink)
	if err != nil {
		return nil, err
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
}

// Repair rebuilds lost blocks under the paths, or everywhere if there are none. Then, if the
// namespace can be written, it protects the files whose parity is of no more use.
func (n *Node) Repair(ctx context.Context, paths []string, sink Sink) (*Mended, error) {
	report, err := n.fixer.Check(ctx, paths...)
	if err != nil {
		return nil, err
	}
	repairs, err := n.fixer.Repair(ctx, report, n.DryRun)
	if err != nil {
		return nil, err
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
	return &Mended{repairs, report.Unrecoverable, report.Degraded}, nil
}

// protect purges too, or the NameNode would go on listing the old parity as missing.
func (n *Node) protect(ctx context.Context, files []blockfixer.FileHealth, sink Sink) error {
	b := n.newBatch(sink)
	for _, h := range files {
		b.start(func() Outcome { return n.work(ctx, request{file: store.File{Path: h.Path, Inode: h.Inode}}) })
	}
	if err := b.wait(ctx); err != nil {
		return err
	}
	for _, h := range files {
		names, err := n.survey.Generations(ctx, h.Inode)
		if err != nil {
			return errors.Join(err, b.wait(ctx))
		}
		n.purge(ctx, names, b)
	}
	return b.wait(ctx)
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
			// A walk tells of the files that need nothing, and purging of those that are gone.
			j := n.newJob(request{file: store.File{Inode: names[0].Inode}})
			err := j.start(ctx)
			if o := j.finish(err); o.Result != Unchanged && !j.gone(err) {
				b.tell(o)
			}
			return nil
		})
	}
	return b.wait(ctx)
}

// ApplyPolicies walks the policies' paths, and raids what they cover.
func (n *Node) ApplyPolicies(ctx context.Context, sink Sink) error {
	b := n.newBatch(sink)
	for _, policy := range n.cfg.Policies {
		for _, root := range policy.Roots() {
			for file, err := range n.survey.Walk(ctx, root, policy.MayContain) {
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

// offer spends no call on a file that the listing already rules out.
func (n *Node) offer(ctx context.Context, b *batch, r request) {
	n.Meter.Files.Add(1)
	reason := unsuited(r.file, r.policy, r.byHand)
	if reason != "" && r.file.Replication > r.policy.Replication+1 {
		b.tell(Outcome{Path: r.file.Path, Result: Skipped, Reason: reason})
		return
	}
	r.file.Blocks = nil
	b.start(func() Outcome { return n.work(ctx, r) })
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
		n.offer(ctx, b, request{file: file, policy: &policy, byHand: true, chosen: codeID != ""})
	})
}

func (n *Node) policyByHand(path, codeID string) (config.Policy, error) {
	policy, ok := n.cfg.PolicyFor(path)
	if !ok {
		policy = n.cfg.DefaultPolicy()
	}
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

package roll

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/schedule"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/convert"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/purge"
)

// This file sees to the bundles that are not whole in the new guard.

// everyGuard stands for all the old guards.
const everyGuard = ""

func (r *roll) keep(guard string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.kept[guard] = true
}

// condemn marks a bundle as broken if new ones may take its files, so that nothing moves its blocks
// while they count on them. If it has lost members already, its files get their replicas back first.
func condemn(ctx context.Context, j job) {
	record, err := j.Survey.Bundles.Record(ctx, j.bundle)
	if err != nil {
		return // Releasing it meets the same failure, and tells of it.
	}
	unguarded := func(f parity.BundledFile) bool {
		if j.census.hasIntact(j.bundle, f.Inode) {
			return false
		}
		copied, _ := j.Survey.Bundles.InGuards(ctx, j.old, f) // A failure only costs the closer look.
		return copied == nil
	}
	if slices.ContainsFunc(record.Files, unguarded) {
		restoreIfMaimed(ctx, j)
	}
	if !j.anyInGuard(*record) {
		return
	}
	if err := markBroken(ctx, j, record); err != nil {
		j.Tell(outcome.Failure(j.record().Path, err))
	}
}

// anyInGuard reports whether the new guard has one of a bundle's files.
func (j job) anyInGuard(b parity.Bundle) bool {
	return slices.ContainsFunc(b.Files, func(f parity.BundledFile) bool { return j.census.has(f.Inode) })
}

func restoreIfMaimed(ctx context.Context, j job) {
	b, err := j.Survey.Bundles.Look(ctx, j.bundle)
	if err != nil || b.HasAllBlocks() {
		return
	}
	for _, f := range b.Live {
		if f != nil {
			outcome.TellChange(j.Tell, j.work(*f, plan.Goal{}).Outcome)
		}
	}
}

func markBroken(ctx context.Context, j job, record *parity.Bundle) error {
	if record.Broken {
		return nil
	}
	record.Broken = true
	return j.save(ctx, *record)
}

// release breaks a bundle up, unless that can stay as it is.
func release(ctx context.Context, j job) {
	b, err := j.Survey.Bundles.Look(ctx, j.bundle)
	stays := false
	switch {
	case err != nil || b.Broken || !b.Marker.LeftThin() || j.anyInGuard(b.Bundle):
	case slices.ContainsFunc(b.Live, func(f *store.File) bool { return f != nil }):
		stays, err = j.trash.admit(ctx, j, b)
	default:
		stays, err = sharesOneFate(ctx, j, b)
	}
	if !stays {
		breakUp(ctx, j, b, err)
	}
}

// breakUp deletes a bundle's record once nothing relies on it, and else keeps its guards. It is given
// how the look at the bundle ended.
func breakUp(ctx context.Context, j job, b *survey.Bundle, err error) {
	if err == nil {
		err = markBroken(ctx, j, &b.Bundle)
	}
	if err == nil {
		err = protectFiles(ctx, j, b)
	}
	if err == nil {
		err = j.MayAct(ctx)
	}
	if err == nil {
		err = j.Cluster.Delete(ctx, j.record().Path)
		j.Replaced(ctx, j.bundle)
	}
	if err == nil {
		return
	}
	if ctx.Err() == nil {
		j.Tell(convert.Conclude(j.record(), outcome.Outcome{Result: outcome.Unchanged}, err))
	}
	if b == nil || keepGuardsOf(ctx, j, b) != nil {
		j.keep(everyGuard)
	}
}

// keepGuardsOf keeps, for each of a bundle's files, the newest guard that has its blocks.
func keepGuardsOf(ctx context.Context, j job, b *survey.Bundle) error {
	guards, err := j.dir.guards(ctx, j.Cluster)
	if err != nil {
		return err
	}
	for _, holder := range b.Holders() {
		keepPinOf(ctx, j, *holder) // The NameNode may drop the replica that the bundle counts on.
	}
	for _, f := range b.Files {
		copied, err := j.Survey.Bundles.InGuards(ctx, guards, f)
		if err != nil {
			return err
		}
		guard := everyGuard
		if copied != nil {
			guard = survey.SnapshotRoot(copied.Path)
		} else if f.Path != "" && len(guards) > 0 {
			// The guard that had it there has been deleted. Only one from before can have it elsewhere.
			guard = guards[0]
		}
		j.keep(guard)
	}
	return nil
}

// sharesOneFate reports whether a bundle whose files have all been deleted needs no guard: some user's
// snapshot has it, each that has one file has all, and the guards keep no replica that those do not.
func sharesOneFate(ctx context.Context, j job, b *survey.Bundle) (bool, error) {
	var first []string
	for i, f := range b.Files {
		copies, err := j.Survey.Snapshots.UsersCopies(ctx, f.Inode, b.PathOf(f))
		if err != nil || len(copies) == 0 || wouldFall(copies) {
			return false, err
		}
		var roots []string
		for _, copied := range copies {
			if !f.Matches(copied) {
				return false, nil
			}
			// With no guard, only the copy's own marker could lead a reader to the parity.
			m, err := j.Survey.Snapshots.ThinnedIn(ctx, copied)
			if err != nil || m != nil && m.Bundle != b.Inode {
				return false, err
			}
			roots = append(roots, survey.SnapshotRoot(copied.Path))
		}
		if i == 0 {
			first = roots
		}
		if !slices.Equal(roots, first) {
			return false, nil
		}
	}
	return true, nil
}

// protectFiles returns nil only if it has seen that no file or user's snapshot relies on the bundle.
func protectFiles(ctx context.Context, j job, b *survey.Bundle) error {
	// Raising a file's replication does not save the replicas that the NameNode has chosen to delete.
	var synced time.Time
	for _, f := range b.Live {
		j.mu.Lock()
		// A broken bundle makes no moves, so its files wait for a new one only once.
		waits := f == nil || j.waiting[f.Inode] && !j.census.condemned[j.bundle]
		j.mu.Unlock()
		if waits || hasNewBundle(ctx, j, f.Inode) {
			continue
		}
		w := j.work(*f, plan.Goal{Leave: j.bundle})
		outcome.TellChange(j.Tell, w.Outcome)
		if b.OfRemainders() && w.Outcome.Result == outcome.Raided {
			j.mu.Lock()
			j.left = append(j.left, store.File{Inode: f.Inode, Path: f.Path})
			j.mu.Unlock()
		}
		if b.Marker != nil && b.Marker.State != parity.Raided {
			synced = time.Now().Add(purge.SurplusLag)
		}
	}
	j.wait(schedule.Until(synced))
	holders, err := liveHolders(ctx, j, b)
	if err != nil {
		return err
	}
	rebundled := map[uint64]bool{} // By block id.
	for _, inode := range holders {
		if err := checkLive(ctx, j, b, inode, rebundled); err != nil {
			return err
		}
	}
	for _, f := range b.Files {
		copies, err := j.Survey.Snapshots.UsersCopies(ctx, f.Inode, b.PathOf(f))
		if err != nil {
			return err
		}
		for _, copied := range copies {
			relies := func(block store.Block) bool { return b.Has(block.ID) && !rebundled[block.ID] }
			if copied.Replication < f.Original && slices.ContainsFunc(copied.Blocks, relies) {
				if err := shelter(ctx, j, copied); err != nil {
					return err
				}
			}
		}
	}
	return nil
}

// hasNewBundle spares most files a look. Whatever it says, checkLive decides.
func hasNewBundle(ctx context.Context, j job, inode uint64) bool {
	value, _ := j.Cluster.Attr(store.JustSeen(ctx), inode, parity.MarkerAttr)
	m, _ := parity.ParseMarker(value, inode)
	j.mu.Lock()
	defer j.mu.Unlock()
	return m.Shares() && m.LeftThin() && j.formed[m.Bundle]
}

// liveHolders returns the inodes of the live files that may have the bundle's blocks. While there was
// no guard, a concat may have given them to a file that was never in it.
func liveHolders(ctx context.Context, j job, b *survey.Bundle) (inodes []uint64, _ error) {
	for _, f := range b.Live {
		if f != nil {
			inodes = append(inodes, f.Inode)
		}
	}
	if b.HasAllBlocks() || b.Marker == nil {
		return inodes, nil
	}
	nodes, err := j.Survey.Nodes(ctx, nodesAge)
	if err != nil {
		return nil, err
	}
	c, err := j.Survey.ReadCover(ctx, b.Marker.Name(), nodes)
	if errors.Is(err, fs.ErrNotExist) {
		return inodes, nil
	} else if err == nil {
		err = j.Survey.Locate(ctx, c)
	}
	if err != nil {
		return nil, err
	}
	for _, holder := range c.Holders() {
		if !survey.InSnapshot(holder.Path) && !slices.Contains(inodes, holder.Inode) {
			inodes = append(inodes, holder.Inode)
		}
	}
	return inodes, nil
}

// checkLive fails if a live file relies on the bundle. It notes the blocks that another bundle has.
func checkLive(ctx context.Context, j job, b *survey.Bundle, inode uint64, rebundled map[uint64]bool) error {
	nodes, err := j.Survey.Reports.Recent(ctx, nodesAge)
	if err != nil {
		return err
	}
	p, err := j.Survey.ProtectionOf(ctx, inode)
	if survey.Vanished(err) {
		return nil // Any copy in a user's snapshot is seen to next.
	} else if err != nil {
		return err
	}
	if !plan.ReliesOnBundle(p, b, nodes) {
		for _, block := range p.File.Blocks {
			rebundled[block.ID] = p.Marker.Shares()
		}
		return nil
	}
	at := hdfspath.OfInode(inode)
	if i := slices.IndexFunc(b.Files, func(f parity.BundledFile) bool { return f.Inode == inode }); i >= 0 {
		at = b.PathOf(b.Files[i])
	}
	return plan.Because(plan.StillRelied, at)
}

// shelter gives a user's copy parity of its own, and fails unless that keeps the promise whichever
// replicas stay. It moves no block, since other files' stripes may count on where they are.
func shelter(ctx context.Context, j job, copied store.File) error {
	for _, temporary := range []bool{false, true} {
		outcome.TellChange(j.Tell, j.work(copied, plan.Goal{Aim: plan.Shelter, Leave: j.bundle, Temporary: temporary}).Outcome)
		safe, err := j.Observe(copied).Sheltered(ctx)
		if safe || plan.Gone(err) {
			return nil
		} else if err != nil {
			return err
		}
	}
	return plan.Because(plan.StillRelied, copied.Path)
}

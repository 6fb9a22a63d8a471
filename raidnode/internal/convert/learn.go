package convert

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/pacing/share"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/plan"
)

// Learn finds out a costly fact.
func (o *Observer) Learn(ctx context.Context, fact plan.Fact) (err error) {
	f := &o.Facts
	f.Known |= fact
	switch fact {
	case plan.Path:
		if o.file.Path == "" {
			o.file.Path, err = o.Survey.PathOf(ctx, f.Protection, f.Nodes)
		}
		return sourceError(err)
	case plan.Brakes:
		var on brakes
		on, err = o.readBrakes(ctx)
		f.NoThinning, f.NoMoves = on.thinning, on.moves
	case plan.Forbidden:
		f.Forbidden, err = o.Forbidden(store.JustSeen(ctx), o.file) // Publishing finds out if another file had its name.
	case plan.SnapshotCopies:
		f.SnapshotCopies, err = o.snapshotCopies(ctx)
	case plan.Entangled:
		f.EntangledAt, err = o.entangledAt(ctx)
	case plan.SpentToday:
		f.SpentToday, err = o.Controls.ConvertedToday(ctx)
	case plan.OtherParity:
		if o.aim == plan.Respread {
			err = o.otherGenerations(ctx)
		} else if !o.onlyParity {
			err = o.otherParity(ctx)
		}
	case plan.Generations:
		f.Generations, err = o.Survey.Parity.Generations(ctx, o.file.Inode)
	case plan.NewestGuard:
		f.NewestGuard, err = o.newestGuard(ctx)
	case plan.FollowsAnother:
		f.FollowsAnother, err = o.followsAnother(ctx)
	case plan.Snapshottable:
		var dirs []string
		dirs, err = o.Cluster.Snapshottable(ctx)
		f.Snapshottable = len(dirs) > 0
	case plan.KeptReplication:
		f.KeptReplication, err = o.keptReplication(ctx)
		return sourceError(err)
	}
	return err
}

// Forbidden reports whether a file's owner forbids the superuser to read it.
func (c Converter) Forbidden(ctx context.Context, f store.File) (_ bool, err error) {
	var value []byte
	if survey.InSnapshot(f.Path) {
		value, err = c.Cluster.AttrAt(ctx, f.Path, plan.UnreadableAttr)
	} else {
		value, err = c.Cluster.Attr(ctx, f.Inode, plan.UnreadableAttr)
	}
	return value != nil, sourceError(err)
}

func (c Converter) storagePolicy(ctx context.Context, id int) (store.StoragePolicy, error) {
	if known, ok := c.policies.Load(id); ok {
		return known.(store.StoragePolicy), nil
	}
	policy, err := c.Cluster.StoragePolicy(ctx, id)
	if err == nil {
		c.policies.Store(id, policy)
	}
	return policy, err
}

// shared gives a last look an answer that is as fresh as its report of the nodes.
func shared[T any](ctx context.Context, o *Observer, a *share.Answer[T], fetch func(context.Context) (T, error)) (T, error) {
	if o.Facts.Last {
		return a.Within(ctx, time.Since(o.lastAsked), fetch)
	}
	return a.Within(ctx, sharedAge, fetch)
}

// brakes says why thinning must wait, and why moves must.
type brakes struct{ thinning, moves string }

func (o *Observer) readBrakes(ctx context.Context) (brakes, error) {
	fetch := func(ctx context.Context) (on brakes, err error) {
		on.thinning, err = o.Controls.WhyPaused(ctx, controls.Thinning, controls.Moves)
		if on.thinning != "" {
			on.moves, err = o.Controls.WhyPaused(ctx, controls.Moves)
		}
		return on, err
	}
	on, err := shared(ctx, o, &o.brakes, fetch)
	if on != (brakes{}) { // A file that is passed over waits for the next scan, so that must not rest on old news.
		return o.brakes.Within(ctx, 0, fetch)
	}
	return on, err
}

// snapshotCopies looks at the file's present path, and where a copy was last found.
func (o *Observer) snapshotCopies(ctx context.Context) (copies []store.File, _ error) {
	if f := &o.Facts; f.IsBundle() { // Its guard has each file as it is now.
		return []store.File{{Replication: f.File.Replication}}, nil
	}
	snapshots, err := shared(ctx, o, &o.snapshots, o.Cluster.Snapshots)
	if err != nil {
		return nil, err
	}
	paths := survey.InSnapshots(snapshots, o.file.Path)
	if m := o.Facts.Marker; m != nil && m.PinnedAt != "" {
		paths = append(paths, m.PinnedAt)
	}
	for _, p := range paths {
		copied, err := o.Cluster.Stat(ctx, p)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		} else if err != nil || copied.Inode != o.file.Inode {
			continue
		}
		copies = append(copies, store.File{Path: p, Replication: copied.Replication})
		if copied.Replication >= o.Facts.File.Replication {
			break
		}
	}
	return copies, nil
}

// otherParity reads the manifests of temporary parity only once. A large file has thousands, and a
// last look is soon out of date.
func (o *Observer) otherParity(ctx context.Context) error {
	f := &o.Facts
	for _, m := range o.temporary {
		if differs(f.File, m) {
			continue
		}
		parityFile, err := o.Cluster.Stat(ctx, o.Survey.Root.Path(m.Name()))
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		code, err := o.Survey.Code(m.Terms.Code)
		if err != nil {
			return err
		}
		if c := survey.NewCover(&m, code, f.File, parityFile); c != nil {
			f.Others = append(f.Others, c)
		}
	}
	known := len(f.Others)
	err := o.Survey.Widen(ctx, f.Protection, f.Nodes)
	for _, c := range f.Others[known:] {
		if c.Temporary() && len(c.Unread) == 0 && coversExactly(c, f.File) {
			o.temporary = append(o.temporary, parity.Marker{
				Inode: c.Name.Inode, Generation: c.Name.Generation, Original: c.Original, Terms: parity.Terms{CodeID: c.CodeID, Code: c.Code.Spec()},
				SourceBlocks: parity.Fingerprint(f.File.Blocks), ParityBlocks: parity.Fingerprint(c.Parity.Blocks),
			})
		}
	}
	return err
}

// otherGenerations is otherParity for stripes that have no live file. It takes in the bundles of their
// files, and those files' own parity.
func (o *Observer) otherGenerations(ctx context.Context) error {
	f := &o.Facts
	names, err := o.Survey.Parity.Generations(ctx, o.parity.Inode)
	if err != nil {
		return err
	}
	holders := f.Current.Holders()
	for _, holder := range holders {
		p := &survey.Protection{File: holder}
		if err := o.Survey.Widen(ctx, p, f.Nodes); err != nil {
			return err
		}
		for _, c := range p.Others {
			names = append(names, c.Name)
		}
	}
	if err := o.Survey.AddCovers(ctx, f.Protection, names, f.Nodes); err != nil {
		return err
	}
	for _, c := range f.Others {
		for _, holder := range holders {
			c.Bind(holder)
		}
	}
	return o.Survey.Locate(ctx, f.Others...)
}

// coversExactly reports whether parity was computed from just the blocks that the file has, and is whole.
func coversExactly(c *survey.Cover, f *store.File) bool {
	same := func(a, b *survey.Stripe) bool {
		return a.Matching(survey.Intact) == codes.Span(0, len(a.Members))&^b.Zero &&
			slices.EqualFunc(a.Data(), b.Data(), func(x, y survey.Member) bool { return x.ID == y.ID })
	}
	return slices.EqualFunc(c.Stripes, survey.Draft(c.Name, c.Code, f).Stripes, same)
}

// keptReplication knows of any snapshot from before the file was thinned. With none, the answer is the file's own.
func (o *Observer) keptReplication(ctx context.Context) (int, error) {
	if o.Facts.IsBundle() {
		return o.keptOfBundle(ctx)
	}
	snapshots, err := o.snapshots.Within(ctx, min(time.Since(o.thinned), sharedAge), o.Cluster.Snapshots)
	if err != nil || len(snapshots) == 0 {
		return o.Facts.File.Replication, err
	}
	return o.Cluster.KeptReplication(ctx, o.file.Inode)
}

func (o *Observer) entangledAt(ctx context.Context) (string, error) {
	if snapshots, err := o.snapshots.Within(ctx, 0, o.Cluster.Snapshots); err != nil || len(snapshots) == 0 {
		return "", err
	}
	f := &o.Facts
	older := &survey.Protection{File: f.File, Current: f.Current}
	if err := o.Survey.Widen(ctx, older, f.Nodes); err != nil {
		return "", err
	}
	if err := o.Survey.Locate(ctx, older.Others...); err != nil {
		return "", err
	}
	for _, c := range older.Others {
		for _, s := range c.Stripes {
			ours := slices.ContainsFunc(s.Data(), func(m survey.Member) bool { return m.Holder == f.File })
			other := slices.IndexFunc(s.Data(), func(m survey.Member) bool { return m.Holder != nil && m.Holder != f.File })
			if ours && other >= 0 {
				return s.Members[other].Holder.Path, nil
			}
		}
	}
	if f.Marker == nil || f.Marker.Bundle == 0 || f.Marker.Shares() {
		return "", nil
	}
	return o.cutCopy(ctx)
}

// cutCopy is entangledAt for a file that has got its replicas back from a bundle. A roll gives a user's
// thin copy its own stripes only after it has made the new bundles, so there may be none to find yet.
func (o *Observer) cutCopy(ctx context.Context) (string, error) {
	f := &o.Facts
	kept := func(b store.Block) bool {
		return slices.ContainsFunc(f.File.Blocks, func(live store.Block) bool { return live.ID == b.ID })
	}
	copies, err := o.Survey.Snapshots.UsersCopies(ctx, f.File.Inode, f.File.Path)
	for _, copied := range copies {
		// A truncate keeps the first blocks and cuts the last.
		if n := len(copied.Blocks); n > 0 && copied.Replication < f.Marker.Original && kept(copied.Blocks[0]) && !kept(copied.Blocks[n-1]) {
			return copied.Path, nil
		}
	}
	return "", err
}

package survey

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
)

// A truncate in mid-block leaves a snapshot the old block, and gives the live file a new one, which
// no parity covers. That is a copy of the old block's start, on the same node. But a truncate and then
// an append can leave the same listing, generation stamps included, with other bytes in the block.
//
// Only the edit log tells the two apart. HDFS changes a file's bytes in no other way than by adding
// them at the end. So if a snapshot shows that the file had the old block at some time, and the file
// has not been opened for an append since, whatever it now has at that offset is the old block's start.

// A Cut is what a snapshot has in place of a file's blocks.
type Cut struct {
	Copy string // The file's path in the snapshot.
	// Block is the file's last, and Of the encoded one that it is the start of. Both are zero unless
	// that was proved.
	Block, Of store.Block
}

// Truncates traces the blocks that truncates have copied.
type Truncates struct {
	survey *Surveyor
	turn   wait.Slots
	log    appendLog

	mu sync.Mutex
	// heard is what a daemon has followed of the log. The NameNode may keep far less than a guard's age.
	heard appendLog
}

// Hear takes the edits after the given one, from someone who follows them all.
func (s *Truncates) Hear(after int64, page store.Edits) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.heard.restartIf(page.Gap || s.heard.root == nil || s.heard.after != after)
	for _, e := range page.Events {
		// Each parity file is made by a concat, and would take a name.
		if e.Kind != store.Concatenated || !s.survey.Root.Holds(e.Path) {
			s.heard.take(e)
		}
	}
	s.heard.after = page.Last
}

// ExpectGuard is for a guard that is about to be taken, and so is later than the first edit that was heard.
func (s *Truncates) ExpectGuard(guard string) {
	const most = 1000 // By the time that there are more, the clocks tell the same.
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.heard.root != nil && len(s.heard.guards) < most {
		s.heard.guards = append(s.heard.guards, guard)
	}
}

// preferHeard spares the reading of the log. The caller has the turn.
func (s *Truncates) preferHeard(since witness) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.heard.reaches(since) && (s.heard.after > s.log.after || !s.log.reaches(since)) {
		s.log = s.heard.clone()
	}
}

// Trace sets the Cut of a widened file, if that has been truncated under a snapshot. It may read much
// of the edit log, so it is for a file that has a block which cannot be had in any other way.
func (s *Truncates) Trace(ctx context.Context, p *Protection) error {
	f := p.File
	if p.Cut != nil || p.Current != nil || InSnapshot(f.Path) || len(f.Blocks) == 0 {
		return nil
	}
	last := f.Blocks[len(f.Blocks)-1]
	for range p.StripesOf(last) {
		return nil
	}
	if err := s.survey.Locate(ctx, p.Others...); err != nil {
		return err
	}
	for _, c := range p.Others {
		for _, stripe := range c.Stripes {
			for _, m := range stripe.Data() {
				if m.Match != Intact || m.Holder.Inode != f.Inode || !InSnapshot(m.Holder.Path) {
					continue
				}
				p.Cut = &Cut{Copy: m.Holder.Path}
				if m.Block.Offset == last.Offset && last.Length < m.Length && !f.Open {
					return s.prove(ctx, p, m)
				}
			}
		}
	}
	return nil
}

// prove takes a failure for the lack of a proof, since the file's verdict then says all that is known.
func (s *Truncates) prove(ctx context.Context, p *Protection, old Member) error {
	file := *p.File
	since, err := s.lastHad(ctx, old)
	if err == nil {
		file.Path, err = findPath(ctx, s.survey.Cluster, file.Inode, file.Path)
	}
	if err == nil {
		err = s.turn.Do(ctx, func() error {
			s.preferHeard(since)
			return s.log.noAppendSince(ctx, s.survey.Cluster, file, since)
		})
	}
	if err == nil {
		p.Cut.Block, p.Cut.Of = file.Blocks[len(file.Blocks)-1], old.Block
	} else if ctx.Err() == nil {
		s.survey.Log.Info("a truncated file's last block cannot be taken from its snapshot", "copy", old.Holder.Path, "reason", err)
	}
	return context.Cause(ctx)
}

// lastHad is the latest snapshot that has the member at its holder's path.
func (s *Truncates) lastHad(ctx context.Context, old Member) (last witness, _ error) {
	roots, err := s.survey.Cluster.Snapshots(ctx)
	if err != nil {
		return last, err
	}
	for _, at := range InSnapshots(roots, OutsideSnapshot(old.Holder.Path)) {
		// The time is asked for first. A snapshot that took the name in between would be a later one.
		root, err := s.survey.Cluster.Stat(ctx, SnapshotRoot(at))
		var copied store.File
		if err == nil {
			copied, err = s.survey.Cluster.Stat(ctx, at)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return last, err
		}
		has := slices.ContainsFunc(copied.Blocks, func(b store.Block) bool { return b.ID == old.ID })
		if has && copied.Inode == old.Holder.Inode && root.Modified.After(last.taken) {
			last = witness{SnapshotRoot(at), root.Modified}
		}
	}
	if last.taken.IsZero() {
		return last, errSnapshotsChanged
	}
	return last, nil
}

package blockfixer

import (
	"context"
	"errors"
	"io/fs"
	"slices"
	"strconv"
	"time"

	"github.com/hdfsraid/hdfsraid/blockfixer/internal/repair"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A subject is a file to examine, or a bundle. That has the mode of a directory, and the path of one of its files.
type subject struct {
	file store.File
	// parity is known to cover some of the file's blocks, though its marker may not say so.
	parity []parity.Name
	// byPath is set if an operator named it or its directory. No look at all parity goes with that.
	byPath bool
	// marked, if set, spares the next examination the call for the file's marker.
	marked *survey.Protection
}

// key tells a snapshot's copy from the live file, and stays the same when that is renamed.
func (s subject) key() string {
	if survey.InSnapshot(s.file.Path) && !s.isBundle() {
		return s.file.Path
	}
	return strconv.FormatUint(s.file.Inode, 10)
}

// sources returns the inodes under which the catalog has the file's parity.
func (s subject) sources() []uint64 {
	inodes := []uint64{s.file.Inode}
	for _, name := range s.parity {
		if !slices.Contains(inodes, name.Inode) {
			inodes = append(inodes, name.Inode)
		}
	}
	return inodes
}

// subjects merges the entries that are about one file, and keeps their order.
func subjects(files []FileHealth) []subject {
	var list []subject
	at := map[string]int{}
	for _, h := range files {
		if i, ok := at[h.subject.key()]; ok {
			list[i].parity = slices.Concat(list[i].parity, h.subject.parity)
			continue
		}
		at[h.subject.key()] = len(list)
		list = append(list, h.subject)
	}
	return list
}

// examineAfresh examines a file as it is now.
func examineAfresh(ctx context.Context, sv *survey.Surveyor, s subject) (health.Facts, error) {
	nodes, err := sv.Nodes(ctx, nodesAge)
	if err != nil {
		return health.Facts{}, err
	}
	s.file, err = refresh(ctx, sv, s.file)
	if err != nil {
		return health.Facts{}, err
	}
	return examine(ctx, sv, s, nodes)
}

// examine finds every stripe that matters to a file.
func examine(ctx context.Context, sv *survey.Surveyor, s subject, nodes *survey.Nodes) (health.Facts, error) {
	p, err := findCovers(ctx, sv, s, nodes)
	if err != nil {
		return health.Facts{}, err
	}
	facts := health.Facts{Protection: p, Nodes: nodes, Discarded: survey.IsGuard(p.File.Path) && !s.byPath}
	switch {
	case p.Current == nil || !p.Marker.Pending():
	case p.Bundle != nil:
		facts.Kept, err = sv.Bundles.Kept(ctx, p.Bundle, p.Marker.Terms.Replication)
	default:
		facts.Kept, err = sv.Cluster.KeptReplication(ctx, p.File.Inode)
	}
	if err != nil {
		return health.Facts{}, err
	}
	needs := sv.Needs(nodes)
	for _, c := range p.Covers() {
		for _, stripe := range c.Stripes {
			needed := p.IsMarked(c.Name)
			switch {
			case needed:
			case c.Shared && (p.Bundle == nil || p.Bundle.Inode != c.Name.Inode): // The file has left that bundle.
				needed, err = needs.StripeFor(ctx, stripe, p.File)
			default:
				needed, err = needs.Stripe(ctx, stripe)
			}
			if err != nil {
				return health.Facts{}, err
			}
			if needed {
				facts.Stripes = append(facts.Stripes, stripe)
			}
		}
	}
	// The first stripe names the file's code, and repair turns to the later ones only if it must.
	slices.SortStableFunc(facts.Stripes, func(a, b *survey.Stripe) int { return rank(a) - rank(b) })
	if len(facts.Stripes) > 0 {
		facts.Policy, err = sv.Cluster.StoragePolicy(ctx, p.File.StoragePolicy)
	}
	return facts, err
}

func rank(s *survey.Stripe) int {
	if s.Cover.Temporary() {
		return 1
	}
	return 0
}

// findCovers reads no manifest for a file that is unchanged and has one generation of parity.
// A file that is still being raided may have temporary parity, which no marker names.
func findCovers(ctx context.Context, sv *survey.Surveyor, s subject, nodes *survey.Nodes) (p *survey.Protection, err error) {
	switch {
	case s.isBundle():
		return sv.Bundles.Apart(ctx, s.file.Inode, s.parity, nodes)
	case s.marked != nil:
		p, err = sv.WithCurrent(ctx, s.marked)
	default:
		p, err = sv.Protection(ctx, s.file)
	}
	if err != nil {
		return nil, err
	}
	if err := sv.AddCovers(ctx, p, s.parity, nodes); err != nil {
		return nil, err
	}
	sharesUnplaced := p.Marker.Split() && (p.Remainder == nil || p.Bundle.Marker.State == parity.Raiding)
	mayHaveOthers := p.Marker != nil && (p.Current == nil || sharesUnplaced || p.Marker.Generation > 1 || p.Marker.State == parity.Raiding) ||
		p.Marker == nil && survey.InSnapshot(s.file.Path) && s.file.Replication < survey.ThinBelow
	if mayHaveOthers || len(p.Unrecoverable(nodes)) > 0 {
		if err := sv.Widen(ctx, p, nodes); err != nil {
			return nil, err
		}
	}
	if err := sv.Locate(ctx, p.Others...); err != nil {
		return nil, err
	}
	if len(p.Unrecoverable(nodes)) > 0 {
		if err := sv.Truncates.Trace(ctx, p); err != nil {
			return nil, err
		}
	}
	located := len(p.Others)
	mayBeJoined := s.byPath && p.ThinWithoutParity() && len(s.file.Blocks) > 1
	if p.Current == nil && (mayBeJoined || len(p.Unrecoverable(nodes)) > 0) {
		if err := errors.Join(sv.Concats.AddCovers(ctx, p, nodes), sv.Bundles.AddUnmarked(ctx, p, nodes)); err != nil {
			return nil, err
		}
	}
	if err := sv.Locate(ctx, p.Others[located:]...); err != nil {
		return nil, err
	}
	return p, sv.Snapshots.PreferUsers(ctx, p.Others...)
}

// Diagnose gives the verdict on one file, as a check would.
func (f *checker) Diagnose(ctx context.Context, file store.File, nodes *survey.Nodes) (health.Health, error) {
	_, h, err := judge(ctx, f.survey, subject{file: file, byPath: true}, nodes)
	return h, err
}

// judge examines a file, and gives the verdict on it and on its copies in snapshots.
func judge(ctx context.Context, sv *survey.Surveyor, s subject, nodes *survey.Nodes) (health.Facts, health.Health, error) {
	facts, h, err := judgeByStripes(ctx, sv, s, nodes)
	if err != nil || s.isBundle() || facts.Discarded {
		return facts, h, err
	}
	copies, err := unnamedCopies(ctx, sv, facts)
	h.Copies = append(h.Copies, copies...)
	return facts, h, err
}

// judgeByStripes is judge, but for the copies that no stripe leads to.
func judgeByStripes(ctx context.Context, sv *survey.Surveyor, s subject, nodes *survey.Nodes) (health.Facts, health.Health, error) {
	facts, err := examine(ctx, sv, s, nodes)
	if err == nil && s.isBundle() {
		return judgeBundle(ctx, sv, facts)
	} else if err == nil {
		err = errors.Join(askIfOurs(ctx, sv, &facts), askIfGuarded(ctx, sv, &facts))
	}
	if err != nil {
		return facts, health.Health{}, err
	}
	return facts, health.Diagnose(facts), nil
}

// unnamedCopies judges the copies that have blocks which the file lacks, if parity of its own cannot
// be read. Then no stripe leads to those blocks. The file may be a copy itself.
func unnamedCopies(ctx context.Context, sv *survey.Surveyor, facts health.Facts) (ailing []health.File, _ error) {
	file := facts.File
	unread := func(c *survey.Cover) bool { return c.Name.Inode == file.Inode && len(c.Unread) > 0 }
	if !slices.ContainsFunc(facts.Others, unread) {
		return nil, nil
	}
	own := func(b store.Block) bool {
		return !slices.ContainsFunc(file.Blocks, func(other store.Block) bool { return other.ID == b.ID })
	}
	copies, err := sv.Snapshots.UsersCopies(ctx, file.Inode, survey.OutsideSnapshot(file.Path))
	for _, copied := range copies {
		if !slices.ContainsFunc(copied.Blocks, own) {
			continue
		}
		_, h, err := judgeByStripes(ctx, sv, subject{file: copied}, facts.Nodes)
		if err != nil {
			return nil, err
		} else if h.Verdict != health.Healthy && !h.Lost() { // Its losses are found by a walk of the snapshots.
			ailing = append(ailing, h.File)
		}
	}
	return ailing, err
}

// askIfOurs is for a file short of replicas, that has neither parity nor a marker to show why.
func askIfOurs(ctx context.Context, sv *survey.Surveyor, facts *health.Facts) error {
	file := facts.File
	switch {
	case len(facts.Covers()) > 0 || facts.Marker != nil && facts.Marker.Generation > 0 || file.Striped:
	case survey.InSnapshot(file.Path) && file.Replication < survey.ThinBelow:
		m, err := sv.Snapshots.ThinnedIn(ctx, *file)
		facts.ParityGone = m != nil
		return err
	case facts.AwaitsReplicas():
		_, err := sv.Cluster.Stat(ctx, sv.Root.AwaitedOf(file.Inode))
		facts.Awaited = err == nil
		if !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

// A diagnosis is the facts about a file, with the verdict that follows.
type diagnosis struct {
	health.Facts
	health  health.Health
	subject subject   // Without its blocks.
	seen    time.Time // When the first fact was asked for.
}

// findings tells of the file first, then of each copy in a snapshot that has trouble of its own.
// It tells nothing of a bundle or of a guard's copy, which are no user's files.
func (d *diagnosis) findings() []FileHealth {
	if d.IsBundle() || d.Discarded {
		return nil
	}
	all := []FileHealth{d.finding(d.health.File)}
	for _, copied := range d.health.Copies {
		all = append(all, d.finding(copied))
	}
	return all
}

// merged is one finding for the file and its copies, since they are repaired together.
func (d *diagnosis) merged() FileHealth {
	h := d.finding(health.Merge(d.health.File, d.health.Copies))
	for _, part := range d.parts() {
		if part.subject.isBundle() && part.health.Unprotected != "" {
			h.exposed = append(h.exposed, part.merged())
		}
	}
	return h
}

func (d *diagnosis) finding(file health.File) FileHealth {
	h := FileHealth{File: file, Unpinned: d.Unpinned(), subject: d.subject, seen: d.seen}
	h.NeedsRoll = d.needsRoll(h)
	// Parity that came with a concat is found through a lost block, which a repair takes away.
	for _, c := range d.Others {
		if c.Name.Inode != d.File.Inode && !slices.Contains(h.subject.parity, c.Name) {
			h.subject.parity = append(slices.Clip(h.subject.parity), c.Name)
		}
	}
	if file.Lost() {
		h.rebuildable, h.lostBytes, h.absence = repair.Possible(d.Facts), d.health.LostBytes, repair.AbsenceOf(d.Facts)
		h.open = d.File.Open
	}
	return h
}

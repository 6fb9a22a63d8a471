package blockfixer

import (
	"context"
	"io/fs"
	"path"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A bundle is one subject: it is looked at, queued, repaired, scrubbed and indexed once for all its
// files. But what is told of it is the verdict on each of those.

// maxAhead bounds the files that were judged with a sibling, and that a walk has yet to come to. Most
// siblings are close together. One that is forgotten has its bundle looked at again.
const maxAhead = 20_000

func bundleSubject(inode uint64, names []parity.Name) subject {
	return subject{file: store.File{Inode: inode, Mode: fs.ModeDir}, parity: names}
}

func (s subject) isBundle() bool { return s.file.Mode.IsDir() }

// refresh looks at a file again. A bundle is left to its examination, which needs no record.
func refresh(ctx context.Context, sv *survey.Surveyor, f store.File) (store.File, error) {
	if f.Mode.IsDir() {
		return f, nil
	}
	return sv.Refresh(ctx, f)
}

// inBundle reports whether a live file's marker leads to a bundle that has it as it is.
func inBundle(p *survey.Protection) bool {
	return p.Marker.Bundled() && !p.Changed() && !survey.InSnapshot(p.File.Path)
}

// judgeBundle gives the verdicts on a bundle's files. It finds the path of each that is not healthy.
func judgeBundle(ctx context.Context, sv *survey.Surveyor, bundle health.Facts) (health.Facts, health.Health, error) {
	for _, f := range bundle.Sharers() {
		file, err := examineSharer(ctx, sv, bundle, f)
		if err != nil && !survey.Vanished(err) {
			return bundle, health.Health{}, err
		} else if err == nil && file.Protection != nil {
			bundle.Files = append(bundle.Files, file)
		}
	}
	h, moved := health.Diagnose(bundle), false
	for i, file := range bundle.Files {
		if h.Files[i].Verdict == health.Healthy {
			continue
		}
		if err := sv.Bundles.FindPath(ctx, file.File); err != nil && !survey.Vanished(err) {
			return bundle, h, err
		}
		moved = moved || file.File.Path != h.Files[i].Path
	}
	if moved {
		h = health.Diagnose(bundle)
	}
	return bundle, h, nil
}

// examineSharer costs one call for a file that relies on the bundle. It gives no facts about one that
// has no stake in it any more, or not yet.
func examineSharer(ctx context.Context, sv *survey.Surveyor, bundle health.Facts, f *store.File) (health.Facts, error) {
	p, err := sv.Bundles.Beside(ctx, bundle.Protection, f)
	if err != nil {
		return health.Facts{}, err
	}
	// Older parity may yet rebuild what the bundle's cannot, so such a file is looked at by itself.
	if p.Current != nil && len(p.Unrecoverable(bundle.Nodes)) == 0 && (p.Remainder == nil || p.Marker.Generation == 1) {
		file := bundle
		file.Protection, file.Files = p, nil
		if p.Remainder != nil {
			file.Stripes = slices.Concat(p.Current.Stripes, bundle.Stripes)
		}
		return file, askIfGuarded(ctx, sv, &file)
	}
	if !hasStake(p, bundle) {
		return health.Facts{}, nil
	}
	file, err := examine(ctx, sv, subject{file: *f, parity: namesOf(bundle.Covers())}, bundle.Nodes)
	if err == nil {
		err = askIfGuarded(ctx, sv, &file)
	}
	return file, err
}

// hasStake reports whether a file may depend on the bundle, by its marker and its listing.
func hasStake(p *survey.Protection, bundle health.Facts) bool {
	f := p.File
	switch {
	case survey.InSnapshot(f.Path):
		return true
	case p.Marker.Active():
		return p.Marker.Bundle == bundle.File.Inode
	}
	thin := func(c *survey.Cover) bool { return f.Replication < c.Original }
	short := func(b store.Block) bool { return bundle.Nodes.Serving(b) < f.Replication }
	return slices.ContainsFunc(bundle.Covers(), thin) || slices.ContainsFunc(f.Blocks, short)
}

func askIfGuarded(ctx context.Context, sv *survey.Surveyor, facts *health.Facts) error {
	if facts.Current == nil || facts.Bundle == nil || facts.File.Replication >= facts.Marker.Original {
		return nil
	}
	guarded, err := sv.Bundles.HasGuard(ctx, facts.Bundle.Dir)
	facts.Unguarded = !guarded
	return err
}

func namesOf(covers []*survey.Cover) (names []parity.Name) {
	for _, c := range covers {
		names = append(names, c.Name)
	}
	return names
}

// parts returns the diagnoses of a bundle's files. Those that rely on it have it for their subject.
func (d *diagnosis) parts() (parts []*diagnosis) {
	for i, facts := range d.Files {
		part := &diagnosis{Facts: facts, health: d.health.Files[i], subject: d.subject, seen: d.seen}
		if !d.Relies(facts) {
			part.subject = subject{file: *facts.File}
			part.subject.file.Blocks = nil
		}
		parts = append(parts, part)
	}
	return parts
}

// Tasks splits a finding into the work that it needs besides repair: on the file, or else on each
// unprotected file of a bundle, or else on the bundle. It leaves out what only a roll can do.
func (h FileHealth) Tasks() []FileHealth {
	if !h.subject.isBundle() || h.Inode != h.subject.file.Inode {
		h.exposed = []FileHealth{h}
	} else if len(h.exposed) == 0 && !h.NeedsRoll {
		h.Path = "" // It is that of one of the files.
		return []FileHealth{h}
	}
	return slices.DeleteFunc(slices.Clone(h.exposed), func(f FileHealth) bool { return f.Unprotected == health.Unguarded })
}

// needsRoll reports whether a finding on a bundle, or on one of its files, can be mended in no other way.
func (d *diagnosis) needsRoll(h FileHealth) bool {
	if d.Bundle == nil || !d.Bundle.Marker.LeftThin() {
		return false
	}
	misplaced := h.MisplacedStripes > 0 || h.Unprotected == health.Fragile || h.Unpinned
	return h.Unprotected == health.Unguarded || misplaced && !d.Bundle.Movable()
}

// restingFiles returns the holders of a bundle's blocks, unless one of its files needs work, or
// anything depends on it that a listing of those would not show.
func (d *diagnosis) restingFiles() (files []store.File) {
	b, relying := d.Bundle, 0
	if !d.Marker.LeftThin() || b.Broken || !b.HasAllBlocks() || d.health.Verdict != health.Healthy {
		return nil
	}
	for i, file := range d.Files {
		relies := d.Relies(file) || d.HasRemainder(file) && d.health.Files[i].Verdict == health.Healthy
		if !relies || !file.Marker.LeftThin() || file.File.Replication != d.Marker.Terms.Replication {
			return nil
		}
		relying++
	}
	for i := range b.Files {
		files = append(files, *b.Holder(i))
		if b.Live[i] != nil {
			relying--
		}
	}
	if relying != 0 {
		return nil
	}
	return files
}

func sealBundle(b *survey.Bundle, files []store.File, nodes *survey.Nodes) *catalog.BundleSeal {
	seal := &catalog.BundleSeal{Guarded: b.Dir, Dirs: map[string]int{}}
	for _, f := range files {
		seal.Digests = append(seal.Digests, nodes.Digest(f))
		seal.Dirs[path.Dir(f.Path)]++
	}
	return seal
}

// A verdictAhead is what a report says of one bundled file, once a walk has come to it. It is empty if
// the report has taken in the whole bundle.
type verdictAhead struct {
	findings []FileHealth
	share    health.Share
}

// siblings lets the files of a bundle share one look, as a walk meets them.
type siblings struct {
	turns turns
	mu    sync.Mutex
	ahead map[uint64]*verdictAhead // By inode.
}

func (s *siblings) put(inode uint64, v *verdictAhead) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.ahead == nil || len(s.ahead) >= maxAhead {
		s.ahead = map[uint64]*verdictAhead{}
	}
	s.ahead[inode] = v
}

func (s *siblings) take(inode uint64) (v *verdictAhead, known bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	v, known = s.ahead[inode]
	delete(s.ahead, inode)
	return v, known
}

// meet checks a file that a walk has come to.
func (f finder) meet(ctx context.Context, s subject) error {
	c := f.run
	if survey.InSnapshot(s.file.Path) {
		_, err := c.check(ctx, s)
		return err
	}
	judged := f.tellAhead(s.file.Inode)
	var err error
	if !judged {
		s.marked, err = c.survey.Marked(ctx, s.file)
	}
	if !judged && err == nil && inBundle(s.marked) {
		bundle := bundleSubject(s.marked.Marker.Bundle, nil)
		bundle.byPath = s.byPath
		err = c.siblings.turns.take(ctx, bundle.key(), func() (err error) {
			judged = f.tellAhead(s.file.Inode)
			if !judged {
				err = f.lookAhead(ctx, bundle)
				judged = f.tellAhead(s.file.Inode)
			}
			return err
		})
	}
	switch {
	case err != nil:
	case !judged:
		_, err = c.check(ctx, s)
	case len(s.parity) > 0:
		_, err = tracer{c}.replaced(ctx, s.parity)
	}
	return err
}

// lookAhead checks a bundle. If that is gone, its files are left to be checked one by one.
func (f finder) lookAhead(ctx context.Context, bundle subject) error {
	d, err := f.run.check(ctx, bundle)
	if survey.Vanished(err) {
		return nil
	} else if err != nil {
		return err
	}
	portions := d.health.Portions()
	for i, part := range d.parts() {
		var v *verdictAhead
		if bundle.byPath {
			v = &verdictAhead{part.findings(), portions[i]}
		}
		if part.Marker.Bundled() && !survey.InSnapshot(part.File.Path) {
			f.run.siblings.put(part.File.Inode, v)
		}
	}
	return nil
}

// tellAhead reports whether the file has been judged with its bundle.
func (f finder) tellAhead(inode uint64) bool {
	v, known := f.run.siblings.take(inode)
	if v != nil {
		f.run.recordAhead(v)
	}
	return known
}

package blockfixer

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/control/catalog"
	"github.com/hdfsraid/hdfsraid/internal/hdfspath"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/health"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// Review is Sweep for the sources with the given inodes.
func (f *checker) Review(ctx context.Context, inodes catalog.Inodes, found func(FileHealth)) (*Report, error) {
	c := newRun(f, nil, found)
	return c.finish(ctx, indexer{run: c, catalog: f.catalog}.review(ctx, inodes))
}

// Reindex brings some sources' entries in the catalog up to date, and reports nothing else.
func (f *checker) Reindex(ctx context.Context, inodes ...uint64) error {
	if !f.catalog.Keeps() {
		return nil
	}
	x := indexer{run: newRun(f, nil, func(FileHealth) {}), catalog: f.catalog}
	var errs []error
	for _, inode := range inodes {
		errs = append(errs, x.checkSource(ctx, inode))
	}
	return errors.Join(errs...)
}

// Enter is Reindex for a file that has just been raided, and has no other parity. It takes the
// caller's look at the file, from the given time, and so costs no call.
func (f *checker) Enter(ctx context.Context, p *survey.Protection, nodes *survey.Nodes, media store.StoragePolicy, seen time.Time) error {
	if p.IsBundle() { // The caller's look took a bundle's files as one.
		return f.Reindex(ctx, p.File.Inode)
	}
	facts := health.Facts{Protection: p, Nodes: nodes, Stripes: p.Current.Stripes, Policy: media}
	if p.Marker.Pending() { // The work that wrote the file's first marker has just found this pin.
		facts.Kept = p.Marker.PinnedReplication
	}
	s := subject{file: store.File{Path: p.File.Path, Inode: p.File.Inode}, parity: []parity.Name{p.Current.Name}}
	d := &diagnosis{Facts: facts, health: health.Diagnose(facts), subject: s, seen: seen}
	if f.noteSeal != nil && !p.Marker.Pending() { // A roll may yet let its pin go.
		f.noteSeal(s.parity, d.seal(d.entry(p.File.Inode, s.parity)))
	}
	if !f.catalog.Keeps() {
		return nil
	}
	f.findings.note(d)
	return indexer{run: newRun(f, nil, nil), catalog: f.catalog}.note(ctx, s.parity, d, seen)
}

// StripesOf finds afresh the stripes of a source's parity that some file needs, with their members.
func (f *checker) StripesOf(ctx context.Context, source uint64) ([]*survey.Stripe, error) {
	names, err := f.survey.Parity.Generations(ctx, source)
	if err != nil || len(names) == 0 {
		return nil, err
	}
	quiet := &checker{survey: f.survey, meter: f.meter, catalog: catalog.None()}
	d, err := tracer{newRun(quiet, nil, func(FileHealth) {})}.check(ctx, names)
	if err != nil {
		return nil, err
	}
	return d.stripesOf(source), nil
}

func (d *diagnosis) stripesOf(source uint64) []*survey.Stripe {
	return slices.DeleteFunc(slices.Clone(d.Stripes), func(s *survey.Stripe) bool { return s.Cover.Name.Inode != source })
}

// An indexer checks sources, and keeps a catalog's entries in line with the verdicts.
type indexer struct {
	run        *checkRun
	catalog    *catalog.Catalog
	rebuilding bool // The catalog is not complete, so nothing is taken from it.
}

func (x indexer) review(ctx context.Context, inodes catalog.Inodes) error {
	for inode, err := range inodes {
		if err := errors.Join(err, context.Cause(ctx)); err != nil {
			return err
		}
		x.run.start(hdfspath.OfInode(inode), func() error { return x.checkSource(ctx, inode) })
	}
	return nil
}

func (x indexer) checkSource(ctx context.Context, inode uint64) error {
	began := time.Now()
	names, err := x.run.survey.Parity.Generations(ctx, inode)
	switch {
	case err != nil:
		return errors.Join(err, x.unseal(ctx, inode, began))
	case len(names) == 0:
		return x.checkWithoutParity(ctx, inode, began)
	}
	d, err := x.checkAndNote(ctx, names)
	if d != nil && d.Marker != nil && d.Marker.Remainder > 0 && d.Remainder == nil {
		// What has parted a split file from its bundle concerns the bundle's other files too.
		err = errors.Join(err, x.checkSource(ctx, d.Marker.Bundle))
	}
	return err
}

// checkWithoutParity keeps a file whose parity is gone in the catalog for as long as it suffers for that.
func (x indexer) checkWithoutParity(ctx context.Context, inode uint64, began time.Time) error {
	var entry *catalog.Entry
	p, err := x.run.survey.ProtectionOf(ctx, inode)
	if err == nil && p.Marker != nil && (p.Marker.Bundle == 0 || p.Current == nil) {
		var d *diagnosis
		d, err = x.run.check(ctx, subject{file: *p.File})
		if err == nil && p.Marker.Name().Inode == inode {
			entry = d.entry(inode, nil)
		}
	}
	if err == nil && p.Marker != nil && p.Marker.Bundle != 0 { // Its bundle's entry stands for it.
		err = x.checkSource(ctx, p.Marker.Bundle)
	}
	if err != nil && !survey.Vanished(err) {
		return err
	}
	if entry != nil && entry.Ailing() {
		entry.State, entry.Layout = string(p.Marker.State), catalog.Layout{}.Marshal()
	} else {
		entry = nil
	}
	if old, _ := x.catalog.Entry(inode); survey.Vanished(err) && old != nil && old.Seal != nil && old.Seal.Bundle != nil {
		defer x.run.checker.findings.bundleGone()
	}
	return x.catalog.Note(ctx, inode, entry, began)
}

func (x indexer) checkParity(ctx context.Context, names []parity.Name) error {
	_, err := x.checkAndNote(ctx, names)
	return err
}

// checkAndNote returns the diagnosis even if the catalog could not be told of it.
func (x indexer) checkAndNote(ctx context.Context, names []parity.Name) (*diagnosis, error) {
	began := time.Now()
	d, err := tracer{x.run}.check(ctx, names)
	if err != nil {
		return nil, errors.Join(err, x.unseal(ctx, names[0].Inode, began))
	}
	errs := []error{x.note(ctx, names, d, began)}
	for _, file := range d.Files {
		// No listing shows that a bundle has taken over from a file's own parity, or what has become of
		// a split file's bundle.
		shares := d.Relies(file) || file.Marker.Split() && !survey.InSnapshot(file.File.Path)
		if e, err := x.catalog.Entry(file.File.Inode); shares && err == nil && e != nil && e.State != health.Unneeded {
			errs = append(errs, x.checkOwnParity(ctx, e.Inode))
		}
	}
	return d, errors.Join(errs...)
}

// checkOwnParity is checkSource for a bundled file, and does not lead back to its bundle.
func (x indexer) checkOwnParity(ctx context.Context, inode uint64) error {
	began := time.Now()
	names, err := x.run.survey.Parity.Generations(ctx, inode)
	if err != nil {
		return err
	} else if len(names) == 0 {
		return x.catalog.Note(ctx, inode, nil, began)
	}
	return x.checkParity(ctx, names)
}

// note enters a source. It does so even if no manifest can be read, but then fails.
func (x indexer) note(ctx context.Context, names []parity.Name, d *diagnosis, began time.Time) error {
	if !x.catalog.Keeps() {
		return nil
	}
	entry := d.entry(names[0].Inode, names)
	entry.MisplacedBlocks, entry.Layout = d.health.Moves(entry.Inode), catalog.LayoutOf(d.stripesOf(entry.Inode)).Marshal()
	old, err := x.catalog.Entry(entry.Inode)
	if err != nil {
		return err
	}
	if !x.rebuilding && old != nil && old.EncodedAt != "" && slices.Equal(old.Generations, entry.Generations) {
		entry.EncodedAt = old.EncodedAt // A manifest never changes.
	} else {
		entry.EncodedAt, err = x.encodedAt(ctx, entry.Inode, d.Facts)
		if !x.rebuilding {
			err = nil // The file's health says all that matters.
		}
	}
	if entry.EncodedAt != "" { // A sweep looks for it there.
		entry.Seal = d.seal(entry)
	}
	return errors.Join(err, x.catalog.Note(ctx, entry.Inode, entry, began))
}

// encodedAt reads the newest manifest that it can. Parity that the NameNode knows to be lost is no
// failure: nothing more will ever be learnt of it.
func (x indexer) encodedAt(ctx context.Context, inode uint64, e health.Facts) (path string, unread error) {
	newest := 0
	for _, cover := range e.Covers() {
		if cover.Name.Inode != inode {
			continue
		}
		at, cause := cover.EncodedAt, survey.ErrNoManifest
		for i := 0; at == "" && i < len(cover.Stripes); i++ {
			var recipe *survey.Recipe
			recipe, cause = x.run.survey.Recipe(ctx, cover.Stripes[i], e.Nodes)
			if cause == nil {
				at = recipe.Manifest.Source.Path
			}
		}
		if at == "" && slices.ContainsFunc(cover.Parity.Blocks, cover.MayRead) {
			unread = cause
		} else if at != "" && cover.Name.Generation > newest {
			path, newest = at, cover.Name.Generation
		}
	}
	return path, unread
}

func (d *diagnosis) entry(source uint64, names []parity.Name) *catalog.Entry {
	share := d.health.Share(source)
	entry := &catalog.Entry{Inode: source, Generations: []int{}, State: share.State, Code: share.Code, Tally: share.Tally, Nodes: share.Nodes, Files: share.Files}
	for _, name := range names {
		entry.Generations = append(entry.Generations, name.Generation)
	}
	slices.Sort(entry.Generations)
	return entry
}

// seal is nil unless the file is at rest: nothing about it needs work, or is in doubt.
func (d *diagnosis) seal(entry *catalog.Entry) *catalog.Seal {
	if d.Current == nil || d.File.Inode != entry.Inode || survey.InSnapshot(d.File.Path) || entry.Ailing() {
		return nil
	}
	files, parityFiles := []store.File{*d.File}, []store.File{d.Current.Parity}
	if d.IsBundle() {
		files = d.restingFiles()
	}
	if len(files) == 0 {
		return nil
	}
	if entry.State == health.Pending {
		// Only a change in the listing will tell that the pin has gone.
		surplus := func(b store.Block) bool { return d.Nodes.Serving(b) > d.File.Replication }
		if !slices.ContainsFunc(files, func(f store.File) bool { return slices.ContainsFunc(f.Blocks, surplus) }) {
			return nil
		}
		if len(d.Others) == 1 && d.Others[0].Temporary() {
			parityFiles = append(parityFiles, d.Others[0].Parity)
		}
	}
	if len(entry.Generations) != len(parityFiles) || len(d.Others) != len(parityFiles)-1 {
		return nil
	}
	// The listed replicas lag behind a user's change of replication, and look well meanwhile.
	if terms := d.Marker.Terms; d.Marker.LeftThin() &&
		(d.File.Replication != terms.Replication || d.Current.Parity.Replication != terms.ParityReplication) {
		return nil
	}
	// Whoever chose auto did not choose a shape, so such a file may yet be widened.
	chosen := d.Marker.Terms.Chosen && d.Marker.Terms.CodeID != config.Auto && d.Marker.LeftThin()
	seal := &catalog.Seal{
		Source: d.Nodes.Seal(files...), Parity: d.Nodes.Seal(parityFiles...),
		Terms: survey.SealTerms(d.Marker.Terms, d.Marker.State == parity.Trial), Chosen: chosen, Split: d.Marker.Split(),
	}
	if d.IsBundle() {
		seal.Bundle = sealBundle(d.Bundle, files, d.Nodes)
	}
	return seal
}

// unseal is for a file that could not be checked, so that no round passes over it.
func (x indexer) unseal(ctx context.Context, inode uint64, began time.Time) error {
	e, err := x.catalog.Entry(inode)
	if err != nil || e == nil || e.Seal == nil {
		return err
	}
	e.Seal = nil
	return x.catalog.Note(ctx, inode, e, began)
}

package purge

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/control/controls"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
	"github.com/hdfsraid/hdfsraid/raidnode/internal/outcome"
)

// A candidate is a parity file, and what has become of the file that it was computed from.
type candidate struct {
	*survey.Cover
	facts      Facts
	source     *store.File // Nil unless it is in the live namespace.
	inSnapshot bool
	bundled    []*store.File // The files of a bundle, if some of its manifests are unread.
}

// observe finds out which of the parity files something depends on. It leaves out those that are
// gone, and those that it cannot judge, which it tells of: any doubt keeps parity.
func (p Purger) observe(ctx context.Context, names []parity.Name, locate func(context.Context, ...*survey.Cover) error) ([]*candidate, *survey.Nodes, error) {
	s := p.Site.Survey
	nodes, err := s.Nodes(ctx, 0)
	if err != nil {
		return nil, nil, err
	}
	var candidates []*candidate
	var covers []*survey.Cover
	for _, name := range names {
		c, err := p.read(ctx, name, nodes)
		if err == nil {
			candidates, covers = append(candidates, c), append(covers, c.Cover)
		} else if !errors.Is(err, fs.ErrNotExist) {
			p.tellKept(s.Root.Path(name), err)
		}
	}
	// A member that is not found stays Stray, which keeps its own cover and no other.
	err = locate(ctx, covers...)
	if ctx.Err() != nil {
		return nil, nil, context.Cause(ctx)
	} else if err != nil {
		p.Tell(outcome.Failure(s.Root.Published(), fmt.Errorf("parity is kept whose blocks could not be found: %w", err)))
	}
	needs, looked := s.Needs(nodes), time.Now()
	return slices.DeleteFunc(candidates, func(c *candidate) bool {
		var err error
		c.facts.Needed, err = c.needed(ctx, needs)
		// Parity that cannot say which blocks it covers may yet be read: the nodes that have it may
		// return, even if the NameNode has declared them dead.
		if !c.facts.Needed && c.source == nil && !c.inSnapshot && c.Nameless() {
			var heirs []survey.Heir
			heirs, err = s.Concats.Heirs(ctx, c.Cover, looked)
			if len(heirs) > 0 {
				c.facts.Heir = heirs[0].Path
			}
		}
		if err != nil {
			p.tellKept(c.Parity.Path, err)
		}
		return err != nil
	}), nodes, nil
}

func (p Purger) tellKept(path string, cause error) {
	p.Tell(outcome.Failure(path, fmt.Errorf("it is kept: %w", cause)))
}

func (p Purger) read(ctx context.Context, name parity.Name, nodes *survey.Nodes) (*candidate, error) {
	cover, err := p.Site.Survey.ReadCover(ctx, name, nodes)
	if err != nil {
		return nil, err
	}
	c := &candidate{Cover: cover}
	c.facts.Missing = slices.ContainsFunc(c.Parity.Blocks, func(b store.Block) bool { return len(b.Replicas) == 0 || b.Corrupt })
	file, err := p.Site.Cluster.StatInode(ctx, name.Inode)
	if survey.Vanished(err) {
		c.inSnapshot = errors.Is(err, store.ErrOnlySnapshot)
		return c, nil
	} else if err != nil {
		return nil, err
	}
	c.source = &file
	c.Bind(c.source)
	if file.Mode.IsDir() && len(c.Unread) > 0 {
		b, err := p.Site.Survey.Bundles.Look(ctx, name.Inode)
		if err != nil {
			return nil, err
		}
		c.bundled = b.Holders()
	}
	return c, nil
}

func (c *candidate) needed(ctx context.Context, needs *survey.Needs) (bool, error) {
	for _, s := range c.Stripes {
		if needed, err := needs.Stripe(ctx, s); needed || err != nil {
			return true, err
		}
	}
	if len(c.Unread) == 0 {
		return false, nil
	}
	// Nothing says which blocks a stripe without a manifest covers. Its parity may yet come back
	// while the NameNode lists a good replica, and it may cover any block of the source or its heirs.
	if slices.ContainsFunc(c.Unread, c.MayRead) {
		return true, nil
	}
	if c.inSnapshot {
		superseded, err := needs.Superseded(ctx, c.Cover)
		return !superseded, err
	}
	holders := append(c.Holders(), c.bundled...)
	if c.source != nil && !slices.Contains(holders, c.source) {
		holders = append(holders, c.source)
	}
	for _, holder := range holders {
		if needed, err := needs.Any(ctx, c.Cover, holder); needed || err != nil {
			return true, err
		}
	}
	return false, nil
}

// observeBrakes finds out whether any parity may be deleted now.
func (p Purger) observeBrakes(ctx context.Context, f *Facts) (err error) {
	f.Rebuilding, err = p.Site.Catalog.Rebuilding()
	if err == nil {
		f.Paused, err = p.Site.Controls.WhyPaused(ctx, controls.Purging)
	}
	return err
}

// observeDelay finds out how much of purge.delay has passed.
func (p Purger) observeDelay(ctx context.Context, c *candidate) (err error) {
	c.facts.Delay = p.Delay
	if c.facts.delayApplies() && c.source != nil {
		source, err := p.Site.Survey.Protection(ctx, *c.source)
		if err != nil {
			return err
		}
		c.facts.Unmarked = source.Marker == nil || c.Name.Generation > source.Marker.Generation
	}
	if c.facts.delayApplies() {
		c.facts.UnneededSince, err = p.Site.Controls.Time(ctx, c.Parity.Inode, controls.Unneeded)
	}
	return err
}

// observeWaits finds out what may have been done to the file just before its claim became ours.
func (p Purger) observeWaits(ctx context.Context, c *candidate) error {
	c.facts.Settle = p.Site.Config.Placement.Settle
	for _, holder := range c.Holders() {
		now, err := p.Site.Survey.ProtectionOf(ctx, holder.Inode)
		if err != nil && !survey.Vanished(err) {
			return err
		}
		current := err == nil && now.Current != nil
		if !current || now.Marker.State != parity.Raided {
			c.facts.MayHaveSurplus = true
		}
		if current && holder == c.source && now.Marker.Generation > c.Name.Generation && !now.Current.HasCodes(c.Code.Spec(), c.Last()) {
			c.facts.Recoded = now.Current.Parity.Modified
		}
	}
	return nil
}

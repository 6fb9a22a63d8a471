package survey

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// CutStripe lays out the stripe of the marker's parity in which a truncate ended the file. Members
// that the file no longer has are left Stray, and Intact ones are those that it kept. It returns
// nil if no stripe can have both, and for a bundled file, whose guard keeps what was cut off. It is
// quick whatever the file's size, and waits for no node that is down.
func (s *Surveyor) CutStripe(ctx context.Context, p *Protection) (*Stripe, error) {
	if p.Marker == nil || p.Marker.Generation == 0 || p.Marker.Terms.Code.Data < 1 || !p.Changed() || p.Marker.Name().Inode != p.File.Inode {
		return nil, nil
	}
	c := &Cover{Name: p.Marker.Name()}
	var err error
	c.Parity, err = s.Cluster.Stat(ctx, s.Root.Path(c.Name))
	if err != nil || len(c.Parity.Blocks) == 0 {
		return nil, err
	}
	// Generation stamps only rise, so the blocks that were encoded are older than their parity.
	kept := slices.IndexFunc(p.File.Blocks, func(b store.Block) bool { return b.Stamp > c.Parity.Blocks[0].Stamp })
	if kept < 0 {
		kept = len(p.File.Blocks)
	}
	spec := p.Marker.Terms.Code
	first := (kept - 1) / spec.Data * spec.Parity
	if kept == 0 || first >= len(c.Parity.Blocks) {
		return nil, nil
	}
	end := min(first+spec.Parity, len(c.Parity.Blocks)) // The last stripe may have less parity.
	m, trailer, err := firstManifest(ctx, s.Cluster, c.Name, c.Parity.Blocks[first:end])
	if err == nil {
		err = c.addManifest(s.Code, m, trailer, map[uint64]bool{})
	}
	if err != nil {
		return nil, err
	}
	c.Bind(&c.Parity)
	c.Bind(p.File)
	return c.Stripes[0], nil
}

// firstManifest asks every replica of a stripe's parity at once. It also gives the manifest's length.
func firstManifest(ctx context.Context, cluster store.Cluster, name parity.Name, blocks []store.Block) (first *parity.Manifest, length int64, _ error) {
	ctx, enough := context.WithCancel(ctx)
	defer enough()
	var mu sync.Mutex
	var reads sync.WaitGroup
	causes := []error{ErrNoManifest}
	for _, b := range blocks {
		for _, replica := range b.Replicas {
			reads.Go(func() {
				m, trailer, err := readManifest(ctx, cluster, name, b, replica.Node)
				mu.Lock()
				defer mu.Unlock()
				if err != nil {
					causes = append(causes, err)
					return
				}
				first, length = m, int64(len(trailer))
				enough()
			})
		}
	}
	reads.Wait()
	if first == nil {
		return nil, 0, errors.Join(causes...)
	}
	return first, length, nil
}

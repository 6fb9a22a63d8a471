package survey

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"iter"
	"path"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// ParityFiles lists and reads what is stored under the parity root.
type ParityFiles struct {
	cluster store.Cluster
	root    parity.Root
}

// checkRoot refuses a marker that was written under another parity root. Its parity would seem gone.
func (p ParityFiles) checkRoot(m *parity.Marker) error {
	if m.Parity != p.root.Path(m.Name()) {
		return fmt.Errorf("its parity is at %s, which is not under %s; set parity_root back to what it was", m.Parity, p.root)
	}
	return nil
}

// A listed name is one with what the listing says of its file.
type listed struct {
	parity.Name
	file store.File
}

// Names yields the name of every parity file. A source's generations come together. An error
// comes last, so that a directory which cannot be listed hides no other.
func (p ParityFiles) Names(ctx context.Context) iter.Seq2[parity.Name, error] {
	return func(yield func(parity.Name, error) bool) {
		for l, err := range p.published(ctx) {
			if !yield(l.Name, err) {
				return
			}
		}
	}
}

func (p ParityFiles) published(ctx context.Context) iter.Seq2[listed, error] {
	return func(yield func(listed, error) bool) {
		var failure error
		for bucket, err := range p.cluster.List(ctx, p.root.Published(), "") {
			if errors.Is(err, fs.ErrNotExist) {
				return
			} else if err != nil {
				yield(listed{}, err)
				return
			}
			if !bucket.Mode.IsDir() {
				continue // It is not ours.
			}
			for l, err := range p.names(ctx, bucket.Path, "") {
				if err != nil {
					failure = cmp.Or(failure, err)
				} else if !yield(l, nil) {
					return
				}
			}
		}
		if failure != nil {
			yield(listed{}, failure)
		}
	}
}

// Sources yields the generations of each source that has parity.
func (p ParityFiles) Sources(ctx context.Context) iter.Seq2[[]parity.Name, error] {
	return func(yield func([]parity.Name, error) bool) {
		for source, err := range p.ListedSources(ctx) {
			if !yield(source.Names, err) {
				return
			}
		}
	}
}

// A Source is the generations of one file's parity, and their listings.
type Source struct {
	Names []parity.Name
	Files []store.File
}

// ListedSources is Sources with listings.
func (p ParityFiles) ListedSources(ctx context.Context) iter.Seq2[Source, error] {
	return func(yield func(Source, error) bool) {
		var group Source
		for l, err := range p.published(ctx) {
			if err != nil {
				if len(group.Names) == 0 || yield(group, nil) {
					yield(Source{}, err)
				}
				return
			}
			if len(group.Names) > 0 && group.Names[0].Inode == l.Inode {
				group.Names, group.Files = append(group.Names, l.Name), append(group.Files, l.file)
				continue
			}
			if len(group.Names) > 0 && !yield(group, nil) {
				return
			}
			group = Source{[]parity.Name{l.Name}, []store.File{l.file}}
		}
		if len(group.Names) > 0 {
			yield(group, nil)
		}
	}
}

// Generations lists a file's parity, the newest first.
func (p ParityFiles) Generations(ctx context.Context, inode uint64) ([]parity.Name, error) {
	var names []parity.Name
	for l, err := range p.names(ctx, p.root.Bucket(inode), fmt.Sprintf("%d.", inode)) {
		if err != nil {
			return nil, err
		}
		names = append(names, l.Name)
	}
	slices.SortFunc(names, func(a, b parity.Name) int { return b.Generation - a.Generation })
	return names, nil
}

// names passes over whatever is not ours, so that nothing can purge it.
func (p ParityFiles) names(ctx context.Context, dir, prefix string) iter.Seq2[listed, error] {
	return func(yield func(listed, error) bool) {
		for f, err := range p.cluster.List(ctx, dir, prefix) {
			if err != nil && !errors.Is(err, fs.ErrNotExist) {
				yield(listed{}, err)
			}
			if err != nil || !strings.HasPrefix(path.Base(f.Path), prefix) {
				return
			}
			if name, ok := p.root.NameOf(f.Path); ok && f.Mode.IsRegular() && !yield(listed{name, f}, nil) {
				return
			}
		}
	}
}

// Pieces lists a file's pieces, finished or not.
func (p ParityFiles) Pieces(ctx context.Context, inode uint64) (Pieces, error) {
	found := Pieces{Files: map[parity.Piece]store.File{}}
	for f, err := range p.cluster.List(ctx, p.root.TailsOf(inode), "") {
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return Pieces{}, err
		}
		if piece, ok := parity.ParsePiece(path.Base(f.Path)); ok && f.Mode.IsRegular() {
			found.Files[piece] = f
		} else {
			found.Foreign = true
		}
	}
	return found, nil
}

// Manifests yields the manifest of each stripe of a parity file, in order, and reads none before
// it is asked for. An error ends it. It needs neither the source nor its marker.
func (p ParityFiles) Manifests(ctx context.Context, name parity.Name, nodes *Nodes) iter.Seq2[*parity.Manifest, error] {
	return func(yield func(*parity.Manifest, error) bool) {
		file, err := p.cluster.Stat(ctx, p.root.Path(name))
		if err != nil {
			yield(nil, err)
			return
		}
		for stripe, first := 0, 0; ; stripe++ {
			m, causes := p.anyManifest(ctx, name, file.Blocks[min(first, len(file.Blocks)):], nodes)
			if m == nil || m.Stripe != stripe {
				// The cause is not wrapped: a replica that is missing must not pass for deleted parity.
				var cause error
				if len(causes) > 0 {
					cause = errors.New(causes[len(causes)-1].Error())
				}
				yield(nil, fmt.Errorf("stripe %d of %s: %w", stripe, file.Path, errors.Join(ErrNoManifest, cause)))
				return
			}
			first += len(m.Parity)
			split := stripe+2 == m.Stripes && first == len(file.Blocks) // A bundle has the last stripe's blocks.
			if !yield(m, nil) || stripe+1 == m.Stripes || split {
				return
			}
		}
	}
}

// LastEncoded describes the last block that the marker's file had when it was encoded. It reads only
// the last stripe's manifest, whatever the size of the file. In a bundle too, that has the block.
func (p ParityFiles) LastEncoded(ctx context.Context, m *parity.Marker, parityFile store.File, nodes *Nodes) (parity.Member, error) {
	last, causes := p.anyManifest(ctx, m.Name(), parityFile.Blocks[max(len(parityFile.Blocks)-m.Terms.LastCode().Parity, 0):], nodes)
	if last == nil {
		return parity.Member{}, errors.Join(ErrNoManifest, errors.Join(causes...))
	}
	for _, member := range slices.Backward(last.Data) {
		if last.SourceOf(member).Inode == m.Inode {
			return member, nil
		}
	}
	return parity.Member{}, fmt.Errorf("the last stripe of %s has no block of inode %d", parityFile.Path, m.Inode)
}

// anyManifest returns the first manifest that it can read in the blocks, and why it read none sooner.
func (p ParityFiles) anyManifest(ctx context.Context, name parity.Name, blocks []store.Block, nodes *Nodes) (_ *parity.Manifest, causes []error) {
	for _, b := range blocks {
		for _, replica := range nodes.Reachable(b) {
			m, _, err := readManifest(ctx, p.cluster, name, b, replica.Node)
			if err == nil {
				return m, causes
			}
			causes = append(causes, err)
		}
	}
	return nil, causes
}

// Marker reads, in one call, the marker of a file that has just been seen. It is nil if there is none.
// A file that has a path in a snapshot gives the marker of that time.
func (p ParityFiles) Marker(ctx context.Context, f store.File) (_ *parity.Marker, err error) {
	var value []byte
	if InSnapshot(f.Path) {
		value, err = p.cluster.AttrAt(ctx, f.Path, parity.MarkerAttr)
	} else {
		// Should another file have taken its name since, that one's marker names another inode.
		value, err = p.cluster.Attr(store.JustSeen(ctx), f.Inode, parity.MarkerAttr)
	}
	if err != nil {
		return nil, err
	}
	return parity.ParseMarker(value, f.Inode)
}

// AnyBundles is false if no file has ever been bundled.
func (p ParityFiles) AnyBundles(ctx context.Context) (bool, error) {
	_, err := p.cluster.Stat(ctx, p.root.Bundles())
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	return err == nil, err
}

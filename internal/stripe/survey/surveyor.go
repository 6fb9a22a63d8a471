package survey

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/codes"
	"github.com/hdfsraid/hdfsraid/internal/pacing/memory"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
)

// A Surveyor looks at one cluster. Its methods answer the common questions about a file and its
// parity, and its parts the rarer ones. It is safe for concurrent use.
type Surveyor struct {
	Cluster store.Cluster
	Root    parity.Root
	Staging parity.Root // YARN's, if set. Walks pass over it, as they do over Root.
	Log     *slog.Logger
	Catalog codes.Catalog // Set it before the first use, if there are other codes than the built-in ones.
	Buffers *memory.Pool  // What streams of its stripes wait for. Nil for no limit.
	// Elsewhere, if set, picks out what something else protects. Walks pass over that too.
	Elsewhere func(ctx context.Context, path string) bool
	// DeletionLag is about how long the NameNode goes on knowing a deleted file's blocks. Waiting it
	// out spares a search for them.
	DeletionLag time.Duration

	Reports   *Reports
	Parity    ParityFiles
	Snapshots *Snapshots
	Concats   *Concats
	Truncates *Truncates
	Bundles   Bundles
	Replicas  Replicas

	codes sync.Map // From a spec, spelled out, to its code: codes cache their plans.
	gone  goneBlocks
}

// New returns a Surveyor. The log may be nil.
func New(cluster store.Cluster, parityRoot string, log *slog.Logger) *Surveyor {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	s := &Surveyor{Cluster: cluster, Root: parity.Root(parityRoot), Log: log, DeletionLag: 1500 * time.Millisecond}
	s.Parity, s.Replicas = ParityFiles{cluster, s.Root}, Replicas{s}
	s.Snapshots, s.Concats, s.Bundles = &Snapshots{survey: s}, &Concats{survey: s}, Bundles{s}
	s.Truncates = &Truncates{survey: s, turn: make(wait.Slots, 1)}
	s.Reports = &Reports{survey: s, refused: map[store.NodeID]refusal{}}
	return s
}

// Code returns the code that a manifest or marker names.
func (s *Surveyor) Code(spec codes.Spec) (codes.Code, error) {
	key := fmt.Sprintf("%#v", spec)
	if code, ok := s.codes.Load(key); ok {
		return code.(codes.Code), nil
	}
	code, err := s.Catalog.New(spec)
	if errors.Is(err, codes.ErrUnknownFamily) {
		return nil, fmt.Errorf("it cannot be checked: its parity is in the %w %.70q; use the program that raided it, or a newer hdfsraid",
			codes.ErrUnknownFamily, spec.Family)
	}
	if err == nil {
		s.codes.Store(key, code)
	}
	return code, err
}

// A Protection is a file and the parity that covers its blocks.
type Protection struct {
	File   *store.File
	Marker *parity.Marker // Nil if the file was never raided.
	// Copied is the original replication in a marker that came along when the file was copied.
	Copied int
	// Current is the marker's parity, if it exists and neither it nor the file has changed.
	Current *Cover
	// Remainder is the bundle's parity, on the same terms, if the marker leaves the last blocks to that.
	Remainder *Cover
	// Others cover some of the file's blocks, or once did. Only Widen fills it.
	Others []*Cover
	// Pieces are saved of what was appended to the file. Only Widen fills it.
	Pieces Pieces
	// Cut is set if the file was truncated under a snapshot. Only Truncates.Trace fills it.
	Cut *Cut
	// Bundle is the one that the file is in, if the file is unchanged. Or else the file is that bundle.
	Bundle *Bundle
}

// bind looks for a cover's members in the file, and in those that share its stripes.
func (p *Protection) bind(c *Cover) {
	c.Bind(p.File)
	if p.Bundle != nil {
		for _, holder := range p.Bundle.Holders() {
			c.Bind(holder)
		}
	}
}

// Covers returns all the parity found, the current first.
func (p *Protection) Covers() []*Cover { return append(p.marked(), p.Others...) }

// marked returns the parity that the marker leads to.
func (p *Protection) marked() []*Cover {
	return slices.DeleteFunc([]*Cover{p.Current, p.Remainder}, func(c *Cover) bool { return c == nil })
}

// IsMarked reports whether the marker leads to the named parity, and that is there.
func (p *Protection) IsMarked(name parity.Name) bool {
	return slices.ContainsFunc(p.marked(), func(c *Cover) bool { return c.Name == name })
}

// HasMarked reports whether all the parity that the marker leads to is there, and the file unchanged.
func (p *Protection) HasMarked() bool {
	return p.Current != nil && (p.Remainder != nil || !p.Marker.Split())
}

// MarkedStripes returns the stripes of the parity that the marker leads to.
func (p *Protection) MarkedStripes() (stripes []*Stripe) {
	for _, c := range p.marked() {
		stripes = append(stripes, c.Stripes...)
	}
	return stripes
}

// Changed reports whether a marked file's blocks are no longer those that were encoded.
func (p *Protection) Changed() bool {
	return p.Marker != nil && (p.File.Open || p.Marker.SourceBlocks != parity.Fingerprint(p.File.Blocks))
}

// Protection finds a file's current parity. It asks only the NameNode. A bundle's record stands for
// its files, joined.
func (s *Surveyor) Protection(ctx context.Context, file store.File) (*Protection, error) {
	if file.Mode.IsDir() {
		return s.Bundles.protection(ctx, file)
	}
	p, err := s.Marked(ctx, file)
	if err != nil {
		return nil, err
	}
	return s.WithCurrent(ctx, p)
}

// WithCurrent is Protection for a file whose marker Marked has just read.
func (s *Surveyor) WithCurrent(ctx context.Context, p *Protection) (*Protection, error) {
	err := s.findCurrent(ctx, p)
	if err == nil && p.Marker.Shares() && p.Bundle == nil && !p.Changed() {
		// A roll may have put it in another bundle, and deleted the old one, since the marker was read.
		p, err = s.Marked(ctx, *p.File)
		if err == nil {
			err = s.findCurrent(ctx, p)
		}
	}
	if err != nil {
		return nil, err
	}
	return p, nil
}

// MarkerOf looks at a live file and its marker, but not for its parity.
func (s *Surveyor) MarkerOf(ctx context.Context, inode uint64) (*Protection, error) {
	file, err := s.Cluster.StatInode(ctx, inode)
	if err != nil {
		return nil, err
	}
	return s.Marked(ctx, file)
}

// Marked is MarkerOf for a file that has just been seen.
func (s *Surveyor) Marked(ctx context.Context, file store.File) (*Protection, error) {
	p := &Protection{File: &file}
	asking := ctx
	if !InSnapshot(file.Path) {
		// Should another file have taken its name since, that one's marker names another inode.
		asking = store.JustSeen(ctx)
	}
	value, err := s.Cluster.Attr(asking, file.Inode, parity.MarkerAttr)
	if err == nil {
		p.Marker, err = parity.ParseMarker(value, file.Inode)
	}
	if err != nil && !errors.Is(err, store.ErrOnlySnapshot) {
		return nil, err
	}
	if p.Marker == nil {
		p.Copied = parity.CopiedOriginal(value)
	}
	return p, nil
}

func (s *Surveyor) findCurrent(ctx context.Context, p *Protection) (err error) {
	if !p.Marker.Active() {
		return nil
	}
	if err := s.Parity.checkRoot(p.Marker); err != nil || p.Changed() {
		return err
	}
	if p.Marker.Shares() {
		return s.Bundles.addCurrent(ctx, p)
	}
	p.Current, err = s.coverOf(ctx, p.Marker, p.File)
	return err
}

// coverOf returns nil unless the marker's parity is there, as it was written.
func (s *Surveyor) coverOf(ctx context.Context, m *parity.Marker, source *store.File) (*Cover, error) {
	code, err := s.Code(m.Terms.Code)
	if err != nil {
		return nil, err
	}
	parityFile, err := s.Cluster.Stat(ctx, m.Parity)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return NewCover(m, code, source, parityFile), nil
}

// ProtectionOf is Protection for a live file whose path is not known.
func (s *Surveyor) ProtectionOf(ctx context.Context, inode uint64) (*Protection, error) {
	file, err := s.Cluster.StatInode(ctx, inode)
	if err != nil {
		return nil, err
	}
	return s.Protection(ctx, file)
}

// PathOf finds where a live file is. Most have not moved since they were encoded, and reading a
// manifest costs the NameNode far less than a search.
func (s *Surveyor) PathOf(ctx context.Context, p *Protection, nodes *Nodes) (string, error) {
	var hint string
	switch {
	case p.IsBundle():
		return s.Root.Bundles() + "/" + strconv.FormatUint(p.File.Inode, 10), nil // Only for messages.
	case p.Bundle != nil:
		if i := slices.IndexFunc(p.Bundle.Files, func(f parity.BundledFile) bool { return f.Inode == p.File.Inode }); i >= 0 {
			hint = p.Bundle.PathOf(p.Bundle.Files[i])
		}
	case p.Current != nil:
		if r, err := s.Recipe(ctx, p.Current.Stripes[0], nodes); err == nil {
			hint = r.Manifest.Source.Path
		}
	}
	return findPath(ctx, s.Cluster, p.File.Inode, hint)
}

// findPath tries the hint before it searches.
func findPath(ctx context.Context, cluster store.Cluster, inode uint64, hint string) (string, error) {
	if hint != "" && !strings.HasPrefix(hint, "/.reserved/") {
		if now, err := cluster.Stat(ctx, hint); err == nil && now.Inode == inode {
			return hint, nil
		}
	}
	return cluster.PathOf(ctx, inode)
}

// Widen adds the file's other generations of parity, and those of its bundle. It reads their manifests.
func (s *Surveyor) Widen(ctx context.Context, p *Protection, nodes *Nodes) error {
	names, err := s.Parity.Generations(ctx, p.File.Inode)
	if err == nil && p.Current == nil {
		p.Pieces, err = s.Parity.Pieces(ctx, p.File.Inode)
	}
	if err != nil {
		return err
	}
	shared, err := s.Bundles.parityOf(ctx, p, len(names) > 0)
	if err != nil {
		return err
	}
	err = s.AddCovers(ctx, p, append(names, shared...), nodes)
	if err != nil || len(p.Pieces.Files) == 0 {
		return err
	}
	// A tail counts only if its stripe can be decoded, which in a bundle takes the other files.
	for _, c := range p.Others {
		if len(c.Sources) > 0 && c.HasStrays() {
			err = errors.Join(err, s.Bundles.bindFiles(ctx, c, c.strays()))
		}
	}
	return err
}

// AddCovers adds the named parity, unless it is there already or has been purged.
func (s *Surveyor) AddCovers(ctx context.Context, p *Protection, names []parity.Name, nodes *Nodes) error {
	for _, name := range names {
		if slices.ContainsFunc(p.Covers(), func(c *Cover) bool { return c.Name == name }) {
			continue
		}
		c, err := s.ReadCover(ctx, name, nodes)
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return err
		}
		p.bind(c)
		p.Others = append(p.Others, c)
	}
	return nil
}

// Refresh looks at a file again. A path is kept as it was, so it is only good for messages.
func (s *Surveyor) Refresh(ctx context.Context, f store.File) (store.File, error) {
	now, err := refresh(ctx, s.Cluster, f)
	if err != nil || !now.Mode.IsDir() {
		return now, err
	}
	b, err := s.Bundles.Look(ctx, f.Inode)
	if err != nil {
		return store.File{}, err
	}
	return *b.joined(f.Path), nil
}

// Restat is Refresh, but leaves a bundle's record as it is, since Protection joins its files anyway.
func (s *Surveyor) Restat(ctx context.Context, f store.File) (store.File, error) {
	return refresh(ctx, s.Cluster, f)
}

func refresh(ctx context.Context, cluster store.Cluster, f store.File) (store.File, error) {
	if !InSnapshot(f.Path) {
		now, err := cluster.StatInode(ctx, f.Inode)
		now.Path = f.Path
		return now, err
	}
	now, err := cluster.Stat(ctx, f.Path)
	if err == nil && now.Inode != f.Inode {
		return store.File{}, fmt.Errorf("%s was replaced: %w", f.Path, fs.ErrNotExist)
	}
	return now, err
}

// Vanished reports whether an error means that a file left the live namespace.
func Vanished(err error) bool {
	return errors.Is(err, fs.ErrNotExist) || errors.Is(err, store.ErrOnlySnapshot)
}

package survey

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"path"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store"
)

// Walk yields the files at or under root, outside the parity root. It enters the directories
// that enter accepts, or all if that is nil, and holds one page of each level at a time.
// A directory that cannot be listed yields an error, and the walk goes on.
func (s *Surveyor) Walk(ctx context.Context, root string, enter func(dir string) bool) iter.Seq2[store.File, error] {
	return s.WalkFrom(ctx, root, "", enter)
}

// WalkFrom is Walk, less what comes before the given path. That need not exist any more.
func (s *Surveyor) WalkFrom(ctx context.Context, root, from string, enter func(dir string) bool) iter.Seq2[store.File, error] {
	return func(yield func(store.File, error) bool) {
		top, err := s.Cluster.Stat(ctx, root)
		if err != nil {
			yield(store.File{Path: root}, err)
			return
		}
		walker{s, enter, yield}.walk(ctx, top, from)
	}
}

// A walker is one walk.
type walker struct {
	survey *Surveyor
	enter  func(dir string) bool
	yield  func(store.File, error) bool
}

// walk reports whether to go on.
func (w walker) walk(ctx context.Context, f store.File, from string) bool {
	switch {
	case w.passesOver(ctx, f.Path), InSnapshot(f.Path) && w.passesOver(ctx, OutsideSnapshot(f.Path)):
		return true
	case !f.Mode.IsDir():
		return !f.Mode.IsRegular() || w.yield(f, nil)
	case w.enter != nil && !w.enter(f.Path):
		return true
	}
	var after string
	if rest, below := strings.CutPrefix(from, strings.TrimSuffix(f.Path, "/")+"/"); below {
		after, _, _ = strings.Cut(rest, "/")
		first, err := w.survey.Cluster.Stat(ctx, path.Join(f.Path, after))
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			after = "" // Going over old ground is only slower.
		} else if err == nil && !w.walk(ctx, first, from) {
			return false
		}
	}
	for child, err := range w.survey.Cluster.List(ctx, f.Path, after) {
		if errors.Is(err, fs.ErrNotExist) {
			break
		} else if err != nil {
			return w.yield(f, err) && ctx.Err() == nil
		}
		if !w.walk(ctx, child, "") {
			return false
		}
	}
	return true
}

// passesOver picks out what is no user's file. A snapshot's copy of it is none either: nothing
// ever reads parity from a snapshot, so nothing is lost with it.
func (w walker) passesOver(ctx context.Context, path string) bool {
	s := w.survey
	return s.Root.Holds(path) || s.Staging != "" && s.Staging.Holds(path) || s.ProtectedElsewhere(ctx, path)
}

// ProtectedElsewhere reports whether a path is none of our business.
func (s *Surveyor) ProtectedElsewhere(ctx context.Context, path string) bool {
	return s.Elsewhere != nil && s.Elsewhere(ctx, path)
}

package tails

import (
	"context"
	"maps"
	"path"
	"slices"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// release deletes the pieces of the blocks that can do without, and at last their directory.
func (f *follower) release(ctx context.Context, p *survey.Protection, exposed []store.Block, pieces survey.Pieces) (state, error) {
	needed := map[uint64]bool{}
	for _, b := range exposed {
		needed[b.ID] = true
	}
	for _, piece := range sorted(pieces) {
		need, known := needed[piece.Block]
		var err error
		if !known {
			need, err = f.needs(ctx, p, piece.Block, pieces)
			needed[piece.Block] = need
		}
		if err == nil && !need {
			err = f.discard(ctx, piece, pieces)
		}
		if err != nil {
			return writing, err
		}
	}
	switch {
	case len(exposed)+len(pieces.Files) > 0:
		return waiting, nil
	case pieces.Foreign:
		return finished, nil
	}
	return finished, f.survey.Cluster.Delete(ctx, f.survey.Root.TailsOf(f.inode))
}

// needs reports whether a block has yet to get its replicas, or parity that is in its place.
func (f *follower) needs(ctx context.Context, p *survey.Protection, id uint64, pieces survey.Pieces) (bool, error) {
	i := slices.IndexFunc(p.File.Blocks, func(b store.Block) bool { return b.ID == id })
	if i < 0 {
		return f.inSnapshot(ctx, id, pieces)
	}
	b := p.File.Blocks[i]
	if p.HasMarked() && p.Marker.State == parity.Raided {
		return false, nil
	}
	if b.Open || p.Marker.Active() && p.File.Replication < 2 {
		return true, nil
	}
	nodes, err := f.survey.Nodes(ctx, interval)
	return nodes.Serving(b) < min(p.File.Replication, fullReplicas), err
}

// inSnapshot reports whether a snapshot has a block that has left the file.
func (f *follower) inSnapshot(ctx context.Context, id uint64, pieces survey.Pieces) (bool, error) {
	for _, file := range pieces.Files {
		if len(file.Blocks) > 0 { // Any block names the pool.
			return f.survey.Cluster.BlockExists(ctx, file.Blocks[0].Pool, id)
		}
	}
	return false, nil
}

func (f *follower) discard(ctx context.Context, piece parity.Piece, pieces survey.Pieces) error {
	err := f.survey.Cluster.Delete(ctx, f.pathOf(piece))
	if err == nil {
		delete(pieces.Files, piece)
	}
	return err
}

func (f *follower) pathOf(piece parity.Piece) string {
	return path.Join(f.survey.Root.TailsOf(f.inode), piece.Name())
}

func sorted(pieces survey.Pieces) []parity.Piece {
	return slices.SortedFunc(maps.Keys(pieces.Files), func(a, b parity.Piece) int { return strings.Compare(a.Name(), b.Name()) })
}

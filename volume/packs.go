package volume

import (
	"context"
	"errors"
	"io"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/fountain"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/striped"
)

const packsAtOnce = 16 // Examining or coding one is mostly waiting.

// packStores has both kinds of pack, since storage may change while old packs remain.
type packStores struct {
	striped  *striped.Store
	fountain *fountain.Store
}

func (s *packStores) of(p packstore.Pack) packstore.Store {
	if p.ID == voidPack.ID {
		return voidStore{}
	}
	if p.Fountain {
		return s.fountain
	}
	return s.striped
}

func (s *packStores) Put(ctx context.Context, p packstore.Pack, from io.ReaderAt) error {
	return s.of(p).Put(ctx, p, from)
}

func (s *packStores) ReadAt(ctx context.Context, p packstore.Pack, buf []byte, offset int64) error {
	return s.of(p).ReadAt(ctx, p, buf, offset)
}

func (s *packStores) Examine(ctx context.Context, p packstore.Pack) (packstore.Condition, error) {
	return s.of(p).Examine(ctx, p)
}

func (s *packStores) Tend(ctx context.Context, p packstore.Pack) error { return s.of(p).Tend(ctx, p) }

func (s *packStores) List(ctx context.Context) ([]packstore.ID, error) {
	ids, err := s.striped.List(ctx)
	more, moreErr := s.fountain.List(ctx)
	return append(ids, more...), errors.Join(err, moreErr)
}

func (s *packStores) Delete(ctx context.Context, id packstore.ID) error {
	return errors.Join(s.striped.Delete(ctx, id), s.fountain.Delete(ctx, id))
}

type examinedPack struct {
	index.PackUse
	packstore.Condition
}

func (s *packStores) examineAll(ctx context.Context, x *index.Index) ([]examinedPack, error) {
	packs, err := x.Packs()
	if err != nil {
		return nil, err
	}
	examined := make([]examinedPack, len(packs))
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(packsAtOnce)
	for i, p := range packs {
		group.Go(func() (err error) {
			examined[i].PackUse = p
			examined[i].Condition, err = s.Examine(ctx, p.Pack)
			return err
		})
	}
	return examined, group.Wait()
}

// examineForLoss is examineAll for those who tell the operator that files are lost.
func (s *packStores) examineForLoss(ctx context.Context, x *index.Index) ([]examinedPack, error) {
	packs, err := s.examineAll(ctx, x)
	for i, p := range packs {
		if err == nil && p.Lost && p.Fountain && p.Live > 0 {
			packs[i].Condition, err = s.fountain.Reexamine(ctx, p.Pack)
		}
	}
	return packs, err
}

package volume

import (
	"context"

	"golang.org/x/sync/errgroup"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// A packing gathers the chunks of one commit into packs. One is sent while the next is filled.
type packing struct {
	*Volume
	ctx     context.Context
	next    model.Commit
	filling *chunks.Packer
	limit   int64 // Of the pack being filled.
	left    int64 // How many more chunks it takes.
	sending *errgroup.Group
	admit   func(size int64) error // If set, it is asked before each pack is sent.
}

// pack commits whatever fill adds, once all of it is in the cluster. The packs of an attempt that
// fails are strays, which are deleted later. The caller holds writing.
func (v *Volume) pack(ctx context.Context, fill func(*packing) error) error {
	p := &packing{Volume: v, next: model.Commit{Head: v.index.Head()}}
	p.sending, p.ctx = errgroup.WithContext(ctx)
	p.sending.SetLimit(1)
	err := fill(p)
	if err == nil {
		p.send()
	} else if p.filling != nil {
		p.filling.Close()
	}
	if sendErr := p.sending.Wait(); sendErr != nil {
		return sendErr
	}
	if err != nil || p.next.Head == v.index.Head() && len(p.next.Packs)+len(p.next.Dropped)+len(p.next.Edits) == 0 {
		return err
	}
	return v.records.commit(ctx, &p.next)
}

// add has put place a chunk in the pack being filled.
func (p *packing) add(put func(*chunks.Packer) (model.Chunk, error)) (err error) {
	if p.ctx.Err() != nil {
		return context.Cause(p.ctx)
	}
	if p.filling == nil {
		var dir string
		dir, p.limit = p.room.staging()
		p.left = p.packChunks
		p.filling, err = chunks.NewPacker(dir, p.settings.Storage == config.StorageLT)
		if err != nil {
			return err
		}
	}
	c, err := put(p.filling)
	if err != nil {
		return err
	}
	p.next.Chunks = append(p.next.Chunks, c)
	p.left--
	if p.left == 0 || p.filling.Pack().Size+model.MaxChunk > p.limit {
		p.send()
	}
	return nil
}

func (p *packing) send() {
	full := p.filling
	if full == nil {
		return
	}
	p.filling, p.next.Packs = nil, append(p.next.Packs, full.Pack())
	p.sending.Go(func() error {
		defer full.Close()
		if p.admit != nil {
			if err := p.admit(full.Pack().Size); err != nil {
				return err
			}
		}
		return p.packs.Put(p.ctx, full.Pack(), full)
	})
}

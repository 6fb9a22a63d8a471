package reader

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/stripe/engine"
	"github.com/hdfsraid/hdfsraid/internal/stripe/parity"
	"github.com/hdfsraid/hdfsraid/internal/stripe/survey"
)

// A Block is one block of a file as it is stored, for a caller that decides by itself who may read it.
// It is safe for concurrent use, and holds nothing open.
type Block struct {
	store.Block
	Checksums store.Checksums // The kind that its writer chose.
	Digest    *parity.Digest  // Nil if it has no parity any more, and only its replicas can be read.

	file *File
}

// OpenBlock takes a holder that has just been listed. Reads of the Block outlast the context.
func OpenBlock(ctx context.Context, s *survey.Surveyor, holder store.File, b store.Block, failures *Failures) (*Block, error) {
	f := newFile(context.WithoutCancel(ctx), s, holder, Options{Verify: true, Failures: failures}, nil)
	v := f.views.current.Load()
	v.refreshed = time.Now()
	opened := &Block{Block: b, file: f}
	var known bool
	var unread error
	findManifest := func(nodes *survey.Nodes) {
		for r := marked; r <= unmarked && opened.Digest == nil; r++ {
			stripes, err := f.stripes(v, b, r, nodes)
			unread = errors.Join(unread, err)
			for i := 0; i < len(stripes) && opened.Digest == nil; i++ {
				recipe, err := f.recipe(stripes[i].stripe, nodes)
				unread = errors.Join(unread, err)
				if err == nil {
					opened.Digest = &recipe.Manifest.Member(stripes[i].member).Digest
					opened.Checksums, known = recipe.Manifest.ChecksumsOf(stripes[i].member)
				}
			}
		}
	}
	away := failures.nodes()
	findManifest(away)
	if unread != nil && away != nil {
		findManifest(nil) // The nodes may have come back since they were last seen.
	}
	// Like repair, take the kind from the blocks around it if the manifest does not say.
	for _, kin := range append([]store.Block{b}, holder.Blocks...) {
		if !known && f.promising(kin) {
			opened.Checksums, known = engine.ChecksumsOf(ctx, s.Cluster, kin)
		}
		if opened.Digest == nil && !known {
			return nil, errors.Join(fmt.Errorf("%w: %v has neither a replica nor parity that can be read", ErrLost, b), unread)
		}
	}
	if !known {
		opened.Checksums = store.DefaultChecksums
	}
	return opened, nil
}

// A Stream is a range of a Block. It gives no byte before checking it. After memory.ErrBusy it can go on.
type Stream struct{ *cursor }

// Range returns a Stream, which the caller must Close.
func (b *Block) Range(offset, length int64) *Stream {
	return &Stream{b.file.newCursor(b.Offset+offset, length)}
}

// Close hangs up. A later Read connects again.
func (s *Stream) Close() { s.release() }

// Decoded counts the bytes that all its streams have computed from parity.
func (b *Block) Decoded() int64 { return b.file.Notes().Decoded }

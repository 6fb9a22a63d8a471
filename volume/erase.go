package volume

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/index"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

const partsAtOnce = 512 // In one commit. They are at most 256 MiB.

// Erase is GC that leaves nothing of what was deleted before the call, in the cluster or the cache,
// whatever that costs. Only snapshots and open files keep theirs. It fails if anything else does.
func (v *Volume) Erase(ctx context.Context, dryRun bool) (Collected, error) {
	snapshots, err := v.index.Snapshots()
	if err != nil {
		return Collected{}, err
	}
	c, err := v.collect(ctx, dryRun, hasWaste, eraser{v}.run)
	c.Snapshots = len(snapshots)
	return c, err
}

// An eraser's caller holds keeping.
type eraser struct{ *Volume }

func (e eraser) run(ctx context.Context, c *Collected) error {
	unread, err := e.recut(ctx)
	if err != nil {
		return err
	}
	if err := e.house.reclaim(ctx, hasWaste, c); err != nil {
		return err
	}
	e.chunks.Clear()
	err = e.index.Compact(filepath.Join(e.scratch, "compact-"+indexName))
	return errors.Join(err, e.packs.striped.Sweep(ctx), e.leftovers(ctx, unread))
}

// recut gives each extent a chunk of its own. One that was partly overwritten or truncated keeps all
// of its old chunk alive. It counts the extents that it cannot read.
func (e eraser) recut(ctx context.Context) (unread int, _ error) {
	var last index.Part
	for more := true; more; {
		err := e.records.write(ctx, func() error {
			parts, err := e.index.Parts(last, partsAtOnce)
			more = len(parts) > 0
			if err != nil || !more {
				return err
			}
			last = parts[len(parts)-1]
			return e.pack(ctx, func(p *packing) error { return newFlush(p).storeParts(parts, &unread) })
		})
		if err != nil {
			return unread, err
		}
	}
	return unread, nil
}

// storeParts passes over those that cannot be read, and counts them.
func (f *flush) storeParts(parts []index.Part, unread *int) error {
	for _, part := range parts {
		data := make([]byte, part.Length)
		err := f.chunks.ReadChunk(f.ctx, part.Chunk, part.Skip, data)
		if errors.Is(err, chunks.ErrDamaged) || errors.Is(err, packstore.ErrLost) {
			*unread++
			continue
		} else if err != nil {
			return err
		}
		if n := len(f.next.Edits); n == 0 || f.next.Edits[n-1].Ino != part.Ino {
			f.next.Edits = append(f.next.Edits, model.Edit[model.Extent]{Ino: part.Ino, Keep: model.KeepAll})
		}
		edit, at := &f.next.Edits[len(f.next.Edits)-1], part.Offset
		err = chunks.Split(bytes.NewReader(data), func(data []byte, hash model.Hash) error {
			id, err := f.store(data, hash)
			edit.Writes = append(edit.Writes, model.Extent{Offset: at, Length: int64(len(data)), Chunk: id})
			at += int64(len(data))
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// leftovers names what may still hold deleted bytes, and is not ours to delete now.
func (e eraser) leftovers(ctx context.Context, unread int) error {
	flushed := e.index.Head().Layer
	e.mirror.sweep(ctx)
	strays, err := e.house.strays(ctx)
	if err != nil {
		return err
	}
	h, err := e.records.history(ctx)
	if err != nil {
		return err
	}
	entries, err := os.ReadDir(e.cacheDir.dir)
	if err != nil {
		return err
	}
	partlyShown, err := e.index.PartlyShown()
	if err != nil {
		return err
	}
	var left []string
	if unread > 0 {
		left = append(left, "chunks that files use a part of, and that cannot be read (bring DataNodes back, or see raidvolume check --read)")
	}
	if partlyShown > 0 {
		left = append(left, "chunks that snapshots show only a part of (delete the snapshots that were taken before this run)")
	}
	if len(strays) > 0 {
		left = append(left, fmt.Sprintf("the parity of %d deleted packs, which a brake or an HDFS snapshot keeps (see raidshell purge)", len(strays)))
	}
	if len(h.obsolete) > 0 {
		left = append(left, "old records, until the checkpoint has all its replicas (bring DataNodes back)")
	}
	if len(e.mirror.matching(func(x vault.Excerpt) bool { return x.Layer <= flushed })) > 0 {
		left = append(left, "copies of the journal in the cluster, which could not be deleted (see the server's log)")
	}
	for _, entry := range entries {
		if strings.Contains(entry.Name(), ".set-aside-") {
			left = append(left, e.cacheDir.path(entry.Name())+", which may be the only copy of something (delete it yourself)")
		}
	}
	if len(left) == 0 {
		return nil
	}
	return fmt.Errorf("deleted bytes may remain in %s; then run it again", strings.Join(left, ", and in "))
}

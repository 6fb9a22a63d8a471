package volume

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strings"
	"sync"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/tree"
)

// Bytes that the journal has lost are committed as extents of a chunk in a pack that is never
// stored. So they give EIO and not zeros, and check names their file, wherever the volume is
// opened, until they are overwritten or deleted.
var (
	voidPack  = packstore.Pack{ID: model.VoidPack, Size: chunks.HeaderSize + 1}
	voidChunk = model.Chunk{
		Hash: model.Hash([]byte("no bytes have this for a BLAKE3.")), Size: journal.BlockSize,
		Pack: voidPack.ID, Offset: chunks.HeaderSize, Stored: 1,
	}
)

// ErrBytesLost means that damage to the journal has cost some files a part of their bytes.
// From Close, it also means that all else is flushed, and the volume released.
var ErrBytesLost = errors.New("the journal was damaged, and some bytes are lost")

// voidStore stands in for the store of the voidPack.
type voidStore struct{ packstore.Store }

func (voidStore) ReadAt(context.Context, packstore.Pack, []byte, int64) error { return errVoid{} }

func (voidStore) Examine(context.Context, packstore.Pack) (packstore.Condition, error) {
	return packstore.Condition{Lost: true}, nil
}

func (voidStore) Put(context.Context, packstore.Pack, io.ReaderAt) error { return errVoid{} }

func (voidStore) Tend(context.Context, packstore.Pack) error { return errVoid{} }

type errVoid struct{}

func (errVoid) Error() string {
	return "these bytes were damaged in the journal, before they reached the cluster; write them again, or delete the file"
}

func (errVoid) Unwrap() error { return packstore.ErrLost }

// lose gives the extents that stand for a range of lost bytes.
func (p *packing) lose(lost model.Span) (extents []model.Extent, _ error) {
	chunk, found, err := p.index.Find(voidChunk.Hash)
	if i := slices.IndexFunc(p.next.Chunks, func(c model.Chunk) bool { return c.Pack == voidPack.ID }); i >= 0 {
		chunk, found = p.next.Chunks[i], true
	}
	if !found {
		p.next.Head.LastChunk++
		chunk = voidChunk
		chunk.ID = p.next.Head.LastChunk
		p.next.Packs, p.next.Chunks = append(p.next.Packs, voidPack), append(p.next.Chunks, chunk)
	}
	for at, end := lost.Offset, lost.Offset+lost.Length; at < end; at += chunk.Size {
		extents = append(extents, model.Extent{Offset: at, Length: min(chunk.Size, end-at), Chunk: chunk.ID})
	}
	return extents, err
}

// pastDamage runs a flush, and again if it meets damage, once all of that is known.
func (v *Volume) pastDamage(flush func() error) error {
	const tries = 3
	for try := 1; ; try++ {
		err := flush()
		if !errors.Is(err, journal.ErrDamaged) || try == tries {
			return err
		}
		if _, err := v.tree.Scrub(); err != nil {
			return err
		}
	}
}

// losses are what this server has told the log of.
type losses struct {
	mu   sync.Mutex
	told map[model.Ino]string
}

// noteLosses gives the paths of the files whose unflushed bytes are known to be lost, and logs each once.
func (v *Volume) noteLosses() (paths []string, _ error) {
	found, err := v.tree.Losses(v.index.NameOf)
	v.losses.mu.Lock()
	defer v.losses.mu.Unlock()
	if v.losses.told == nil {
		v.losses.told = map[model.Ino]string{}
	}
	for _, l := range found {
		paths = append(paths, l.Path)
		if spans := describeSpans(l.Spans); v.losses.told[l.Ino] != spans {
			v.losses.told[l.Ino] = spans
			v.Log.Error(ErrBytesLost.Error()+"; write them again, and check the cache's disk", "file", l.Path, "bytes", spans)
		}
	}
	return paths, err
}

// some joins the first few of a list.
func some(items []string) string {
	const shown = 10
	if len(items) > shown {
		return fmt.Sprintf("%s and %d more", strings.Join(items[:shown], ", "), len(items)-shown)
	}
	return strings.Join(items, ", ")
}

func describeSpans(spans []model.Span) string {
	var ranges []string
	for _, s := range spans {
		ranges = append(ranges, fmt.Sprintf("%d-%d", s.Offset, s.Offset+s.Length-1))
	}
	return some(ranges)
}

func errBytesLost(paths []string) error {
	for i, path := range paths {
		paths[i] = fmt.Sprintf("%q", path)
	}
	return fmt.Errorf("%w, in %s; write those files again, and check the cache's disk", ErrBytesLost, some(paths))
}

// journalLosses gives the paths of the files that have lost bytes to damage in a journal, whether
// or not they have been flushed since.
func (v *Volume) journalLosses() (paths []string, err error) {
	if v.tree != nil {
		paths, err = v.noteLosses()
	}
	_, ever, findErr := v.index.Find(voidChunk.Hash)
	if err != nil || !ever {
		return union(paths, nil), errors.Join(err, findErr)
	}
	flushed, err := v.filesUsing(map[packstore.ID]bool{voidPack.ID: true}, nil)
	return union(paths, flushed), err
}

// union is sorted, and never nil.
func union(a, b []string) []string {
	all := append(append([]string{}, a...), b...)
	slices.Sort(all)
	return slices.Compact(all)
}

// lossesOfThisRun names the files with lost bytes, if this server saw any go. All is flushed.
func (v *Volume) lossesOfThisRun() error {
	if len(v.losses.told) == 0 {
		return nil
	}
	paths, err := v.journalLosses()
	if err != nil || len(paths) == 0 {
		return err
	}
	return errBytesLost(paths)
}

// describeUnflushed calls the journal safe only once it has read it.
func (v *Volume) describeUnflushed() error {
	damaged, err := v.tree.Scrub()
	paths, lossErr := v.noteLosses()
	dir, name := v.settings.CacheDir, v.settings.Name
	switch {
	case err != nil || lossErr != nil:
		return fmt.Errorf("the changes are in %s, but could not be checked (%w); run raidvolume flush %s", dir, errors.Join(err, lossErr), name)
	case len(paths) > 0:
		return fmt.Errorf("%s; the other changes are in %s, so run raidvolume flush %s", errBytesLost(paths).Error(), dir, name)
	case damaged:
		return fmt.Errorf("the changes are in %s, but the journal there is damaged; run raidvolume flush %s, which says what that costs", dir, name)
	}
	return fmt.Errorf("the changes are safe in %s, so run raidvolume flush %s", dir, name)
}

// checkJournal has a server flush if either copy of the journal is damaged. That ends the danger,
// and leaves what is lost where the rest of the check finds it.
func (k checking) checkJournal(ctx context.Context) error {
	v := k.v
	copyLost, err := v.lostExcerpts(ctx)
	if err != nil {
		return err
	}
	if v.tree == nil {
		if copyLost {
			k.problem("the cluster cannot give some unflushed changes that fsync acknowledged; bring DataNodes back, or run raidvolume flush where the cache is")
		}
		return k.checkIdleJournal()
	}
	damaged, err := v.tree.Scrub()
	if err != nil || !damaged && !copyLost {
		return err
	}
	v.Log.Warn("a copy of the journal is damaged, so it is flushed now", "in_cache", damaged, "in_cluster", copyLost)
	if err := v.flushAll(ctx); err != nil {
		k.problem(fmt.Sprintf("a copy of the journal is damaged, and it cannot be flushed: %v", err))
	}
	return nil
}

func (k checking) addJournalLosses() (err error) {
	k.found.JournalLost, err = k.v.journalLosses()
	k.found.Affected = union(k.found.Affected, k.found.JournalLost)
	return err
}

// checkIdleJournal reads what a server left in this machine's cache, if anything.
func (k checking) checkIdleJournal() error {
	v := k.v
	var paths []string
	gaps, err := tree.Salvage((&cacheDir{dir: v.settings.CacheDir}).path(journalName), v.index.NameOf, func(r tree.Remnant) error {
		if r.Damaged {
			paths = append(paths, fmt.Sprintf("%q", r.Path))
		}
		return nil
	})
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) { // The cache is elsewhere, or another user's.
		return nil
	}
	if gaps > 0 {
		paths = append(paths, "files that it no longer names")
	}
	if len(paths) > 0 {
		k.problem(fmt.Sprintf("the journal in %s is damaged, in %s; raidvolume flush mends what it can", v.settings.CacheDir, some(paths)))
	}
	return err
}

func (k checking) problem(text string) { k.found.Problems = append(k.found.Problems, text) }

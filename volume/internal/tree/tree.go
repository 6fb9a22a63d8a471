// Package tree is a volume's file system: the changes in the journal, laid over the last commit.
package tree

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"slices"
	"sync"
	"syscall"

	"github.com/hdfsraid/hdfsraid/volume/internal/journal"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// Options say where a tree is kept.
type Options struct {
	Dir      string // For the journal alone.
	Base     model.Base
	Chunks   model.ChunkReader
	Limit    int64  // Bytes of journal, in both layers together. Zero is no limit.
	UID, GID uint32 // Of a new root.
	// SpentIno is the last number that a journal since lost may have given out. NFS clients may
	// still have handles with such numbers, which must never lead to other files.
	SpentIno model.Ino
	Log      *slog.Logger

	Journal journal.Options
	// Replicate, if set, ends each Sync, with the files that were synced. Its error is given as it is.
	Replicate func([]*journal.File) error
}

// A Tree is a model.FS. It gives each call its POSIX meaning, as a change to its layers.
type Tree struct {
	Layers  *Layers
	chunks  model.ChunkReader
	streams *streams
	shift   model.Ino                   // What the fronts add to the numbers of a snapshot's files.
	holds   map[model.Ino]int           // Guarded by the layers' writing.
	space   func() (total, free uint64) // Guarded as the layers' view is.
}

// Layers are the changes that the last commit lacks: in the journal, and as readers see them.
type Layers struct {
	dir      string
	limit    int64
	log      *slog.Logger
	pressure chan struct{}
	freed    chan struct{}

	journal   journal.Options
	replicate func([]*journal.File) error
	hurt      sync.Map // The inodes that have lost bytes, until Intact tells of it.

	// The locks are taken in this order.
	freezing sync.Mutex // For Freeze, Release and Close.

	writing  sync.Mutex // Held for all of a change, so that readers need not wait for the disk.
	clock    int64      // That of the last change.
	stalled  error
	full     error
	mayFit   bool // Something was deleted since full was set.
	readOnly error
	woken    chan struct{} // Closed when a writer that waits should look again.
	rows     []byte

	mu     sync.RWMutex // Either this or writing allows reading what follows. Changing it takes both.
	view   view
	tally  tally
	closed bool
}

var _ model.FS = (*Tree)(nil)

var errClosed = failure(errors.New("the volume is closed"))

// Open replays the layers that the base lacks, and deletes those that it has. It makes the root if
// there is none, and removes the files that only an open handle kept.
func Open(o Options) (*Tree, error) {
	head, totals := o.Base.Head(), o.Base.Totals()
	t := &Tree{chunks: o.Chunks, streams: new(streams), holds: map[model.Ino]int{}}
	t.Layers = &Layers{
		dir: o.Dir, limit: cmp.Or(o.Limit, math.MaxInt64), log: cmp.Or(o.Log, slog.New(slog.DiscardHandler)),
		pressure: make(chan struct{}, 1), freed: make(chan struct{}, 1), woken: make(chan struct{}),
		journal: o.Journal, replicate: o.Replicate,
		view: view{base: o.Base}, tally: tally{totals.Files, totals.LogicalBytes, head.LastIno},
	}
	if err := t.Layers.replay(head.Layer); err != nil {
		return nil, err
	}
	t.Layers.tally.lastIno = max(t.Layers.tally.lastIno, o.SpentIno)
	if err := errors.Join(t.makeRoot(o.UID, o.GID), t.Layers.finishDeletions(head.LastIno), t.Layers.dropOrphans()); err != nil {
		return nil, errors.Join(err, t.Close())
	}
	t.Layers.checkPressure()
	return t, nil
}

// Pending tells whether a closed journal holds any change.
func Pending(dir string) (bool, error) { return journal.Pending(dir) }

func (ls *Layers) replay(flushed uint64) error {
	replayed := map[*journal.File]*layer{}
	files, err := journal.Recover(ls.dir, flushed, ls.journal, func(f *journal.File, rows []byte, data *journal.Blob) error {
		c, err := decode(rows, data)
		if err != nil {
			return err
		}
		if replayed[f] == nil {
			replayed[f] = newLayer(f.Layer, f)
		}
		replayed[f].apply(c, data, journal.Cost(len(rows), int(data.Size())))
		ls.tally = c.tally
		return nil
	})
	if err != nil {
		return err
	}
	for _, f := range files {
		ls.push(cmp.Or(replayed[f], newLayer(f.Layer, f)))
	}
	if len(files) == 0 || files[len(files)-1].Sealed() {
		ls.push(newLayer(flushed+uint64(len(files))+1, nil))
	}
	return nil
}

func (ls *Layers) push(l *layer) { ls.view.layers = append([]*layer{l}, ls.view.layers...) }

func (ls *Layers) active() *layer { return ls.view.layers[0] }

func (t *Tree) makeRoot(uid, gid uint32) error {
	if _, err := t.Layers.view.inode(model.Root); !errors.Is(err, syscall.ESTALE) {
		return err
	}
	return t.Layers.change(context.Background(), func(c *change) error {
		root := model.Inode{Attr: model.Attr{Ino: model.Root, Mode: model.TypeDir | 0o755, UID: uid, GID: gid, Links: 2}, Parent: model.Root}
		c.touch(&root)
		root.Atime, root.Mtime = root.Ctime, root.Ctime
		c.inodes = append(c.inodes, root)
		c.tally.files++
		c.tally.lastIno = max(c.tally.lastIno, model.Root)
		return nil
	})
}

func (ls *Layers) dropOrphans() error {
	flushed, err := ls.view.base.Orphans()
	if err != nil {
		return err
	}
	orphans := slices.Clone(flushed)
	for _, l := range ls.view.layers {
		for ino, n := range l.inodes {
			if n != nil && n.Links == 0 {
				orphans = append(orphans, ino)
			}
		}
	}
	for _, ino := range orphans {
		ls.dropIfOrphan(ino)
	}
	return nil
}

// Hold implements model.FS.
func (t *Tree) Hold(ino model.Ino) error {
	t.Layers.writing.Lock()
	defer t.Layers.writing.Unlock()
	if t.Layers.closed {
		return errClosed
	}
	if t.holds[ino] == 0 {
		if _, err := t.Layers.view.inode(ino); err != nil {
			return err
		}
	}
	t.holds[ino]++
	return nil
}

// Drop implements model.FS.
func (t *Tree) Drop(ino model.Ino) {
	t.Layers.writing.Lock()
	defer t.Layers.writing.Unlock()
	t.holds[ino]--
	if t.holds[ino] > 0 {
		return
	}
	delete(t.holds, ino)
	if !t.Layers.closed && t.Layers.readOnly == nil {
		t.Layers.dropIfOrphan(ino)
	}
}

// DropAll implements model.FS.
func (t *Tree) DropAll() {
	t.Layers.writing.Lock()
	defer t.Layers.writing.Unlock()
	t.holds = map[model.Ino]int{}
	if t.Layers.closed || t.Layers.readOnly != nil {
		return
	}
	if err := t.Layers.dropOrphans(); err != nil {
		t.Layers.log.Warn("deleted files keep their space until the volume is next opened", "error", err)
	}
}

// dropIfOrphan cannot wait for room, so it takes its few bytes regardless. If it fails, the next
// Open tries again.
func (ls *Layers) dropIfOrphan(ino model.Ino) {
	n, err := ls.view.inode(ino)
	if err == nil && n.Links == 0 {
		c := ls.newChange()
		c.remove(n)
		err = ls.record(c, c.encode(nil), journal.Summed{})
	}
	if err != nil && !errors.Is(err, syscall.ESTALE) {
		ls.log.Warn("a deleted file keeps its space until the volume is next opened", "inode", ino, "error", err)
	}
}

// Sync implements model.FS.
func (t *Tree) Sync() error {
	files, err := t.SyncJournals()
	if err != nil || t.Layers.replicate == nil {
		return err
	}
	return t.Layers.replicate(files)
}

// SyncCache implements model.FS.
func (t *Tree) SyncCache() error {
	_, err := t.SyncJournals()
	return err
}

// SyncJournals makes every change so far durable on the cache's disk, and gives the files that
// have them, oldest first. All but the last are then synced to their ends.
func (t *Tree) SyncJournals() ([]*journal.File, error) {
	files, err := read(t, func(view) ([]*journal.File, error) { return t.Layers.journals(), nil })
	for _, f := range files {
		if err := f.Sync(); err != nil {
			return nil, failure(err)
		}
	}
	return files, err
}

// journals are oldest first, which is the order in which they must be synced.
func (ls *Layers) journals() (files []*journal.File) {
	for _, l := range slices.Backward(ls.view.layers) {
		if l.journal != nil {
			files = append(files, l.journal)
		}
	}
	return files
}

// read looks at one instant of the tree.
func read[T any](t *Tree, look func(view) (T, error)) (none T, _ error) {
	t.Layers.mu.RLock()
	defer t.Layers.mu.RUnlock()
	if t.Layers.closed {
		return none, errClosed
	}
	return look(t.Layers.view)
}

// alter changes what readers see, and has waiting writers look again.
func (ls *Layers) alter(do func()) {
	ls.writing.Lock()
	defer ls.writing.Unlock()
	ls.mu.Lock()
	defer ls.mu.Unlock()
	do()
	close(ls.woken)
	ls.woken = make(chan struct{})
}

// Totals count unflushed changes too.
func (t *Tree) Totals() (files, logicalBytes int64) {
	t.Layers.mu.RLock()
	defer t.Layers.mu.RUnlock()
	return t.Layers.tally.files, t.Layers.tally.logicalBytes
}

// SetSpace gives Statfs its source. Until then it tells of the journal's room.
func (t *Tree) SetSpace(space func() (total, free uint64)) {
	t.Layers.alter(func() { t.space = space })
}

// Statfs implements model.FS.
func (t *Tree) Statfs() model.Space {
	const freeFiles = 1 << 31 // There is no limit, but some programs take zero for full.
	t.Layers.mu.RLock()
	space := t.space
	s := model.Space{
		Bytes: uint64(t.Layers.limit), FreeBytes: uint64(max(0, t.Layers.limit-t.Layers.journalBytes())),
		Files: uint64(t.Layers.tally.files) + freeFiles, FreeFiles: freeFiles,
	}
	t.Layers.mu.RUnlock()
	if space != nil {
		s.Bytes, s.FreeBytes = space()
	}
	return s
}

// Close syncs the journal. Calls that wait for room fail, as do later ones.
func (t *Tree) Close() (err error) {
	t.Layers.freezing.Lock()
	defer t.Layers.freezing.Unlock()
	var files []*journal.File
	t.Layers.alter(func() {
		if !t.Layers.closed {
			t.Layers.closed, files = true, t.Layers.journals()
		}
	})
	for _, f := range files {
		if err != nil {
			f.Abandon() // It must not be marked as synced when the layer before it is not.
		} else if closeErr := f.Close(); closeErr != nil {
			err = fmt.Errorf("close the journal: %w", closeErr)
		}
	}
	return err
}

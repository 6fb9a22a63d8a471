package volume

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
	"github.com/hdfsraid/hdfsraid/internal/packstore/fountain"
	"github.com/hdfsraid/hdfsraid/internal/packstore/vault"
	"github.com/hdfsraid/hdfsraid/raidnode"
	"github.com/hdfsraid/hdfsraid/volume/internal/chunks"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
	"github.com/hdfsraid/hdfsraid/volume/internal/striped"
	"github.com/hdfsraid/hdfsraid/volume/internal/tree"
)

// Options say how far Open may go.
type Options struct {
	// Create makes the volume if there is none.
	Create bool
	// Recover rebuilds the index, takes the volume from a holder that has fallen silent, and sets
	// aside a journal that cannot be replayed.
	Recover bool
	// AcceptLoss lets Recover go on without those of the journal's excerpts that cannot be read.
	AcceptLoss bool
}

// Open takes a volume, to write it. The context bounds only the opening. If the cache is new to
// the volume and some packs cannot be read, it comes up read-only: see Recover.
func Open(ctx context.Context, s Setup, name string, o Options) (*Volume, error) {
	v, err := newVolume(s, name)
	if err != nil {
		return nil, err
	}
	if err := (opening{v, o}).open(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("volume %s: %w", v.settings.Name, err), v.abandon())
	}
	return v, nil
}

// Inspect opens a volume as of its last flush, for Stats, Check and a dry run of GC. It uses no
// cache and changes nothing, so another server may hold the volume meanwhile.
func Inspect(ctx context.Context, s Setup, name string) (*Volume, error) {
	v, err := newVolume(s, name)
	if err != nil {
		return nil, err
	}
	if err := (opening{v: v}).inspect(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("volume %s: %w", v.settings.Name, err), v.abandon())
	}
	return v, nil
}

// An opening gives a new Volume its parts, one after another.
type opening struct {
	v *Volume
	Options
}

func (o opening) errNoVolume() error {
	return fmt.Errorf("there is no volume at %s (%w); mount or serve makes one", o.v.settings.Path, fs.ErrNotExist)
}

func (o opening) inspect(ctx context.Context) (err error) {
	v := o.v
	v.vault, err = vault.Look(ctx, v.Cluster, v.settings.Path)
	if errors.Is(err, fs.ErrNotExist) {
		return o.errNoVolume()
	} else if err != nil {
		return err
	}
	v.scratch, err = os.MkdirTemp("", "raidvolume-")
	if err != nil {
		return err
	}
	v.closers = append(v.closers, func() error { return os.RemoveAll(v.scratch) })
	if err := o.openPacks(); err != nil {
		return err
	}
	return o.openIndex(ctx, filepath.Join(v.scratch, indexName), true)
}

func (o opening) open(ctx context.Context) (err error) {
	v := o.v
	v.cacheDir, err = lockCacheDir(v.settings.CacheDir)
	if err != nil {
		return err
	}
	v.closers = append(v.closers, v.cacheDir.lock.Close)
	if err := o.take(ctx); err != nil {
		return err
	}
	if err := v.vault.Vouch(ctx, v.Config.ParityRoot); err != nil {
		return err
	}
	v.scratch = v.cacheDir.path(scratchName)
	if err := errors.Join(os.RemoveAll(v.scratch), os.Mkdir(v.scratch, 0o700), o.openPacks()); err != nil {
		return err
	}
	state := v.cacheDir.state
	if err := o.openIndex(ctx, v.cacheDir.path(indexName), o.Recover || state.Stale); errors.Is(err, ErrLost) && o.Recover && !state.Stale {
		return fmt.Errorf("%w; this cache's index was kept, so raidvolume flush %s may yet store the metadata anew", err, v.settings.Name)
	} else if err != nil {
		return err
	}
	if state.Stale {
		state.Stale = false
		if err := v.cacheDir.save(state); err != nil {
			return err
		}
	}
	if err := o.openTree(ctx); err != nil {
		return err
	}
	if v.index.Head().Seq == 0 {
		if err := o.begin(ctx); err != nil {
			return err
		}
	}
	v.setReadOnly(!v.cacheDir.state.writable())
	if v.cacheDir.state.Unexamined && !o.Recover {
		if _, err := v.Recover(ctx, false); err != nil {
			return err
		}
	}
	v.room.measureSpace(ctx)
	v.startBackground()
	return nil
}

// begin commits the empty root before any pack is written. So packs with no records mean that the
// records were deleted, and must not be taken for strays.
func (o opening) begin(ctx context.Context) error {
	packs, err := o.v.packs.List(ctx)
	if err != nil {
		return err
	}
	if len(packs) > 0 {
		return fmt.Errorf("%w: %s has packs and no records; restore them", ErrLost, o.v.settings.Path)
	}
	return o.v.flushAll(ctx)
}

// take makes this cache the volume's holder. The state is saved first, so that after a crash at
// any point the journal either belongs to the holder or is known not to.
func (o opening) take(ctx context.Context) error {
	v := o.v
	state := v.cacheDir.state
	found, err := vault.Look(ctx, v.Cluster, v.settings.Path)
	var holder vault.Holder
	var id string
	switch {
	case errors.Is(err, fs.ErrNotExist) && !o.Create:
		return o.errNoVolume()
	case err == nil:
		holder, id = found.Holder(), fmt.Sprintf("%x", found.ID())
	case !errors.Is(err, fs.ErrNotExist):
		return err
	}
	if state.Volume != "" && state.Volume != id {
		return fmt.Errorf("%s is the cache of a volume that is not at %s; correct the path or the cluster, or name another cache_dir", v.settings.CacheDir, v.settings.Path)
	}
	// The term gives away an old copy of this cache.
	ours := holder.Cache == state.Cache && (holder.Term == state.Term || holder.Term+1 == state.Term)
	if !ours || state.Cache == "" {
		if holder.Held && !o.Recover {
			return fmt.Errorf("it is held by %s; stop the server there, or if that is gone for good, run raidvolume recover %s", holder.Host, v.settings.Name)
		}
		if err := o.retireJournal(); err != nil {
			return err
		}
		var cache [16]byte
		rand.Read(cache[:])
		state.Cache, state.Stale, state.Unexamined = fmt.Sprintf("%x", cache), true, id != ""
	}
	state.Term, state.Unexamined = holder.Term+1, state.Unexamined || o.Recover
	before := v.cacheDir.state
	if err := v.cacheDir.save(state); err != nil {
		return err
	}
	host, _ := os.Hostname() // It is only a hint.
	place := v.cacheDir.place(host)
	v.vault, err = vault.Take(ctx, v.Cluster, v.settings.Path, vault.TakeOptions{
		Cache: state.Cache, Copied: state.Place != place, Host: host, Create: o.Create, Seize: o.Recover, Log: v.Log,
	})
	if err != nil {
		if _, held := errors.AsType[*vault.HeldError](err); held {
			err = errors.Join(err, v.cacheDir.save(before))
		}
		return err
	}
	v.closers = append(v.closers, func() error { v.vault.Close(); return nil })
	if now := v.vault.Holder(); now.Term != holder.Term {
		// What was decided above no longer holds, and the saved term now says so.
		return errors.Join(errors.New("another server took it meanwhile; try again"), v.vault.Release(ctx))
	}
	state.Volume, state.Place = fmt.Sprintf("%x", v.vault.ID()), place
	return v.cacheDir.save(state)
}

// retireJournal is for a cache that was not the last to hold the volume.
func (o opening) retireJournal() error {
	v := o.v
	switch pending, err := tree.Pending(v.cacheDir.path(journalName)); {
	case err == nil && !pending:
		return os.RemoveAll(v.cacheDir.path(journalName))
	case o.Recover:
		return o.setJournalAside(err)
	}
	return fmt.Errorf("%s has changes that were never flushed, and another server has held the volume since; "+
		"raidvolume recover %s sets them aside", v.settings.CacheDir, v.settings.Name)
}

func (o opening) setJournalAside(cause error) (err error) {
	v := o.v
	v.setAside, err = v.cacheDir.setJournalAside()
	if err == nil {
		v.Log.Warn("set aside changes that were never flushed; raidvolume extract copies their files out", "path", v.setAside, "error", cause)
	}
	return err
}

func (o opening) openTree(ctx context.Context) (err error) {
	v := o.v
	o.fitDisk()
	v.chunks, err = chunks.NewCache(chunks.CacheOptions{
		Dir: v.cacheDir.path(chunksName), Limit: v.room.chunkRoom.Load, Locate: v.index.Chunk, Packs: v.packs, Log: v.Log,
	})
	if err != nil {
		return err
	}
	v.closers = append(v.closers, v.chunks.Close)
	options := tree.Options{
		Dir: v.cacheDir.path(journalName), Base: v.index, Chunks: watchedChunks{v.chunks, v}, Limit: v.room.journalLimit(),
		UID: uint32(os.Getuid()), GID: uint32(os.Getgid()), Log: v.Log,
		SpentIno: model.Ino(v.vault.Holder().Term << 32), // Each term numbers files in a range of its own.
	}
	err = o.replay(ctx, options)
	if err == nil {
		v.room.shareRoom()
	}
	return err
}

func (o opening) openIndex(ctx context.Context, file string, rebuild bool) error {
	v := o.v
	v.records = &recorder{
		path: v.settings.Path, vault: v.vault, scratch: v.scratch, writing: make(wait.Slots, 1),
		flushed: func() error { return v.tree.Layers.Release() },
	}
	if err := v.records.openIndex(ctx, file, rebuild); err != nil {
		return err
	}
	v.index, v.closers = v.records.index, append(v.closers, v.records.index.Close)
	return nil
}

func (o opening) openPacks() error {
	v := o.v
	code := v.settings.Storage
	if code == config.StorageLT {
		code = v.Config.DefaultPolicy().CodeID
	}
	// Packs are coded a few at a time, which would not repay a job on YARN.
	local := *v.Config
	local.Executor = config.ExecutorLocal
	node := raidnode.New(v.Cluster, &local, raidnode.Options{
		Log: v.Log, AcceptWeaker: v.settings.AcceptWeaker, Post: fmt.Sprintf("%x", v.vault.ID()), Tenure: v.vault.Holder().Term + 1,
	})
	s, err := striped.New(v.vault, v.Cluster, v.Config, node, code, v.Log)
	if err != nil {
		return err
	}
	v.packs = &packStores{s, fountain.New(v.vault, v.Cluster, v.Config, v.Log)}
	v.closers = append(v.closers, s.Close)
	return nil
}

// fitDisk lowers cache_size to what the disk has room for. A journal that filled the disk would
// leave none for the flush that is to empty it.
func (o opening) fitDisk() {
	v := o.v
	room, ok := v.cacheDir.free()
	if !ok {
		return
	}
	for _, name := range []string{journalName, indexName, chunksName} {
		room += diskUsage(v.cacheDir.path(name))
	}
	room = max(room/10*9, 1)
	if room < v.settings.CacheSize {
		v.Log.Warn("the cache's disk has less room than cache_size", "dir", v.settings.CacheDir, "bytes", room)
		v.settings.CacheSize = room
	}
}

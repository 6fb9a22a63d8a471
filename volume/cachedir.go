package volume

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"time"
)

const (
	stateVersion  = 1
	maxStateBytes = 4 << 10

	lockName    = "lock"
	stateName   = "state.json"
	journalName = "journal"
	indexName   = "index.db"
	chunksName  = "chunks"
	scratchName = "scratch"
	suspectName = "suspect"
)

// cacheState ties a cache to its volume, and to its last turn at holding it.
type cacheState struct {
	Version int    `json:"version"`
	Volume  string `json:"volume"`
	Cache   string `json:"cache"`
	// Term is the one that this cache took last, or was about to.
	Term uint64 `json:"term"`
	// Place is where it did. A cache that is elsewhere now may be a copy of one in use.
	Place string `json:"place"`
	// Replayed is the place where its journal was last replayed. While that is still its place, there
	// has been no power cut that could have torn the journal.
	Replayed string `json:"replayed,omitempty"`
	// Stale lasts from taking over from another cache until the index is rebuilt.
	Stale bool `json:"stale"`
	// Unexamined lasts from taking over until the packs have been looked at. ReadOnly is the verdict.
	Unexamined bool `json:"unexamined"`
	ReadOnly   bool `json:"read_only"`
}

func (s cacheState) writable() bool { return !s.Unexamined && !s.ReadOnly }

// A cacheDir is a volume's local directory, locked against other processes.
type cacheDir struct {
	dir   string
	lock  *os.File
	state cacheState
}

func lockCacheDir(dir string) (*cacheDir, error) {
	c := &cacheDir{dir: dir}
	err := os.MkdirAll(dir, 0o700)
	if err == nil {
		err = c.refuseStrangers()
	}
	if err == nil {
		c.lock, err = os.OpenFile(c.path(lockName), os.O_CREATE|os.O_RDWR, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("%w; set cache_dir to an empty directory that you may write", err)
	}
	err = syscall.Flock(int(c.lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = fmt.Errorf("%w, %s; stop it first", ErrInUse, dir)
	}
	if err == nil {
		err = os.Chmod(dir, 0o700) // It has users' bytes, and the socket that controls the server.
	}
	if err == nil {
		err = c.load()
	}
	if err != nil {
		c.lock.Close()
		return nil, err
	}
	return c, nil
}

// refuseStrangers keeps us from deleting a "chunks" or a "scratch" that is somebody else's.
func (c *cacheDir) refuseStrangers() error {
	entries, err := os.ReadDir(c.dir)
	if err != nil || slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == lockName || e.Name() == stateName }) {
		return err
	}
	for _, e := range entries {
		if slices.Contains([]string{journalName, indexName, chunksName, scratchName, suspectName}, e.Name()) {
			return fmt.Errorf("%s is not a volume's cache, and already has a %q", c.dir, e.Name())
		}
	}
	return nil
}

func (c *cacheDir) path(name string) string { return filepath.Join(c.dir, name) }

// place differs wherever the lock may not be the one that the last server held.
func (c *cacheDir) place(host string) string {
	boot, _ := os.ReadFile("/proc/sys/kernel/random/boot_id") // Other systems do without.
	var lock syscall.Stat_t
	_ = syscall.Fstat(int(c.lock.Fd()), &lock)
	return fmt.Sprintf("%.64q %.36s %d %d", host, boot, lock.Dev, lock.Ino)
}

// free is the room left on its disk, if that is known.
func (c *cacheDir) free() (bytes int64, ok bool) {
	var disk syscall.Statfs_t
	err := syscall.Statfs(c.dir, &disk)
	return int64(disk.Bavail) * int64(disk.Bsize), err == nil && disk.Blocks > 0 //nolint:unconvert // The types vary by system.
}

func (c *cacheDir) load() error {
	f, err := os.Open(c.path(stateName))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	err = json.NewDecoder(io.LimitReader(f, maxStateBytes)).Decode(&c.state)
	switch {
	case c.state.Version > stateVersion:
		return fmt.Errorf("%s was written by a newer hdfsraid; use that one", f.Name())
	case err != nil || c.state.Version < 1:
		return fmt.Errorf("%s is damaged; delete it and run raidvolume recover, which sets aside what was not flushed", f.Name())
	}
	return nil
}

// save replaces the state durably, or leaves it as it was.
func (c *cacheDir) save(next cacheState) error {
	next.Version = stateVersion
	f, err := os.OpenFile(c.path(stateName+".new"), os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err := errors.Join(json.NewEncoder(f).Encode(next), f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := renameDurably(f.Name(), c.path(stateName)); err != nil {
		return err
	}
	c.state = next
	return nil
}

// setJournalAside keeps a journal that cannot be replayed, since it may be the only copy of something.
func (c *cacheDir) setJournalAside() (string, error) {
	name := journalName + ".set-aside-" + time.Now().UTC().Format("20060102T150405.000000000")
	return c.path(name), renameDurably(c.path(journalName), c.path(name))
}

func renameDurably(from, to string) error {
	if err := os.Rename(from, to); err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(to))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

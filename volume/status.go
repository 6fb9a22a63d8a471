package volume

import (
	"sync"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/volume/internal/tree"
)

// Status is what a server knows without asking the cluster, so it is there when that is not.
type Status struct {
	UnflushedBytes  int64
	UnflushedLimit  int64         // Writers wait, or fail, a little short of it.
	UnflushedAge    time.Duration // Of the oldest change, or zero if there is none.
	Idle            time.Duration // The age at which a flush is due.
	FlushFailures   int64
	FlushError      error // Of the last flush.
	CachedBytes     int64
	CacheSize       int64
	DiskFreeBytes   int64 // On the cache's disk, or zero if that does not answer.
	ReadOnly        bool
	SnapshotsBehind bool // The last look at the schedule left some of its work undone.
}

// Status is for a volume from Open, and may be called during and after Close.
func (v *Volume) Status() Status {
	backlog := v.tree.Layers.Unflushed()
	s := Status{
		UnflushedBytes: backlog.Bytes, UnflushedLimit: v.room.journalLimit(), Idle: v.settings.Idle,
		CachedBytes: v.chunks.Size(), CacheSize: v.settings.CacheSize, ReadOnly: v.readOnly.Load(),
	}
	if !backlog.Since.IsZero() {
		s.UnflushedAge = max(time.Since(backlog.Since), 0)
	}
	s.SnapshotsBehind = v.snapshotsBehind.Load()
	s.FlushFailures, s.FlushError = v.failures.get()
	s.DiskFreeBytes, _ = v.cacheDir.free()
	return s
}

// flushFailures counts the flushes that failed, and knows how the last one ended.
type flushFailures struct {
	mu    sync.Mutex
	count int64
	last  error
}

func (f *flushFailures) note(outcome error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.last = outcome
	if outcome != nil {
		f.count++
	}
}

func (f *flushFailures) get() (count int64, last error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.count, f.last
}

// LeftUnflushed is the size of the changes that a server left in the cache_dir. It needs no
// cluster. A journal that cannot be read counts as changes.
func LeftUnflushed(settings config.Volume) int64 {
	journal := (&cacheDir{dir: settings.CacheDir}).path(journalName)
	if pending, err := tree.Pending(journal); err == nil && !pending {
		return 0
	}
	return diskUsage(journal)
}

package fusefs

import (
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

// keepSyncing stands in for syncfs, which Linux answers by itself with success. It sends
// FUSE_SYNCFS only to virtiofs and fuseblk, and from protocol 7.47 to a privileged server that asks
// for it, which go-fuse cannot serve. So what a program took for synced soon is, unasked.
func (f *front) keepSyncing(every time.Duration) {
	failing := false
	for wait.For(f.serving, every) == nil {
		err := f.syncUnlessShut()
		if err != nil && !failing {
			f.log.Error("cannot sync the latest changes", "error", err)
		}
		failing = err != nil
	}
}

func (f *front) syncUnlessShut() error {
	f.calls.RLock()
	defer f.calls.RUnlock()
	select {
	case <-f.serving.Done():
		return nil
	default:
		return f.files.Sync()
	}
}

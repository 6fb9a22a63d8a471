package volume

import (
	"context"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/pacing/wait"
)

const syncEvery = time.Second

// keepSyncing stands in for syncfs, which Linux answers by itself with success. It sends
// FUSE_SYNCFS only to virtiofs and fuseblk, and from protocol 7.47 to a privileged server that asks
// for it, which go-fuse cannot serve. So what a program took for synced soon is, unasked.
//
// It stops at the cache's disk. Going on to the cluster would send every byte there twice.
func (v *Volume) keepSyncing(ctx context.Context) {
	failing := false
	for wait.For(ctx, syncEvery) == nil {
		err := v.tree.SyncCache()
		if err != nil && !failing {
			v.Log.Error("cannot sync the latest changes", "error", err)
		}
		failing = err != nil
	}
}

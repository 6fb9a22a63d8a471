package fusefs

import (
	"context"
	"errors"
	"testing"
	"time"
)

func TestChangesAreSyncedUnasked(t *testing.T) {
	dir := mountPoint(t)
	b := &bench{T: t, dir: dir, spy: newSpy(t)}
	m, err := Mount(b.spy, dir, Options{SyncEvery: time.Millisecond})
	must(t, err)
	defer func() { must(t, m.Unmount()) }()
	b.put("f", "content")
	b.spy.intercept(func(context.Context) error { return errors.New("a failure must not end the syncing") })
	before := b.spy.syncs.Load()
	await(t, "syncs follow the write", func() bool { return b.spy.syncs.Load() > before+2 })

	must(t, m.Unmount())
	last := b.spy.syncs.Load()
	time.Sleep(20 * time.Millisecond)
	if b.spy.syncs.Load() != last {
		t.Error("a sync came after the unmount")
	}
}

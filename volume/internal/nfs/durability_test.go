package nfs

import (
	"cmp"
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

type failingSync struct {
	model.FS
	failing atomic.Bool
}

func (f *failingSync) Sync() error {
	if f.failing.Load() {
		return errors.New("the disk is broken")
	}
	return nil
}

func TestNothingIsPromisedWithoutASync(t *testing.T) {
	fs := &failingSync{FS: fstest.New(t)}
	c, _ := start(t, fs, exported)
	file := c.create(c.root, "f", 0o644)
	committed, _ := c.write(file, 0, 1, "x")
	equal(t, "a stable write", committed, 2)

	fs.failing.Store(true)
	committed, verifier := c.write(file, 0, 0, "x")
	equal(t, "an unstable write", committed, 0)
	c.call(ioError, callCommit, file, int64(0), 0)
	c.call(ioError, callWrite, file, int64(0), 1, 1, "x")
	c.call(ioError, callWrite, file, int64(0), 1, 2, "x")
	c.call(ioError, callSetattr, file, setSize(0), 0)
	c.call(ioError, callCreate, c.root, "g", 0, setNothing)
	c.call(ioError, callMkdir, c.root, "d", setNothing)
	c.call(ioError, callSymlink, c.root, "s", setNothing, "f")
	c.call(ioError, callMknod, c.root, "p", 7, setNothing)
	c.call(ioError, callLink, file, c.root, "l")
	c.call(ioError, callRename, c.root, "l", c.root, "m")
	c.call(ioError, callRemove, c.root, "m")
	c.call(ioError, callRmdir, c.root, "d")
	fs.failing.Store(false)
	equal(t, "the verifier is the same after a failed sync", c.commit(file) == verifier, false)
}

type troubledCluster struct {
	model.FS
	trouble atomic.Pointer[error]
	hurt    atomic.Bool
}

func (f *troubledCluster) Sync() error { return *cmp.Or(f.trouble.Load(), new(error)) }

func (f *troubledCluster) Intact(model.Ino) error {
	if f.hurt.Load() {
		return syscall.EIO
	}
	return nil
}

func TestWhatAClientHearsOfTheCluster(t *testing.T) {
	const full, later = 28, 10008
	fs := &troubledCluster{FS: fstest.New(t)}
	c, _ := start(t, fs, exported)
	file := c.create(c.root, "f", 0o644)
	fs.hurt.Store(true)
	c.call(ioError, callCommit, file, int64(0), 0)
	fs.trouble.Store(&model.ErrAway)
	c.call(later, callCommit, file, int64(0), 0)
	c.call(later, callWrite, file, int64(0), 1, 2, "x")
	c.call(ioError, callMkdir, c.root, "d", setNothing)
	fs.trouble.Store(new(error(syscall.ENOSPC)))
	c.call(full, callCommit, file, int64(0), 0)
	c.call(ok, callRemove, c.root, "f")
	c.call(ok, callRmdir, c.root, "d")
}

func TestSyncsAreSharedButNeverStale(t *testing.T) {
	const callers, rounds = 8, 20
	var (
		group                  syncGroup
		changes, synced, syncs atomic.Int64
		calling                sync.WaitGroup
	)
	slowSync := func() error {
		covered := changes.Load()
		time.Sleep(time.Millisecond)
		synced.Store(covered)
		syncs.Add(1)
		return nil
	}
	for range callers {
		calling.Go(func() {
			for range rounds {
				mine := changes.Add(1)
				if err := group.do(slowSync); err != nil || synced.Load() < mine {
					t.Errorf("a caller was let go by a sync that began before its change (%v)", err)
				}
			}
		})
	}
	calling.Wait()
	equal(t, "some syncs were shared", syncs.Load() < callers*rounds, true)
}

func TestRetransmissionsAreNotRepeated(t *testing.T) {
	c, _ := start(t, fstest.New(t), exported)
	file := c.create(c.root, "f", 0o644)
	c.create(c.root, "g", 0o644)
	calls := [][]byte{
		c.message(callRemove, c.root, "g"),
		c.message(callMkdir, c.root, "d", setNothing),
		c.message(callSetattr, file, setSize(0), 0),
		c.message(callWrite, file, int64(0), 3, 0, "old"),
	}
	for _, call := range calls {
		c.send(call)
		c.result(ok)
	}
	c.write(file, 0, 0, "newer")
	c = c.another()
	for _, call := range calls {
		c.send(call)
		c.result(ok)
	}
	data, _ := c.read(file, 0, 9)
	equal(t, "bytes", data, "newer")
	c.call(noEntry, callRemove, c.root, "g")

	sameID := c.message(callRemove, c.root, "h")
	copy(sameID[4:8], calls[0][4:8])
	c.send(sameID)
	c.result(noEntry)
}

func TestReplyCacheIsBounded(t *testing.T) {
	var cache replyCache
	for xid := range uint32(keptReplies + 10) {
		cache.once(callKey{xid: xid + 1}, func() ([]byte, bool) { return nil, true })
	}
	equal(t, "replies", len(cache.replies), keptReplies)
}

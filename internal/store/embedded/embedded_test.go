package embedded

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/storetest"
)

func ok(t *testing.T, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string) store.Cluster {
	t.Helper()
	c, err := Open(t.Context(), dir)
	ok(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// hostAndGuest uses a path that is too long for a socket's address.
func hostAndGuest(t *testing.T) (h *host, g store.Cluster, dir string) {
	t.Helper()
	dir = filepath.Join(t.TempDir(), strings.Repeat("long", 30))
	return open(t, dir).(*host), open(t, dir).(*guest), dir
}

type localCluster = local.Cluster

type harness struct {
	*localCluster
	guest store.Cluster
}

func (h harness) Cluster() store.Cluster { return h.guest }

func (h harness) Put(path string, data []byte, replication int) error {
	return h.localCluster.Put(path, bytes.NewReader(data), local.PutOptions{BlockSize: storetest.BlockSize, Replication: replication})
}

func (h harness) Append(path string, data []byte) error {
	return h.localCluster.Append(path, bytes.NewReader(data))
}

func (h harness) SetSafeMode(on bool) error       { h.localCluster.SetSafeMode(on); return nil }
func (h harness) Upgrade(on bool) error           { h.SetRollingUpgrade(on); return nil }
func (h harness) Stop(node store.NodeID) error    { return h.localCluster.Stop(node) }
func (h harness) Kill(node store.NodeID) error    { return h.localCluster.Kill(node) }
func (h harness) Restart(node store.NodeID) error { return h.localCluster.Restart(node) }

func TestAGuestConforms(t *testing.T) {
	t.Parallel()
	cluster, err := local.New(local.Options{Racks: []int{3, 3}, Lag: 200 * time.Millisecond})
	ok(t, err)
	dir := t.TempDir()
	h := newHost(cluster, dir)
	t.Cleanup(func() { h.Close() })
	storetest.Run(t, harness{cluster, open(t, dir).(*guest)})
}

func create(t *testing.T, c store.Cluster, path string) store.BlockWriter {
	t.Helper()
	w, err := c.Create(t.Context(), store.NewFile{Path: path, BlockSize: 4 * piece, Targets: []store.Replica{{Node: "node005"}}})
	ok(t, err)
	return w
}

func TestGuestsLoseNoCallWhenHostsComeAndGo(t *testing.T) {
	t.Parallel()
	h, _, dir := hostAndGuest(t)
	ok(t, h.Mkdir(t.Context(), "/0/0"), h.Mkdir(t.Context(), "/1/0"), h.Mkdir(t.Context(), "/2/0"))
	var guests sync.WaitGroup
	for i := range 3 {
		g := open(t, dir)
		guests.Go(func() {
			defer g.Close() // Each may be the host by then.
			for step := range 5 * (i + 1) {
				// A rename fails both if it is repeated and if the last one was lost.
				if err := g.Rename(t.Context(), fmt.Sprintf("/%d/%d", i, step), fmt.Sprintf("/%d/%d", i, step+1)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	ok(t, h.Close())
	guests.Wait()
	_, err := open(t, dir).(*host).Stat(t.Context(), "/2/15")
	ok(t, err)
}

func TestAHostStaysForABlockAndAReadOutlivesIt(t *testing.T) {
	t.Parallel()
	h, g, _ := hostAndGuest(t)
	data := bytes.Repeat([]byte("0123456"), 3*piece/7)
	first := create(t, g, "/first")
	_, err := first.Write(data)
	ok(t, err, first.Commit())
	r, err := g.ReadReplica(t.Context(), first.Block(), "node005", 0, int64(len(data)))
	ok(t, err)

	second, left := create(t, g, "/second"), make(chan error)
	go func() { left <- h.Close() }()
	for leaving := false; !leaving; time.Sleep(time.Millisecond) {
		h.mu.Lock()
		leaving = h.idle != nil
		h.mu.Unlock()
	}
	_, err = second.Write(data)
	ok(t, err, second.Commit(), <-left)
	if got, err := io.ReadAll(r); err != nil || !bytes.Equal(got, data) {
		t.Errorf("read %d of %d bytes: %v", len(got), len(data), err)
	}
}

func TestTheBlockOfAGuestThatDiesIsGivenUp(t *testing.T) {
	t.Parallel()
	h, g, dir := hostAndGuest(t)
	ok(t, create(t, g, "/unfinished").(*blockWriter).link.conn.Close(), h.Close())
	if _, err := open(t, dir).Stat(t.Context(), "/unfinished"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("stat gave %v", err)
	}
}

func TestOnlyTheOwnerCanReachTheSocket(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	private := filepath.Dir(socketPath(dir))
	ok(t, os.Mkdir(private, 0o700), os.Chmod(private, 0o777), os.WriteFile(socketPath(dir), nil, 0o600))
	open(t, dir)
	ok(t, open(t, dir).Mkdir(t.Context(), "/a"))
	if info, err := os.Stat(private); err != nil || info.Mode().Perm() != 0o700 {
		t.Errorf("its directory is %v, %v", info, err)
	}
}

func TestAStoreThatCannotBeReachedIsNotAMissingFile(t *testing.T) {
	t.Parallel()
	h, g, dir := hostAndGuest(t)
	ok(t, h.Close(), os.RemoveAll(dir), os.Symlink(filepath.Join(dir+"-disk", "gone"), dir))
	if _, err := g.Stat(t.Context(), "/"); err == nil || errors.Is(err, fs.ErrNotExist) {
		t.Errorf("stat gave %v", err)
	}
}

// A socket would keep the test's clock from running, so this also has a host do without one.
func TestAHostScrubsByItself(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		ok(t, os.MkdirAll(filepath.Join(socketPath(dir), "obstacle"), 0o700))
		h := open(t, dir)
		w := create(t, h, "/a")
		_, err := w.Write([]byte("sound"))
		replica := filepath.Join(dir, "rack1", "node005", fmt.Sprint("blk_", w.Block().ID))
		ok(t, err, w.Commit(), os.WriteFile(replica, []byte("wound"), 0o600), os.Chtimes(replica+".meta", time.Time{}, time.Now()))
		for _, want := range []int{0, 1} {
			time.Sleep(scrubAge/2 + scrubInterval)
			if corrupt, err := h.CorruptFiles(t.Context(), 9); err != nil || len(corrupt) != want {
				t.Errorf("at %v, %v are corrupt, want %d: %v", time.Now(), corrupt, want, err)
			}
		}
	})
}

// A guest would not recognise an error that was added to package store and not to causes.
func TestEveryErrorOfAStoreTravels(t *testing.T) {
	source, err := os.ReadFile("../store.go")
	ok(t, err)
	declared := regexp.MustCompile(`(Err\w+) += errors.New\("([^"]+)`).FindAllStringSubmatch(string(source), -1)
	for _, d := range declared {
		if !slices.ContainsFunc(causes, func(cause error) bool { return strings.HasPrefix(cause.Error(), d[2]) }) {
			t.Errorf("causes lacks store.%s", d[1])
		}
	}
	if len(declared) == 0 {
		t.Error("store.go declares no errors")
	}
}

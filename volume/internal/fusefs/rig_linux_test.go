package fusefs

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t *testing.T, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for began := time.Now(); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// mountPoint has a name that the mount table must escape, and any user can reach it.
func mountPoint(t *testing.T) string {
	t.Helper()
	if testing.Short() {
		t.Skip("needs FUSE")
	}
	parent := t.TempDir()
	must(t, errors.Join(os.Chmod(filepath.Dir(parent), 0o755), os.Chmod(parent, 0o755)))
	dir := filepath.Join(parent, `a - b,\040`)
	must(t, os.Mkdir(dir, 0o755))
	return dir
}

// A spy counts the calls to a file system, and can fail or delay its reads and writes.
type spy struct {
	model.FS
	lookups, getattrs, reads, writes, syncs, holds atomic.Int64
	xattrReads                                     atomic.Int64
	staleHolds                                     atomic.Int64 // How many of the next holds fail.
	before                                         atomic.Pointer[func(context.Context) error]
}

func newSpy(t *testing.T) *spy {
	s := &spy{FS: fstest.New(t)}
	_, err := s.Setattr(t.Context(), model.Root, model.SetAttr{Perm: new(uint32(0o777))})
	must(t, err)
	return s
}

func (s *spy) intercept(do func(context.Context) error) { s.before.Store(&do) }

func (s *spy) fault(ctx context.Context) error {
	if do := s.before.Load(); do != nil {
		return (*do)(ctx)
	}
	return nil
}

func (s *spy) Lookup(dir model.Ino, name string) (model.Attr, error) {
	if !strings.HasPrefix(name, ".") {
		s.lookups.Add(1)
	}
	return s.FS.Lookup(dir, name)
}

func (s *spy) Getattr(ino model.Ino) (model.Attr, error) {
	s.getattrs.Add(1)
	return s.FS.Getattr(ino)
}

func (s *spy) Xattrs(ino model.Ino) (model.Xattrs, error) {
	s.xattrReads.Add(1)
	return s.FS.Xattrs(ino)
}

func (s *spy) ReadAt(ctx context.Context, ino model.Ino, p []byte, offset int64) (int, error) {
	s.reads.Add(1)
	if err := s.fault(ctx); err != nil {
		return 0, err
	}
	return s.FS.ReadAt(ctx, ino, p, offset)
}

func (s *spy) WriteAt(ctx context.Context, ino model.Ino, p []byte, offset int64) error {
	s.writes.Add(1)
	if err := s.fault(ctx); err != nil {
		return err
	}
	return s.FS.WriteAt(ctx, ino, p, offset)
}

func (s *spy) Sync() error {
	s.syncs.Add(1)
	return errors.Join(s.fault(context.Background()), s.FS.Sync())
}

func (s *spy) Hold(ino model.Ino) error {
	if s.staleHolds.Add(-1) >= 0 {
		return syscall.ESTALE
	}
	s.holds.Add(1)
	return s.FS.Hold(ino)
}

func (s *spy) Drop(ino model.Ino) {
	s.FS.Drop(ino)
	s.holds.Add(-1)
}

func (s *spy) DropAll() {
	s.FS.DropAll()
	s.holds.Store(0)
}

// A bench is a mounted spy.
type bench struct {
	*testing.T
	*Mounted
	spy *spy
	dir string
}

func newBench(t *testing.T) *bench {
	t.Helper()
	dir := mountPoint(t)
	b := &bench{T: t, dir: dir, spy: newSpy(t)}
	b.mount()
	return b
}

func (b *bench) mount() {
	b.Helper()
	m, err := Mount(b.spy, b.dir, Options{Name: "test", AllowOther: os.Geteuid() == 0})
	must(b.T, err)
	b.Mounted = m
	b.Cleanup(func() { must(b.T, m.Unmount()) })
}

// remount empties the kernel's caches, so that what follows sees what the file system has.
func (b *bench) remount() {
	b.Helper()
	must(b.T, b.Unmount())
	b.mount()
}

func (b *bench) in(name string) string { return filepath.Join(b.dir, name) }

func (b *bench) put(name, content string) {
	b.Helper()
	must(b.T, os.WriteFile(b.in(name), []byte(content), 0o644))
}

func (b *bench) open(name string, flags int) *os.File {
	b.Helper()
	f, err := os.OpenFile(b.in(name), flags, 0o644)
	must(b.T, err)
	b.Cleanup(func() { _ = f.Close() })
	return f
}

func (b *bench) stat(name string) (st syscall.Stat_t) {
	b.Helper()
	must(b.T, syscall.Lstat(b.in(name), &st))
	return st
}

func (b *bench) want(name, content string) {
	b.Helper()
	if got, err := os.ReadFile(b.in(name)); err != nil || string(got) != content {
		b.Errorf("%s has the %d bytes %.40q, %v; want the %d bytes %.40q", name, len(got), got, err, len(content), content)
	}
}

// shell runs a script in the mount, as a user who is not root.
func (b *bench) shell(script string) *exec.Cmd {
	// Cmd.Dir would enter the mount while the fork holds up this process, which serves it.
	cmd := exec.Command("sh", "-ec", `cd "$0"; `+script, b.dir)
	cmd.Env = append(os.Environ(), "LC_ALL=C")
	if os.Geteuid() == 0 {
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 1234, Gid: 5678}}
	}
	return cmd
}

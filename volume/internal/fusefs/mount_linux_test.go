package fusefs

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// eachMounter tries fusermount3, and for root the system calls too.
func eachMounter(t *testing.T, test func(*testing.T, mounter)) {
	t.Run("fusermount", func(t *testing.T) { test(t, mounter{device: "/dev/fuse"}) })
	if os.Geteuid() == 0 {
		t.Run("direct", func(t *testing.T) { test(t, mounter{device: "/dev/fuse", direct: true}) })
	}
}

func isMounted(t *testing.T, dir string) bool {
	top, err := topMount(dir)
	must(t, err)
	return top.isVolume()
}

func TestMountErrorsNameTheNextStep(t *testing.T) {
	b := newBench(t)
	b.put("file", "")
	wantAdvice := func(m *Mounted, err error) func(string) {
		return func(advice string) {
			if err == nil {
				must(t, m.Unmount())
			}
			if err == nil || !strings.Contains(err.Error(), advice) {
				t.Errorf("got %v, want %q", err, advice)
			}
		}
	}
	wantAdvice(Mount(b.spy, b.in("absent"), Options{}))("mkdir")
	wantAdvice(Mount(b.spy, b.in("file"), Options{}))("not a directory")
	wantAdvice(Mount(b.spy, b.dir, Options{}))("already mounted")
	wantAdvice(mounter{device: b.in("fuse")}.mount(b.spy, t.TempDir(), Options{}))("modprobe fuse")
}

func TestReadOnly(t *testing.T) {
	eachMounter(t, func(t *testing.T, m mounter) {
		b := newBench(t)
		b.put("f", "content")
		must(t, b.Unmount())
		mounted, err := m.mount(b.spy, b.dir, Options{Name: "a, b", ReadOnly: true})
		must(t, err)
		defer func() { must(t, mounted.Unmount()) }()
		b.want("f", "content")
		wantErr(t, "remove", os.Remove(b.in("f")), syscall.EROFS)
	})
}

func TestUnmountWhileBusy(t *testing.T) {
	eachMounter(t, func(t *testing.T, m mounter) {
		dir := mountPoint(t)
		b := &bench{T: t, dir: dir, spy: newSpy(t)}
		mounted, err := m.mount(b.spy, dir, Options{})
		must(t, err)
		f := b.open("f", os.O_RDWR|os.O_CREATE)
		left := false
		b.spy.intercept(func(ctx context.Context) error {
			<-ctx.Done()
			time.Sleep(20 * time.Millisecond)
			left = true
			return ctx.Err()
		})
		waiting := make(chan error, 1)
		go func() {
			_, err := f.WriteString("waits for room")
			waiting <- err
		}()
		await(t, "the write arrives", func() bool { return b.spy.writes.Load() == 1 })

		must(t, mounted.Unmount())
		if !left || b.spy.holds.Load() != 0 || isMounted(t, dir) {
			t.Errorf("the write has left: %v; holds: %d; mounted: %v", left, b.spy.holds.Load(), isMounted(t, dir))
		}
		<-mounted.Done()
		wantErr(t, "the waiting write", <-waiting, syscall.ENOTCONN)
		_, err = f.WriteString("too late")
		wantErr(t, "a later write", err, syscall.ENOTCONN)
		if b.spy.writes.Load() != 1 {
			t.Error("a later write reached the file system")
		}
	})
}

func TestUnmountedByAnother(t *testing.T) {
	for _, busy := range []bool{false, true} {
		b := newBench(t)
		if busy {
			b.open(".", os.O_RDONLY)
		}
		first := b.Mounted
		must(t, mounter{}.detach(b.dir))
		if !busy {
			<-first.Done()
		}
		b.mount()
		must(t, first.Unmount())
		if !isMounted(t, b.dir) {
			t.Errorf("busy %v: the first server unmounted its successor", busy)
		}
	}
}

func TestTakesOverFromAKilledServer(t *testing.T) {
	const variable = "FUSEFS_TEST_SERVE_AT"
	if dir := os.Getenv(variable); dir != "" {
		m, err := Mount(newSpy(t), dir, Options{})
		must(t, err)
		fmt.Println()
		<-m.Done()
		return
	}
	eachMounter(t, func(t *testing.T, m mounter) {
		dir := mountPoint(t)
		server := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestTakesOverFromAKilledServer$")
		server.Env = append(os.Environ(), variable+"="+dir, "TMPDIR="+t.TempDir())
		ready, err := server.StdoutPipe()
		must(t, err)
		must(t, server.Start())
		_, err = ready.Read(make([]byte, 1))
		must(t, err)
		must(t, server.Process.Kill())
		if err := server.Wait(); !isDead(dir) {
			t.Fatalf("the server left no dead mount: %v", err)
		}

		link := filepath.Join(t.TempDir(), "link")
		must(t, os.Symlink(dir, link))
		mounted, err := m.mount(newSpy(t), link, Options{})
		must(t, err)
		must(t, os.WriteFile(filepath.Join(dir, "f"), nil, 0o600))
		must(t, mounted.Unmount())
		if isMounted(t, dir) {
			t.Error("the dead mount is still there")
		}
	})
}

func TestAHarmlessSignalFailsNoRead(t *testing.T) {
	b := newBench(t)
	b.put("f", "content")
	// A direct read is the caller's own request, and so is interrupted. Package os would hide EINTR.
	fd := int(b.open("f", os.O_RDONLY|syscall.O_DIRECT).Fd())
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	reader := unix.Gettid()
	b.spy.intercept(func(ctx context.Context) error {
		if err := unix.Tgkill(os.Getpid(), reader, unix.SIGURG); err != nil {
			return err
		}
		time.Sleep(3 * callerPoll)
		return ctx.Err()
	})
	got := make([]byte, 7)
	if _, err := unix.Pread(fd, got, 0); err != nil || string(got) != "content" {
		t.Errorf("read %q, %v", got, err)
	}
}

func TestAWaitingWriterCanBeKilled(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGTERM} {
		b := newBench(t)
		b.spy.intercept(func(ctx context.Context) error {
			<-ctx.Done()
			return ctx.Err()
		})
		writer := b.shell("echo waits for room >f")
		must(t, writer.Start())
		await(t, "the write arrives", func() bool { return b.spy.writes.Load() == 1 })
		must(t, writer.Process.Signal(signal))
		ended := make(chan error, 1)
		go func() { ended <- writer.Wait() }()
		await(t, "the writer has ended", func() bool { return len(ended) == 1 })
	}
}

func TestAWaitingFsyncHoldsUpNeitherAKillNorAnUnmount(t *testing.T) {
	b, away := newBench(t), make(chan struct{})
	defer close(away)
	b.spy.intercept(func(context.Context) error {
		<-away
		return model.ErrAway
	})
	for i, end := range []func(*exec.Cmd) error{
		func(caller *exec.Cmd) error { return caller.Process.Signal(syscall.SIGTERM) },
		func(*exec.Cmd) error { return b.Unmount() },
	} {
		caller := b.shell("exec sync .")
		must(t, caller.Start())
		await(t, "the fsync arrives", func() bool { return b.spy.syncs.Load() == int64(i+1) })
		ended, exited := make(chan error, 1), make(chan error, 1)
		go func() { ended <- end(caller) }()
		go func() { exited <- caller.Wait() }()
		await(t, "the caller has ended", func() bool { return len(ended)+len(exited) == 2 })
		must(t, <-ended)
		if <-exited == nil {
			t.Error("the fsync succeeded")
		}
	}
}

func TestWaitingWritersHoldUpNobodyElse(t *testing.T) {
	const count = 150
	b := newBench(t)
	b.spy.intercept(func(ctx context.Context) error {
		<-ctx.Done()
		return ctx.Err()
	})
	ended := make(chan error, count)
	var writers []*exec.Cmd
	for i := range count {
		writer := b.shell(fmt.Sprintf("printf %%1000s >>%d", i))
		must(t, writer.Start())
		writers = append(writers, writer)
	}
	await(t, "all the writes wait", func() bool { return b.spy.writes.Load() == count })
	if out, err := b.shell("mkdir d; rmdir d; ls | wc -l").CombinedOutput(); err != nil || string(out) != fmt.Sprintln(count) {
		t.Errorf("beside the writers, got %q, %v", out, err)
	}
	for _, writer := range writers {
		must(t, writer.Process.Kill())
		go func() { ended <- writer.Wait() }()
	}
	await(t, "the writers have ended", func() bool { return len(ended) == count })
}

package fusefs

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/internal/packstore"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func TestAShellSeesWhatItSeesOnADisk(t *testing.T) {
	const script = `
		umask 027; mkdir top; cd top
		echo a long first line >f; echo one >f; echo two >>f; cat f
		ln f hard; ln -s f soft; readlink soft; mkfifo pipe; mkdir -p d/e; mv hard d/e/moved
		truncate -s 5 f; truncate -s 7 f; od -c d/e/moved
		rmdir d || true; mv -T d/e f || true; mkdir f || true; touch $(printf %0256d 0) || true
		touch -d '1960-01-02 03:04:05.678 UTC' f; touch -a -d @1234567890.5 f; stat -c '%x %y' f
		echo new >g; mv g soft; cat soft
		echo x >secret; chmod 0 secret; cat secret || true; chown 0 secret || true
		for change in 'echo y >>s' 'truncate -s 1 s' 'chgrp $(id -g) s'; do
			echo x >s; chmod 6755 s; stat -c %a s; eval "$change"; stat -c %a s
		done
		mkdir group; chmod 2775 group; mkdir group/sub
		mkdir gone; (cd gone; rmdir ../gone; touch x || true)
		find . -printf '%p %y %m %U:%G\n' | sort; stat -c %h f d .
	`
	ours := newBench(t)
	disk := &bench{T: t, dir: mountPoint(t)}
	must(t, os.Chmod(disk.dir, 0o777))
	// Some file systems do not count the links of a directory.
	want, err := disk.shell(strings.Replace(script, "stat -c %h f d .", "printf '2\n3\n4\n'", 1)).CombinedOutput()
	if err != nil {
		t.Fatalf("on a disk: %v\n%s", err, want)
	}
	if got, err := ours.shell(script).CombinedOutput(); err != nil || string(got) != string(want) {
		t.Errorf("got (%v)\n%s\nwant\n%s", err, got, want)
	}
}

func TestTheKernelCaches(t *testing.T) {
	b := newBench(t)
	content := strings.Repeat("0123456789abcdef", 4<<20/16)
	b.put("f", content)
	if n := b.spy.writes.Load(); n > 8 {
		t.Errorf("4 MiB came in %d writes", n)
	}
	b.remount()
	_, err := os.ReadDir(b.dir)
	must(t, err)
	lookups := b.spy.lookups.Load()
	b.stat("f")
	if b.spy.lookups.Load() != lookups {
		t.Error("the listing did not spare a lookup")
	}
	look := func() int64 {
		b.want("f", content)
		b.stat("f")
		_, err := os.Stat(b.in("absent"))
		wantErr(t, "stat", err, syscall.ENOENT)
		return b.spy.lookups.Load() + b.spy.getattrs.Load() + b.spy.reads.Load()
	}
	if first, second := look(), look(); second != first {
		t.Errorf("a second look made %d calls", second-first)
	}
	b.put("absent", "here")
	b.want("absent", "here")
}

func TestASequentialReadComesInLargeRequests(t *testing.T) {
	const size, rampUp = 8 << 20, 8
	b := newBench(t)
	content := strings.Repeat("x", size)
	b.put("f", content)
	b.remount()
	request := int64(128 << 10)
	if unix.Access("/sys/class/bdi", unix.W_OK) == nil {
		request = maxRequest
	}
	b.spy.reads.Store(0)
	b.want("f", content)
	if got, most := b.spy.reads.Load(), size/request+rampUp; got > most {
		t.Errorf("%d bytes took %d requests; want at most %d", size, got, most)
	}
}

func TestAListingSurvivesRemovals(t *testing.T) {
	b := newBench(t)
	var want, got []string
	for i := range 700 {
		want = append(want, fmt.Sprintf("%0*d", 3+i%253, i))
		b.put(want[i], "")
	}
	for dir := b.open(".", os.O_RDONLY); ; {
		names, err := dir.Readdirnames(9)
		if err == io.EOF {
			break
		}
		must(t, err)
		for _, name := range names {
			must(t, os.Remove(b.in(name)))
		}
		got = append(got, names...)
	}
	slices.Sort(want)
	slices.Sort(got)
	if !slices.Equal(got, want) {
		t.Errorf("listed %d names, which are not the %d made", len(got), len(want))
	}
	if out, err := b.shell("ls -a").CombinedOutput(); err != nil || string(out) != ".\n..\n" {
		t.Errorf("ls -a: %q, %v", out, err)
	}
}

func TestAnOpenFileOutlivesItsName(t *testing.T) {
	b := newBench(t)
	f := b.open("f", os.O_RDWR|os.O_CREATE)
	ino := model.Ino(b.stat("f").Ino)
	must(t, os.Remove(b.in("f")))
	_, err := f.WriteString("kept")
	must(t, err)
	must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	got := make([]byte, 4)
	if _, err := f.ReadAt(got, 0); err != nil || string(got) != "kept" {
		t.Errorf("read %q, %v", got, err)
	}
	must(t, f.Close())
	await(t, "the file is gone", func() bool {
		_, err := b.spy.Getattr(ino)
		return errors.Is(err, syscall.ESTALE)
	})
}

func TestEveryKindOfSyncArrives(t *testing.T) {
	b := newBench(t)
	f := b.open("f", os.O_WRONLY|os.O_CREATE|os.O_SYNC)
	for name, sync := range map[string]func() error{
		"fsync":     f.Sync,
		"fdatasync": func() error { return unix.Fdatasync(int(f.Fd())) },
		"directory": b.open(".", os.O_RDONLY).Sync,
		"O_SYNC":    func() error { _, err := f.WriteString("x"); return err },
	} {
		before := b.spy.syncs.Load()
		must(t, sync())
		if b.spy.syncs.Load() == before {
			t.Errorf("%s did not sync", name)
		}
	}
}

func TestWritesThroughAMapping(t *testing.T) {
	b := newBench(t)
	dots := strings.Repeat(".", 5000)
	b.put("f", dots+dots)
	b.put("patch", "mapped")
	b.remount()
	mapped, err := unix.Mmap(int(b.open("f", os.O_RDWR).Fd()), 0, 10000, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	// A fault in Go code could stall the collector, and with it the server. So the kernel copies.
	_, err = b.open("patch", os.O_RDONLY).Read(mapped[5000:])
	must(t, errors.Join(err, unix.Msync(mapped, unix.MS_SYNC), unix.Munmap(mapped)))
	b.remount()
	b.want("f", dots+"mapped"+dots[6:])
}

func TestTruncatingAnEmptyFileTouchesIt(t *testing.T) {
	b := newBench(t)
	b.put("f", "")
	must(t, os.Chtimes(b.in("f"), time.Unix(1, 0), time.Unix(1, 0)))
	b.open("f", os.O_WRONLY|os.O_TRUNC)
	if b.stat("f").Mtim.Sec == 1 {
		t.Error("O_TRUNC left the modification time alone")
	}
}

func TestTimesOutOfRangeAreClamped(t *testing.T) {
	for year, want := range map[int]int{1: 1677, 1700: 1700, 2200: 2200, 9999: 2262} {
		seconds, nanos := splitTime(toNanos(time.Date(year, 6, 1, 0, 0, 0, 999, time.UTC)))
		if got := time.Unix(int64(seconds), int64(nanos)).UTC(); got.Year() != want || year == want && nanos != 999 {
			t.Errorf("June %d became %v", year, got)
		}
	}
}

func TestRenameFlags(t *testing.T) {
	b := newBench(t)
	b.put("a", "a")
	b.put("b", "b")
	rename := func(to string, flags uint) error {
		return unix.Renameat2(unix.AT_FDCWD, b.in("a"), unix.AT_FDCWD, b.in(to), flags)
	}
	wantErr(t, "no replace", rename("b", unix.RENAME_NOREPLACE), syscall.EEXIST)
	wantErr(t, "exchange", rename("b", unix.RENAME_EXCHANGE), syscall.EINVAL)
	must(t, rename("c", unix.RENAME_NOREPLACE))
	b.remount()
	b.want("b", "b")
	b.want("c", "a")
}

func TestHoles(t *testing.T) {
	const k = 64 << 10
	b := newBench(t)
	data, hole := strings.Repeat("x", k), strings.Repeat("\x00", k)
	b.put("f", strings.Repeat(data, 4))
	fd := int(b.open("f", os.O_RDWR).Fd())
	must(t, unix.Fallocate(fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, k, k))
	must(t, unix.Fallocate(fd, unix.FALLOC_FL_ZERO_RANGE, 3*k, 2*k))
	must(t, unix.Fallocate(fd, 0, 0, 6*k))
	must(t, unix.Fallocate(fd, 0, 0, k))
	must(t, unix.Fallocate(fd, unix.FALLOC_FL_KEEP_SIZE, 0, 9*k))
	wantErr(t, "collapse", unix.Fallocate(fd, unix.FALLOC_FL_COLLAPSE_RANGE, 0, k), syscall.EOPNOTSUPP)
	for whence, want := range map[int][2]int64{unix.SEEK_HOLE: {0, k}, unix.SEEK_DATA: {k, 2 * k}} {
		if got, err := unix.Seek(fd, want[0], whence); err != nil || got != want[1] {
			t.Errorf("seek %d from %d: got %d, %v; want %d", whence, want[0], got, err, want[1])
		}
	}
	_, err := unix.Seek(fd, 3*k, unix.SEEK_DATA)
	wantErr(t, "seek past the last data", err, syscall.ENXIO)
	b.remount()
	b.want("f", data+hole+data+hole+hole+hole)
	if got := b.stat("f").Blocks; got != 2*k/512 {
		t.Errorf("the file takes %d blocks", got)
	}
}

func TestSpecialFiles(t *testing.T) {
	b := newBench(t)
	kinds := map[uint32]uint64{unix.S_IFIFO: 0, unix.S_IFSOCK: 0, unix.S_IFREG: 0}
	if os.Geteuid() == 0 {
		kinds[unix.S_IFCHR], kinds[unix.S_IFBLK] = unix.Mkdev(1, 3), unix.Mkdev(300, 70000)
	}
	for kind, device := range kinds {
		must(t, unix.Mknod(b.in(fmt.Sprint(kind)), kind|0o600, int(device)))
	}
	b.remount()
	for kind, device := range kinds {
		if st := b.stat(fmt.Sprint(kind)); st.Mode != kind|0o600 || st.Rdev != device {
			t.Errorf("made %o of device %x, got %o of %x", kind|0o600, device, st.Mode, st.Rdev)
		}
	}
}

func TestStatfs(t *testing.T) {
	b := newBench(t)
	var got unix.Statfs_t
	must(t, unix.Statfs(b.dir, &got))
	if want := b.spy.Statfs(); got.Blocks != want.Bytes/uint64(got.Frsize) || got.Files != want.Files || got.Namelen != 255 {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestFailuresReachTheProgram(t *testing.T) {
	b := newBench(t)
	b.put("f", "content")
	b.remount()
	f := b.open("f", os.O_RDWR)
	for cause, want := range map[error]error{
		packstore.ErrLost: syscall.EIO, syscall.ECONNREFUSED: syscall.EIO, syscall.ENOSYS: syscall.EIO,
		syscall.ENOSPC: syscall.ENOSPC, syscall.EROFS: syscall.EROFS,
	} {
		b.spy.intercept(func(context.Context) error { return fmt.Errorf("inside: %w", cause) })
		_, err := f.WriteAt([]byte("x"), 0)
		wantErr(t, "write", err, want)
		wantErr(t, "fsync", f.Sync(), want)
		if n, err := f.ReadAt(make([]byte, 4), 0); n != 0 || err == nil || err == io.EOF {
			t.Errorf("read despite %v: %d bytes, %v", cause, n, err)
		}
	}
	b.spy.before.Store(nil)
	b.want("f", "content")
}

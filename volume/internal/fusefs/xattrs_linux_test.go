package fusefs

import (
	"os"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func (b *bench) setXattr(file, name, value string) {
	b.Helper()
	must(b.T, unix.Setxattr(b.in(file), name, []byte(value), 0))
}

func (b *bench) wantXattr(file, name, want string) {
	b.Helper()
	size, err := unix.Getxattr(b.in(file), name, nil)
	must(b.T, err)
	got := make([]byte, size)
	_, err = unix.Getxattr(b.in(file), name, got)
	if err != nil || string(got) != want {
		b.Errorf("%s of %s is %.80q, %v; want %.80q", name, file, got, err, want)
	}
}

// wantPerm asks for the mode alone, which the kernel answers from its cache if it can.
func (b *bench) wantPerm(file string, want uint16) {
	b.Helper()
	var st unix.Statx_t
	must(b.T, unix.Statx(unix.AT_FDCWD, b.in(file), 0, unix.STATX_MODE, &st))
	if got := st.Mode & model.PermMask; got != want {
		b.Errorf("%s has mode %o, want %o", file, got, want)
	}
}

func (b *bench) run(script string) {
	b.Helper()
	if out, err := b.shell(script).CombinedOutput(); err != nil {
		b.Fatalf("%s: %v: %s", script, err, out)
	}
}

func TestXattrs(t *testing.T) {
	b := newBench(t)
	b.put("f", "")
	f, largest := b.in("f"), strings.Repeat("v", model.MaxXattrValue)
	b.setXattr("f", "user.large", largest)
	b.setXattr("f", "user.empty", "")
	b.setXattr("f", "user.gone", "x")
	must(t, unix.Removexattr(f, "user.gone"))
	b.remount()
	b.wantXattr("f", "user.large", largest)
	b.wantXattr("f", "user.empty", "")
	names := make([]byte, 100)
	if n, err := unix.Listxattr(f, names); err != nil || string(names[:n]) != "user.empty\x00user.large\x00" {
		t.Errorf("the names are %q, %v", names, err)
	}
	_, err := unix.Listxattr(f, names[:5])
	wantErr(t, "list into a small buffer", err, syscall.ERANGE)
	_, err = unix.Getxattr(f, "user.large", names)
	wantErr(t, "get into a small buffer", err, syscall.ERANGE)
	_, err = unix.Getxattr(f, "user.gone", names)
	wantErr(t, "get what is gone", err, syscall.ENODATA)
	wantErr(t, "create", unix.Setxattr(f, "user.empty", nil, unix.XATTR_CREATE), syscall.EEXIST)
	wantErr(t, "replace", unix.Setxattr(f, "user.gone", nil, unix.XATTR_REPLACE), syscall.ENODATA)
	wantErr(t, "past the limit", unix.Setxattr(f, "user.more", []byte(largest), 0), syscall.ENOSPC)
}

func TestACLsAreInheritedAndEnforced(t *testing.T) {
	b := newBench(t)
	b.run("umask 027; mkdir d; : > masked; mkfifo fifo")
	b.setXattr("d", model.DefaultACL, fstest.ACL("u::7 g::7 m::7 o::5"))
	b.run("umask 077; mkdir d/sub; : > d/sub/f; mkfifo d/fifo")
	for name, want := range map[string]uint16{"d": 0o750, "masked": 0o640, "fifo": 0o640, "d/sub": 0o775, "d/sub/f": 0o664, "d/fifo": 0o664} {
		b.wantPerm(name, want)
	}
	b.run("chmod 640 d/sub/f")
	b.wantXattr("d/sub/f", model.AccessACL, fstest.ACL("u::6 g::7 m::4 o::0"))
	if os.Geteuid() != 0 {
		return // The shell is the owner of every file.
	}
	b.put("f", "")
	b.setXattr("f", model.AccessACL, fstest.ACL("u::6 u:1234:6 g::0 m::6 o::0"))
	b.wantPerm("f", 0o660)
	b.run("echo a > f")
	must(t, os.Chmod(b.in("f"), 0o640))
	b.run("cat f; if echo b > f; then exit 1; fi")
	b.setXattr("f", model.AccessACL, fstest.ACL("u::6 g::4 g:5678:0 m::4 o::4"))
	b.run("if cat f; then exit 1; fi")
}

func TestWritesDoNotAskForCapabilities(t *testing.T) {
	b := newBench(t)
	b.run("dd if=/dev/zero of=f bs=1 count=200")
	if writes, asked := b.spy.writes.Load(), b.spy.xattrReads.Load(); writes != 200 || asked > 10 {
		t.Errorf("%d writes read extended attributes %d times", writes, asked)
	}
}

func TestAChangedFileLosesItsPrivileges(t *testing.T) {
	b := newBench(t)
	b.put("f", "")
	root := os.Geteuid() == 0
	capability := "\x00\x00\x00\x02" + "\x00\x20\x00\x00" + strings.Repeat("\x00", 12) // CAP_NET_RAW.
	for _, script := range []string{"echo a >> f", ": > f", "truncate -s 5 f", "fallocate -l 9 f"} {
		must(t, syscall.Chmod(b.in("f"), 0o6777))
		if root {
			b.setXattr("f", model.Capability, capability)
		}
		b.wantPerm("f", 0o6777)
		b.run(script)
		b.wantPerm("f", 0o777)
		_, err := unix.Getxattr(b.in("f"), model.Capability, nil)
		wantErr(t, "the capability after "+script, err, syscall.ENODATA)
	}
	for _, gid := range []int{-1, os.Getgid()} {
		must(t, syscall.Chmod(b.in("f"), 0o6777))
		must(t, os.Chown(b.in("f"), -1, gid))
		b.wantPerm("f", 0o777)
	}
	if root {
		must(t, syscall.Chmod(b.in("f"), 0o6777))
		b.put("f", "by root")
		b.wantPerm("f", 0o6777)
		b.run("chown : f")
		b.wantPerm("f", 0o6777)
	}
}

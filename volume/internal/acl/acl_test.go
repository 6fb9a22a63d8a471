package acl_test

import (
	"errors"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/acl"
	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
)

func TestParseRefuses(t *testing.T) {
	good := fstest.ACL("u::6 g::4 o::0")
	withUsers := func(n int) string { return fstest.ACL("u::6 " + strings.Repeat("u:1:4 ", n) + "g::4 m::4 o::0") }
	for value, want := range map[string]error{
		good: nil, withUsers(acl.MaxEntries - 4): nil, withUsers(acl.MaxEntries - 3): syscall.E2BIG,
		"": syscall.EINVAL, good[:4]: syscall.EINVAL, good[:len(good)-1]: syscall.EINVAL, "\x03" + good[1:]: syscall.EINVAL,
		fstest.ACL("u::6 g::4"):            syscall.EINVAL,
		fstest.ACL("u::8 g::4 o::0"):       syscall.EINVAL,
		fstest.ACL("g::4 u::6 o::0"):       syscall.EINVAL,
		fstest.ACL("u::6 u::6 g::4 o::0"):  syscall.EINVAL,
		fstest.ACL("u::6 u:1:6 g::4 o::0"): syscall.EINVAL,
		fstest.ACL("u::6 g::4 o::0 o:1:0"): syscall.EINVAL,
	} {
		if _, err := acl.Parse(value); !errors.Is(err, want) {
			t.Errorf("%.80x: got %v, want %v", value, err, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(fstest.ACL("u::6 u:1:7 g::4 g:2:1 m::5 o::0"), uint32(0o751))
	f.Add(fstest.ACL("u::6 g::4 o::0"), uint32(0))
	f.Fuzz(func(t *testing.T, value string, mode uint32) {
		list, err := acl.Parse(value)
		if err != nil {
			return
		}
		changed, err := acl.Parse(list.WithPerm(mode).Encode())
		if err != nil || changed.Perm() != mode&0o777 || list.Encode() != value {
			t.Fatalf("%v with mode %o became %v, %v", list, mode, changed, err)
		}
		for _, member := range []bool{false, true} {
			if list.WithPerm(0o733).Allows(1, func(uint32) bool { return member }, 2, 4) {
				t.Fatalf("%v can be read after a chmod to 733", list)
			}
		}
	})
}

package peer

import (
	"errors"
	"net"
	"net/netip"
	"os"
	"testing"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func addressOf(a net.Addr) netip.AddrPort { return a.(*net.TCPAddr).AddrPort() }

func TestUser(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	client, err := net.Dial("tcp", l.Addr().String())
	must(t, err)
	server, err := l.Accept()
	must(t, err)
	defer server.Close()
	local, remote := addressOf(server.LocalAddr()), addressOf(server.RemoteAddr())

	// A server that listens on every address sees its IPv4 peers in the second form.
	mapped := func(a netip.AddrPort) netip.AddrPort {
		return netip.AddrPortFrom(netip.AddrFrom16(a.Addr().As16()), a.Port())
	}
	for _, ends := range [][2]netip.AddrPort{{local, remote}, {mapped(local), mapped(remote)}} {
		if uid, err := User(ends[0], ends[1]); err != nil || uid != os.Geteuid() {
			t.Errorf("%v: got %d, %v; want %d", ends, uid, err, os.Geteuid())
		}
	}

	must(t, client.Close())
	for name, remote := range map[string]netip.AddrPort{
		"a closed socket": remote, "a listener": local, "no socket": netip.AddrPortFrom(local.Addr(), 0),
	} {
		if uid, err := User(local, remote); !errors.Is(err, ErrUnknown) {
			t.Errorf("%s: got %d, %v", name, uid, err)
		}
	}
}

func FuzzUserIn(f *testing.F) {
	f.Add(make([]byte, 88))
	f.Fuzz(func(t *testing.T, reply []byte) {
		if uid, err := userIn(reply); err == nil && (uid == overflowUID || len(reply) < 88) {
			t.Errorf("%x gave %d", reply, uid)
		}
	})
}

package nfs

import (
	"bytes"
	"errors"
	"net"
	"net/netip"
	"testing"

	"github.com/hdfsraid/hdfsraid/internal/serve/peer"
	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
)

func TestAnOrdinaryPortGetsOnlyPings(t *testing.T) {
	fs, strict := fstest.New(t), exported
	strict.AnyPort = false
	root, _ := start(t, fs, exported)
	secret := root.create(root.root, "secret", 0o644)
	l := listen(t)
	serveOn(t, l, fs, strict)
	for name, call := range map[string][]byte{
		"mount":                    message(user{uid: 10}, 100005, 1, "/home"),
		"read with a known handle": message(user{uid: 10}, 100003, callRead, secret, int64(0), 1),
	} {
		c := dial(t, l.Addr().String())
		c.send(c.message(0))
		if got := c.receive().rest; !bytes.Equal(got, encode(0, 0, 0, 0)) {
			t.Errorf("a ping got %x", got)
		}
		c.send(call)
		if got, tooWeak := c.receive().rest, encode(1, 1, 5); !bytes.Equal(got, tooWeak) {
			t.Errorf("%s: got %x, want %x", name, got, tooWeak)
		}
		c.wantClosed()
	}
}

func TestAReservedPortIsServed(t *testing.T) {
	strict, l := exported, listen(t)
	strict.AnyPort, strict.Allow = false, []netip.Prefix{netip.MustParsePrefix("198.51.100.0/24")}
	serveOn(t, disguise{l, "198.51.100.7"}, fstest.New(t), strict)
	c := dial(t, l.Addr().String()).mounted()
	c.create(c.root, "f", 0o600)
}

func TestWhoIsBelieved(t *testing.T) {
	const noOwner = -1
	for _, r := range []struct {
		from             string
		firstOpen, owner int
		believed         bool
	}{
		{"127.0.0.1:1023", 1024, noOwner, true},
		{"127.0.0.1:1024", 1024, 0, false},
		{"127.0.0.1:1024", 2000, 0, false},
		{"192.0.2.9:40000", 1024, noOwner, false},
		{"127.0.0.1:79", 80, noOwner, true},
		{"127.0.0.1:80", 80, 1000, false},
		{"127.0.0.9:700", 0, 0, true},
		{"127.0.0.9:700", 0, 1000, false},
		{"[::1]:700", 0, noOwner, false},
		{"192.0.2.1:700", 0, 1000, false}, // The server's own address.
		{"192.0.2.1:700", 0, noOwner, false},
		{"192.0.2.9:700", 0, noOwner, true}, // Another machine has its own rule.
	} {
		h := host{
			firstOpenPort: func() int { return r.firstOpen },
			addresses:     func() ([]net.Addr, error) { return []net.Addr{&net.IPNet{IP: net.ParseIP("192.0.2.1")}}, nil },
			userAt: func(_, _ netip.AddrPort) (int, error) {
				if r.owner == noOwner {
					return 0, peer.ErrUnknown
				}
				return r.owner, nil
			},
		}
		err := h.vouch(netip.MustParseAddrPort("127.0.0.1:2049"), netip.MustParseAddrPort(r.from))
		if (err == nil) != r.believed {
			t.Errorf("%+v: got %v", r, err)
		}
	}
	blind := host{addresses: func() ([]net.Addr, error) { return nil, errors.ErrUnsupported }}
	equal(t, "an address may be ours when ours are unknown", blind.mayBeAt(netip.MustParseAddr("192.0.2.9")), true)
}

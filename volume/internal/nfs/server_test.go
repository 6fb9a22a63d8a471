package nfs

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/hdfsraid/hdfsraid/volume/internal/fstest"
	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

func (c client) wantClosed() {
	c.Helper()
	if _, err := c.conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) && !errors.Is(err, syscall.ECONNRESET) {
		c.Errorf("got %v, want the connection closed with no reply", err)
	}
}

// A disguise makes connections over loopback seem to come from a reserved port elsewhere.
type disguise struct {
	net.Listener
	from string
}

type disguised struct {
	net.Conn
	from string
}

func (l disguise) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return disguised{conn, l.from}, err
}

func (c disguised) RemoteAddr() net.Addr { return &net.TCPAddr{IP: net.ParseIP(c.from), Port: 700} }

func TestOnlyAllowedClientsAreAdmitted(t *testing.T) {
	fs, allowing := fstest.New(t), exported
	allowing.Allow = []netip.Prefix{netip.MustParsePrefix("192.0.2.0/25")}
	for _, r := range []struct {
		options  Options
		from     string
		admitted bool
	}{
		{exported, "::1", true},
		{exported, "192.0.2.1", false},
		{allowing, "127.0.0.1", true},
		{allowing, "192.0.2.1", true},
		{allowing, "192.0.2.129", false},
		{allowing, "2001:db8::1", false},
	} {
		l := listen(t)
		serveOn(t, disguise{l, r.from}, fs, r.options)
		if c := dial(t, l.Addr().String()); r.admitted {
			c.mounted()
		} else {
			c.wantClosed()
		}
	}
}

func TestConnectionsAreLimited(t *testing.T) {
	c, _ := start(t, fstest.New(t), exported)
	for range maxConnections - 1 {
		c.another()
	}
	dial(t, c.conn.RemoteAddr().String()).wantClosed()
	c.stat(c.root)
}

func TestRecords(t *testing.T) {
	c, _ := start(t, fstest.New(t), exported)
	whole := c.message(callGetattr, c.root)[4:]
	c.send(slices.Concat(encode(5), whole[:5], encode(uint32(lastFragment|(len(whole)-5))), whole[5:]))
	c.result(ok)
	for _, bad := range [][]byte{
		encode(maxRecord + 1),
		[]byte("GET / HTTP/1.1\r\n\r\n"),
		make([]byte, 4*maxFragments),
		encode(0, 1, 2).finish(),
	} {
		c := c.another()
		c.send(bad)
		c.wantClosed()
	}
}

func TestRefusedCalls(t *testing.T) {
	c, _ := start(t, fstest.New(t), exported)
	file, anonymous := c.create(c.root, "f", 0o600), []any{0, 0, 0, 0}
	for name, r := range map[string]struct{ call, reply []any }{
		"RPC 3":           {[]any{3, 100003, 3, 0, anonymous}, []any{1, 0, 2, 2}},
		"NFS 4":           {[]any{2, 100003, 4, 0, anonymous}, []any{0, 0, 0, 2, 3, 3}},
		"locks":           {[]any{2, 100021, 4, 0, anonymous}, []any{0, 0, 0, 1}},
		"procedure 22":    {[]any{2, 100003, 3, 22, anonymous}, []any{0, 0, 0, 3}},
		"Kerberos":        {[]any{2, 100003, 3, 0, 6, 0, 0, 0}, []any{1, 1, 1}},
		"empty identity":  {[]any{2, 100003, 3, 0, 1, 0, 0, 0}, []any{1, 1, 1}},
		"no name":         {[]any{2, 100003, 3, callRemove, anonymous, c.root}, []any{0, 0, 0, 4}},
		"false count":     {[]any{2, 100003, 3, callWrite, anonymous, file, int64(0), 2, 0, "x"}, []any{0, 0, 0, 4}},
		"nobody's secret": {[]any{2, 100003, 3, callRead, anonymous, file, int64(0), 1}, []any{0, 0, 0, 0, denied, 0}},
	} {
		c.send(encode(0, 1, 0, r.call).finish())
		if got, want := c.receive().rest, encode(r.reply...); !bytes.Equal(got, want) {
			t.Errorf("%s: got %x, want %x", name, got, want)
		}
	}
}

// FuzzCall wants a whole reply to whatever is a call at all.
func FuzzCall(f *testing.F) {
	fs := &failingSync{FS: fstest.New(f)} // For its speed.
	s := newServer(fs, exported)
	handle := func(ino model.Ino) []byte {
		return slices.Concat(encode(1), exported.VolumeID[:], encode(int64(ino)))
	}
	a, err := fs.Create(f.Context(), model.Root, "f", model.NewFile{Mode: model.TypeRegular})
	if err != nil {
		f.Fatal(err)
	}
	root, file := handle(model.Root), handle(a.Ino)
	for procedure := range 22 {
		f.Add(message(user{}, 100003, procedure, file, int64(0), 1, 0, "x", setNothing))
		f.Add(message(user{}, 100003, procedure, root, "name", 1, setMode(0o755), "target"))
	}
	f.Add(message(user{}, 100003, callRename, root, "name", root, "other"))
	f.Add(message(user{}, 100003, callLink, file, root, "link"))
	f.Add(message(user{}, 100003, callReaddirplus, root, int64(0), int64(0), 999, 999))
	f.Add(message(user{1, 2, []uint32{3}}, 100005, 1, "/home/name"))
	f.Fuzz(func(t *testing.T, input []byte) {
		c, err := readCall(bytes.NewReader(input))
		if err != nil {
			return
		}
		reply := s.answer(t.Context(), netip.IPv6Loopback(), c)
		record, err := readRecord(bytes.NewReader(reply))
		if err != nil || len(record) != len(reply)-4 || len(record)%4 != 0 || !bytes.HasPrefix(record, encode(c.xid, 1)) {
			t.Errorf("got the reply %x (%v)", reply, err)
		}
	})
}

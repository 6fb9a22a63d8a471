package nfs

import (
	"context"
	"math/rand/v2"
	"net"
	"sync"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/volume/internal/model"
)

// The tests spell out the protocol's numbers again, so that a slip in the server's shows.
const (
	callGetattr, callSetattr, callLookup, callAccess, callReadlink, callRead, callWrite = 1, 2, 3, 4, 5, 6, 7
	callCreate, callMkdir, callSymlink, callMknod, callRemove, callRmdir, callRename    = 8, 9, 10, 11, 12, 13, 14
	callLink, callReaddir, callReaddirplus, callCommit                                  = 15, 16, 17, 21

	ok, notPermitted, noEntry, ioError, denied, exists = 0, 1, 2, 5, 13, 17
	notDir, isDir, invalid, tooBig, nameTooLong, stale = 20, 21, 22, 27, 63, 70
	badHandle, notInSync, tooSmall                     = 10001, 10002, 10005
)

var exported = Options{
	Name: "home", VolumeID: [16]byte{1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15, 16}, AnyPort: true, TrustRoot: true,
}

// start serves until stop, or the end of the test.
func start(t *testing.T, fs model.FS, o Options) (c client, stop func()) {
	t.Helper()
	l := listen(t)
	stop = serveOn(t, l, fs, o)
	return dial(t, l.Addr().String()).mounted(), stop
}

func listen(t *testing.T) net.Listener {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	return l
}

func serveOn(t *testing.T, l net.Listener, fs model.FS, o Options) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	ended := make(chan error)
	go func() { ended <- Serve(ctx, l, fs, o) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-ended; err != nil {
			t.Errorf("Serve: %v", err)
		}
	})
	t.Cleanup(stop)
	return stop
}

type client struct {
	*testing.T
	conn net.Conn
	user user
	root []byte
}

func dial(t *testing.T, address string) client {
	t.Helper()
	conn, err := net.Dial("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	return client{T: t, conn: conn}
}

func (c client) another() client { return dial(c.T, c.conn.RemoteAddr().String()).mounted() }

func (c client) mounted() client {
	c.Helper()
	c.send(message(c.user, 100005, 1, "/home"))
	c.root = c.result(ok).handle()
	return c
}

func (c client) as(uid uint32, groups ...uint32) client {
	c.user = user{uid, uid, groups}
	return c
}

// encode takes an int for a word, an int64 for two, and a slice for more values.
func encode(values ...any) (e encoder) {
	for _, v := range values {
		switch v := v.(type) {
		case int:
			e.uint32(uint32(v))
		case uint32:
			e.uint32(v)
		case int64:
			e.uint64(uint64(v))
		case string:
			e.string(v)
		case []byte:
			e.opaque(v)
		default:
			e = append(e, encode(v.([]any)...)...)
		}
	}
	return e
}

func message(u user, program, procedure int, args ...any) []byte {
	credential := encode(0, "host", u.uid, u.gid, len(u.groups))
	credential.uint32(u.groups...)
	return encode(0, rand.Uint32(), 0, 2, program, 3, procedure, 1, []byte(credential), 0, 0, args).finish()
}

func (c client) message(procedure int, args ...any) []byte {
	return message(c.user, 100003, procedure, args...)
}

func (c client) send(record []byte) {
	c.Helper()
	if _, err := c.conn.Write(record); err != nil {
		c.Fatal(err)
	}
}

// receive gives the next reply, from after its id and kind.
func (c client) receive() *decoder {
	c.Helper()
	record, err := readRecord(c.conn)
	if err != nil {
		c.Fatal(err)
	}
	return &decoder{rest: record[8:]}
}

func (c client) result(want uint32) *decoder {
	c.Helper()
	d := c.receive()
	if [2]uint64{d.uint64(), d.uint64()} != [2]uint64{} {
		c.Fatal("the call was not accepted")
	}
	if got := d.uint32(); got != want || d.bad {
		c.Fatalf("got status %d, want %d", got, want)
	}
	return d
}

func (c client) call(want uint32, procedure int, args ...any) *decoder {
	c.Helper()
	c.send(c.message(procedure, args...))
	return c.result(want)
}

// Attributes to set: the mode, owner, group, size and two times, each after a flag.
var (
	setNothing    = []any{0, 0, 0, 0, 0, 0}
	setNow        = []any{0, 0, 0, 0, 1, 1}
	setChosenTime = []any{0, 0, 0, 0, 0, 2, 1000, 5}
)

func setMode(mode int) []any   { return []any{1, mode, 0, 0, 0, 0, 0} }
func setOwner(uid int) []any   { return []any{0, 1, uid, 0, 0, 0, 0} }
func setGroup(gid int) []any   { return []any{0, 0, 1, gid, 0, 0, 0} }
func setSize(size int64) []any { return []any{0, 0, 0, 1, size, 0, 0} }

func (d *decoder) created() []byte {
	d.bool()
	return d.handle()
}

func (d *decoder) attr() model.Attr {
	a := model.Attr{Mode: fileTypes[d.uint32()] | d.uint32(), Links: d.uint32(), UID: d.uint32(), GID: d.uint32()}
	a.Size, a.Used, a.Rdev = d.offset(), d.offset(), joinDevice(d.uint32(), d.uint32())
	d.uint64()
	a.Ino, a.Atime, a.Mtime, a.Ctime = model.Ino(d.uint64()), d.time(), d.time(), d.time()
	return a
}

func (d *decoder) skipAttr() *decoder {
	if d.bool() {
		d.attr()
	}
	return d
}

func (d *decoder) skipChange() *decoder {
	if d.bool() {
		d.rest = d.rest[24:]
	}
	return d.skipAttr()
}

func (c client) create(dir []byte, name string, mode int) []byte {
	c.Helper()
	return c.call(ok, callCreate, dir, name, 1, setMode(mode)).created()
}

func (c client) mkdir(dir []byte, name string, mode int) []byte {
	c.Helper()
	return c.call(ok, callMkdir, dir, name, setMode(mode)).created()
}

func (c client) stat(file []byte) model.Attr {
	c.Helper()
	return c.call(ok, callGetattr, file).attr()
}

func (c client) write(file []byte, offset int64, stable int, data string) (committed uint32, verifier uint64) {
	c.Helper()
	d := c.call(ok, callWrite, file, offset, len(data), stable, data).skipChange()
	equal(c.T, "bytes written", int(d.uint32()), len(data))
	return d.uint32(), d.uint64()
}

func (c client) commit(file []byte) (verifier uint64) {
	c.Helper()
	return c.call(ok, callCommit, file, int64(0), 0).skipChange().uint64()
}

func (c client) read(file []byte, offset int64, count int) (data string, eof bool) {
	c.Helper()
	d := c.call(ok, callRead, file, offset, count).skipAttr()
	n, eof, data := d.uint32(), d.bool(), d.string()
	if d.bad || len(d.rest) > 0 || int(n) != len(data) {
		c.Fatal("the reply to READ is malformed")
	}
	return data, eof
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

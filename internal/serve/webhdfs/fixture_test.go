package webhdfs

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"io/fs"
	"net/http"
	"net/http/httptest"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/config"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/hadoop/rpc"
	"github.com/hdfsraid/hdfsraid/internal/store"
	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/store/local"
	"github.com/hdfsraid/hdfsraid/internal/testing/faulty"
	"github.com/hdfsraid/hdfsraid/internal/testing/world"
	"github.com/hdfsraid/hdfsraid/raidnode"
)

const (
	name      = "/data/a b+ü%"
	nameInURL = "/data/a%20b+%C3%BC%25"
	blockSize = 96 << 10
)

// A fixture is a server on the local back end, where no user may see parity or read a secret.
type fixture struct {
	*world.World
	t       *testing.T
	server  *Server
	backend Backend
	cfg     *config.Config
	// asUser and asSuperuser come before each call of the two.
	asUser, asSuperuser func(faulty.Call) error
	canned              map[string]proto.Message // The NameNode's answers, by method.

	mu            sync.Mutex
	damaged       []uint64
	users         []hdfs.Identity
	sent, decoded atomic.Int64
	connections   atomic.Int64
}

type visit struct {
	store.Cluster
	closed func()
	canned map[string]proto.Message
}

func (v visit) Close() error { v.closed(); return nil }

// Call answers statuses and listings, two entries at a time. Tests on Hadoop cover the other methods.
func (v visit) Call(ctx context.Context, method string, request, reply proto.Message) error {
	if canned := v.canned[method]; canned != nil {
		proto.Merge(reply, canned)
		return nil
	}
	file, err := v.Stat(ctx, request.(interface{ GetPath() string }).GetPath())
	if err != nil {
		return err
	}
	wire := func(f store.File, name string) *pb.FileStatus {
		return &pb.FileStatus{Name: []byte(name), Inode: &f.Inode, Length: new(uint64(f.Length))}
	}
	switch reply := reply.(type) {
	case *pb.FileReply:
		reply.Status = wire(file, "")
	case *pb.ListingReply:
		var all []*pb.FileStatus
		for entry, err := range v.List(ctx, file.Path, string(request.(*pb.ListingRequest).After)) {
			if err != nil {
				return err
			}
			all = append(all, wire(entry, path.Base(entry.Path)))
		}
		n := min(len(all), 2)
		reply.Listing = &pb.Listing{Entries: all[:n], Remaining: new(uint32(len(all) - n))}
	default:
		return &rpc.RemoteError{Class: "RpcNoSuchMethodException", Message: "Unknown method " + method}
	}
	return nil
}

func newFixture(t *testing.T) *fixture {
	allow := func(faulty.Call) error { return nil }
	f := &fixture{World: world.New(t, 1), t: t, asUser: allow, asSuperuser: allow, cfg: config.Default()}
	f.server = New(Options{
		Loopback: true,
		Damaged: func(file store.File) {
			f.mu.Lock()
			defer f.mu.Unlock()
			f.damaged = append(f.damaged, file.Inode)
		},
		Sent: func(bytes, decoded int64) { f.sent.Add(bytes); f.decoded.Add(decoded) },
	})
	f.backend = Backend{
		Superuser:  faulty.Wrap(f.Cluster, faulty.Hooks{Before: func(_ context.Context, c faulty.Call) error { return f.asSuperuser(c) }}),
		ReplicaMD5: f.replicaMD5,
		As: func(who hdfs.Identity) User {
			f.mu.Lock()
			defer f.mu.Unlock()
			f.users = append(f.users, who)
			f.connections.Add(1)
			return visit{faulty.Wrap(f.Cluster, faulty.Hooks{Before: f.judge}), sync.OnceFunc(func() { f.connections.Add(-1) }), f.canned}
		},
	}
	f.server.Attach(f.backend, f.cfg)
	t.Cleanup(func() {
		if n := f.connections.Load(); n != 0 {
			t.Errorf("%d users' connections were left open", n)
		}
	})
	return f
}

func (f *fixture) judge(ctx context.Context, c faulty.Call) error {
	if err := f.asUser(c); err != nil {
		return err
	}
	file, _ := f.StatInode(ctx, c.Inode)
	if c.Op == "AttrAt" {
		file, _ = f.Stat(ctx, c.Path)
	}
	if strings.HasPrefix(c.Path, "/raid/") || file.Owner == "secret" {
		return fs.ErrPermission
	}
	return nil
}

func scenario(t *testing.T, title string, body func(f *fixture)) {
	t.Run(title, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { body(newFixture(t)) }) })
}

// raid writes a stripe and a bit with rs, and returns the stripes.
func (f *fixture) raid(path, owner string) [][]store.Block {
	f.WriteWith(path, 11*blockSize-7, local.PutOptions{BlockSize: blockSize, Owner: owner})
	node := raidnode.New(f.Cluster, f.Config("placement: {settle: 0s}"), raidnode.Options{})
	f.Must(node.Raid(f.t.Context(), []string{path}, "rs", func(raidnode.Outcome) {}))
	f.Must(f.Flush())
	_, stripes := f.Stripes(path)
	return stripes
}

type answer struct {
	*httptest.ResponseRecorder
	aborted bool
}

func (f *fixture) do(r *http.Request) (a answer) {
	a.ResponseRecorder = httptest.NewRecorder()
	defer func() {
		cause := recover()
		a.aborted = cause == any(http.ErrAbortHandler)
		if cause != nil && !a.aborted {
			panic(cause)
		}
	}()
	f.server.ServeHTTP(a, r)
	return a
}

func (f *fixture) get(target string, edits ...func(*http.Request)) answer {
	r := httptest.NewRequestWithContext(f.t.Context(), http.MethodGet, Prefix+target, nil)
	r.Host, r.RemoteAddr = "localhost:50091", "127.0.0.1:1"
	for _, edit := range edits {
		edit(r)
	}
	return f.do(r)
}

// RoundTrip lets a Client ask the fixture without a socket.
func (f *fixture) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.RemoteAddr = "127.0.0.1:1"
	a := f.do(r)
	response := a.Result()
	if a.aborted {
		response.Body = io.NopCloser(io.MultiReader(a.Body, brokenOff{}))
	}
	return response, nil
}

type brokenOff struct{}

func (brokenOff) Read([]byte) (int, error) { return 0, io.ErrUnexpectedEOF }

func header(name, value string) func(*http.Request) {
	return func(r *http.Request) { r.Header.Set(name, value) }
}

func (f *fixture) wantBytes(a answer, want []byte) {
	f.t.Helper()
	if a.aborted || a.Code != http.StatusOK || !bytes.Equal(a.Body.Bytes(), want) || a.Result().ContentLength != int64(len(want)) {
		f.t.Fatalf("got %d with %d bytes, want %d bytes: %.200q", a.Code, a.Body.Len(), len(want), a.Body)
	}
}

func (f *fixture) wantError(a answer, k kind, words string) {
	f.t.Helper()
	var body errorBody
	if json.Unmarshal(a.Body.Bytes(), &body) != nil || body.RemoteException == nil || a.Code != k.status ||
		body.RemoteException.Exception != k.exception || !strings.Contains(body.RemoteException.Message, words) {
		f.t.Errorf("got %d %.300q, want %d %s with %q", a.Code, a.Body, k.status, k.exception, words)
	}
}

func (f *fixture) wantJSON(a answer, into any) {
	f.t.Helper()
	if err := json.Unmarshal(a.Body.Bytes(), into); err != nil || a.Code != http.StatusOK {
		f.t.Fatalf("got %d %.300q: %v", a.Code, a.Body, err)
	}
}

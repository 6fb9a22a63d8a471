package rpc

import (
	"errors"
	"net"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

const (
	roleStandby  = 2
	roleObserver = 3
)

// namenode answers reads whatever its role, as one with dfs.ha.allow.stale.reads does.
func namenode(t *testing.T, role *atomic.Int32, read func(*request)) string {
	return serve(t, func(r *request) {
		if r.method.GetMethod() != roleMethod {
			read(r)
			return
		}
		_, _ = r.socket.Write(replyFrame(r.header.GetCallId(), statusOK, "", "", &pb.RoleReply{State: new(role.Load())}))
	})
}

func TestOnlyTheActiveIsBelieved(t *testing.T) {
	gone := func(r *request) { r.throw("FileNotFoundException", "") }
	empty := func(r *request) { r.body.Reset(); r.echo() }
	stale := func(r *request) { r.body.Path = new("stale"); r.echo() }
	for name, c := range map[string]struct {
		method        string
		before, after int32
		read          func(*request)
	}{
		"an Observer's report":         {"getDatanodeReport", roleObserver, roleObserver, stale},
		"a standby's status":           {"getFileInfo", roleStandby, roleStandby, stale},
		"a standby's leave":            {"checkAccess", roleStandby, roleStandby, stale},
		"a standby that takes over":    {"getFileInfo", roleStandby, roleActive, gone},
		"not found on stepping down":   {"getFileInfo", roleActive, roleStandby, gone},
		"no status on stepping down":   {"getLocatedFileInfo", roleActive, roleStandby, empty},
		"safe mode on stepping down":   {"setSafeMode", roleActive, roleObserver, stale},
		"lost blocks on stepping down": {"listCorruptFileBlocks", roleActive, roleStandby, stale},
	} {
		var first, second atomic.Int32
		first.Store(c.before)
		second.Store(roleActive)
		client := newClient(t, time.Minute,
			namenode(t, &first, func(r *request) { first.Store(c.after); c.read(r) }), namenode(t, &second, (*request).echo))
		client.opts.ActiveOnly = true
		var reply pb.PathRequest
		if err := client.Call(t.Context(), c.method, &pb.PathRequest{Path: new("fresh")}, &reply); err != nil || reply.GetPath() != "fresh" {
			t.Errorf("%s: got %q, %v", name, reply.GetPath(), err)
		}
	}
}

func TestALoneNameNodeIsAskedItsRoleOnce(t *testing.T) {
	var asked atomic.Int32
	c := newClient(t, time.Minute, serve(t, func(r *request) {
		if r.method.GetMethod() != roleMethod {
			r.echo()
			return
		}
		asked.Add(1)
		r.throw("ServiceFailedException", "HA for namenode is not enabled")
	}))
	c.opts.ActiveOnly = true
	for range 3 {
		if err := c.Call(t.Context(), "getDatanodeReport", new(pb.Empty), new(pb.Empty)); err != nil || asked.Load() != 1 {
			t.Errorf("asked %d times: %v", asked.Load(), err)
		}
	}
}

func TestAKnownServerIsAwaited(t *testing.T) {
	address := ports.Address(t)
	listener, err := net.Listen("tcp", address)
	if err != nil {
		t.Fatal(err)
	}
	// answerOnce stops listening before it answers.
	answerOnce := func(listener net.Listener) {
		socket, err := listener.Accept()
		listener.Close()
		if err == nil {
			converse(socket, func(r *request) { r.echo(); socket.Close() })
		}
	}
	go answerOnce(listener)
	c := newClient(t, time.Minute, address)
	if err := echo(t.Context(), c, "a"); err != nil {
		t.Fatal(err)
	}
	if err := echo(t.Context(), newClient(t, time.Hour, address), "a"); !errors.Is(err, ErrUnavailable) {
		t.Errorf("a client that never had an answer: %v", err)
	}
	time.AfterFunc(300*time.Millisecond, func() {
		if listener, err := net.Listen("tcp", address); err == nil {
			answerOnce(listener)
		}
	})
	if err := echo(t.Context(), c, "b"); err != nil {
		t.Errorf("across a restart: %v", err)
	}
}

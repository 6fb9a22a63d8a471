package rpc

import (
	"errors"
	"io"
	"net"
	"sync/atomic"
	"testing"
	"time"
)

func TestClientsThatShareAMemoryWaitOutADeadHostOnce(t *testing.T) {
	var visits atomic.Int32
	dead := listen(t, func(socket net.Conn) {
		visits.Add(1)
		_, _ = io.Copy(io.Discard, socket)
		socket.Close()
	})
	opts := Options{
		Addresses: []string{dead, serve(t, (*request).echo)}, Protocol: ClientProtocol(), User: "u",
		Timeout: time.Second, Known: true, Memory: new(Memory),
	}
	call := func() error {
		c := New(opts)
		defer c.Close()
		return echo(t.Context(), c, "a")
	}
	for began := time.Now(); call() != nil; { // On a busy machine, the live one may miss so short a timeout too.
		if time.Since(began) > time.Minute {
			t.Fatal("the live server was never reached")
		}
	}
	before := visits.Load()
	opts.Timeout = time.Minute
	for range 3 {
		if err := call(); err != nil {
			t.Fatal(err)
		}
	}
	if before == 0 || visits.Load() != before {
		t.Errorf("the dead host had %d visits from the first client, and %d in all", before, visits.Load())
	}
}

func TestARefusalDoesNotWaitForASilentHost(t *testing.T) {
	var visits atomic.Int32
	dead := listen(t, func(socket net.Conn) {
		visits.Add(1)
		_, _ = io.Copy(io.Discard, socket)
		socket.Close()
	})
	refusing := listen(t, func(socket net.Conn) {
		_, _ = socket.Write(replyFrame(0, statusError+1, "AccessControlException", "no", nil))
		_, _ = io.Copy(io.Discard, socket)
		socket.Close()
	})
	opts := Options{Addresses: []string{dead}, Protocol: ClientProtocol(), Security: tokenSecurity(), Timeout: 100 * time.Millisecond, Memory: new(Memory)}
	first := New(opts)
	defer first.Close()
	if err := echo(t.Context(), first, "a"); !errors.Is(err, ErrUnavailable) {
		t.Fatalf("the dead host gives %v", err)
	}
	opts.Addresses, opts.Timeout = []string{refusing, dead}, time.Minute
	second := New(opts)
	defer second.Close()
	if err := echo(t.Context(), second, "a"); !errors.Is(err, ErrRefused) || visits.Load() > 1 {
		t.Errorf("got %v, after %d visits to the dead host", err, visits.Load())
	}
}

package rpc

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"google.golang.org/protobuf/encoding/protodelim"
	"google.golang.org/protobuf/proto"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
)

// A request is a call as a fake server sees it.
type request struct {
	header pb.CallHeader
	method pb.MethodHeader
	body   pb.PathRequest
	socket net.Conn
}

func replyFrame(id, status int32, class, message string, body proto.Message) []byte {
	b, _ := appendDelimited(make([]byte, 4), &pb.ReplyHeader{CallId: new(uint32(id)), Status: &status, Exception: &class, Message: &message})
	if body != nil {
		b, _ = appendDelimited(b, body)
	}
	binary.BigEndian.PutUint32(b, uint32(len(b)-4))
	return b
}

func (r *request) echo() {
	_, _ = r.socket.Write(replyFrame(r.header.GetCallId(), statusOK, "", "", &r.body))
}

func (r *request) throw(class, message string) {
	_, _ = r.socket.Write(replyFrame(r.header.GetCallId(), statusError, class, message, nil))
}

func serve(t *testing.T, handle func(*request)) string {
	return listen(t, func(socket net.Conn) { converse(socket, handle) })
}

func listen(t *testing.T, handle func(net.Conn)) string {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	go func() {
		for {
			socket, err := listener.Accept()
			if err != nil {
				return
			}
			go handle(socket)
		}
	}()
	return listener.Addr().String()
}

func converse(socket net.Conn, handle func(*request)) {
	defer socket.Close()
	in := bufio.NewReader(socket)
	for _, err := in.Discard(len(preamble)); err == nil; {
		r := &request{socket: socket}
		next := func(m proto.Message) {
			if err == nil {
				err = protodelim.UnmarshalFrom(in, m)
			}
		}
		_, err = in.Discard(4)
		next(&r.header)
		next(&r.method) // Or the connection's context.
		if r.header.GetCallId() != contextCallID {
			next(&r.body)
			if err == nil {
				handle(r)
			}
		}
	}
}

func newClient(t *testing.T, timeout time.Duration, addresses ...string) *Client {
	c := New(Options{Addresses: addresses, Protocol: ClientProtocol(), User: "u", Timeout: timeout})
	t.Cleanup(func() { c.Close() })
	return c
}

func echo(ctx context.Context, c *Client, text string) error {
	var reply pb.PathRequest
	if err := c.Call(ctx, "echo", &pb.PathRequest{Path: &text}, &reply); err != nil {
		return err
	}
	if reply.GetPath() != text {
		return fmt.Errorf("sent %q, got %q", text, reply.GetPath())
	}
	return nil
}

func TestAnswersInAnyOrder(t *testing.T) {
	const calls = 50
	var held []*request
	c := newClient(t, time.Minute, serve(t, func(r *request) {
		held = append(held, r)
		if len(held) == calls {
			for i := range held {
				held[calls-1-i].echo()
			}
		}
	}))
	var wg sync.WaitGroup
	for i := range calls {
		wg.Go(func() {
			if err := echo(t.Context(), c, fmt.Sprint(i)); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
}

func TestFailover(t *testing.T) {
	for name, misbehave := range map[string]func(*request){
		"standby":  func(r *request) { r.throw("org.apache.hadoop.ipc.StandbyException", "") },
		"observer": func(r *request) { r.throw("org.apache.hadoop.ipc.ObserverRetryOnActiveException", "") },
		"hangs up": func(r *request) { r.socket.Close() },
		"stalls":   func(*request) {},
		"not RPC":  func(r *request) { _, _ = io.WriteString(r.socket, "HTTP/1.1 400 Bad Request\r\n") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			bad, good := make(chan *request, 9), make(chan *request, 9)
			c := newClient(t, time.Second,
				serve(t, func(r *request) { bad <- r; misbehave(r) }),
				serve(t, func(r *request) { good <- r; r.echo() }))
			if err := errors.Join(echo(t.Context(), c, "a"), echo(t.Context(), c, "b")); err != nil {
				t.Fatal(err)
			}
			first, retry := &(<-bad).header, &(<-good).header
			if first.GetCallId() != retry.GetCallId() || !bytes.Equal(first.GetClientId(), retry.GetClientId()) || retry.GetRetryCount() != 1 {
				t.Errorf("%v was retried as %v", first, retry)
			}
			if len(bad) > 0 {
				t.Error("the second call did not go straight to the active server")
			}
		})
	}
}

func TestOneServerRecovers(t *testing.T) {
	var calls atomic.Int32
	c := newClient(t, time.Minute, serve(t, func(r *request) {
		switch calls.Add(1) {
		case 1:
			r.socket.Close()
		case 2:
			r.throw("org.apache.hadoop.ipc.RetriableException", "NameNode still not started")
		default:
			r.echo()
		}
	}))
	if err := echo(t.Context(), c, "a"); err != nil {
		t.Fatal(err)
	}
}

func TestExceptionsAreFinal(t *testing.T) {
	for class, message := range map[string]string{
		"FileNotFoundException": "no /a",
		"RetriableException":    "org.apache.SafeModeException: starting",
	} {
		c := newClient(t, time.Minute,
			serve(t, func(r *request) { r.throw("java.io."+class, message+"\n\tat a.B(B.java:1)\n") }),
			serve(t, (*request).echo))
		var got *RemoteError
		if err := echo(t.Context(), c, "a"); !errors.As(err, &got) || got.Class != class || got.Message != message {
			t.Errorf("got %#v, want %s: %s", err, class, message)
		}
	}
}

func TestNoActiveServer(t *testing.T) {
	standby := serve(t, func(r *request) { r.throw("StandbyException", "in standby") })
	err := echo(t.Context(), newClient(t, 300*time.Millisecond, standby), "a")
	if !errors.Is(err, ErrUnavailable) || !strings.Contains(err.Error(), standby) {
		t.Errorf("got %v", err)
	}
}

func TestCancelAndClose(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	c := newClient(t, time.Hour, serve(t, func(r *request) {
		if r.body.GetPath() == "hang" {
			cancel()
		} else {
			r.echo()
		}
	}))
	if err := echo(ctx, c, "hang"); !errors.Is(err, context.Canceled) {
		t.Errorf("cancelled call: %v", err)
	}
	if err := echo(t.Context(), c, "a"); err != nil {
		t.Errorf("next call: %v", err)
	}
	c.Close()
	if err := echo(t.Context(), c, "a"); !errors.Is(err, net.ErrClosed) {
		t.Errorf("call after Close: %v", err)
	}
}

func FuzzReadAnswer(f *testing.F) {
	f.Add(replyFrame(1, statusOK, "", "", &pb.PathRequest{Path: new("a")}))
	f.Add(replyFrame(2, statusError, "a.B", "c\n\tat d", nil))
	f.Add([]byte{7, 255, 255, 255})
	f.Fuzz(func(t *testing.T, b []byte) {
		a, err := readAnswer(bytes.NewReader(b), maxAnswer)
		if err == nil && (!bytes.Contains(b, a.body) || a.err != nil && strings.Contains(a.err.Error(), "\n\tat ")) {
			t.Errorf("got %+v", a)
		}
	})
}

package transfer

import (
	"context"
	"errors"
	"net"
	"syscall"
	"testing"
	"time"

	"github.com/hdfsraid/hdfsraid/internal/hadoop/pb"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

func listening(t *testing.T) *net.TCPListener {
	listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { listener.Close() })
	return listener
}

func portOf(l net.Listener) uint32 { return uint32(l.Addr().(*net.TCPAddr).Port) }

// droppingPort has a full queue, so Linux drops its packets as a firewall would.
func droppingPort(t *testing.T) uint32 {
	listener := listening(t)
	raw, err := listener.SyscallConn()
	if err != nil {
		t.Fatal(err)
	}
	var shrunk error
	if err := raw.Control(func(fd uintptr) { shrunk = syscall.Listen(int(fd), 0) }); err != nil || shrunk != nil {
		t.Fatal(err, shrunk)
	}
	for range 10 {
		socket, err := net.DialTimeout("tcp", listener.Addr().String(), 500*time.Millisecond)
		if failure, ok := errors.AsType[net.Error](err); ok && failure.Timeout() {
			return portOf(listener)
		} else if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { socket.Close() })
	}
	t.Fatal("the queue does not fill")
	return 0
}

func TestPingBehindAFirewall(t *testing.T) {
	unused, err := ports.Next()
	if err != nil {
		t.Fatal(err)
	}
	open, closed, dropping := portOf(listening(t)), uint32(unused), droppingPort(t)
	for name, c := range map[string]struct {
		ipc, transfer uint32
		want          error
	}{
		"no firewall":                 {open, open, nil},
		"IPC is rejected":             {closed, open, nil},
		"IPC is dropped":              {dropping, open, nil},
		"stopped":                     {closed, closed, syscall.ECONNREFUSED},
		"stopped, and IPC is dropped": {dropping, closed, syscall.ECONNREFUSED},
	} {
		// Callers allow a ping less time than the client allows a node.
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Second)
		err := Client{Timeout: time.Hour}.Ping(ctx, &pb.NodeAddress{Ip: new("127.0.0.1"), IpcPort: &c.ipc, TransferPort: &c.transfer})
		if !errors.Is(err, c.want) || ctx.Err() != nil {
			t.Errorf("%s: got %v, want %v in time", name, err, c.want)
		}
		cancel()
	}
	err = Client{Timeout: time.Second}.Ping(t.Context(), &pb.NodeAddress{Ip: new("127.0.0.1"), IpcPort: &dropping, TransferPort: &dropping})
	if failure, ok := errors.AsType[net.Error](err); !ok || !failure.Timeout() {
		t.Errorf("a host that drops everything: got %v", err)
	}
}

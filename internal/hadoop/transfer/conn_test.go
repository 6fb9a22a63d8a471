package transfer

import (
	"bytes"
	"io"
	"net"
	"testing"
	"time"
)

func TestBatchingHoldsNoBytesBack(t *testing.T) {
	const start, trickle = 5 * batch, 10
	for name, expected := range map[string]int64{"in mid-stream": 100 * batch, "at the end": start + trickle} {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
		socket, err := net.Dial("tcp", listener.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		link := Client{Timeout: 10 * time.Second}.watch(t.Context(), socket)
		defer link.Close()
		node, err := listener.Accept()
		if err != nil {
			t.Fatal(err)
		}
		defer node.Close()
		link.expected = expected
		for _, size := range []int{start, trickle} {
			want, got := random(size), make([]byte, size)
			time.AfterFunc(2*batchWait, func() { _, _ = node.Write(want) }) // By then the reader sleeps.
			if _, err := io.ReadFull(link, got); err != nil || !bytes.Equal(got, want) {
				t.Fatalf("%s: reading %d bytes: %v", name, size, err)
			}
		}
		if link.batching {
			t.Errorf("%s: still batching, which would hold up the connection's next user", name)
		}
	}
}

package hdfs_test

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strings"
	"testing"

	stock "github.com/colinmarc/hdfs/v2"

	"github.com/hdfsraid/hdfsraid/internal/store/hdfs"
	"github.com/hdfsraid/hdfsraid/internal/testing/testcluster/ports"
)

// testRouter has no file of Hadoop's to go by.
func testRouter(t *testing.T, h harness) {
	port, err := ports.Next()
	check(t, err)
	router := fmt.Sprint("127.0.0.1:", port)
	early, takeOver := dialUntilTakenOver(t, h, router)
	defer early.Close()
	check(t, early.Mkdir(t.Context(), "/routed"))

	refuses := func(when string) {
		for _, user := range []string{h.Superuser(), "nobody"} {
			if _, err := hdfs.Dial(t.Context(), hdfs.Options{NameNodes: []string{router}, User: user}); !errors.Is(err, hdfs.ErrRouter) {
				t.Errorf("%s dials a Router that %s: %v", user, when, err)
			}
		}
	}
	h.StartRouter(t, port)
	refuses("has just started")
	await(t, "a change by another client through the Router", func() bool {
		client, err := stock.NewClient(stock.ClientOptions{Addresses: []string{router}, User: h.Superuser()})
		if err != nil {
			return false
		}
		defer client.Close()
		return client.MkdirAll("/routed/theirs", 0o755) == nil
	})
	h.stat(t, "/routed/theirs")
	refuses("serves")

	beside, err := hdfs.Dial(t.Context(), hdfs.Options{NameNodes: []string{router, h.NameNode()}, User: h.Superuser()})
	check(t, err)
	defer beside.Close()
	if _, err := beside.Nodes(t.Context()); err != nil {
		t.Errorf("with a Router listed before the NameNode: %v", err)
	}

	takeOver()
	if err := early.Mkdir(t.Context(), "/routed/ours"); !errors.Is(err, hdfs.ErrRouter) || !strings.Contains(err.Error(), h.NameNode()) {
		t.Errorf("a change after a Router took over the address: %v", err)
	}
	if _, err := h.ours.Stat(t.Context(), "/routed/ours"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the change was made: %v", err)
	}
}

// dialUntilTakenOver returns a cluster whose NameNode's address leads to the Router after a call of takeOver.
func dialUntilTakenOver(t *testing.T, h harness, router string) (_ *hdfs.Cluster, takeOver func()) {
	before, end := context.WithCancel(t.Context())
	var sockets []net.Conn // The calls that add to it are made one at a time.
	dial := func(ctx context.Context, network, address string) (net.Conn, error) {
		if before.Err() != nil {
			address = router
		}
		socket, err := new(net.Dialer).DialContext(ctx, network, address)
		if err == nil {
			sockets = append(sockets, socket)
		}
		return socket, err
	}
	c, err := hdfs.Dial(t.Context(), hdfs.Options{NameNodes: []string{h.NameNode()}, User: h.Superuser(), DialNameNode: dial})
	check(t, err)
	return c, func() {
		end()
		for _, socket := range sockets {
			socket.Close()
		}
	}
}

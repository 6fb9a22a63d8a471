package hdfs_test

import (
	"errors"
	"fmt"
	"io/fs"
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
	early, err := hdfs.Dial(t.Context(), hdfs.Options{NameNodes: []string{router, h.NameNode()}, User: h.Superuser()})
	check(t, err)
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

	await(t, "the discovery of a Router that was down when we dialled", func() bool {
		_, err := early.Stat(t.Context(), "/routed")
		return errors.Is(err, hdfs.ErrRouter)
	})
	if err := early.Mkdir(t.Context(), "/routed/ours"); !errors.Is(err, hdfs.ErrRouter) || !strings.Contains(err.Error(), router) {
		t.Errorf("a change after that: %v", err)
	}
	if _, err := h.ours.Stat(t.Context(), "/routed/ours"); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("the change was made: %v", err)
	}
}
